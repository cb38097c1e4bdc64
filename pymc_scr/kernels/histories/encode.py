"""Turns capture histories into the tables that the kernels read.

All that is special about a kind of detector, a behavioural response or a removal is settled
here, once, as sparse terms on shared fields.
"""

import math
from collections import Counter, defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, Records
from ..design import ONE_CAPTURE_KINDS, DetectionDesign
from ..edges.geometry import EdgedGeometry
from ..edges.sources import PieceBuilder
from ..hazard.builder import SourceBuilder
from ..records import Animals, Detections
from ..responses import EARLIER, NAIVE, NEVER, Responses, recency
from ..tables import (
    CASE,
    DETECTION,
    EXPOSURE,
    HISTORY,
    NO_FACTOR,
    PART,
    STRATUM,
    Cases,
    Fields,
    Settings,
    Sources,
)

type _Part = tuple[float, int, bool, int]  # scale, item, is_field, factor


class _Record(NamedTuple):
    occasion: int
    detector: int
    times: int
    x: float
    y: float


class EncodedHistories(NamedTuple):
    settings: Settings
    sources: Sources
    fields: Fields
    cases: Cases
    strata: Records  # Λ of an animal never caught, by session and class
    history_of: Ints  # by animal; equal histories are evaluated once
    edges: Floats  # of lines or polygons


class _Experience(NamedTuple):
    """One animal's behavioural state by occasion."""

    general: Ints
    local: dict[int, Ints]  # at the detectors that caught it, if that makes a difference

    @classmethod
    def of(cls, responses: Responses, history: tuple[_Record, ...], size: int) -> "_Experience":
        if not responses.of_animals:
            return cls(np.broadcast_to(NAIVE, size), {})
        visits: dict[int, Bools] = {}
        for record in history:
            visits.setdefault(record.detector, np.zeros(size, dtype=bool))[record.occasion] = True
        anywhere = recency(np.any([np.zeros(size, dtype=bool), *visits.values()], axis=0))
        visits = visits if responses.is_local else {}
        local = {at: responses.state[anywhere, recency(own)] for at, own in visits.items()}
        return cls(responses.state[anywhere, NEVER], local)


