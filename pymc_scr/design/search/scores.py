"""Scores of capture histories. Their spread is a layout's Fisher information."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...kernels.arrays import Floats, Ints, aligned_zeros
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
from .drawing import RARE, Drawing, draw, list_chances, mix
from .field import Candidates, hazard_at, list_packets, packets_of

# A centre is sought where it is at least e^−this times as likely as the true one.
_DEPTH = 6.0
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


class Scoring(NamedTuple):
    """Room for scoring one history."""

    packets: Ints
    terms: Floats  # over a window: the log-likelihood, then each detection coefficient's score
    # Histories share their detections, so what one adds to the terms at a packet is remembered.
    known: Ints
    added: Floats
    # Most histories are short and recur, so their scores are remembered too, by hash.
    histories: Ints
    scores: Floats

    @classmethod
    def among(cls, sites: Candidates, directions: Directions) -> Self:
        n_packets, size = len(sites.grid.packet_x), 1 + len(directions.parameter)
        window = np.empty(n_packets, np.int64), aligned_zeros(size, n_packets * WIDTH)
        added = np.empty(_MEMO, np.int64), aligned_zeros(_MEMO, size * WIDTH)
        scores = np.empty(_MEMO, np.uint64), np.empty((_MEMO, size + len(directions.density)))
        return cls(*window, *added, *scores)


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
def _window(sites: Candidates, records: Ints, node: int, depth: float, packets: Ints) -> int:
    """List the packets in which the centre of an animal from this node could be thought to lie."""
    x = y = precision = count = widest = 0.0
    shape = np.inf
    for record in range(records.shape[1]):
        site = records[0, record]
        weight = records[2, record] * sites.rates[INVERSE_SIGMA, site] ** 2
        x, y = x + weight * sites.place[X, site], y + weight * sites.place[Y, site]
        precision, count = precision + weight, count + records[2, record]
        widest = max(widest, 1 / sites.rates[INVERSE_SIGMA, site])
        shape = min(shape, sites.rates[SHAPE, site])
    x, y, grid = x / precision, y / precision, sites.grid
    true_x = grid.packet_x[node // WIDTH] + node % WIDTH * grid.spacing
    radius = math.hypot(true_x - x, grid.packet_y[node // WIDTH] - y)
    if sites.settings.function == HALFNORMAL:
        radius = math.sqrt(radius**2 + 2 * depth / precision)
    else:
        spread = 0.0
        for site in records[0]:
            spread = max(spread, math.hypot(sites.place[X, site] - x, sites.place[Y, site] - y))
        radius += spread + widest * reach(sites.settings, depth / count, shape)
    return list_packets(grid, x, y, radius, packets)


@inline
def _remember(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    site: int,
    group: int,
    packet: int,
    added: Floats,
    to: int,
) -> None:
    """Write one detection's log factor at a packet, and its derivatives."""
    found, size = hazard_at(sites, site, packet), len(directions.parameter)
    at, effort = packet * WIDTH, sites.effort[site, group]
    factor, lead = maximum(effort * found.value, TINY), splat(0.0)
    if sites.settings.is_binary:
        factor, lead = one_minus_exp(factor), factor
    for own in range(size):
        slope = _slope(sites, directions, site, own, found)
        store(added, to, (1 + own) * WIDTH, effort * slope / factor)
    if len(layout.field) > 1:
        lead = maximum(load(layout.field, 1 + group, at), 1e-8)
        caught = one_minus_exp(lead)
        factor, by_total = factor * caught / lead, 1.0 / caught - 1.0 / lead
        for own in range(size):
            slope = load(layout.slopes, (1 + group) * size + own, at)
            add_to(added, to, (1 + own) * WIDTH, by_total * slope)
    store(added, to, 0, lead + log(factor))


@routine
def _score(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    records: Ints,
    node: int,
    depth: float,
    work: Scoring,
    score: Floats,
) -> float:
    """log ∫ density × P(history), and its gradient: the posterior mean of that given the centre."""
    n_packets = _window(sites, records, node, depth + max(layout.field[0, node], 0.0), work.packets)
    n_density, n_detection = len(directions.density), len(directions.parameter)
    for index in range(n_packets):
        at, to = work.packets[index] * WIDTH, index * WIDTH
        absent = where(load(sites.animals, 0, at) > 0.0, 0.0, -1e300)
        store(work.terms, 0, to, absent - load(layout.field, 0, at))
        for own in range(n_detection):
            store(work.terms, 1 + own, to, -1.0 * load(layout.slopes, own, at))
    for record in range(records.shape[1]):
        site, group, count = records[0, record], records[1, record], float(records[2, record])
        first = (site * sites.effort.shape[1] + group) * len(sites.grid.packet_x)
        offset = np.int64(mix(np.uint64(0), first) >> np.uint64(32))
        for index in range(n_packets):
            packet = work.packets[index]
            at = (offset + packet) & (_MEMO - 1)
            if work.known[at] != first + packet:
                work.known[at] = first + packet
                _remember(sites, directions, layout, site, group, packet, work.added, at)
            for row in range(1 + n_detection):
                add_to(work.terms, row, index * WIDTH, count * load(work.added, at, row * WIDTH))
    top, mass = splat(-np.inf), splat(0.0)
    for index in range(n_packets):
        top = maximum(top, load(work.terms, 0, index * WIDTH))
    peak = largest(top)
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
    return peak + math.log(total(mass))


