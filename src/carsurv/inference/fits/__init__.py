"""Risk sets, and the Cox models that the statistics rest on."""
