"""A table's cells, and their places in the user's file."""