@kernel
def survey_scores(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    records: Ints,
    starts: Ints,
    homes: Ints,
    work: Scoring,
) -> Floats:
    """By detected animal: log ∫ density × P(history), and its gradient. Last, those of log E(n)."""
    n_density, n_detection = len(directions.density), len(directions.parameter)
    found, depth = np.zeros((len(homes) + 1, 1 + n_density + n_detection)), sites.settings.depth
    work.known[:] = -1
    for animal, node in enumerate(homes):
        own, score = records[:, starts[animal] : starts[animal + 1]], found[animal, 1:]
        found[animal, 0] = _score(sites, directions, layout, own, node, depth, work, score)
    expected = found[-1]
    for at in range(0, layout.field.shape[1], WIDTH):
        if largest(load(layout.field, 0, at)) > 0:
            animals = load(sites.animals, 0, at)
            seen = animals * one_minus_exp(load(layout.field, 0, at))
            expected[0] += total(seen)
            for row in range(n_density):
                expected[1 + row] += total(seen * load(directions.density, row, at))
            for row in range(n_detection):
                slope = load(layout.slopes, row, at)
                expected[1 + n_density + row] += total((animals - seen) * slope)
    for column in range(1, len(expected)):
        expected[column] /= expected[0]
    expected[0] = math.log(expected[0])
    return found


@routine
def _add_moments(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    slots: Ints,
    nodes: Ints,
    copies: float,
    seed: int,
    drawing: Drawing,
    work: Scoring,
    moments: Floats,
) -> None:
    n_density, n_detection = len(directions.density), len(directions.parameter)
    size, records, known, scores = moments.shape[2], drawing.records, work.histories, work.scores
    for index, node in enumerate(nodes):
        animals, hazard = sites.animals[0, node], max(layout.field[0, node], 0.0)
        moments[index, 0, 0] = -animals * math.expm1(-hazard)
        for own in range(n_density):
            moments[index, 0, 1 + own] = moments[index, 0, 0] * directions.density[own, node]
        for own in range(n_detection):
            slope = layout.slopes[own, node]
            moments[index, 0, 1 + n_density + own] = animals * math.exp(-hazard) * slope
        if hazard < RARE:
            continue
        n_chances = list_chances(sites, layout.chosen, slots, node, drawing)
        n_simulated, home = math.ceil(animals * copies), mix(mix(np.uint64(0), seed), node)
        for animal in range(n_simulated):
            length = draw(sites, layout.chosen, n_chances, mix(home, animal), drawing)
            if length == 0:
                continue
            key = np.uint64(0)
            for record in range(length):
                site, group = records[0, record], records[1, record]
                key += mix(np.uint64(site << 40 | group << 20), records[2, record])
            at = key % np.uint64(_MEMO)
            if known[at] != key:
                known[at], scores[at, 0], history = key, 1.0, records[:, :length]
                _score(sites, directions, layout, history, node, _DEPTH, work, scores[at, 1:])
            for row in range(size):
                for column in range(row + 1):
                    moments[index, 1 + row, column] += scores[at, row] * scores[at, column]
        for row in range(size):
            for column in range(row + 1):
                moment = moments[index, 1 + row, column] * animals / max(n_simulated, 1)
                moments[index, 1 + row, column] = moments[index, 1 + column, row] = moment


@kernel
def node_moments(
    sites: Candidates,
    directions: Directions,
    layout: ScoredLayout,
    slots: Ints,
    nodes: Ints,
    copies: float,
    seed: int,
    drawing: Drawing,
    work: Scoring,
) -> Floats:
    """What each node adds to the information, from `copies` times as many animals as live there.

    Row 0 holds E(n) and its gradient, exactly. The rest is the sum, over detected histories,
    of the outer product of (1, score), in animals. Only detectors in `slots` can detect.
    """
    size = work.scores.shape[1]
    moments = np.zeros((len(nodes), 1 + size, size))
    work.known[:], work.histories[:] = -1, 0
    _add_moments(sites, directions, layout, slots, nodes, copies, seed, drawing, work, moments)
    return moments
