"""Expressions and draws in, batches of patients out."""
