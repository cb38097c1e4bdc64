"""Draws capture histories for animals at given activity centres.

Within an occasion, encounters are a Poisson process with the model's own hazards. A count
detector keeps them all, a proximity detector notes whether there was one, and a trap keeps
the first.
"""

from enum import Enum, auto
from functools import cache

import numpy as np

from ..arrays import Floats, Ints, changes
from ..design import (
    CAUGHT_ELSEWHERE,
    CAUGHT_HERE,
    NAIVE,
    ONE_CAPTURE_KINDS,
    DetectionDesign,
    Detections,
)
from ..hazard.pairs import HazardTable, Pairs
from ..hazard.rates import LOG_KAPPA_LIMITS, LOG_SIGMA_LIMITS, clipped_exp
from ..hazard.source import decay, scaled_reach
from ..tables import Parameters

_LARGEST_MEAN = 1e12


class Given(Enum):
    """What the draw is conditional on."""

    NOTHING = auto()
    DETECTED = auto()  # at least one detection
    ONE_FIND = auto()  # exactly one


def draw_categories(weights: Floats, rng: np.random.Generator) -> Ints:
    """One column for each row, in proportion to the weights."""
    cumulative = np.cumsum(weights, axis=1)
    return np.argmax(cumulative > rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


def _winners(point: Ints, hazards: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """For each point, the pair with its first encounter, and the time until it."""
    waits = rng.standard_exponential(len(point)) / np.maximum(hazards, 1e-300)
    order = np.lexsort((waits, point))
    first = order[changes(point[order])]
    return first, waits[first]


class Simulator:
    """Draws histories under one scheme, keeping what does not depend on the parameters."""

    def __init__(self, scheme: DetectionDesign) -> None:
        self._scheme = scheme
        self._table = cache(lambda session, klass: HazardTable(scheme, session, klass))

    def __reduce__(self) -> tuple[type, tuple[DetectionDesign]]:
        return type(self), (self._scheme,)

    def draw(
        self,
        parameters: Parameters,
        centres: Floats,
        session: Ints,
        klass: Ints,
        rng: np.random.Generator,
        *,
        last_occasion: Ints | None = None,
        given: Given = Given.NOTHING,
        most_finds: int | None = None,
    ) -> Detections:
        """Histories for the animals. Finds past `most_finds` are counted but not placed."""
        parts = []
        for stratum in np.unique(session * self._scheme.n_classes + klass).tolist():
            index, of_class = divmod(stratum, self._scheme.n_classes)
            table = self._table(index, of_class)
            members = np.flatnonzero((session == index) & (klass == of_class))
            last = np.full(len(members), table.session.n_occasions)
            last = last if last_occasion is None else last_occasion[members]
            widen = 1.0 if given is Given.NOTHING else 3.0 if given is Given.ONE_FIND else 1.5
            for pairs in table.pairs(parameters, centres[members], widen):
                found, state = self._walk(table, pairs, last, given, rng)
                if self._scheme.settings.is_area:
                    sites = centres[members][found.animal]
                    found = _place_finds(table, parameters, found, state, sites, most_finds, rng)
                parts.append(found._replace(animal=members[found.animal]))
        return Detections.joined(parts)

    def _walk(
        self, table: HazardTable, pairs: Pairs, last: Ints, given: Given, rng: np.random.Generator
    ) -> tuple[Detections, Ints]:
        """Go through the occasions in order, as behaviour depends on what came before."""
        scheme, session, point = self._scheme, table.session, pairs.point
        responds = scheme.responds_anywhere or scheme.responds_here
        state = np.full(len(point), NAIVE)
        # `clock` is the hazard still to pass before an animal's forced first encounter.
        clock = np.full(len(last), -1.0)
        if given is not Given.NOTHING:
            whole = np.zeros(len(last))
            for group in np.unique(session.group).tolist():
                in_group = np.cumsum(session.exposure * (session.group == group), axis=1)
                effort = in_group[pairs.detector, np.minimum(last, len(session.group) - 1)[point]]
                whole += np.bincount(point, table.hazards(pairs, group) * effort, len(last))
            uniform = rng.random(len(last))
            clock = uniform * whole
            if given is Given.DETECTED:
                clock = -np.log1p(uniform * np.expm1(-whole))
        records, unit, current = [], np.zeros(0), -1
        for occasion, group in enumerate(session.group.tolist()):
            if responds or group != current:
                unit, current = table.hazards(pairs, group, state), group
            hazards = unit * session.effort[pairs.detector, occasion] * (occasion <= last[point])
            trials = 1 if session.trials is None else session.trials[pairs.detector, occasion]
            forced = np.zeros(len(point), dtype=np.int64)
            if given is not Given.NOTHING:
                faced = np.bincount(point, hazards * trials, len(last))
                rings = (clock >= 0) & (clock < faced)
                ringing = np.flatnonzero(rings[point])
                forced[ringing[_winners(point[ringing], (hazards * trials)[ringing], rng)[0]]] = 1
                left = np.where(rings, 1 - clock / np.maximum(faced, 1e-300), clock < 0)
                if scheme.kind in ONE_CAPTURE_KINDS:
                    left[rings] = 0.0
                hazards = hazards * left[point] * (given is Given.DETECTED)
                clock -= faced
            if scheme.kind in ONE_CAPTURE_KINDS:
                first, waits = _winners(point, hazards, rng)
                counts = forced
                counts[first[waits < 1]] = 1
            elif scheme.kind == "proximity":
                counts = forced + rng.binomial(trials - forced, -np.expm1(-hazards))
            else:
                counts = forced + rng.poisson(np.minimum(hazards, _LARGEST_MEAN))
            hit = np.flatnonzero(counts)
            records.append((hit, np.full(len(hit), occasion), counts[hit], state[hit]))
            if scheme.responds_anywhere:
                state[np.isin(point, point[hit]) & (state == NAIVE)] = CAUGHT_ELSEWHERE
            if scheme.responds_here:
                state[hit] = CAUGHT_HERE
        hit, occasions, counts, states = map(np.concatenate, zip(*records, strict=True))
        detector = pairs.detector[hit]
        return Detections(point[hit], occasions, detector, counts, session.xy[detector]), states


def _place_finds(
    table: HazardTable,
    parameters: Parameters,
    found: Detections,
    state: Ints,
    centres: Floats,
    most_finds: int | None,
    rng: np.random.Generator,
) -> Detections:
    """Turn counts by window into finds, each drawn from g within its window by rejection."""
    session, function = table.session, table.scheme.settings.function
    placed = found.count if most_finds is None else np.minimum(found.count, most_finds + 1)
    record = np.repeat(np.arange(len(placed)), placed)
    counts = np.ones(len(record), dtype=np.int64)
    counts[np.cumsum(placed) - 1] += found.count - placed
    finds, centres = found.take(record)._replace(count=counts), centres[record]
    rows = session.rows_at(
        table.klass, state[record], finds.detector, session.group[finds.occasion]
    )
    sigma = clipped_exp(parameters.log_sigma, LOG_SIGMA_LIMITS)[rows[1]]
    kappa = clipped_exp(parameters.log_kappa, LOG_KAPPA_LIMITS)[rows[2]]

    def log_g(index: Ints, xy: Floats) -> Floats:
        square = ((xy - centres[index]) ** 2).sum(axis=1) / sigma[index] ** 2
        return decay(function, square, kappa[index])[0]

    low, high = finds.xy - session.half[finds.detector], finds.xy + session.half[finds.detector]
    xy, waiting = np.clip(centres, low, high), np.arange(len(record))
    top = log_g(waiting, xy)
    extent = sigma[:, None] * scaled_reach(function, 20.0, kappa.min(initial=np.inf))
    low, high = np.maximum(low, xy - extent), np.minimum(high, xy + extent)
    # A find still unplaced after some million tries is left at the window's likeliest point.
    for attempt in range(120):
        if len(waiting) == 0:
            break
        index = np.repeat(waiting, max(1, min(4 << min(attempt, 12), 1_000_000 // len(waiting))))
        tried = rng.uniform(low[index], high[index])
        kept = log_g(index, tried) - top[index] > -rng.standard_exponential(len(index))
        xy[index[kept]] = tried[kept]
        waiting = np.setdiff1d(waiting, index[kept])
    return finds._replace(xy=xy)
