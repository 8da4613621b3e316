"""Tools for compiled code: the compiler's cache, vector lanes and random streams."""
