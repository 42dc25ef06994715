"""Fields, boundary conditions, assembly and norms."""
