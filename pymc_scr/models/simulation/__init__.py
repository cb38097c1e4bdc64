"""Simulated surveys: one way to observe animals, and the populations that are given to it."""
