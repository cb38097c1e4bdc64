"""How long things take, by CPU time."""
