"""What a fit says: summaries, predictions, maps, checks and plots."""
