"""What the Snakefile and its rules need from Python."""
