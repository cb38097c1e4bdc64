"""Poisson counts from normal deviates."""

import numpy as np
from scipy import special

from .arrays import Floats

# Above this mean the Cornish-Fisher expansion is exact to the count, or as good as.
_LARGE_MEAN = 1e6


def poisson_quantile(deviate: Floats, mean: Floats) -> Floats:
    """The smallest count whose Poisson distribution function reaches Φ(deviate)."""
    deviate, mean = np.fmin(np.fmax(deviate, -8.0), 8.0), np.fmin(np.fmax(mean, 1e-300), 1e300)
    counts = np.ceil(mean + np.sqrt(mean) * deviate + (deviate**2 - 4) / 6)
    exact = mean < _LARGE_MEAN
    counts[exact] = np.ceil(special.pdtrik(special.ndtr(deviate[exact]), mean[exact]))
    return np.fmax(counts, 0.0)
