"""Coordinate systems, polygons and rasters."""
