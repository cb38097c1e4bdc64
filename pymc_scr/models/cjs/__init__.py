"""Open populations given first capture: the spatial Cormack-Jolly-Seber model."""
