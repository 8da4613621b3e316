"""Replicates to the rows of a study's CSV files."""
