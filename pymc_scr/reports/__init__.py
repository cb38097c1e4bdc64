"""A model in words, and a fit as one page."""
