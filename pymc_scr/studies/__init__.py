"""Simulation studies: simulate and refit, on any executor, with results kept as they finish."""
