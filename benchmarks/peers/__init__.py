"""The same fits by other software: secr, JAGS and plain PyMC."""
