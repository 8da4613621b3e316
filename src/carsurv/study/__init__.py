"""A study file in, replicates and their summaries out."""
