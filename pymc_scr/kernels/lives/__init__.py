"""The lives of a Jolly-Seber population: given the records, and simulated afresh."""
