"""One real trial: its tests, estimates and warnings."""
