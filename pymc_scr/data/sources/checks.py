"""Check that sources, and fixes, can be of one population in one place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...errors import DataError, raise_problems, some, warn
from ...io.gis.crs import same_crs
from ...io.tables.names import lookalikes
from ..habitat import Habitat
from ..session import Session
from ..survey import Survey
from .fixes import TELEMETRY, fix_spread
from .sessions import fixes_of
from .telemetry import Telemetry

_ONE_FRAME = "Give all in one projection and one unit (m or km), with x and y the same way round."
# Fixes overrule the captures on σ when they have this many times their weight, and are this many.
_MOST_WEIGHT, _MANY_FIXES = 10, 200
_OTHER_UNIT = 30  # times as wide or as narrow
_STANDARD_ERRORS, _SPREADS_APART = 3.5, 8


def check_frames(sources: Mapping[str, Survey], telemetry: Telemetry | None) -> None:
    """Refuse stated units or projections that differ."""
    every: dict[str, Survey | Telemetry] = dict(sources)
    every |= {} if telemetry is None else {TELEMETRY: telemetry}
    problems = []
    units = {name: each.unit for name, each in every.items() if each.unit}
    if len(set(units.values())) > 1:
        stated = some((f"{name!r} has unit={unit!r}" for name, unit in units.items()), 30)
        problems.append(f"their units differ: {stated}. Convert the coordinates to one unit.")
    systems = [(name, each.crs) for name, each in every.items() if each.crs is not None]
    problems += [
        f"the projection of {systems[0][0]!r} is {systems[0][1]!s:.60}, but that of {name!r} is "
        f"{crs!s:.60}. Give all in one projection: scr.project takes crs=."
        for name, crs in systems[1:]
        if not same_crs(systems[0][1], crs)
    ]
    raise_problems(problems, "Sources")


def _names(sessions: Sequence[Session]) -> set[str]:
    return {name for session in sessions for name in session.individuals["individual"].tolist()}


def _box(survey: Survey) -> np.ndarray:
    bounds = np.concatenate([layout.bounds for layout in survey.layouts])
    return np.array([bounds[:, ::2].min(axis=0), bounds[:, 1::2].max(axis=0)])


def _box_text(box: np.ndarray) -> str:
    return f"x {box[0, 0]:.8g} to {box[1, 0]:.8g} and y {box[0, 1]:.8g} to {box[1, 1]:.8g}"


def _are_apart(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two rectangles are too far apart, or too unlike in size, to hold the same animals."""
    small, large = sorted(float(np.hypot(*(box[1] - box[0]))) for box in (one, other))
    gap = np.hypot(*np.maximum(np.maximum(one[0] - other[1], other[0] - one[1]), 0))
    # Near the origin, kilometres fall within metres, as a speck.
    is_speck = 0 < 300 * small < large and any(
        (np.abs(1000 * a.mean(axis=0) - b.mean(axis=0)) <= large / 2).all()
        and np.ptp(a, axis=0).max() < np.ptp(b, axis=0).max()
        for a, b in ((one, other), (other, one))
    )
    return bool(0 < 10 * large < gap or is_speck)


def check_sources(survey: Survey) -> None:
    """Refuse surveys that cannot share their animals, and warn of those that seem not to."""
    sources, problems = survey.sources, []
    names = {name: _names(each.sessions) for name, each in sources.items()}
    boxes = {name: _box(each) for name, each in sources.items()}
    for one, other in combinations(sources, 2):
        if names[one] & names[other] and _are_apart(boxes[one], boxes[other]):
            problems.append(
                f"{one!r} and {other!r} share animals, but seem to be in different units or "
                f"projections: one spans {_box_text(boxes[one])}, and the other "
                f"{_box_text(boxes[other])}. {_ONE_FRAME} If they are different places, give "
                "their animals different names."
            )
    removals = [
        name
        for session in survey.sessions
        for part in (session.sources.parts.values() if session.sources else ())
        if session.sources and len(session.sources.parts) > 1
        for name in part.individuals["individual"][part.removed_on >= 0]
    ]
    if twice := [name for name, count in Counter(removals).items() if count > 1]:
        problems.append(f"animal {some(twice)} is removed twice. Keep the mark in one source.")
    raise_problems(problems, "Sources")
    if removals:
        warn(
            f"Sources: the removal of animal {some(removals)} ends its history only in the source "
            "that records it. Sources have no calendar in common, so the others take it to be "
            "there for the whole session, which lowers their detection a little."
        )
    if len(sources) > 1:
        _warn_of_names(survey, names)


