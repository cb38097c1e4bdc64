"""The terms of a history at the places where the animal was detected, and their pullback.

All the terms of one site are functions of one g, which is worked out once. Beside the counts
times log g they are smooth in g, so over many nodes a polynomial usually stands in for them.
"""

import math

import numpy as np

from ..arrays import Floats, Records
from ..functions import HALFNORMAL, TABULATED, log_decay
from ..hazard.source import add_adjoints, inward
from ..hazard.tabulated import add_to_table
from ..jit import inline, routine
from ..simd import (
    TINY,
    WIDTH,
    Lanes,
    add_to,
    exp,
    first,
    hazard_of,
    largest,
    load,
    log,
    maximum,
    one_minus_exp,
    splat,
    store,
    total,
)
from ..tables import BY_BASE, INVERSE_SIGMA, PROBABILITY, SHAPE, WEIGHT, Settings, X, Y
from .batch import (
    AT_X,
    COTANGENT,
    DECAY,
    LOGLIK,
    ROW_Y,
    SPARE,
    WORK,
    Batch,
    offsets,
    pull_back_offsets,
)

_FAINT = 1e-200
_LEAST_TO_FIT = 6 * WIDTH
_MOST_FITTED = 0.15  # of p0 g, or of lambda0 g. The nodes nearer than that are few.
# Chebyshev's points, one in each lane, and what turns values there into coefficients.
_POINTS = np.cos(np.pi * (np.arange(WIDTH) + 0.5) / WIDTH)
_FITTING = np.vstack([np.linalg.inv(np.vander(_POINTS, increasing=True)), (1 + _POINTS) / 2])


