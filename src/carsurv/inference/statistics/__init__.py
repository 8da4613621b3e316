"""What a test measures: U, its usual variance, and each patient's part in it."""
