"""Analysing and randomizing a real trial."""
