"""A real trial's findings as words, tables and figures."""
