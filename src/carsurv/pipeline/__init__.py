"""What the Snakemake rules run: a plan made once, and steps that each do one task."""
