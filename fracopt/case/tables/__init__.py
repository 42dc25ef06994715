"""A case as it is written: its tables, keys and values. Nothing here needs a mesh."""
