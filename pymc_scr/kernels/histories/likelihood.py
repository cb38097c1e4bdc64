"""The log-likelihood of one capture history at given activity centres, and its pullback.

Every kind of detector is one formula, with φ(x) = (e^x − 1) / x:

    −Λ + Σ over detections of log h + Σ over "at most once" events of log φ(their hazard).

The event is the detection itself at a proximity detector, and the whole occasion at multi-catch
traps and exclusive windows. Detection terms are exact; only fields are ever cut off.
"""

import math
from typing import Any

from ..arrays import Floats
from ..hazard.source import add_adjoints, at_origin, hazard, one
from ..hazard.tabulated import add_to_table
from ..jit import inline, routine
from ..simd import (
    TINY,
    WIDTH,
    Lanes,
    add_to,
    load,
    log,
    maximum,
    one_minus_exp,
    splat,
    store,
    total,
    where,
)
from ..tables import BY_BASE, INVERSE_SIGMA, PROBABILITY, SHAPE, WEIGHT, X, Y
from .batch import COTANGENT, LOGLIK, SPARE, WORK, Batch, State, offsets, pull_back_offsets
from .sites import add_site, pull_back_site


@inline
def case_level(state: State, case: Any) -> float:
    """The part of the log-likelihood that does not depend on the activity centre."""
    level = case.constant + state.log_share[case.klass]
    for index in range(case.detection_start, case.detection_stop):
        found = state.cases.detections[index]
        peak = state.rates[WEIGHT, found.source] * state.rates[PROBABILITY, found.source]
        level += found.count * math.log(max(peak, TINY)) if found.count else 0.0
    return level


@inline
def detections_centre(state: State, case: Any) -> tuple[float, float, float, float]:
    """The detections' weighted mean, its precision, and the most that p0's curvature adds."""
    x = y = precision = bonus = 0.0
    for index in range(case.detection_start, case.detection_stop):
        source, count = state.cases.detections[index].source, state.cases.detections[index].count
        weight = count * state.rates[INVERSE_SIGMA, source] ** 2
        x, y = x + weight * state.place[X, source], y + weight * state.place[Y, source]
        precision += weight
        if state.settings.is_p0 and count:
            probability = state.rates[PROBABILITY, source]
            bonus += count * math.log(-math.log1p(-probability) / probability)
    return x / precision, y / precision, precision, bonus


