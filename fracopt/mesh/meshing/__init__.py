"""Fills polygons with triangles, through Shapely and Gmsh."""
