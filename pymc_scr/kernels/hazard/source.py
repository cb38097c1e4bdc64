"""The hazard of one source at given places, with its derivatives. Everything else sums this."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..functions import HALFNORMAL, TABULATED, log_decay, reach
from ..jit import inline, kernel, routine
from ..simd import (
    TINY,
    WIDTH,
    Lanes,
    absolute,
    erfc,
    exp,
    hazard_of,
    lane_numbers,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    where,
)
from ..tables import (
    BY_BASE,
    BY_SHAPE,
    BY_SIGMA,
    HALF_X,
    HALF_Y,
    INVERSE_SIGMA,
    PROBABILITY,
    SHAPE,
    WEIGHT,
    Settings,
    X,
    Y,
)


class Hazard(NamedTuple):
    value: Lanes
    by_base: Lanes  # by the source's weight, or by logit p0
    by_sigma: Lanes  # by log σ
    by_shape: Lanes  # by log shape
    by_x: Lanes  # by the activity centre
    by_y: Lanes
    square: Lanes  # (d/σ)², at which a table takes `by_shape`


@inline
def one(matrix: Floats, source: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The place or the rates of one source, repeated in every lane."""
    return (
        splat(matrix[0, source]),
        splat(matrix[1, source]),
        splat(matrix[2, source]),
        splat(matrix[3, source]),
    )


