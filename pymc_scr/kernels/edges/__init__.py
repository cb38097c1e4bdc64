"""Searched lines and polygons, whose hazards are sums over straight edges."""
