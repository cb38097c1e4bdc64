"""Distance as the cost of the cheapest path through the habitat."""
