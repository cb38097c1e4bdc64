"""Specs, formulas and priors, and the factories that turn them into a ``pm.Model``."""
