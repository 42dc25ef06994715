"""Uniform and local refinement."""
