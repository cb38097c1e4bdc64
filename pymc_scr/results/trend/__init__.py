"""What a Jolly-Seber fit says over the sessions: its trend, change, checks and forecast."""
