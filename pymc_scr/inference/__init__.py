"""Fitting: posterior sampling, maximum likelihood, and the checks that follow a fit."""
