"""Strata in arrival order in, assignments out."""
