"""Geometric searches: the cells at a point, in a ball, or near another rank's."""
