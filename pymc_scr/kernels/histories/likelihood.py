"""The log-likelihood of one capture history at given activity centres, and its pullback.

Every kind of detector is one formula, with φ(x) = (e^x − 1) / x:

    −Λ + Σ over detections of log h + Σ over "at most once" events of log φ(their hazard).

The event is the detection itself at a proximity detector, and the whole occasion at multi-catch
traps and exclusive windows. Detection terms are exact; only fields are ever cut off.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, aligned_zeros
from ..functions import log_decay
from ..hazard.source import add_adjoints, hazard, inward, one
from ..hazard.tabulated import add_to_table
from ..jit import inline, routine
from ..simd import (
    TINY,
    WIDTH,
    Lanes,
    add_to,
    exp,
    hazard_of,
    load,
    log,
    maximum,
    one_minus_exp,
    splat,
    store,
    where,
)
from ..tables import DISTANCES, INVERSE_SIGMA, PROBABILITY, SHAPE, WEIGHT, Cases, Settings, X, Y

# Rows of a batch's values.
AT_X, AT_Y, LOGLIK, COTANGENT, _SPARE, _WORK = range(6)
_FAINT = 1e-200


class Batch(NamedTuple):
    """Activity centres to evaluate at. Each loop runs over them all, which keeps it short."""

    values: Floats
    packets: Ints  # for each set of lanes, where its fields' values are


def new_batch(n_packets: int) -> Batch:
    return Batch(aligned_zeros(6, n_packets * WIDTH), np.zeros(n_packets, dtype=np.int32))


class State(NamedTuple):
    """All that a history's likelihood reads, at one set of parameters."""

    settings: Settings
    cases: Cases
    place: Floats
    rates: Floats
    fields: Floats  # by field and position
    log_share: Floats


@inline
def case_level(state: State, case: Any) -> float:
    """The part of the log-likelihood that does not depend on the activity centre."""
    level = case.constant + state.log_share[case.klass]
    for index in range(case.detection_start, case.detection_stop):
        found = state.cases.detections[index]
        peak = state.rates[WEIGHT, found.source] * state.rates[PROBABILITY, found.source]
        level += found.count * math.log(max(peak, TINY))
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
        if state.settings.is_p0:
            probability = state.rates[PROBABILITY, source]
            bonus += count * math.log(-math.log1p(-probability) / probability)
    return x / precision, y / precision, precision, bonus


