"""Summaries in, tables, figures and pages out."""
