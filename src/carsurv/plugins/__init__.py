"""Users' own statistics and designs: plain Python functions, made to work as ours do."""
