"""Outlines of a site, from GIS files and from points, and the meshes that fill them."""
