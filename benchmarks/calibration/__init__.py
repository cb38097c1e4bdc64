"""Whether posteriors and intervals are right on simulated surveys."""
