"""Sums over activity centres, classes, deaths and moves."""
