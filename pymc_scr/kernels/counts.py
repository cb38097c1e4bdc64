"""Poisson counts from normal deviates."""

import numpy as np
from scipy import special

from .arrays import Floats

# The first guess, by the Cornish-Fisher expansion, is never out by this many.
_MOST_CORRECTIONS = 20


def poisson_quantile(deviate: Floats, mean: Floats) -> Floats:
    """The smallest count whose Poisson distribution function reaches Φ(deviate)."""
    deviate, mean = np.fmin(np.fmax(deviate, -8.0), 8.0), np.fmin(np.fmax(mean, 1e-300), 1e300)
    counts = np.ceil(mean + np.sqrt(mean) * deviate + (deviate**2 - 4) / 6)
    counts, chance = np.fmax(counts, 0.0), special.ndtr(deviate)
    for _ in range(_MOST_CORRECTIONS):
        is_low = special.pdtr(counts, mean) < chance
        is_high = special.pdtr(counts - 1, mean) >= chance
        if not (is_low | is_high).any():
            break
        counts += 1.0 * is_low - is_high
    return counts
