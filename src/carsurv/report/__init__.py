"""Results as the blocks of a document."""
