"""Misfits: the terms of the objective that are costs of the state."""
