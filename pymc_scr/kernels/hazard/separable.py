"""The half-normal field on a grid, in two banded passes with no exp per pair.

Sources that share a y form a line. A line's profiles in x are summed first, and that sum is
then spread over the rows. Lines are grouped in stripes, which share one σ and one table of
profiles. The p0 form is a polynomial in p0 · g, each term a narrower half-normal.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.polynomial import Chebyshev, Polynomial

from ..arrays import Floats, Ints, aligned_empty, aligned_zeros
from ..jit import in_place, inline, routine
from ..simd import WIDTH, Lanes, add_to, exp, lane_numbers, load, splat, store, total
from ..tables import (
    BY_BASE,
    BY_SIGMA,
    HALF_X,
    HALF_Y,
    INVERSE_SIGMA,
    PROBABILITY,
    WEIGHT,
    Fields,
    NodeGrid,
    Settings,
    X,
    Y,
)
from .source import interval_integral, span

VALUE, SLOPE = range(2)  # a profile, and its derivative by log σ


class _Scratch(NamedTuple):
    profiles: Floats  # one stripe's x profiles, end to end
    first_block: Ints  # by profile
    rows: Floats  # one line's y profile
    line: Floats  # one line's sums by column
    starts_here: Ints  # by block: whether one of the line's profiles starts in it
    heights: Floats  # by source of the field: weight × p0^term
    sums: Floats  # by source of one line: see `_pull_back_line`


@inline
def _profile(
    settings: Settings, offset: Lanes, half: float, narrowness: float
) -> tuple[Lanes, Lanes]:
    if settings.is_area:
        value, by_sigma, _ = interval_integral(offset, splat(half), splat(narrowness))
        return value, by_sigma
    square = offset * offset * narrowness**2
    value = exp(-0.5 * square)
    return value, value * square


@inline
def _blocks_within(grid: NodeGrid, half_width: float) -> int:
    return int(min(grid.packet.shape[0], (2 * half_width / grid.spacing - 1) / WIDTH + 2))


@routine
def _add_line(
    profile: Ints, heights: Floats, profiles: Floats, first_block: Ints, width: int, line: Floats
) -> None:
    for source in range(len(profile)):
        which = uint64(profile[source])
        start, at = np.int64(which) * width, first_block[which] * WIDTH
        step = 0
        while step < width:
            add_to(line, 0, at + step, heights[source] * load(profiles, VALUE, start + step))
            step += WIDTH


@routine
def _pull_back_line(
    profile: Ints,
    twins: Ints,
    profiles: Floats,
    first_block: Ints,
    width: int,
    line: Floats,
    sums: Floats,
) -> None:
    """By source, the derivatives by its height and by log σ. A run of twins reports as one."""
    by_height = by_sigma = by_sigma_across = splat(0.0)
    for source in range(len(profile)):
        which = uint64(profile[source])
        start, at = np.int64(which) * width, first_block[which] * WIDTH
        step = 0
        while step < width:
            value, plain = load(profiles, VALUE, start + step), load(line, VALUE, at + step)
            by_height += value * plain
            by_sigma += value * load(line, SLOPE, at + step)
            by_sigma_across += load(profiles, SLOPE, start + step) * plain
            step += WIDTH
        if not twins[source]:
            sums[0, source], sums[1, source] = total(by_height), total(by_sigma + by_sigma_across)
            by_height = by_sigma = by_sigma_across = splat(0.0)


@routine
def _spread(packets: Ints, rows: Floats, line: Floats, at: int, field: Floats) -> None:
    """Add one block of a line's sums, times its y profile, to the field, and clear it."""
    summed = load(line, 0, at)
    store(line, 0, at, 0.0)
    for row in range(len(packets)):
        add_to(field, 0, packets[row] * WIDTH, summed * rows[VALUE, row])


@routine
def _collect(packets: Ints, rows: Floats, line: Floats, at: int, field: Floats) -> None:
    """The transpose of `_spread`: sum one block of the field's adjoint over a line's rows."""
    plain = sloped = splat(0.0)
    for row in range(len(packets)):
        adjoint = load(field, 0, packets[row] * WIDTH)
        plain += adjoint * rows[VALUE, row]
        sloped += adjoint * rows[SLOPE, row]
    store(line, VALUE, at, plain)
    store(line, SLOPE, at, sloped)


