"""The ways of setting a statistic against chance."""
