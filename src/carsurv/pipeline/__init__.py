"""What the Snakemake workflow needs from Python: a plan, safeguards, and the rules' steps."""