@inline
def _places(state: State, batch: Batch, at: int, source: int) -> tuple[Lanes, Lanes]:
    """The centres as a source sees them. Under least cost they lie that far from it along x."""
    if state.settings.least_resistance:
        row, node = int(state.place[DISTANCES, source]), batch.packets[at // WIDTH] * WIDTH
        return state.place[X, source] + load(state.fields, row, node), splat(state.place[Y, source])
    return load(batch.values, AT_X, at), load(batch.values, AT_Y, at)


@inline
def _pull_back_places(
    state: State, batch: Batch, at: int, source: int, by_x: Lanes, field_adjoints: Floats
) -> None:
    if state.settings.least_resistance:
        row, node = int(state.place[DISTANCES, source]), batch.packets[at // WIDTH] * WIDTH
        add_to(field_adjoints, row, node, by_x)


@inline
def _offsets(state: State, batch: Batch, at: int, source: int) -> tuple[Lanes, Lanes]:
    x, y = _places(state, batch, at, source)
    return x - state.place[X, source], y - state.place[Y, source]


@routine
def _fill_exposure(state: State, exposure: Any, batch: Batch, size: int, row: int) -> None:
    settings, values = state.settings, batch.values
    for at in range(0, size, WIDTH):
        store(values, row, at, 0.0)
    for index in range(exposure.start, exposure.stop):
        item, scale = state.cases.parts[index].item, state.cases.parts[index].scale
        if state.cases.parts[index].is_field:
            if state.cases.parts[index].factor >= 0:
                scale *= state.rates[WEIGHT, state.cases.parts[index].factor]
            for step in range(size // WIDTH):
                field = load(state.fields, item, batch.packets[step] * WIDTH)
                add_to(values, row, step * WIDTH, scale * field)
        else:
            place, rates = one(state.place, item), one(state.rates, item)
            for at in range(0, size, WIDTH):
                x, y = _places(state, batch, at, item)
                add_to(values, row, at, scale * hazard(settings, x, y, place, rates).value)


@inline
def fill_loglik(state: State, case: Any, batch: Batch, size: int) -> None:
    """Set the batch's LOGLIK to the log-likelihood less `case_level`."""
    settings, cases, rates, values = state.settings, state.cases, state.rates, batch.values
    # SPARE is the hazard of everything that did not happen; all other terms are bounded above.
    _fill_exposure(state, cases.exposures[case.exposure_start], batch, size, _SPARE)
    for at in range(0, size, WIDTH):
        store(values, LOGLIK, at, 0.0)
    if settings.is_conditional:
        finds = cases.exposures[case.exposure_start].captures
        for at in range(0, size, WIDTH):
            store(values, LOGLIK, at, -finds * log(load(values, _SPARE, at)))
            store(values, _SPARE, at, 0.0)
    for index in range(case.exposure_start + 1, case.exposure_stop):
        captures = cases.exposures[index].captures
        _fill_exposure(state, cases.exposures[index], batch, size, _WORK)
        for at in range(0, size, WIDTH):
            faced = maximum(load(values, _WORK, at), TINY)
            add_to(values, LOGLIK, at, captures * log(one_minus_exp(faced) / faced))
            add_to(values, _SPARE, at, -captures * faced)
    for index in range(case.detection_start, case.detection_stop):
        source, count = cases.detections[index].source, cases.detections[index].count
        weight, probability = rates[WEIGHT, source], rates[PROBABILITY, source]
        narrowness, shape = rates[INVERSE_SIGMA, source] ** 2, splat(rates[SHAPE, source])
        is_linear = not (settings.is_p0 or settings.is_binary)
        for at in range(0, size, WIDTH):
            dx, dy = _offsets(state, batch, at, source)
            log_g = log_decay(settings, (dx * dx + dy * dy) * narrowness, shape)[0]
            add_to(values, LOGLIK, at, count * log_g)
            if not is_linear:
                store(values, _WORK, at, maximum(probability * exp(log_g), _FAINT))
        for at in range(0, 0 if is_linear else size, WIDTH):
            linear = load(values, _WORK, at)
            unit = hazard_of(linear) if settings.is_p0 else linear
            if not settings.is_binary:
                add_to(values, LOGLIK, at, count * log(unit / linear))
                continue
            add_to(values, _SPARE, at, (-count * weight) * unit)
            if not (settings.is_p0 and weight == 1.0):  # where this ratio is exactly 1
                ratio = one_minus_exp(weight * unit) / (weight * linear)
                add_to(values, LOGLIK, at, count * log(ratio))
    for at in range(0, size, WIDTH):
        add_to(values, LOGLIK, at, -1.0 * maximum(load(values, _SPARE, at), 0.0))


@inline
def _pull_back_part(
    state: State, part: Any, batch: Batch, size: int, field_adjoints: Floats, adjoints: Floats
) -> tuple[Lanes, Lanes]:
    by_base = by_sigma = by_shape = by_x = by_y = splat(0.0)
    item, scale = part.item, part.scale
    if part.is_field:
        factor = state.rates[WEIGHT, part.factor] if part.factor >= 0 else 1.0
        for step in range(size // WIDTH):
            push, at = scale * load(batch.values, _WORK, step * WIDTH), batch.packets[step] * WIDTH
            add_to(field_adjoints, item, at, factor * push)
            if part.factor >= 0:
                by_base += push * load(state.fields, item, at)
        if part.factor >= 0:
            add_adjoints(adjoints, part.factor, by_base, by_sigma, by_shape)
        return by_x, by_y
    place, rates = one(state.place, item), one(state.rates, item)
    for at in range(0, size, WIDTH):
        x, y = _places(state, batch, at, item)
        found = hazard(state.settings, x, y, place, rates)
        push = scale * load(batch.values, _WORK, at)
        by_base, by_sigma = by_base + push * found.by_base, by_sigma + push * found.by_sigma
        by_shape += push * found.by_shape
        by_x, by_y = by_x + push * found.by_x, by_y + push * found.by_y
        add_to_table(state.settings.table, found.square, rates[SHAPE], push * found.by_shape)
        _pull_back_places(state, batch, at, item, push * found.by_x, field_adjoints)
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
            _fill_exposure(state, exposure, batch, size, _WORK)
        for at in range(0, size, WIDTH):
            slope = splat(-1.0)
            if not is_whole:
                faced = maximum(load(values, _WORK, at), TINY)
                slope = -1.0 / faced
                if not settings.is_conditional:
                    slope = where(faced < 1e-4, 0.5 + faced / 12, slope + 1 / one_minus_exp(faced))
                slope *= exposure.captures
            store(values, _WORK, at, slope * load(values, COTANGENT, at))
        for part in cases.parts[exposure.start : exposure.stop]:
            moved = _pull_back_part(state, part, batch, size, field_adjoints, adjoints)
            by_x, by_y = by_x + moved[0], by_y + moved[1]
    for index in range(case.detection_start, case.detection_stop):
        source, count = cases.detections[index].source, cases.detections[index].count
        weight, probability = rates[WEIGHT, source], rates[PROBABILITY, source]
        narrowness, shape = rates[INVERSE_SIGMA, source] ** 2, splat(rates[SHAPE, source])
        by_log_g = by_sigma = by_shape = splat(0.0)
        for at in range(0, size, WIDTH):
            dx, dy = _offsets(state, batch, at, source)
            square = dx * dx + dy * dy
            log_g, g_by_sigma, g_by_shape = log_decay(settings, square * narrowness, shape)
            push = count * load(values, COTANGENT, at)  # becomes the derivative by log g
            if settings.is_p0 or settings.is_binary:
                linear = maximum(probability * exp(log_g), _FAINT)
                if settings.is_p0 and settings.is_binary and weight == 1.0:
                    push /= 1.0 - linear
                else:
                    unit = linear
                    if settings.is_p0:
                        unit = hazard_of(linear)
                        push *= linear / ((1.0 - linear) * unit)
                    if settings.is_binary:
                        push *= weight * unit / one_minus_exp(weight * unit)
            by_log_g, by_shape = by_log_g + push, by_shape + push * g_by_shape
            add_to_table(settings.table, square * narrowness, shape, push)
            push *= g_by_sigma
            by_sigma += push
            by_x, by_y = by_x + push * inward(dx, square), by_y + push * inward(dy, square)
            _pull_back_places(state, batch, at, source, push * inward(dx, square), field_adjoints)
        by_base = by_log_g * (1 - probability if settings.is_p0 else 1 / max(weight, TINY))
        add_adjoints(adjoints, source, by_base, by_sigma, by_shape)
    return by_x, by_y
