from shortcuts import without_repeated_work  # noqa: F401
