"""The published analyses and simulations, repeated."""
