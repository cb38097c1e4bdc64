"""Scores of simulated capture histories, whose spread is a layout's Fisher information.

Nothing simulated is stored. An animal's random number at a detector is a hash of the two, so a
detector that moves keeps its luck, and any node can be worked out again on its own.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Ints
from ...kernels.functions import HALFNORMAL, reach
from ...kernels.hazard.source import Hazard
from ...kernels.hazard.tabulated import SLOPES, look_up
from ...kernels.jit import inline, kernel, routine
from ...kernels.simd import (
    TINY,
    WIDTH,
    Lanes,
    add_to,
    exp,
    largest,
    load,
    log,
    maximum,
    one_minus_exp,
    splat,
    store,
    total,
    where,
)
from ...kernels.tables import BY_BASE, BY_SHAPE, BY_SIGMA, INVERSE_SIGMA, SHAPE, WEIGHT, X, Y
from .field import Candidates, hazard_at, list_packets, packets_of

# A centre is sought where it is at least e^−this times as likely as the true one.
_DEPTH = 6.0
# Fewer detections than this are not simulated, and more than that are taken at their mean.
_RARE, _CERTAIN = 1e-5, 300.0
_MEMO = 1 << 12


class Directions(NamedTuple):
    """The coefficients that will be estimated, apart from the level of density."""

    density: Floats  # by coefficient and node: the derivative of log density
    parameter: Ints  # by detection coefficient: BY_BASE, BY_SIGMA, or from BY_SHAPE on
    detection: Floats  # by site and detection coefficient: the derivative of that parameter


class ScoredLayout(NamedTuple):
    """Detectors with their field, and its derivatives by layer and then by coefficient."""

    chosen: Ints
    field: Floats
    slopes: Floats


class _Work(NamedTuple):
    packets: Ints
    terms: Floats  # over a window: the log-likelihood, then each detection coefficient's score
    entries: Ints  # the slot and group of each chance of detection at one node
    chances: Floats  # their hazards, and their chances of no detection
    records: Ints  # the site, group and count of one animal's detections


@inline
def _slope(
    sites: Candidates, directions: Directions, site: int, index: int, found: Hazard
) -> Lanes:
    parameter, factor = directions.parameter[index], directions.detection[site, index]
    if parameter == BY_BASE:
        return factor * sites.rates[WEIGHT, site] * found.by_base
    if parameter >= BY_SHAPE and len(sites.settings.table) > SLOPES + 1:
        row, layer = splat(sites.rates[SHAPE, site]), SLOPES + parameter - BY_SHAPE
        return factor * found.by_shape * look_up(sites.settings.table, found.square, row, layer)[0]
    return factor * (found.by_sigma if parameter == BY_SIGMA else found.by_shape)


@kernel
def add_sites(
    sites: Candidates, directions: Directions, layout: ScoredLayout, added: Ints, signs: Floats
) -> None:
    """Add detectors to the field and its derivatives, or take them away."""
    packets, size = np.empty(len(sites.grid.packet_x), np.int64), len(directions.parameter)
    for which, site in enumerate(added):
        for index in range(packets_of(sites, site, packets)):
            found, at = hazard_at(sites, site, packets[index]), packets[index] * WIDTH
            for layer in range(len(layout.field)):
                exposure = signs[which] * sites.exposure[site, layer]
                add_to(layout.field, layer, at, exposure * found.value)
                for own in range(size):
                    slope = _slope(sites, directions, site, own, found)
                    add_to(layout.slopes, layer * size + own, at, exposure * slope)


@inline
def _mix(key: np.uint64, value: int) -> np.uint64:
    """The output function of SplitMix64."""
    bits = key + np.uint64(value + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _uniform(key: np.uint64) -> float:
    return np.int64(key >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@routine
def _count(uniform: float, none: float, hazard: float, trials: float, is_binary: bool) -> int:
    """Invert a Poisson or binomial distribution, whose chance of zero is `none`."""
    if hazard * trials > _CERTAIN:
        return round(trials * (-math.expm1(-hazard) if is_binary else hazard))
    count, term, odds = 0, none, math.expm1(hazard) if is_binary else 0.0
    while uniform >= term > 0:
        uniform -= term
        term *= ((trials - count) * odds if is_binary else hazard * trials) / (count + 1)
        count += 1
    return count if term > 0 else count - 1


@routine
def _list_chances(sites: Candidates, chosen: Ints, slots: Ints, node: int, work: _Work) -> int:
    packet, size = node // WIDTH, 0
    x = sites.grid.packet_x[packet] + node % WIDTH * sites.grid.spacing
    y = sites.grid.packet_y[packet]
    for slot in slots:
        site = chosen[slot]
        if (sites.place[X, site] - x) ** 2 + (sites.place[Y, site] - y) ** 2 > sites.radius[
            site
        ] ** 2:
            continue
        store(work.terms, 0, 0, hazard_at(sites, site, packet).value)
        for group in range(sites.effort.shape[1]):
            hazard = work.terms[0, node % WIDTH] * sites.effort[site, group]
            mean = hazard * sites.trials[site, group]
            if mean > _RARE:
                work.entries[0, size], work.entries[1, size] = slot, group
                work.chances[0, size], work.chances[1, size] = hazard, math.exp(-mean)
                size += 1
    return size


@routine
def _draw(sites: Candidates, chosen: Ints, size: int, animal: np.uint64, work: _Work) -> int:
    """One animal's records at count or proximity detectors. Returns their number."""
    length = 0
    for entry in range(size):
        slot, group = work.entries[0, entry], work.entries[1, entry]
        uniform = _uniform(_mix(animal, slot * sites.effort.shape[1] + group))
        if uniform >= work.chances[1, entry]:
            site, hazard, none = chosen[slot], work.chances[0, entry], work.chances[1, entry]
            count = _count(
                uniform, none, hazard, sites.trials[site, group], sites.settings.is_binary
            )
            work.records[0, length], work.records[1, length] = site, group
            work.records[2, length] = count
            length += count > 0
    return length


