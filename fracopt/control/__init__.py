"""Misfits, spaces of controls, and the optimisers."""
