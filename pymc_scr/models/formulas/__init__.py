"""From a formula to a linear predictor with its priors."""
