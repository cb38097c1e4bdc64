"""Files to tables and geometries. Nothing here knows the data classes."""
