"""A study's summaries as words, tables and figures."""
