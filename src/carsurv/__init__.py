"""Survival trials under covariate-adaptive randomization."""
