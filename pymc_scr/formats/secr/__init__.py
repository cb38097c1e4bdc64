"""The text files of secr and DENSITY."""
