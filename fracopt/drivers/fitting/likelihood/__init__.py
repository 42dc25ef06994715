"""Fits by maximum likelihood, for a source that has an unknown part."""
