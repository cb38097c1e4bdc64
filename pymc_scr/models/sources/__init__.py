"""Detection over several sources: what they share, and the observation that joins them."""
