"""Σ log g over a collar's fixes, at many activity centres."""

import numpy as np

from ..arrays import Floats, Ints
from ..functions import TABULATED, log_decay
from ..hazard.tabulated import SLOPES, look_up
from ..jit import kernel
from ..simd import WIDTH, load, maximum, splat, sqrt, total
from ..tables import Settings

TERM_X, TERM_Y, TERM_WEIGHT, TERM_EXTRA = range(4)  # the rows of the terms
CENTRE_X, CENTRE_Y, SLACK, SIGMA, SHAPE_NUMBER = range(5)  # of the points
SUM, SUM_BY_X, SUM_BY_Y, SUM_BY_PARAMETERS = range(4)  # of the sums; the last are log σ and shapes


@kernel
def sum_fixes(
    settings: Settings, terms: Floats, starts: Ints, collar: Ints, points: Floats, n_rows: int
) -> Floats:
    """The first so many rows of the sums. With slack, the sum is a bound for anywhere that near."""
    sums = np.zeros((n_rows, len(collar)))
    for point in range(len(collar)):
        inverse, shape = points[SIGMA, point] ** -2, splat(points[SHAPE_NUMBER, point])
        summed = by_x = by_y = by_sigma = by_shape = splat(0.0)
        for at in range(starts[collar[point]], starts[collar[point] + 1], WIDTH):
            across = points[CENTRE_X, point] - load(terms, TERM_X, at)
            up = points[CENTRE_Y, point] - load(terms, TERM_Y, at)
            square, weight = across * across + up * up, load(terms, TERM_WEIGHT, at)
            if points[SLACK, point] > 0:
                nearest = maximum(sqrt(square) - points[SLACK, point], 0.0)
                square = nearest * nearest
            square += load(terms, TERM_EXTRA, at)
            log_g, slope, shape_slope = log_decay(settings, square * inverse, shape)
            summed += weight * log_g
            if n_rows == 1:
                continue
            # g depends on distance and σ only through their ratio.
            push = weight * slope / maximum(square, 1e-200)
            by_x, by_y = by_x - push * across, by_y - push * up
            by_sigma, by_shape = by_sigma + weight * slope, by_shape + weight * shape_slope
            if settings.function == TABULATED:
                for index in range(n_rows - SUM_BY_PARAMETERS - 1):
                    found = look_up(settings.table, square * inverse, shape, SLOPES + index)[0]
                    sums[SUM_BY_PARAMETERS + 1 + index, point] += total(weight * found)
        sums[SUM, point] = total(summed)
        if n_rows > 1:
            sums[SUM_BY_X, point], sums[SUM_BY_Y, point] = total(by_x), total(by_y)
            sums[SUM_BY_PARAMETERS, point] = total(by_sigma)
        if n_rows > SUM_BY_PARAMETERS + 1 and settings.function != TABULATED:
            sums[SUM_BY_PARAMETERS + 1, point] = total(by_shape)
    return sums
