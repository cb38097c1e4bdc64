"""The hazard Λ(s) and its pullback: the only code that sums over detectors."""
