"""Simulated trials: from a study file to its replicates, summaries, limits and sample sizes."""
