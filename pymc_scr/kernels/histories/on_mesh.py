"""Integrals over the nodes: of each history's likelihood, and of the chance of any detection."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from ..arrays import Floats, Ints, Records, aligned_empty
from ..functions import HALFNORMAL, log_decay
from ..hazard.on_grid import disc_blocks, disc_rows, nodes_of
from ..jit import in_place, inline, kernel, routine
from ..simd import (
    WIDTH,
    absolute,
    add_to,
    exp,
    first,
    lane_numbers,
    largest,
    load,
    maximum,
    one_minus_exp,
    splat,
    store,
    total,
    where,
)
from ..tables import INVERSE_SIGMA, SHAPE, NodeGrid, X, Y
from .batch import AT_X, AT_Y, COTANGENT, LOGLIK, ROW_Y, Batch, State, new_batch
from .likelihood import case_level, detections_centre, fill_loglik, pull_back_case


class Surfaces(NamedTuple):
    """Expected animals at each node. Sessions with the same density share a surface."""

    weights: Floats
    of_session: Ints
    log_peaks: Floats


class Adjoints(NamedTuple):
    weights: Floats
    fields: Floats
    sources: Floats
    log_share: Floats


class Window(NamedTuple):
    """By class of the history in hand: the packets that matter, and the likelihood there."""

    packets: Ints
    likelihood: Floats
    counts: Ints
    sums: Floats
    log_integrals: Floats
    batch: Batch


@inline
def _radius(
    state: State, case: Any, x: float, y: float, precision: float, floor: float, unit: float
) -> float:
    """A distance from (x, y) beyond which Σ log g over the detections is below the floor."""
    detections, place, rates = state.cases.detections, state.place, state.rates
    # No way costs less than a straight line at the least resistance.
    least = state.settings.least_resistance if state.settings.least_resistance else 1.0
    if state.settings.function == HALFNORMAL:
        floor /= least * least
        for index in range(case.detection_start, case.detection_stop):
            source = detections[index].source
            square = (place[X, source] - x) ** 2 + (place[Y, source] - y) ** 2
            floor += 0.5 * detections[index].count * square * rates[INVERSE_SIGMA, source] ** 2
        return math.sqrt(max(-2 * floor, 0.0) / precision)
    # Search eight radii at a time, by the triangle inequality and g's falling with distance.
    low, step = 0.0, 2048 * unit
    for attempt in range(5):
        radii, bound = low + (lane_numbers() + 1.0) * step, splat(0.0)
        for index in range(case.detection_start, case.detection_stop):
            source = detections[index].source
            gap = math.sqrt((place[X, source] - x) ** 2 + (place[Y, source] - y) ** 2)
            scaled = maximum(radii - gap, 0.0) * (least * rates[INVERSE_SIGMA, source])
            log_g = log_decay(state.settings, scaled * scaled, splat(rates[SHAPE, source]))
            bound += detections[index].count * log_g[0]
        inside = total(where(bound > floor, 1.0, 0.0))
        if attempt == 0 and inside == WIDTH:
            return np.inf
        low, step = low + inside * step, step / WIDTH
    return low + WIDTH * step


@inline
def _put(grid: NodeGrid, packet: int, batch: Batch, index: int) -> None:
    # Unsigned, so that no index is checked for counting from the end.
    x, y = nodes_of(grid, packet)
    batch.packets[uint64(index)] = packet
    store(batch.values, AT_X, index * WIDTH, x)
    store(batch.values, AT_Y, index * WIDTH, y)
    batch.values[ROW_Y, uint64(index)] = first(y)


@inline
def _log_sum(a: float, b: float) -> float:
    high, low = (a, b) if a > b else (b, a)
    return high if low == -np.inf else high + math.log1p(math.exp(low - high))


@routine
def _integrate_history(
    state: State, grid: NodeGrid, surfaces: Surfaces, history: Any, window: Window, depth: float
) -> float:
    """Fill the window for each class, and return the log integral summed over classes.

    Every factor but Π g is bounded, so a probe at the centre tells how far the integrand can
    matter. The nodes used therefore follow the parameters and are never too few.
    """
    surface, weights = surfaces.of_session[history.session], surfaces.weights
    summed = -np.inf
    for slot in range(history.stop - history.start):
        case = state.cases.table[history.start + slot]
        x, y, precision, bonus = detections_centre(state, case)
        radius, is_probe = 0.75 * grid.spacing, True
        while True:
            count, top = 0, splat(-np.inf)
            first_block, stop_block = disc_blocks(grid, x, radius)
            for block in range(first_block, stop_block):
                first_row, stop_row = disc_rows(grid, block, x, y, radius)
                for row in range(first_row, stop_row):
                    packet = grid.packet[uint64(block), uint64(row)]
                    if packet:
                        window.packets[uint64(slot), uint64(count)] = packet
                        _put(grid, packet, window.batch, count)
                        count += 1
            fill_loglik(state, case, window.batch, count * WIDTH)
            for index in range(count):
                packet = window.packets[slot, index]
                loglik = load(window.batch.values, LOGLIK, index * WIDTH)
                loglik = where(load(weights, surface, packet * WIDTH) > 0.0, loglik, -np.inf)
                store(window.likelihood, slot, index * WIDTH, loglik)
                top = maximum(top, loglik)
            if count == 0 and radius < np.inf:
                radius *= 2
                continue
            shift, mass, peak = largest(top), splat(0.0), splat(0.0)
            for index in range(count):
                likelihood = exp(load(window.likelihood, slot, index * WIDTH) - shift)
                store(window.likelihood, slot, index * WIDTH, likelihood)
                weighted = likelihood * load(weights, surface, window.packets[slot, index] * WIDTH)
                mass, peak = mass + weighted, maximum(peak, weighted)
            if not is_probe:
                break
            floor = shift + math.log(largest(peak)) - surfaces.log_peaks[surface]
            floor -= bonus + depth
            needed = _radius(state, case, x, y, precision, floor, grid.spacing)
            if needed <= radius:
                break
            radius, is_probe = needed, False
        window.counts[slot], window.sums[slot] = count, total(mass)
        window.log_integrals[slot] = case_level(state, case) + shift + math.log(total(mass))
        summed = _log_sum(summed, window.log_integrals[slot])
    return summed


def new_window(state: State, grid: NodeGrid) -> Window:
    shape = len(state.log_share), len(grid.packet_x)
    return Window(
        np.empty(shape, dtype=np.int32),
        aligned_empty(shape[0], shape[1] * WIDTH),
        np.empty(shape[0], dtype=np.int64),
        np.empty(shape[0]),
        np.empty(shape[0]),
        new_batch(shape[1]),
    )


@in_place
def integrate_histories(
    state: State,
    grid: NodeGrid,
    surfaces: Surfaces,
    window: Window,
    histories: Records,
    cotangents: Floats,
    adjoints: Adjoints,
    values: Floats,
) -> None:
    """Set log ∫ density × likelihood for each history; with cotangents, add the pullback too."""
    batch = window.batch
    negligible = 1e-2 * math.exp(-state.settings.depth)
    for index in range(len(histories)):
        history = histories[index]
        values[index] = _integrate_history(
            state, grid, surfaces, history, window, state.settings.depth
        )
        if len(cotangents) == 0 or values[index] == -np.inf:
            continue
        surface = surfaces.of_session[history.session]
        for slot in range(history.stop - history.start):
            case = state.cases.table[history.start + slot]
            share = math.exp(window.log_integrals[slot] - values[index])
            adjoints.log_share[case.klass] += cotangents[index] * share
            count = 0
            for step in range(window.counts[slot]):
                packet = window.packets[slot, step]
                at = packet * WIDTH
                by_weight = load(window.likelihood, slot, step * WIDTH) * (
                    share / window.sums[slot]
                )
                posterior = by_weight * load(surfaces.weights, surface, at)
                if largest(posterior) < negligible:
                    continue
                add_to(adjoints.weights, surface, at, cotangents[index] * by_weight)
                _put(grid, packet, batch, count)
                store(batch.values, COTANGENT, count * WIDTH, cotangents[index] * posterior)
                count += 1
            pull_back_case(state, case, batch, count * WIDTH, adjoints.fields, adjoints.sources)


@in_place
def expected_detected(
    strata: Records,
    fields: Floats,
    log_share: Floats,
    surfaces: Surfaces,
    cotangents: Floats,
    adjoints: Adjoints,
    values: Floats,
) -> None:
    """Add E[n] = ∫ density × (1 − e^(−Λ)) by session; with cotangents, the pullback too."""
    for stratum in strata:
        surface, share = surfaces.of_session[stratum.session], math.exp(log_share[stratum.klass])
        push = cotangents[stratum.session] * share if len(cotangents) else 0.0
        summed = splat(0.0)
        for at in range(WIDTH, fields.shape[1], WIDTH):
            detected = one_minus_exp(maximum(stratum.scale * load(fields, stratum.field, at), 0.0))
            weight = load(surfaces.weights, surface, at)
            summed += weight * detected
            if len(cotangents):
                add_to(adjoints.weights, surface, at, push * detected)
                by_field = (push * stratum.scale) * weight * (1.0 - detected)
                add_to(adjoints.fields, stratum.field, at, by_field)
        values[stratum.session] += share * total(summed)
        if len(cotangents):
            adjoints.log_share[stratum.klass] += push * total(summed)


@kernel
def fill_windows(
    state: State, grid: NodeGrid, surfaces: Surfaces, window: Window, depths: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Every case's emission where it matters under the surfaces: the fields of `NodeWindows`."""
    n_cases = len(state.cases.table)
    starts, log_scale = np.zeros(n_cases + 1, dtype=np.int64), np.empty(n_cases)
    packets, values = np.empty(64 * n_cases, dtype=np.int32), np.empty(64 * n_cases * WIDTH)
    for index in range(len(depths)):
        history = state.cases.histories[index]
        _integrate_history(state, grid, surfaces, history, window, depths[index])
        for case in range(history.start, history.stop):
            slot, start = case - history.start, starts[case]
            starts[case + 1] = stop = start + window.counts[slot]
            while stop > len(packets):
                packets = np.concatenate((packets, packets))
                values = np.concatenate((values, values))
            for step in range(stop - start):
                packets[start + step] = window.packets[slot, step]
            for node in range((stop - start) * WIDTH):
                values[start * WIDTH + node] = window.likelihood[slot, node]
            log_scale[case] = window.log_integrals[slot] - math.log(window.sums[slot])
    return starts, packets[: starts[-1]], values[: starts[-1] * WIDTH], log_scale


@kernel
def pull_back_windows(
    state: State,
    grid: NodeGrid,
    starts: Ints,
    packets: Ints,
    cotangents: Floats,
    batch: Batch,
    adjoints: Adjoints,
) -> None:
    """Add what follows from the cotangents, one row, of the log emissions in the windows."""
    negligible = 1e-2 * math.exp(-state.settings.depth)
    for index in range(len(starts) - 1):
        count = 0
        for step in range(starts[index], starts[index + 1]):
            cotangent = load(cotangents, 0, step * WIDTH)
            if largest(absolute(cotangent)) >= negligible:
                _put(grid, packets[step], batch, count)
                store(batch.values, COTANGENT, count * WIDTH, cotangent)
                count += 1
        case = state.cases.table[index]
        pull_back_case(state, case, batch, count * WIDTH, adjoints.fields, adjoints.sources)