@routine
def _fill_exposure(state: State, exposure: Any, batch: Batch, size: int, row: int) -> None:
    settings, values = state.settings, batch.values
    for at in range(0, size, WIDTH):
        store(values, row, at, 0.0)
    for index in range(exposure.start, exposure.stop):
        item, scale = state.cases.parts[index].item, state.cases.parts[index].scale
        if settings.has_singles and not state.cases.parts[index].is_field:
            place, rates = at_origin(state.place, item), one(state.rates, item)
            for at in range(0, size, WIDTH):
                dx, dy = offsets(state.settings, state.place, state.fields, batch, at, item)
                add_to(values, row, at, scale * hazard(settings, dx, dy, place, rates).value)
        else:
            if state.cases.parts[index].factor >= 0:
                scale *= state.rates[WEIGHT, state.cases.parts[index].factor]
            for step in range(size // WIDTH):
                field = load(state.fields, item, batch.packets[step] * WIDTH)
                add_to(values, row, step * WIDTH, scale * field)


@inline
def fill_loglik(state: State, case: Any, batch: Batch, size: int) -> None:
    """Set the batch's LOGLIK to the log-likelihood less `case_level`."""
    settings, cases, rates, values = state.settings, state.cases, state.rates, batch.values
    # Every term but SPARE is bounded above.
    _fill_exposure(state, cases.exposures[case.exposure_start], batch, size, SPARE)
    for at in range(0, size, WIDTH):
        store(values, LOGLIK, at, 0.0)
    if settings.is_conditional:
        finds = cases.exposures[case.exposure_start].captures
        for at in range(0, size, WIDTH):
            store(values, LOGLIK, at, -finds * log(load(values, SPARE, at)))
            store(values, SPARE, at, 0.0)
    for index in range(case.exposure_start + 1, case.exposure_stop):
        captures = cases.exposures[index].captures
        _fill_exposure(state, cases.exposures[index], batch, size, WORK)
        for at in range(0, size, WIDTH):
            faced = maximum(load(values, WORK, at), TINY)
            add_to(values, LOGLIK, at, captures * log(one_minus_exp(faced) / faced))
            add_to(values, SPARE, at, -captures * faced)
    start, has_events = case.detection_start, case.exposure_stop > case.exposure_start + 1
    while start < case.detection_stop:
        site = cases.detections[start : cases.detections[start].site_stop]
        add_site(settings, site, state.place, rates, state.fields, batch, size, has_events)
        start += len(site)
    for at in range(0, size, WIDTH):
        add_to(values, LOGLIK, at, -1.0 * maximum(load(values, SPARE, at), 0.0))


@inline
def _pull_back_field(
    state: State, part: Any, batch: Batch, size: int, field_adjoints: Floats, adjoints: Floats
) -> None:
    factor, by_factor = state.rates[WEIGHT, part.factor] if part.factor >= 0 else 1.0, splat(0.0)
    for step in range(size // WIDTH):
        push, at = part.scale * load(batch.values, WORK, step * WIDTH), batch.packets[step] * WIDTH
        add_to(field_adjoints, part.item, at, factor * push)
        if part.factor >= 0:
            by_factor += push * load(state.fields, part.item, at)
    if part.factor >= 0:
        adjoints[BY_BASE, part.factor] += total(by_factor)


@inline
def _pull_back_single(
    state: State, part: Any, batch: Batch, size: int, field_adjoints: Floats, adjoints: Floats
) -> tuple[Lanes, Lanes]:
    by_base = by_sigma = by_shape = by_x = by_y = splat(0.0)
    item, scale = part.item, part.scale
    place, rates = at_origin(state.place, item), one(state.rates, item)
    for at in range(0, size, WIDTH):
        dx, dy = offsets(state.settings, state.place, state.fields, batch, at, item)
        found = hazard(state.settings, dx, dy, place, rates)
        push = scale * load(batch.values, WORK, at)
        by_base, by_sigma = by_base + push * found.by_base, by_sigma + push * found.by_sigma
        by_shape += push * found.by_shape
        by_x, by_y = by_x + push * found.by_x, by_y + push * found.by_y
        add_to_table(state.settings.table, found.square, rates[SHAPE], push * found.by_shape)
        pull_back_offsets(
            state.settings, state.place, field_adjoints, batch, at, item, push * found.by_x
        )
    add_adjoints(adjoints, item, by_base, by_sigma, by_shape)
    return by_x, by_y


@inline
def pull_back_case(
    state: State, case: Any, batch: Batch, size: int, field_adjoints: Floats, adjoints: Floats
) -> tuple[Lanes, Lanes]:
    """Add the log-likelihood's derivatives, times the batch's COTANGENT, to fields and sources.

    Returns the derivatives by x and y, apart from those that go through the fields.
    """
    settings, cases, rates, values = state.settings, state.cases, state.rates, batch.values
    by_x = by_y = splat(0.0)
    for index in range(case.exposure_start, case.exposure_stop):
        exposure = cases.exposures[index]
        is_whole = index == case.exposure_start and not settings.is_conditional
        if not is_whole:
            _fill_exposure(state, exposure, batch, size, WORK)
        for at in range(0, size, WIDTH):
            slope = splat(-1.0)
            if not is_whole:
                faced = maximum(load(values, WORK, at), TINY)
                slope = -1.0 / faced
                if not settings.is_conditional:
                    slope = where(faced < 1e-4, 0.5 + faced / 12, slope + 1 / one_minus_exp(faced))
                slope *= exposure.captures
            store(values, WORK, at, slope * load(values, COTANGENT, at))
        for part in cases.parts[exposure.start : exposure.stop]:
            if settings.has_singles and not part.is_field:
                moved = _pull_back_single(state, part, batch, size, field_adjoints, adjoints)
                by_x, by_y = by_x + moved[0], by_y + moved[1]
            else:
                _pull_back_field(state, part, batch, size, field_adjoints, adjoints)
    start = case.detection_start
    while start < case.detection_stop:
        site = cases.detections[start : cases.detections[start].site_stop]
        moved = pull_back_site(
            settings, site, state.place, rates, state.fields, batch, size, field_adjoints, adjoints
        )
        by_x, by_y, start = by_x + moved[0], by_y + moved[1], start + len(site)
    return by_x, by_y
