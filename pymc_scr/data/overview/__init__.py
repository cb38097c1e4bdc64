"""A survey before any fit: its summary, its parts and its map."""
