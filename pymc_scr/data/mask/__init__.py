"""How a habitat's cells are made, described and drawn."""
