"""Cells in; replicates, their summaries and their limits out."""