class _Stratum:
    """The hazards of one class in one session."""

    def __init__(
        self,
        builder: SourceBuilder,
        design: DetectionDesign,
        session: int,
        klass: int,
        captures: Ints,
        for_grid: bool,
    ) -> None:
        self.builder, self.design, self.klass, self.captures = builder, design, klass, captures
        self.session = design.sessions[session]
        self.n_groups = int(self.session.group.max()) + 1
        # Where lambda0 is the same at every detector, it only scales a field that all can share.
        is_even = self.session.rows[0].shape[2] == 1 and design.n_rows[design.base] > 1
        self._can_factor = is_even and not (design.settings.is_p0 or for_grid)
        for name in ("span", "occasion", "rows", "_usual", "_alone"):
            setattr(self, name, cache(getattr(self, name)))

    def rows(self, state: int, detector: int, group: int) -> tuple[int, ...]:
        return tuple(map(int, self.session.rows_at(self.klass, state, detector, group)))

    def _field(self, state: int, effort: Floats) -> list[_Part]:
        groups = np.flatnonzero(effort.any(axis=0)).tolist()
        if not (self._can_factor and groups and self._are_alike(effort[:, groups])):
            field, scale = self.builder.field(self.session, self.klass, state, effort)
            return [(scale, field, True, NO_FACTOR)]
        first = effort * (np.arange(self.n_groups) == groups[0])
        field, _ = self.builder.field(self.session, self.klass, state, first, is_unit=True)
        rows = [self.rows(state, 0, group) for group in groups]
        factors = [self.builder.single((0, 0, 0, 0), row, is_find=True)[0] for row in rows]
        scales = effort[:, groups].max(axis=0).tolist()
        return [(scale, field, True, at) for scale, at in zip(scales, factors, strict=True)]

    def _are_alike(self, effort: Floats) -> bool:
        """Whether these groups' fields differ by a factor at most."""
        shares = effort / effort.max(axis=0)
        is_steady = all(rows.shape[3] == 1 for rows in self.session.rows[1:])
        return effort.shape[1] == 1 or (is_steady and np.allclose(shares, shares[:, :1], 1e-11, 0))

    def _alone(self, state: int, detector: int, group: int) -> list[_Part]:
        effort = np.zeros((len(self.session.geometry), self.n_groups))
        effort[detector, group] = 1.0
        return self._field(state, effort)

    def _single(self, state: int, detector: int, group: int, effort: float) -> list[_Part]:
        if self.builder.edges.size:  # a line or polygon is many sources, so a field of its own
            alone = self._alone(state, detector, group) if effort else []
            return [(effort * part[0], *part[1:]) for part in alone]
        place = (
            *self.session.geometry.xy[detector].tolist(),
            *self.session.geometry.half[detector].tolist(),
        )
        sources = self.builder.single(place, self.rows(state, detector, group))
        return [(effort, source, False, NO_FACTOR) for source in sources] if effort else []

    def span(self, state: int, start: int, stop: int) -> list[_Part]:
        """The hazard of all detectors over a run of occasions."""
        effort = np.zeros((len(self.session.geometry), self.n_groups))
        groups, exposure = self.session.group[start:stop], self.session.exposure[:, start:stop]
        for group in np.unique(groups):
            effort[:, group] = exposure.sum(axis=1, where=groups == group)
        return self._field(state, effort)

    def _usual(self, state: int, group: int) -> tuple[Floats, list[_Part]]:
        effort = np.zeros((len(self.session.geometry), self.n_groups))
        effort[:, group] = np.median(self.session.effort[:, self.session.group == group], axis=1)
        return effort[:, group], self._field(state, effort)

    def occasion(self, state: int, occasion: int) -> list[_Part]:
        """One occasion's hazard: its group's usual field, corrected where that is cheaper."""
        group = int(self.session.group[occasion])
        usual, field = self._usual(state, group)
        excess = self.session.effort[:, occasion] - usual
        unusual = np.flatnonzero(excess).tolist()
        is_dearer = 2 * len(unusual) * self.captures[occasion] >= len(usual)
        if is_dearer or (unusual and self.builder.edges.size):
            return self.span(state, occasion, occasion + 1)
        corrections = (self._single(state, at, group, excess[at]) for at in unusual)
        return [*field, *(part for parts in corrections for part in parts)]

    def local_response(self, experience: _Experience, start: int, stop: int) -> list[_Part]:
        """What changes over a run of occasions at the detectors that caught the animal earlier."""
        parts: list[_Part] = []
        for detector, states in experience.local.items():
            later = start + np.flatnonzero(states[start:stop] != experience.general[start:stop])
            keys = states[later], experience.general[later], self.session.group[later]
            efforts: dict[tuple[int, ...], float] = defaultdict(float)
            for at, key in zip(later, np.transpose(keys).tolist(), strict=True):
                efforts[tuple(key)] += self.session.exposure[detector, at]
            for (here, elsewhere, group), effort in efforts.items():
                parts += self._single(here, detector, group, effort)
                parts += self._single(elsewhere, detector, group, -effort)
        return parts

    def whole(self, experience: _Experience, first: int, stop: int) -> list[_Part]:
        """Λ of an animal that is first caught on one occasion, and is present until another."""
        responses = self.design.responses
        lasting = int(responses.state[EARLIER, NEVER])
        naive_stop = stop if lasting == NAIVE else min(first + 1, stop)
        parts = [*self.span(NAIVE, 0, naive_stop), *self.local_response(experience, 0, stop)]
        if naive_stop < stop:
            parts += self.span(lasting, naive_stop, stop)
        # A passing response corrects single occasions, whose fields all animals share.
        passing = experience.general[first + 1 : stop] != lasting
        for at in (first + 1 + np.flatnonzero(passing)).tolist():
            parts += self.span(int(experience.general[at]), at, at + 1)
            parts += [(-part[0], *part[1:]) for part in self.span(lasting, at, at + 1)]
        return parts


class _CaseBuilder:
    def __init__(self, design: DetectionDesign, for_grid: bool) -> None:
        self.design, self._joins_sites = design, for_grid and not design.geometry.dimensions
        self.table: list[tuple[Any, ...]] = []
        self.exposures: list[tuple[Any, ...]] = []
        self.parts: list[_Part] = []
        self.detections: list[tuple[float, float, int, int]] = []
        self.uses: list[int] = []

    def add(self, stratum: _Stratum, history: tuple[_Record, ...], stop: int) -> None:
        experience = _Experience.of(self.design.responses, history, stratum.session.n_occasions)
        whole = stratum.whole(experience, history[0].occasion if history else stop, stop)

        session, constant = stratum.session, 0.0
        events: Counter[tuple[_Part, ...]] = Counter()
        found: Counter[int] = Counter()
        for occasion, detector, count, x, y in history:
            state = int(experience.general[occasion])
            if self.design.kind in ONE_CAPTURE_KINDS:
                response = stratum.local_response(experience, occasion, occasion + 1)
                events[(*stratum.occasion(state, occasion), *response)] += 1
            if experience.local:
                state = int(experience.local[detector][occasion])
            effort = float(session.effort[detector, occasion])
            if session.trials is not None:
                trials = int(session.trials[detector, occasion])
                constant += math.lgamma(trials + 1) - math.lgamma(trials - count + 1)
            constant -= math.lgamma(count + 1)
            if not self.design.settings.is_binary:
                # Effort is only a factor here, so such detections can share a source.
                constant, effort = constant + count * math.log(effort), 1.0
            x, y = session.geometry.detected_at(detector, x, y)
            rows = stratum.rows(state, detector, int(session.group[occasion]))
            found[stratum.builder.single((x, y, 0, 0), rows, effort, is_find=True)[0]] += count

        starts = len(self.exposures), len(self.detections), len(self.uses)
        fields: set[int] = set()
        terms = [(float(count), 0.0, source) for source, count in found.items()]
        if self._joins_sites:
            terms += [(0.0, scale, item) for scale, item, is_field, _ in whole if not is_field]
            whole = [part for part in whole if part[2]]
        self._add_by_site(terms, stratum.builder)
        for parts, captures in [(whole, found.total()), *events.items()]:
            self.exposures.append((captures, len(self.parts), len(self.parts) + len(parts)))
            self.parts += parts
            fields.update(item for _, item, is_field, _ in parts if is_field)
        self.uses += sorted(fields)
        stops = len(self.exposures), len(self.detections), len(self.uses)
        spans = (end for pair in zip(starts, stops, strict=True) for end in pair)
        self.table.append((constant, stratum.klass, *spans))

    def _add_by_site(self, terms: list[tuple[float, float, int]], builder: SourceBuilder) -> None:
        sites = defaultdict(list)
        for term in terms:
            sites[builder.site_of[term[2]]].append(term)
        for site in sites.values():
            stop = len(self.detections) + len(site)
            self.detections += [(*term, stop) for term in site]


