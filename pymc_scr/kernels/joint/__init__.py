"""Several observations of the same animals, as one observation."""
