"""A user's YAML to plain data, and their file or DataFrame to one table of patients."""
