"""A table and the roles of its columns to the patients of a trial."""
