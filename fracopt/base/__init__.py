"""Errors, checks, settings, formulas and collective helpers."""