@inline
def _fill_profiles(
    settings: Settings,
    grid: NodeGrid,
    place: Floats,
    examples: Ints,
    narrowness: float,
    radius: float,
    count: int,
    scratch: _Scratch,
) -> None:
    last_start = grid.packet.shape[0] - count
    for which in range(len(examples)):
        x, half = place[X, examples[which]], place[HALF_X, examples[which]]
        column = math.ceil(min(max((x - half - radius - grid.x) / grid.spacing, 0.0), 1e15))
        scratch.first_block[which] = block = min(column // WIDTH, last_start)
        for step in range(count):
            offset = (lane_numbers() + (block + step) * WIDTH) * grid.spacing + (grid.x - x)
            value, slope = _profile(settings, offset, half, narrowness)
            store(scratch.profiles, VALUE, (which * count + step) * WIDTH, value)
            store(scratch.profiles, SLOPE, (which * count + step) * WIDTH, slope)


@inline
def _cross_rows(
    settings: Settings,
    grid: NodeGrid,
    line: Any,
    profile: Ints,
    narrowness: float,
    radius: float,
    count: int,
    scratch: _Scratch,
    coefficient: float,
    field: Floats,
    is_backward: bool,
) -> None:
    """Move between a line's sums and the field, in the blocks that its profiles touch."""
    y, half = line
    low, high = y - half - radius - grid.y, y + half + radius - grid.y
    first, stop = span(low / grid.spacing, high / grid.spacing, grid.packet.shape[1])
    for row in range(first, stop, WIDTH):
        offset = (lane_numbers() + row) * grid.spacing + (grid.y - y)
        value, slope = _profile(settings, offset, half, narrowness)
        store(scratch.rows, VALUE, row - first, coefficient * value)
        store(scratch.rows, SLOPE, row - first, coefficient * slope)
    for source in range(len(profile)):
        scratch.starts_here[uint64(scratch.first_block[uint64(profile[source])])] = 1
    left = 0
    for block in range(scratch.first_block[profile[0]], scratch.first_block[profile[-1]] + count):
        left = count if scratch.starts_here[block] else left - 1
        scratch.starts_here[block] = 0
        if left <= 0:
            continue
        packets = grid.packet[block, first:stop]
        if is_backward:
            _collect(packets, scratch.rows, scratch.line, block * WIDTH, field)
        else:
            _spread(packets, scratch.rows, scratch.line, block * WIDTH, field)


def separable_field(
    settings: Settings,
    grid: NodeGrid,
    ordering: Fields,
    place: Floats,
    rates: Floats,
    index: int,
    cutoff: tuple[float, float, float],
    series: Floats,
    fields: Floats,
    adjoints: Floats,
) -> None:
    """Add field `index` to `fields`; or, given `adjoints`, pull `fields` back to the sources."""
    field, (n_blocks, n_rows) = ordering.table[index], grid.packet.shape
    start, stop, most = int(field["start"]), int(field["stop"]), int(field["most_profiles"])
    widest = int(min(n_blocks, 2 * cutoff[1] / (WIDTH * grid.spacing) + 2))
    scratch = _Scratch(
        aligned_empty(2, most * widest * WIDTH),
        np.empty(most, dtype=np.int64),
        aligned_empty(2, (n_rows // WIDTH + 1) * WIDTH),
        aligned_zeros(2, n_blocks * WIDTH),
        np.zeros(n_blocks, dtype=np.int64),
        rates[WEIGHT, start:stop].copy(),
        np.empty((2, stop - start)),
    )
    given = settings, grid, ordering, place, rates, index, cutoff, series
    _sum_terms(*given, scratch, fields[index : index + 1], adjoints)


@in_place
def _sum_terms(
    settings: Settings,
    grid: NodeGrid,
    ordering: Fields,
    place: Floats,
    rates: Floats,
    index: int,
    cutoff: tuple[float, float, float],
    series: Floats,
    scratch: _Scratch,
    values: Floats,
    adjoints: Floats,
) -> None:
    depth, extent, probability = cutoff
    field, sums, is_backward = ordering.table[index], scratch.sums, adjoints.size > 0
    chances = rates[PROBABILITY, field.start : field.stop]
    for term in range(1, len(series) + 1):
        for source in range(len(chances)):
            scratch.heights[source] *= chances[source]
        coefficient = series[term - 1]
        left = depth + (term - 1) * math.log(probability) + math.log(abs(coefficient))
        if not left > 0:
            continue
        for stripe in ordering.stripes[field.stripe_start : field.stripe_stop]:
            examples = ordering.examples[stripe.example_start : stripe.example_stop]
            narrowness = rates[INVERSE_SIGMA, examples[0]] * math.sqrt(term)
            radius = math.sqrt(2 * left) / narrowness
            count = _blocks_within(grid, min(stripe.half_x + radius, extent))
            profiles_of = narrowness, radius, count, scratch
            _fill_profiles(settings, grid, place, examples, *profiles_of)
            table = scratch.profiles, scratch.first_block, count * WIDTH, scratch.line
            for line in range(stripe.line_start, stripe.line_stop):
                start, stop = ordering.lines[line, 0], ordering.lines[line, 1]
                profile, at = ordering.profile[start:stop], (place[Y, start], place[HALF_Y, start])
                heights = scratch.heights[start - field.start : stop - field.start]
                if not is_backward:
                    _add_line(profile, heights, *table)
                _cross_rows(
                    settings,
                    grid,
                    at,
                    profile,
                    *profiles_of,
                    coefficient,
                    values,
                    is_backward,
                )
                if not is_backward:
                    continue
                twins = ordering.twins[start:stop]
                _pull_back_line(profile, twins, *table, sums)
                for step in range(stop - start):
                    if twins[step]:
                        continue
                    slope = 1.0
                    if settings.is_p0:
                        slope = heights[step] * term * (1 - rates[PROBABILITY, start + step])
                    adjoints[BY_BASE, start + step] += slope * sums[0, step]
                    adjoints[BY_SIGMA, start + step] += heights[step] * sums[1, step]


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
