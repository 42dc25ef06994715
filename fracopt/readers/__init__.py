"""Meshes and data from files: one module a format."""
