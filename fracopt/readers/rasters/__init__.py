"""GeoTIFF, ESRI grids and NetCDF, and the fields that they define."""
