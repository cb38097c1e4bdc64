"""A whole population over the sessions, with entries, deaths and paths summed out."""
