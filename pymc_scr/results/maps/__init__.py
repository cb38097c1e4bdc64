"""Where the animals are, as rasters."""
