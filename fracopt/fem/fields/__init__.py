"""Data on a mesh: numbers, formulas, callables, UFL and white noise."""