@inline
def at_origin(place: Floats, source: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The place of one source, for centres that are given as offsets from it."""
    return splat(0.0), splat(0.0), splat(place[HALF_X, source]), splat(place[HALF_Y, source])


@inline
def several(matrix: Floats, start: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The places or the rates of consecutive sources, one in each lane."""
    return (
        load(matrix, 0, start),
        load(matrix, 1, start),
        load(matrix, 2, start),
        load(matrix, 3, start),
    )


@routine
def interval_integral(offset: Lanes, half: Lanes, inverse_sigma: Lanes) -> tuple[Lanes, ...]:
    """Integrate the half-normal over ±half; also give derivatives by log σ and by the offset."""
    # Measured on the tail's side, so that a distant window keeps its relative precision.
    near = (absolute(offset) - half) * inverse_sigma
    far = (absolute(offset) + half) * inverse_sigma
    mass = erfc(near * math.sqrt(0.5)) - erfc(far * math.sqrt(0.5))
    value = math.sqrt(math.pi / 2) * mass / inverse_sigma
    at_near, at_far = exp(-0.5 * near * near), exp(-0.5 * far * far)
    by_sigma = value + (near * at_near - far * at_far) / inverse_sigma
    return value, by_sigma, where(offset < 0.0, at_near - at_far, at_far - at_near)


@inline
def hazard(settings: Settings, x: Lanes, y: Lanes, place: Lanes, rates: Lanes) -> Hazard:
    """Hazard for activity centres at (x, y). Unused derivatives are compiled away."""
    dx, dy, weight = x - place[X], y - place[Y], rates[WEIGHT]
    if settings.is_area:
        across = interval_integral(dx, place[HALF_X], rates[INVERSE_SIGMA])
        up = interval_integral(dy, place[HALF_Y], rates[INVERSE_SIGMA])
        return Hazard(
            weight * across[0] * up[0],
            across[0] * up[0],
            weight * (across[1] * up[0] + across[0] * up[1]),
            splat(0.0),
            weight * across[2] * up[0],
            weight * across[0] * up[2],
            splat(0.0),
        )
    square = dx * dx + dy * dy
    scaled = square * (rates[INVERSE_SIGMA] * rates[INVERSE_SIGMA])
    log_g, by_sigma, by_shape = log_decay(settings, scaled, rates[SHAPE])
    g = exp(log_g)
    if settings.is_p0:
        chance = rates[PROBABILITY] * g
        value = weight * hazard_of(chance)
        by_log_g = weight * chance / (1.0 - chance)
        by_base = by_log_g * (1.0 - rates[PROBABILITY])
    else:
        value = by_log_g = weight * g
        by_base = g
    by_sigma = by_log_g * by_sigma
    return Hazard(
        value,
        by_base,
        by_sigma,
        by_log_g * by_shape,
        by_sigma * inward(dx, square),
        by_sigma * inward(dy, square),
        scaled,
    )


@inline
def inward(offset: Lanes, square: Lanes) -> Lanes:
    """What turns a derivative by log σ into one by a coordinate, as g depends on d/σ alone."""
    return -1.0 * offset / maximum(square, TINY)


@inline
def add_adjoints(
    adjoints: Floats, source: int, by_base: Lanes, by_sigma: Lanes, by_shape: Lanes
) -> None:
    adjoints[BY_BASE, source] += total(by_base)
    adjoints[BY_SIGMA, source] += total(by_sigma)
    adjoints[BY_SHAPE, source] += total(by_shape)


@inline
def greatest(rates: Floats, row: int, start: int, stop: int, sign: float, least: float) -> float:
    """The largest of sign × rate over a run of sources, and at least `least`."""
    best = splat(least)
    for at in range(start, stop, WIDTH):
        best = maximum(best, where(lane_numbers() < stop - at, sign * load(rates, row, at), least))
    return largest(best)


@inline
def cutoff_depth(settings: Settings, rates: Floats, start: int, stop: int) -> float:
    """How far log g must fall for these sources to be under the tolerance, in both senses.

    Past the cut-off a hazard is below the tolerance, and below that share of its own peak.
    """
    peak = greatest(rates, WEIGHT, start, stop, 1.0, 0.0)
    peak *= greatest(rates, PROBABILITY, start, stop, 1.0, 0.0)
    if settings.is_area:
        peak *= 2 * math.pi / greatest(rates, INVERSE_SIGMA, start, stop, -1.0, -1e300) ** 2
    return settings.depth + math.log(max(peak, 1.0))


@inline
def cutoff_radius(settings: Settings, rates: Floats, start: int, stop: int, depth: float) -> float:
    """The largest distance at which any of these sources is above the depth."""
    inverse_sigma = -greatest(rates, INVERSE_SIGMA, start, stop, -1.0, -1e300)
    if settings.function == HALFNORMAL or settings.is_area:
        return math.sqrt(2 * depth) / inverse_sigma
    widest = 0.0
    if settings.function != TABULATED:
        widest = reach(settings, depth, -greatest(rates, SHAPE, start, stop, -1.0, -1e300))
    for source in range(start, stop if settings.function == TABULATED else start):
        if source == start or rates[SHAPE, source] != rates[SHAPE, source - 1]:
            widest = max(widest, reach(settings, depth, rates[SHAPE, source]))
    return widest / inverse_sigma


@inline
def span(low: float, high: float, size: int) -> tuple[int, int]:
    """The whole numbers in [low, high] that index an axis, as start and stop."""
    start = math.ceil(min(max(low, 0.0), size))
    return start, max(start, math.floor(min(max(high + 1, 0.0), size)))


@kernel
def pair_hazards(
    settings: Settings, place: Floats, rates: Floats, source: Ints, x: Floats, y: Floats
) -> Floats:
    """The hazard of each listed source at the matching point."""
    values = np.empty((1, len(source) + WIDTH))
    lanes = np.zeros((10, WIDTH))
    lanes[4 + INVERSE_SIGMA] = 1.0
    for start in range(0, len(source), WIDTH):
        for lane in range(min(WIDTH, len(source) - start)):
            for row in range(4):
                lanes[row, lane] = place[row, source[start + lane]]
                lanes[4 + row, lane] = rates[row, source[start + lane]]
            lanes[8, lane], lanes[9, lane] = x[start + lane], y[start + lane]
        at = load(lanes, 8, 0), load(lanes, 9, 0)
        found = hazard(settings, at[0], at[1], several(lanes, 0), several(lanes[4:], 0))
        store(values, 0, start, found.value)
    return values[0, : len(source)]


@kernel
def source_radius(settings: Settings, rates: Floats, start: int, stop: int) -> float:
    """The cut-off radius of a run of sources."""
    return cutoff_radius(settings, rates, start, stop, cutoff_depth(settings, rates, start, stop))
