"""Searches of any shape: polygons and transects."""
