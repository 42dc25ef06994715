"""Cells, nodes, groups, regions, shapes and refinement, on DOLFINx."""
