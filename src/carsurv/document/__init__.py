"""A document apart from its format, and a writer for each format."""
