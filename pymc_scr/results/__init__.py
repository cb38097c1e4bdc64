"""What a fit says: summaries, predictions, maps, checks and plots."""

# Importing this registers the open model with `posterior_surveys`.
