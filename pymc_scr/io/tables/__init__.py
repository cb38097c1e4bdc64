"""Files, arrays and frames to tidy tables."""
