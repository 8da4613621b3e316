"""The large-sample limits of a case."""