def _warn_of_names(survey: Survey, names: Mapping[str, set[str]]) -> None:
    seen = [name for name in names if names[name]]
    linked = set(seen[:1])
    for _ in seen:
        linked |= {name for name in seen if any(names[name] & names[each] for each in linked)}
    if apart := [name for name in seen if name not in linked]:
        first = next(name for name in seen if name in linked)
        warn(
            f"Sources: {some(map(repr, apart))} and {some(map(repr, sorted(linked)))} share no "
            f"animal's name: they have names such as {min(names[apart[0]])!r} and "
            f"{min(names[first])!r}. Animals are matched by name, so one that has two counts "
            "twice, which inflates density. Give each animal one name; if that is not known, "
            "fit the sources apart."
        )
    elif all(s.sources and len(s.sources.parts) == 1 for s in survey.sessions):
        warn(
            f"Sources: no two share a session, among {some(s.name for s in survey.sessions)}. If "
            "they were made at one time, give their detections the same session, or none."
        )
    # Leading zeros are often lost on the way through a spreadsheet.
    bare = {name: name.lstrip("0") or name for own in names.values() for name in sorted(own)}
    groups = pd.Series(list(bare)).groupby(list(bare.values())).agg(list).tolist()
    groups = [*lookalikes(bare), *(group for group in groups if len(group) > 1)]
    if groups := [g for g in groups if not any(own >= set(g) for own in names.values())]:
        warn(
            f"Sources: the animals {some(' and '.join(map(ascii, g)) for g in groups)} have names "
            "that look alike, and are kept apart. If they are the same, spell them the same."
        )


def _capture_spread(sessions: Sequence[Session]) -> tuple[float, int]:
    """The spread of an animal's detections along one axis, and the number of recaptures."""
    squares, recaptures = 0.0, 0
    for s in sessions:
        xy = pd.DataFrame(np.repeat(s.xy, np.minimum(s.count, 100), axis=0))
        by_animal = xy.groupby(np.repeat(s.animal, np.minimum(s.count, 100)))
        squares += float(((xy - by_animal.transform("mean")) ** 2).to_numpy().sum())
        recaptures += len(xy) - by_animal.ngroups
    return float(np.sqrt(squares / (2 * max(recaptures, 1)))), recaptures


