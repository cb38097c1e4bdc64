"""Draws capture histories for animals at given activity centres.

Within an occasion, encounters are a Poisson process with the model's own hazards. A count
detector keeps them all, a proximity detector notes whether there was one, and a trap keeps
the first.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Parameters, changes
from ..design import ONE_CAPTURE_KINDS, DetectionDesign
from ..edges.geometry import EdgedGeometry
from ..edges.sources import PieceHazardTable
from ..geometry import Scales
from ..hazard.pairs import HazardTable, Pairs
from ..hazard.rates import LOG_SIGMA_LIMITS, clipped_exp
from ..records import Detections
from ..responses import EARLIER, LAST, NEVER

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


def _pass_occasion(recency: Ints, caught: Ints) -> None:
    np.minimum(recency, EARLIER, out=recency)
    recency[caught] = LAST


class _Batch(NamedTuple):
    """Some animals of one class, with the detectors in their reach."""

    table: HazardTable
    members: Ints
    pairs: Pairs
    last: Ints  # by member: its last occasion


class _Catch(NamedTuple):
    """One occasion's records."""

    pair: Ints
    occasion: Ints
    counts: Ints
    state: Ints


def _whole_hazard(table: HazardTable, pairs: Pairs, last: Ints) -> Floats:
    session, whole = table.session, np.zeros(len(last))
    for group in np.unique(session.group).tolist():
        in_group = np.cumsum(session.exposure * (session.group == group), axis=1)
        effort = in_group[pairs.detector, np.minimum(last, len(session.group) - 1)[pairs.point]]
        whole += np.bincount(pairs.point, table.hazards(pairs, group) * effort, len(last))
    return whole


class Simulator:
    """Draws histories under one design, keeping what does not depend on the parameters."""

    def __init__(self, design: DetectionDesign, table: type[HazardTable] = HazardTable) -> None:
        self._design = design
        table = PieceHazardTable if isinstance(design.geometry, EdgedGeometry) else table
        self._table = cache(lambda session, klass: table(design, session, klass))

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
        """Histories for the animals. Finds past `most_finds` are counted but not placed.

        A conditional draw is of some animals only, so the detectors' past stays as observed.
        """
        widen = 1.0 if given is Given.NOTHING else 3.0 if given is Given.ONE_FIND else 1.5
        is_shared = self._design.responses.of_detectors and given is Given.NOTHING

        def batches(index: int) -> Iterator[_Batch]:
            for of_class in np.unique(klass[session == index]).tolist():
                table = self._table(index, of_class)
                members = np.flatnonzero((session == index) & (klass == of_class))
                last = np.full(len(members), table.session.n_occasions)
                last = last if last_occasion is None else last_occasion[members]
                for pairs in table.pairs(parameters, centres[members], widen):
                    yield _Batch(table, members, pairs, last)

        parts = []
        for index in np.unique(session).tolist():
            for together in [[*batches(index)]] if is_shared else ([x] for x in batches(index)):
                for (table, members, pairs, _), caught in self._in_step(
                    together, is_shared, given, rng
                ):
                    geometry, detector = table.session.geometry, pairs.detector[caught.pair]
                    records = caught.occasion, detector, caught.counts, geometry.xy[detector]
                    found = Detections(pairs.point[caught.pair], *records)
                    scales = _scales(table, parameters, found, caught.state)
                    at = centres[members][found.animal]
                    found = geometry.place_finds(found, at, scales, most_finds, rng)
                    parts.append(found._replace(animal=members[found.animal]))
        return Detections.joined(parts)

    def voids(
        self, parameters: Parameters, centres: Floats, session: Ints, klass: Ints, last: Ints
    ) -> Floats:
        """Λ for each animal up to its last occasion, if it is never detected."""
        found = np.zeros(len(centres))
        for index, of_class in np.unique(np.column_stack([session, klass]), axis=0).tolist():
            table = self._table(index, of_class)
            members = np.flatnonzero((session == index) & (klass == of_class))
            for pairs in table.pairs(parameters, centres[members], 1.5):
                found[members] += _whole_hazard(table, pairs, last[members])
        return found

    def _in_step(
        self, batches: list[_Batch], is_shared: bool, given: Given, rng: np.random.Generator
    ) -> Iterator[tuple[_Batch, _Catch]]:
        """Take batches through the occasions together, so that the detectors can respond to all."""
        detectors, days = np.full(len(batches[0].table.session.geometry), NEVER), []
        walks = [self._walk(each, detectors if is_shared else None, given, rng) for each in batches]
        for day in zip(*walks, strict=True):
            days.append(day)
            visited = [
                each.pairs.detector[own.pair] for each, own in zip(batches, day, strict=True)
            ]
            _pass_occasion(detectors, np.concatenate(visited))
        for batch, own in zip(batches, zip(*days, strict=True), strict=True):
            yield batch, _Catch(*map(np.concatenate, zip(*own, strict=True)))

    def _walk(
        self, batch: _Batch, detectors: Ints | None, given: Given, rng: np.random.Generator
    ) -> Iterator[_Catch]:
        """Go through the occasions in order, as behaviour depends on what came before."""
        table, _, pairs, last = batch
        design, session, point = self._design, table.session, pairs.point
        responses, anywhere, here = design.responses, np.full(len(last), NEVER), 0 * point
        state = responses.state[anywhere[point], here]
        # `clock` is the hazard still to pass before an animal's forced first encounter.
        clock = np.full(len(last), -1.0)
        if given is not Given.NOTHING:
            whole, uniform = _whole_hazard(table, pairs, last), rng.random(len(last))
            clock = uniform * whole
            if given is Given.DETECTED:
                clock = -np.log1p(uniform * np.expm1(-whole))
        unit, current = np.zeros(0), -1
        for occasion, group in enumerate(session.group.tolist()):
            if responses.named:
                state = responses.state[anywhere[point], here]
                state += 0 if detectors is None else responses.simulated(detectors[pairs.detector])
            if responses.named or group != current:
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
                if design.kind in ONE_CAPTURE_KINDS:
                    left[rings] = 0.0
                hazards = hazards * left[point] * (given is Given.DETECTED)
                clock -= faced
            if design.kind in ONE_CAPTURE_KINDS:
                first, waits = _winners(point, hazards, rng)
                counts = forced
                counts[first[waits < 1]] = 1
            elif design.kind == "proximity":
                counts = forced + rng.binomial(trials - forced, -np.expm1(-hazards))
            else:
                counts = forced + rng.poisson(np.minimum(hazards, _LARGEST_MEAN))
            hit = np.flatnonzero(counts)
            yield _Catch(hit, np.full(len(hit), occasion), counts[hit], state[hit])
            if responses.of_animals:
                _pass_occasion(anywhere, point[hit])
                _pass_occasion(here, hit)


def _scales(table: HazardTable, parameters: Parameters, found: Detections, state: Ints) -> Scales:
    session, function = table.session, table.design.function
    rows = session.rows_at(table.klass, state, found.detector, session.group[found.occasion])
    sigma = clipped_exp(parameters["sigma"], LOG_SIGMA_LIMITS)[rows[1]]
    return Scales(function, sigma, table.design.shapes(parameters)[:, rows[2]])
