"""−log(1 − p) as a short polynomial, which keeps the p0 form of the half-normal separable."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .arrays import Floats

LINEAR = np.ones(1)
_MOST_TERMS = 10
_STEPS_PER_LOGIT = 16


def hazard_series(probability: float, depth: float) -> Floats | None:
    """Coefficients of p, p², ... up to this p, to a relative e^(−depth); None if too many."""
    logit = math.log(probability / (1 - probability))
    return _series(math.ceil(_STEPS_PER_LOGIT * max(logit, -40.0)), math.ceil(4 * depth))


@cache
def _series(step: int, quarter_depths: int) -> Floats | None:
    top = 1 / (1 + math.exp(-step / _STEPS_PER_LOGIT))
    check = np.linspace(1e-9, 1, 200) * top

    def ratio(p: Floats) -> Floats:
        return -np.log1p(-p) / p

    # Chebyshev interpolation needs about half the terms of the Taylor series.
    for degree in range(_MOST_TERMS):
        fitted = Chebyshev.interpolate(ratio, degree, domain=[0, top]).convert(kind=Polynomial)
        if np.abs(fitted(check) / ratio(check) - 1).max() < 2 * math.exp(-quarter_depths / 4):
            return np.array(fitted.coef)
    return None