def check_fixes(survey: Survey) -> None:
    """Refuse fixes that cannot be those of the survey's animals, and warn of doubtful ones."""
    sessions, every = survey.sessions, fixes_of(survey.sessions)
    if not every:
        return
    spread, (captured, recaptures) = fix_spread(list(every.values())), _capture_spread(sessions)
    tagged, known, problems = next(iter(every.values())).tagged, _names(sessions), []
    repeats = sum(int((fixes.counts - 1).sum()) for fixes in every.values())
    if not spread and (repeats or tagged == "elsewhere"):
        problems.append("no animal has fixes at two places, so they tell nothing of its range.")
    elif spread and captured and not 1 / _OTHER_UNIT < spread / captured < _OTHER_UNIT:
        problems.append(
            f"an animal's fixes spread over about {spread:.3g}, but its detections over "
            f"{captured:.3g} {survey.unit}, as if in another unit. {_ONE_FRAME} "
            "scr.project turns degrees into metres."
        )
    unseen, far = [], []
    for at, fixes in every.items():
        session, names = sessions[at], fixes.collars["individual"].to_numpy(object)
        animal = fixes.animals(session.individuals)
        unseen += [(name, session.name) for name in names[animal < 0] if tagged == "caught"]
        collar = pd.Index(animal[animal >= 0]).get_indexer(session.animal)
        owner = np.flatnonzero(animal >= 0)[collar[collar >= 0]]
        gaps = np.hypot(*(session.xy[collar >= 0] - fixes.means[owner]).T)
        limit = _SPREADS_APART * max(spread, captured) or np.inf
        far += names[np.unique(owner[gaps > limit])].tolist()
    if never := list(dict.fromkeys(name for name, _ in unseen if name not in known)):
        problems.append(
            f"animal {some(never)} was never detected, but tagged='caught' says that every tagged "
            "animal was. Correct its name or remove its fixes; or use tagged='before' if the "
            "animals were tagged before the survey, or tagged='elsewhere'."
        )
    raise_problems(problems, "fixes")
    if unseen:
        warn(
            f"fixes: animal {some(f'{name} (session {when})' for name, when in unseen)} was not "
            "detected in that session, so those fixes inform only the scale of movement."
        )
    if tagged == "before" and not any(
        _names(list(s.sources.parts.values())) & set(every[at].collars["individual"])
        for at, s in enumerate(sessions)
        if at in every and s.sources
    ):
        warn(
            "fixes: no tagged animal shares a name with a detected one, so the model takes it "
            "that all of them were missed. If some were detected, give them the same names."
        )
    if far:
        warn(
            f"fixes: animal {some(far)} was detected far outside the range of its own fixes. "
            "Check that the name is the same animal's in both tables."
        )
    if repeats > max(_MOST_WEIGHT * recaptures, _MANY_FIXES):
        warn(
            f"fixes: there are {sum(len(f.xy) for f in every.values()):,}, against {recaptures:,} "
            "recaptures, so they overrule the captures: sigma will be that of the tagged animals "
            "alone, and look surer than it is if animals differ. Thin them with "
            "scr.Telemetry(fixes, thin=...), or give them a scale of their own with "
            "sigma='~ source'."
        )


def check_fixes_in(habitats: Sequence[Habitat], survey: Survey) -> None:
    """Refuse a member of the population whose fixes say that its centre is not in the habitat.

    Single fixes may lie outside, as detections may. So may their mean, by chance or in a lake.
    """
    every = fixes_of(survey.sessions)
    spread, outside, near = fix_spread(list(every.values())), list[str](), list[str]()
    for at, fixes in every.items():
        habitat, session = habitats[at], survey.sessions[at]
        cell = habitat.locate(np.concatenate([fixes.means, fixes.xy]))
        is_in = (cell >= 0) & (habitat.usable[cell] > 0)
        share = np.bincount(fixes.collar, is_in[len(fixes.means) :]) / fixes.counts
        is_out = ~is_in[: len(fixes.means)] & (share < 0.5)
        is_out &= fixes.animals(session.individuals) >= 0
        if not is_out.any():
            continue
        middles, means = habitat.xy[habitat.usable > 0], fixes.means[is_out]
        offsets = np.abs(middles[KDTree(middles).query(means)[1]] - means)
        gaps = np.hypot(*np.maximum(offsets - habitat.spacing / 2, 0).T)
        allowed = _STANDARD_ERRORS * (spread or habitat.spacing) / np.sqrt(fixes.counts[is_out])
        for name, gap, most in zip(fixes.collars["individual"][is_out], gaps, allowed, strict=True):
            (outside if gap > most else near).append(f"{name} ({gap:.3g} {survey.unit})")
    if outside:
        raise DataError(
            f"fixes: those of animal {some(outside)} are centred that far outside the habitat, "
            "where no member of the population can live. Widen the habitat, or remove the fixes "
            "of an animal that lives elsewhere; tagged='elsewhere' uses only their spread. If all "
            "are outside, check their unit and projection."
        )
    if near:
        warn(
            f"fixes: those of animal {some(near)} are centred just outside the habitat. The model "
            "keeps its activity centre inside. If the edge is not real, widen the habitat."
        )
