"""Moves of activity centres between sessions.

A move has a uniform direction and a Weibull distance. Shape 1 is the exponential distance, and
shape 2 the bivariate normal, so a further kernel is one more entry in `SHAPES`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..hazard.rates import LOG_SIGMA_LIMITS, clipped_exp
from ..jit import inline, kernel

STILL = 0.0
SHAPES = {"exponential": 1.0, "normal": 2.0, "none": STILL}


def scale_per_mean(shape: float) -> float:
    return 1 / math.gamma(1 + 1 / shape) if shape != STILL else 0.0


def move_scales(shape: float, log_mean: Floats) -> Floats:
    """The Weibull scale of each mean distance."""
    return clipped_exp(log_mean, LOG_SIGMA_LIMITS) * scale_per_mean(shape)


def draw_moves(shape: float, scale: Any, size: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Displacements, with x and y on a last axis."""
    distance, angle = scale * rng.weibull(shape or 1.0, size), rng.uniform(0, 2 * np.pi, size)
    return np.stack([distance * np.cos(angle), distance * np.sin(angle)], axis=-1)


@inline
def _power(shape: float, square: float) -> float:
    """A distance to the power of the shape, from its square. The usual shapes need no `pow`."""
    return math.sqrt(square) if shape == 1 else square if shape == 2 else square ** (shape / 2)


@inline
def log_move(shape: float, scale: float, dx: float, dy: float) -> float:
    """The log density of a displacement in the plane."""
    square = dx * dx + dy * dy
    power = _power(shape, square / (scale * scale))
    return math.log(shape * power / (2 * math.pi * square)) - power


@inline
def move_gain(shape: float, scale: float, x: float, y: float, dx: float, dy: float) -> float:
    """The change in `log_move` if the displacement (x, y) changes by (dx, dy)."""
    old, new = (x * x + y * y) / scale**2, ((x + dx) ** 2 + (y + dy) ** 2) / scale**2
    gain = _power(shape, old) - _power(shape, new)
    return gain if shape == 2 else gain + (shape / 2 - 1) * math.log(new / old)


class Stretch(NamedTuple):
    """Paths whose moves lengthen with mean dispersal: locally, to the power of `noncentring`."""

    starts: Ints
    centres: Floats
    noncentring: Floats  # by period
    anchor: Floats  # by period: weights of the mean position that each animal keeps


def stretched_length(log_mean: Floats, log_resolution: Floats) -> tuple[Floats, Floats]:
    """The log of a length that follows mean dispersal up to a resolution; and its slope."""
    log_length = -0.5 * np.logaddexp(-2 * log_mean, -2 * log_resolution)
    return log_length, np.exp(2 * (log_length - log_mean))


@kernel
def stretched(stretch: Stretch, change: Floats) -> Floats:
    """The centres after a change in the log length of each period's move."""
    starts, old = stretch.starts, stretch.centres
    new = np.empty(old.shape)
    for animal in range(len(starts) - 1):
        first, stop = starts[animal], starts[animal + 1]
        for axis in range(2):
            new[first, axis] = shift = 0.0
            for period in range(first + 1, stop):
                growth = math.expm1(change[period])
                new[period, axis] = new[period - 1, axis]
                new[period, axis] += growth * (old[period, axis] - old[period - 1, axis])
                shift += stretch.anchor[period] * new[period, axis]
            for period in range(first, stop):
                new[period, axis] += old[period, axis] - shift
    return new


@kernel
def stretched_density(
    stretch: Stretch, shape: float, scale: Floats, centres: Floats, by_centres: Floats
) -> tuple[float, Floats]:
    """The log density of the stretched moves, with the stretch's Jacobian, up to a constant.

    Also the gradient by each period's log mean dispersal, of that and of the function whose
    gradient is `by_centres`.
    """
    starts, value, gradient = stretch.starts, 0.0, np.zeros(len(scale))
    for animal in range(len(starts) - 1):
        first, stop = starts[animal], starts[animal + 1]
        all_x = all_y = onward_x = onward_y = 0.0
        for period in range(first, stop):
            all_x, all_y = all_x + by_centres[period, 0], all_y + by_centres[period, 1]
        for period in range(stop - 1, first, -1):
            onward_x += by_centres[period, 0] - stretch.anchor[period] * all_x
            onward_y += by_centres[period, 1] - stretch.anchor[period] * all_y
            dx = centres[period, 0] - centres[period - 1, 0]
            dy = centres[period, 1] - centres[period - 1, 1]
            log_power = shape * math.log(math.hypot(dx, dy) / scale[period])
            power, noncentring = math.exp(log_power), stretch.noncentring[period]
            value += log_power - power
            gradient[period] = (noncentring - 1) * shape * (1 - power)
            gradient[period] += noncentring * (dx * onward_x + dy * onward_y)
    return value, gradient
