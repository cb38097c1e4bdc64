"""The counts by which a real survey is held against simulated ones."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.session import Session
from ..data.sources.fixes import TELEMETRY
from ..data.sources.sessions import fixes_of, overlaps
from ..data.survey import Survey
from ..kernels.arrays import Floats, group_ids, ranges
from .trend.checks import BETWEEN_SESSIONS, SessionTallies, tables_between

CHECKS = {
    "animal": ("detections of an animal", "animals"),
    "detector": ("detections at a detector", "detectors"),
    "animal and detector": ("detections of an animal at a detector", "pairs"),
    "movement": ("distance between an animal's detections", "recaptures"),
}
JOINT_CHECKS = {
    "sources": ("sources that detected an animal", "animals"),
    "fix": ("distance of a fix from its animal's mean", "fixes"),
    "range": ("spread of an animal's fixes", "animals"),
}
ALL = "(all)"  # among the sources
_MOST_CLASSES, _DISTANCE_CLASSES = 20, 12
_SPARSE = 0.5  # below this many detections a detector, single detectors say too little


def _distances(session: Session) -> tuple[Floats, Floats]:
    """The distances between two detections of one animal, weighted to add up to its recaptures."""
    place, first = group_ids(session.animal, *session.xy.T)
    animal, xy, count = session.animal[first], session.xy[first], np.bincount(place, session.count)
    n_places = np.bincount(animal)[animal]
    one = np.repeat(np.arange(len(animal)), n_places)
    other = ranges(np.searchsorted(animal, animal), n_places)
    weights = count[one] * (count[other] - (one == other)) / np.bincount(animal, count)[animal[one]]
    return np.hypot(*(xy[one] - xy[other]).T), weights


def _distance_classes(distances: Floats, weights: Floats) -> Floats:
    """Their lower ends. The last is open, and a half-normal puts 0.2% of distances there."""
    typical = np.sqrt(distances**2 @ weights / max(weights.sum(), 1e-300))
    return np.linspace(0, 2.5 * typical or 1.0, _DISTANCE_CLASSES)


def movement_classes(survey: Survey) -> Floats:
    return _distance_classes(*np.concatenate([_distances(s) for s in survey.sessions], axis=1))


def _classify(values: Floats, lows: Any, weights: Floats | None = None) -> Any:
    # On a grid of detectors distances tie, and rounding must not split the ties.
    return np.bincount(np.searchsorted(lows, values * (1 + 1e-6), "right") - 1, weights, len(lows))


def tallies_of(survey: Survey, distance_classes: Floats) -> list[Any]:
    """Detections by animal, detector and pair; recaptures by class of distance; the longest."""
    parts = [
        (
            np.bincount(s.animal, s.count),
            np.bincount(s.detector, s.count, len(s.detectors)),
            np.bincount(group_ids(s.animal, s.detector)[0], s.count),
            *_distances(s),
        )
        for s in survey.sessions
    ]
    *counts, distances, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    return [*counts, _classify(distances, distance_classes, weights), distances.max(initial=0.0)]


def _shape(frequencies: Any, lows: Any) -> pd.DataFrame:
    """Scale every survey's row to the real one's total, whose noise would only hide misfit."""
    totals = np.sum(frequencies, axis=1, keepdims=True)
    return pd.DataFrame(frequencies * (totals[0] / np.maximum(totals, 1e-300)), columns=lows)


def _frequencies(counts: Sequence[Floats]) -> pd.DataFrame:
    """By survey: how many counts are in each class, labelled by its lower end. The last is open."""
    counts = [each[each > 0] for each in counts]
    top = np.quantile(np.concatenate([[1], *counts]), 0.999) + 1
    # Classes widen as counts grow, so that each holds enough to compare.
    lows = np.arange(1, top + 1) if top <= _MOST_CLASSES else np.geomspace(1, top, _MOST_CLASSES)
    classes = np.unique(np.rint(lows)).astype(np.int64)
    return _shape([_classify(each, classes) for each in counts], classes)


def _detector_table(survey: Survey, counts: Sequence[Floats]) -> pd.DataFrame:
    if counts[0].mean() < _SPARSE:
        return _frequencies(counts)
    names = [
        f"{session.name}: {name}" if survey.has_sessions else name
        for session in survey.sessions
        for name in session.detectors.ids
    ]
    return pd.DataFrame(np.array(counts, dtype=np.int64), columns=pd.Index(names, name="detector"))


def between_sessions(survey: Survey, tallies: list[SessionTallies]) -> dict[str, pd.DataFrame]:
    tables, real = tables_between(survey, tallies), tallies[0].moves
    if len(real):
        classes = _distance_classes(real, np.ones(len(real)))
        tables["dispersal"] = _shape([_classify(each.moves, classes) for each in tallies], classes)
    return {name: tables[name] for name in BETWEEN_SESSIONS if name in tables}


def within_sessions(
    survey: Survey, tallies: Sequence[Any], classes: Floats
) -> dict[str, pd.DataFrame]:
    by_animal, by_detector, by_pair, by_distance, _ = zip(*tallies, strict=True)
    tables = (
        _frequencies(by_animal),
        _detector_table(survey, by_detector),
        _frequencies(by_pair),
        _shape(by_distance, classes),
    )
    return dict(zip(CHECKS, tables, strict=True))


def _fix_lengths(survey: Survey) -> dict[str, Floats]:
    """Each fix's distance from its collar's mean, and each collar's spread."""
    found: dict[str, list[Floats]] = {"fix": [np.zeros(0)], "range": [np.zeros(0)]}
    for fixes in fixes_of(survey.sessions).values():
        repeats = fixes.counts - 1
        found["fix"].append(np.hypot(*fixes.offsets[repeats[fixes.collar] > 0].T))
        found["range"].append(np.sqrt(fixes.squares[repeats > 0] / (2 * repeats[repeats > 0])))
    return {check: np.concatenate(own) for check, own in found.items()}


class SourceTallies:
    """Gathers, survey by survey, what tells the sources apart. The real survey comes first."""

    def __init__(self, real: Survey) -> None:
        self._real, self._overlaps = real.sources, list[pd.Series]()
        self._classes = {name: movement_classes(own) for name, own in self._real.items()}
        self._tallies: dict[str, list[Any]] = defaultdict(list)
        self._edges = {
            check: np.linspace(0, 2.5 * np.sqrt(np.mean(lengths**2)), _DISTANCE_CLASSES)
            for check, lengths in _fix_lengths(real).items()
            if lengths.any()
        }
        self._fixes: dict[str, list[Any]] = defaultdict(list)

    def add(self, survey: Survey) -> None:
        for name, own in survey.sources.items():
            self._tallies[name].append(tallies_of(own, self._classes[name]))
        lengths = _fix_lengths(survey)
        for check, edges in self._edges.items():
            self._fixes[check].append(_classify(lengths[check], edges))
        self._overlaps.append(overlaps(survey.sessions))

    def tables(self, together: pd.DataFrame) -> dict[tuple[str, str], pd.DataFrame]:
        found = {
            (name, check): table
            for name, own in self._real.items()
            for check, table in within_sessions(
                own, self._tallies[name], self._classes[name]
            ).items()
        }
        found |= {(TELEMETRY, k): _shape(own, self._edges[k]) for k, own in self._fixes.items()}
        sets = pd.DataFrame(self._overlaps).fillna(0)
        if sets.shape[1] > 1:
            found[ALL, "sources"] = _shape(sets.to_numpy(), sets.columns)
        return found | ({(ALL, "movement"): together} if len(self._real) > 1 else {})
