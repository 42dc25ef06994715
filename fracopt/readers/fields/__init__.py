"""Fields from mesh files, from tables and from rasters."""
