"""Shifted solves with Cholesky factors, for small meshes and for many right-hand sides."""