@inline
def _fill_separably(
    values: Floats, size: int, x: float, y: float, slope: float, count: float
) -> None:
    """`_fill_decay` for g = exp(slope × d²), whose factor in x serves a whole block of columns."""
    for at in range(0, size // WIDTH, WIDTH):
        dy = load(values, ROW_Y, at) - y
        store(values, WORK, at, exp(slope * dy * dy))
    left, log_across, across = np.nan, splat(0.0), splat(0.0)
    for at in range(0, size, WIDTH):
        columns, step = load(values, AT_X, at), np.uint64(at // WIDTH)
        if first(columns) != left:
            left, log_across = first(columns), slope * (columns - x) * (columns - x)
            across = exp(log_across)
        add_to(values, LOGLIK, at, count * (log_across + slope * (values[ROW_Y, step] - y) ** 2))
        store(values, DECAY, at, across * values[WORK, step])


@routine
def _fill_decay(
    settings: Settings,
    place: Floats,
    rates: Floats,
    fields: Floats,
    batch: Batch,
    size: int,
    source: int,
    count: float,
    needs_g: bool,
) -> None:
    """Add count × log g to LOGLIK, and set DECAY to g."""
    narrowness, shape = rates[INVERSE_SIGMA, source] ** 2, splat(rates[SHAPE, source])
    values = batch.values
    is_separable = settings.function == HALFNORMAL and not settings.least_resistance
    if is_separable and needs_g and size >= _LEAST_TO_FIT:  # so many centres are a grid's nodes
        _fill_separably(values, size, place[X, source], place[Y, source], -narrowness / 2, count)
        return
    for at in range(0, size, WIDTH):
        dx, dy = offsets(settings, place, fields, batch, at, source)
        log_g = log_decay(settings, (dx * dx + dy * dy) * narrowness, shape)[0]
        add_to(values, LOGLIK, at, count * log_g)
        store(values, DECAY, at, log_g)
    for at in range(0, size * needs_g, WIDTH):
        store(values, DECAY, at, exp(load(values, DECAY, at)))


@routine
def _add_terms(
    is_p0: bool,
    is_binary: bool,
    site: Records,
    rates: Floats,
    values: Floats,
    start: int,
    stop: int,
) -> None:
    """Add a site's terms, but for the counts times log g, to a stretch of LOGLIK and SPARE."""
    for index in range(len(site)):
        source, count = site[index].source, site[index].count
        weight, probability = rates[WEIGHT, source], rates[PROBABILITY, source]
        spare = weight * (site[index].effort - count * is_binary)
        # Otherwise the chance of a detection is exactly proportional to g.
        is_curved = count > 0 and (is_p0 != is_binary or (is_p0 and weight != 1.0))
        for at in range(start, stop, WIDTH):
            linear = maximum(probability * load(values, DECAY, at), _FAINT)
            unit = hazard_of(linear) if is_p0 else linear
            add_to(values, SPARE, at, spare * unit)
            if is_curved:
                chance = one_minus_exp(weight * unit) * (1 / weight) if is_binary else unit
                add_to(values, LOGLIK, at, count * log(chance / linear))


@inline
def _add_by_polynomial(
    settings: Settings, site: Records, rates: Floats, values: Floats, size: int
) -> bool:
    """As `_add_terms`, unless the polynomial's last terms show that it would be out."""
    is_p0, is_binary, strongest = settings.is_p0, settings.is_binary, _MOST_FITTED
    for index in range(len(site)):
        strongest = max(strongest, rates[PROBABILITY if is_p0 else WEIGHT, site[index].source])
    top = _MOST_FITTED / strongest
    store(values, DECAY, size, top * load(_FITTING, WIDTH, 0))
    store(values, LOGLIK, size, 0.0)
    store(values, SPARE, size, 0.0)
    _add_terms(is_p0, is_binary, site, rates, values, size, size + WIDTH)
    fitted = load(values, LOGLIK, size) - load(values, SPARE, size)
    c6, c7 = total(load(_FITTING, 6, 0) * fitted), total(load(_FITTING, 7, 0) * fitted)
    # These are 32 and 64 times Chebyshev's coefficients, and the error is that of the next.
    if not abs(c6) / 20 + abs(c7) < 6.4 * math.exp(-settings.depth):
        return False
    c0, c1 = total(load(_FITTING, 0, 0) * fitted), total(load(_FITTING, 1, 0) * fitted)
    c2, c3 = total(load(_FITTING, 2, 0) * fitted), total(load(_FITTING, 3, 0) * fitted)
    c4, c5 = total(load(_FITTING, 4, 0) * fitted), total(load(_FITTING, 5, 0) * fitted)
    for at in range(0, size, WIDTH):
        t = (2.0 / top) * load(values, DECAY, at) - 1.0
        if top < 1.0 and largest(t) > 1.0:
            _add_terms(is_p0, is_binary, site, rates, values, at, at + WIDTH)
        else:
            high = c4 + t * (c5 + t * (c6 + t * c7))
            add_to(values, LOGLIK, at, c0 + t * (c1 + t * (c2 + t * (c3 + t * high))))
    return True


@inline
def _has_effort(site: Records) -> bool:
    return site[len(site) - 1].count == 0  # such terms come last


@inline
def _is_linear(settings: Settings, site: Records) -> bool:
    """Whether the counts times log g are all its terms."""
    return not (settings.is_p0 or settings.is_binary or _has_effort(site))


@inline
def add_site(
    settings: Settings,
    site: Records,
    place: Floats,
    rates: Floats,
    fields: Floats,
    batch: Batch,
    size: int,
    has_events: bool,
) -> None:
    """Add one site's terms to the batch's LOGLIK and SPARE.

    One-capture occasions take hazard out of SPARE, so the site's own effort must then go into it.
    """
    count, values, is_curved = 0.0, batch.values, not _is_linear(settings, site)
    for index in range(len(site)):
        count += site[index].count
    _fill_decay(settings, place, rates, fields, batch, size, site[0].source, count, is_curved)
    if is_curved and size >= _LEAST_TO_FIT and not (has_events and _has_effort(site)):
        is_curved = not _add_by_polynomial(settings, site, rates, values, size)
    if is_curved:
        _add_terms(settings.is_p0, settings.is_binary, site, rates, values, 0, size)


@routine
def _pull_back_terms(
    is_p0: bool,
    is_binary: bool,
    site: Records,
    rates: Floats,
    values: Floats,
    size: int,
    adjoints: Floats,
) -> None:
    """Add the derivatives by the terms' baselines, and set WORK to that by log g."""
    for index in range(len(site)):
        source, count, summed = site[index].source, site[index].count, splat(0.0)
        weight, probability = rates[WEIGHT, source], rates[PROBABILITY, source]
        is_curved = count > 0 and (is_p0 != is_binary or (is_p0 and weight != 1.0))
        for at in range(0, size, WIDTH):
            linear = maximum(probability * load(values, DECAY, at), _FAINT)
            push = splat(count) if count else (-site[index].effort * weight) * linear
            if is_curved:
                unit = hazard_of(linear) if is_p0 else linear
                push *= (
                    weight * linear / one_minus_exp(weight * unit) if is_binary else linear / unit
                )
            push *= load(values, COTANGENT, at)
            if is_p0:
                push /= 1.0 - linear
            summed += push
            store(values, WORK, at, push + load(values, WORK, at) if index else push)
        slope = 1 - probability if is_p0 else 1 / max(weight, TINY)
        adjoints[BY_BASE, source] += slope * total(summed)


@inline
def pull_back_site(
    settings: Settings,
    site: Records,
    place: Floats,
    rates: Floats,
    fields: Floats,
    batch: Batch,
    size: int,
    field_adjoints: Floats,
    adjoints: Floats,
) -> tuple[Lanes, Lanes]:
    """Pull the batch's COTANGENT back to the site's sources. Returns the part by x and y."""
    source, values = site[0].source, batch.values
    if not _is_linear(settings, site):
        _fill_decay(settings, place, rates, fields, batch, size, source, 0.0, True)
    _pull_back_terms(settings.is_p0, settings.is_binary, site, rates, values, size, adjoints)
    narrowness, shape = rates[INVERSE_SIGMA, source] ** 2, splat(rates[SHAPE, source])
    by_sigma = by_shape = by_x = by_y = splat(0.0)
    for at in range(0, size, WIDTH):
        dx, dy = offsets(settings, place, fields, batch, at, source)
        square, push = dx * dx + dy * dy, load(values, WORK, at)
        _, g_by_sigma, g_by_shape = log_decay(settings, square * narrowness, shape)
        if settings.function == TABULATED:
            add_to_table(settings.table, square * narrowness, shape, push)
        by_shape += push * g_by_shape
        push *= g_by_sigma
        by_sigma += push
        by_x, by_y = by_x + push * inward(dx, square), by_y + push * inward(dy, square)
        pull_back_offsets(
            settings, place, field_adjoints, batch, at, source, push * inward(dx, square)
        )
    add_adjoints(adjoints, source, splat(0.0), by_sigma, by_shape)
    return by_x, by_y
