"""A statistic with a variance: naming such tests, and running them."""
