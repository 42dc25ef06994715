"""Boundary conditions: as users state them, on a mesh, and the lifting of their data."""
