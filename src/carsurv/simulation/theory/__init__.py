"""What a case implies without a simulation: its limits, true effects and expected course."""
