"""A fit and its model in one file."""
