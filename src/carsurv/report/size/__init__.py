"""A sample size: at a terminal, and as a protocol's section."""
