"""P(an animal's records | its activity centre), its pullback, and draws from it."""