def _impossible(design: DetectionDesign, animals: Animals, detections: Detections) -> Ints:
    """The animals whose records no parameters could produce."""
    animal, occasion, detector, count, xy = detections
    bad = (occasion < 0) | (occasion > animals.last_occasion[animal]) | (detector < 0) | (count < 1)
    same_occasion = np.zeros(len(animal), dtype=bool)
    same_occasion[1:] = (animal[1:] == animal[:-1]) & (occasion[1:] == occasion[:-1])
    if design.kind in ONE_CAPTURE_KINDS:
        bad |= same_occasion | (count > 1)
    is_repeat = same_occasion & (detector == np.roll(detector, 1))
    for index, session in enumerate(design.sessions):
        here = animals.session[animal] == index
        bad |= here & (detector >= len(session.geometry))
        here &= ~bad
        at = detector[here], occasion[here]
        wrong = session.geometry.impossible(at[0], xy[here], is_repeat[here])
        wrong |= session.effort[at] <= 0
        if design.kind == "proximity":
            wrong |= count[here] > (1 if session.trials is None else session.trials[at])
        bad[here] = wrong
    return np.unique(animal[bad])


def encode_histories(
    design: DetectionDesign, animals: Animals, detections: Detections, for_grid: bool
) -> EncodedHistories:
    """Encode the likelihood of sorted records. A history that cannot occur gets no case."""
    impossible = _impossible(design, animals, detections)
    detections = detections.take(~np.isin(detections.animal, impossible))
    builder = PieceBuilder if isinstance(design.geometry, EdgedGeometry) else SourceBuilder
    sources, cases = builder(design), _CaseBuilder(design, for_grid)
    strata, whole_surveys = {}, []
    for index, session in enumerate(design.sessions):
        occasions = detections.occasion[animals.session[detections.animal] == index]
        captures = np.bincount(occasions, minlength=session.n_occasions)
        for klass in range(design.n_classes):
            stratum = _Stratum(sources, design, index, klass, captures, for_grid)
            strata[index, klass] = stratum
            if for_grid:
                [(scale, field, *_)] = stratum.span(NAIVE, 0, session.n_occasions)
                whole_surveys.append((scale, index, klass, field))

    columns = (*detections[1:4], *detections.xy.T)
    found = list(map(_Record._make, zip(*(column.tolist() for column in columns), strict=True)))
    starts = np.searchsorted(detections.animal, np.arange(len(animals.session) + 1)).tolist()
    classes = animals.classes.copy()
    classes[impossible] = False
    known: dict[tuple[Any, ...], int] = {}
    histories: list[tuple[float, ...]] = []
    history_of = []
    given = (column.tolist() for column in animals._replace(classes=classes))
    for animal, (index, allowed, last, view) in enumerate(zip(*given, strict=True)):
        history = tuple(found[starts[animal] : starts[animal + 1]])
        key = index, *allowed, last, *view, history
        if key not in known:
            known[key], start = len(histories), len(cases.table)
            for klass in np.flatnonzero(allowed).tolist():
                cases.add(strata[index, klass], history, last + 1)
            histories.append((*view, index, start, len(cases.table)))
        history_of.append(known[key])

    tables = Cases(
        np.array(cases.table, dtype=CASE),
        np.array(cases.exposures, dtype=EXPOSURE),
        np.array(cases.parts, dtype=PART),
        np.array(cases.detections, dtype=DETECTION),
        np.array(cases.uses, dtype=np.int32),
        np.array(histories, dtype=HISTORY),
    )
    return EncodedHistories(
        design.settings._replace(has_singles=not tables.parts["is_field"].all()),
        *sources.finish(for_grid),
        tables,
        np.array(whole_surveys, dtype=STRATUM),
        np.array(history_of, dtype=np.int64),
        sources.edges,
    )
