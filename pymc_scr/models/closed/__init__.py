"""Closed populations, under each method."""
