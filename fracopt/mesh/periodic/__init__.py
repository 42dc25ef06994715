"""Periodic walls: pairs of seams, and the spaces that join their nodes."""
