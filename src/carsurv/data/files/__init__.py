"""Each file format to a `Source` with the wanted columns."""