@routine
def _draw_trapped(
    sites: Candidates, chosen: Ints, size: int, animal: np.uint64, work: _Work
) -> int:
    """One animal's records in traps, where the first encounter of an occasion is the capture."""
    length, n_groups = 0, sites.effort.shape[1]
    for group in range(n_groups):
        for occasion in range(int(sites.trials[0, group])):
            key, soonest = _mix(animal, occasion * n_groups + group), 1.0
            for entry in range(size):
                uniform = _uniform(_mix(key, work.entries[0, entry]))
                hazard = work.chances[0, entry]
                # The wait is at least uniform / hazard, which spares most of the logarithms.
                if work.entries[1, entry] == group and uniform < soonest * hazard:
                    wait = -math.log1p(-uniform) / hazard
                    if wait < soonest:
                        soonest, work.records[0, length] = wait, chosen[work.entries[0, entry]]
            work.records[1, length], work.records[2, length] = group, 1
            length += soonest < 1.0
    return length


@routine
def _window(sites: Candidates, layout: ScoredLayout, node: int, length: int, work: _Work) -> int:
    """List the packets in which the centre of an animal from this node could be thought to lie."""
    x = y = precision = count = widest = 0.0
    shape = np.inf
    for record in range(length):
        site = work.records[0, record]
        weight = work.records[2, record] * sites.rates[INVERSE_SIGMA, site] ** 2
        x, y = x + weight * sites.place[X, site], y + weight * sites.place[Y, site]
        precision, count = precision + weight, count + work.records[2, record]
        widest = max(widest, 1 / sites.rates[INVERSE_SIGMA, site])
        shape = min(shape, sites.rates[SHAPE, site])
    x, y, grid = x / precision, y / precision, sites.grid
    true_x = grid.packet_x[node // WIDTH] + node % WIDTH * grid.spacing
    radius = math.hypot(true_x - x, grid.packet_y[node // WIDTH] - y)
    depth = _DEPTH + max(layout.field[0, node], 0.0)
    if sites.settings.function == HALFNORMAL:
        radius = math.sqrt(radius**2 + 2 * depth / precision)
    else:
        spread = 0.0
        for site in work.records[0, :length]:
            spread = max(spread, math.hypot(sites.place[X, site] - x, sites.place[Y, site] - y))
        radius += spread + widest * reach(sites.settings, depth / count, shape)
    return list_packets(grid, x, y, radius, work.packets)


@inline
def _add_record(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    record: int,
    index: int,
    work: _Work,
) -> None:
    """Add one detection's log factor, and its derivatives, at one packet of the window."""
    site, group, count = work.records[0, record], work.records[1, record], work.records[2, record]
    found, size = hazard_at(sites, site, work.packets[index]), len(directions.parameter)
    at, to, effort = work.packets[index] * WIDTH, index * WIDTH, sites.effort[site, group]
    factor, lead = maximum(effort * found.value, TINY), splat(0.0)
    if sites.settings.is_binary:
        factor, lead = one_minus_exp(factor), factor
    for own in range(size):
        slope = _slope(sites, directions, site, own, found)
        add_to(work.terms, 1 + own, to, count * effort * slope / factor)
    if len(layout.field) > 1:
        lead = maximum(load(layout.field, 1 + group, at), 1e-8)
        caught = one_minus_exp(lead)
        factor, by_total = factor * caught / lead, 1.0 / caught - 1.0 / lead
        for own in range(size):
            slope = load(layout.slopes, (1 + group) * size + own, at)
            add_to(work.terms, 1 + own, to, by_total * slope)
    add_to(work.terms, 0, to, count * (lead + log(factor)))


@routine
def _score(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    node: int,
    length: int,
    work: _Work,
    score: Floats,
) -> None:
    """The gradient of log ∫ density × P(history): the posterior mean of that given the centre."""
    n_packets, top = _window(sites, layout, node, length, work), splat(-np.inf)
    n_density, n_detection = len(directions.density), len(directions.parameter)
    for index in range(n_packets):
        at, to = work.packets[index] * WIDTH, index * WIDTH
        store(work.terms, 0, to, -1.0 * load(layout.field, 0, at))
        for own in range(n_detection):
            store(work.terms, 1 + own, to, -1.0 * load(layout.slopes, own, at))
        for record in range(length):
            _add_record(sites, directions, layout, record, index, work)
        value = where(load(sites.animals, 0, at) > 0.0, load(work.terms, 0, to), -1e300)
        store(work.terms, 0, to, value)
        top = maximum(top, value)
    peak, mass = largest(top), splat(0.0)
    for index in range(n_packets):
        weight = exp(load(work.terms, 0, index * WIDTH) - peak)
        weight *= load(sites.animals, 0, work.packets[index] * WIDTH)
        store(work.terms, 0, index * WIDTH, weight)
        mass += weight
    for own in range(n_density + n_detection):
        summed = splat(0.0)
        for index in range(n_packets):
            if own < n_density:
                given = load(directions.density, own, work.packets[index] * WIDTH)
            else:
                given = load(work.terms, 1 + own - n_density, index * WIDTH)
            summed += load(work.terms, 0, index * WIDTH) * given
        score[own] = total(summed) / total(mass)


@kernel
def node_moments(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    slots: Ints,
    nodes: Ints,
    copies: float,
    seed: int,
) -> Floats:
    """What each node adds to the information, from `copies` times as many animals as live there.

    Row 0 holds E(n) and its gradient, exactly. The rest is the sum, over detected histories,
    of the outer product of (1, score), in animals. Only detectors in `slots` can detect.
    """
    n_density, n_detection = len(directions.density), len(directions.parameter)
    size, n_packets = 1 + n_density + n_detection, len(sites.grid.packet_x)
    moments, is_trap = np.zeros((len(nodes), 1 + size, size)), len(layout.field) > 1
    most = len(slots) * sites.effort.shape[1] + 1 + (int(sites.trials[0].sum()) if is_trap else 0)
    work = _Work(
        np.empty(n_packets, np.int64),
        np.empty((1 + n_detection, n_packets * WIDTH)),
        np.empty((2, most), np.int64),
        np.empty((2, most)),
        np.empty((3, most), np.int64),
    )
    # Most histories are short and recur, so their scores are remembered by hash.
    known, scores = np.zeros(_MEMO, np.uint64), np.empty((_MEMO, size))
    for index, node in enumerate(nodes):
        animals, hazard = sites.animals[0, node], max(layout.field[0, node], 0.0)
        moments[index, 0, 0] = -animals * math.expm1(-hazard)
        for own in range(n_density):
            moments[index, 0, 1 + own] = moments[index, 0, 0] * directions.density[own, node]
        for own in range(n_detection):
            slope = layout.slopes[own, node]
            moments[index, 0, 1 + n_density + own] = animals * math.exp(-hazard) * slope
        if hazard < _RARE:
            continue
        n_chances = _list_chances(sites, layout.chosen, slots, node, work)
        n_simulated, home = math.ceil(animals * copies), _mix(_mix(np.uint64(0), seed), node)
        for animal in range(n_simulated):
            if is_trap:
                length = _draw_trapped(sites, layout.chosen, n_chances, _mix(home, animal), work)
            else:
                length = _draw(sites, layout.chosen, n_chances, _mix(home, animal), work)
            if length == 0:
                continue
            key = np.uint64(0)
            for record in range(length):
                site, group = work.records[0, record], work.records[1, record]
                key += _mix(_mix(_mix(np.uint64(0), site), group), work.records[2, record])
            at = key % np.uint64(_MEMO)
            if known[at] != key:
                known[at], scores[at, 0] = key, 1.0
                _score(sites, directions, layout, node, length, work, scores[at, 1:])
            for row in range(size):
                weighted = scores[at, row] * (animals / n_simulated)
                for column in range(size):
                    moments[index, 1 + row, column] += weighted * scores[at, column]
    return moments
