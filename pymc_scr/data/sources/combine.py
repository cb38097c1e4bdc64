"""Joins several surveys of one population, and telemetry, into one survey."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, raise_problems, some, warn
from ...io.tables.cells import cell_text, sorted_names
from ..session import Session, SessionSources
from ..survey import Survey
from ..validation.schedule import order_doubt
from .checks import check_fixes, check_frames, check_sources
from .fixes import TAGGED, TELEMETRY, Fixes
from .sessions import fixes_of, joint_session, sessions_by_source
from .telemetry import ROLES, Telemetry

ONLY_SOURCE, MOST_SOURCES = "survey", 20
_UNNAMED = "1"  # the session of a survey that names none


def combine(surveys: Any, telemetry: Any = None, *, tagged: str = "caught") -> Survey:
    """Join several surveys of one population, and telemetry, into one `Survey`.

    The model factories do this themselves. Call it to check or to plot the data first.

    Parameters
    ----------
    surveys : Survey, or a dict of them by the source's name
        They may be of any kinds, each with its own occasions. Animals and sessions are matched by
        name, and a source need not have every session.
    telemetry : Telemetry, DataFrame or path, optional
        Fixes of tagged animals.
    tagged : {"caught", "before", "elsewhere"}
        Which animals those are: some of those that the surveys detected; members of the
        population that were tagged beforehand, whether detected or not; or animals of another
        place or time, whose fixes tell only how far an animal ranges.

    Returns
    -------
    Survey
        Its `sources` gives the surveys again, and its `telemetry` the fixes.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> cameras = scr.Survey(scr.Detectors([(0, 0)]), {"individual": ["a", "b"], "detector": 1})
    >>> snags = scr.Survey(scr.Detectors([(90, 0)]), {"individual": ["b", "c"], "detector": 1})
    >>> both = scr.combine({"cameras": cameras, "snags": snags})
    >>> both.n_individuals, list(both.sources)
    (3, ['cameras', 'snags'])
    """
    check_tagged(tagged)
    if isinstance(surveys, Survey) and telemetry is None:
        return surveys
    if isinstance(surveys, Survey) and surveys.telemetry is not None:
        raise DataError("This survey holds telemetry already. Give all the fixes in one table.")
    if isinstance(surveys, Survey):
        surveys = surveys.sources or {ONLY_SOURCE: surveys}
    sources = named_sources(surveys)
    if telemetry is not None and not isinstance(telemetry, Telemetry):
        telemetry = Telemetry(telemetry)
    check_frames(sources, telemetry)
    by_session, doubt = _by_session(sources)
    fixes = {} if telemetry is None else _fixes(telemetry, tagged, list(by_session))
    sessions = [
        joint_session(SessionSources(tuple(sources), parts, fixes.get(name)))
        for name, parts in by_session.items()
    ]
    survey = Survey.from_sessions(sessions, next(iter(sources.values())).unit)
    check_sources(survey)
    check_fixes(survey)
    return survey._with(order_doubt=doubt)


def check_tagged(tagged: Any) -> None:
    if not (isinstance(tagged, str) and tagged in TAGGED):
        raise DataError(f"tagged must be 'caught', 'before' or 'elsewhere', not {tagged!r}.")


def as_one_survey(given: Any, telemetry: Any, tagged: str) -> Any:
    """A factory's arguments as one survey. What is no survey at all is the factory's to refuse."""
    is_data = isinstance(given, Survey | Mapping | list)
    return combine(given, telemetry, tagged=tagged) if is_data else given


def tagged_before_the_first(survey: Survey) -> Survey:
    """For an open population, in which a collar says nothing of how long its animal lives.

    Only the first session's collars make their animals known. Later ones count as "caught".
    """
    sessions, unseen = list(survey.sessions), []
    for at, fixes in fixes_of(sessions).items():
        if at and fixes.tagged == "before" and (sources := sessions[at].sources):
            parts = {name: own[0] for name, own in sessions_by_source((sessions[at],)).items()}
            caught = replace(fixes, tagged="caught")
            sessions[at] = joint_session(replace(sources, parts=parts, fixes=caught))
            names = fixes.collars["individual"]
            names = names[~names.isin(sessions[at].individuals["individual"])]
            unseen += [f"{name} (session {sessions[at].name})" for name in names]
    if unseen:
        warn(
            f"The fixes of animal {some(unseen)} inform only the scale of movement. In an open "
            "population, tagged='before' makes animals known in the first session alone: after "
            "it, fixes are of survivors only, and would bias survival upwards."
        )
    return survey._with(sessions=tuple(sessions))


def named_sources(surveys: Any) -> dict[str, Survey]:
    if not (isinstance(surveys, Mapping) and surveys):
        raise DataError("Give a scr.Survey, or a dict of them by name, such as {'cameras': ...}.")
    sources, problems = {cell_text(name): each for name, each in surveys.items()}, []
    if len(sources) < len(surveys) or "" in sources:
        problems.append("each needs a name of its own.")
    if len(sources) > MOST_SOURCES:
        problems.append(f"there are {len(sources)}; the limit is {MOST_SOURCES}. Use sessions.")
    for name, each in sources.items():
        if name == TELEMETRY or isinstance(each, Telemetry):
            problems.append(f"{name!r} can only be fixes, and those are given as telemetry=.")
        elif not isinstance(each, Survey):
            problems.append(f"{name!r} must be a scr.Survey, not {type(each).__name__}.")
        elif each.sources:
            problems.append(f"{name!r} is combined already. List its sources in the one dict.")
    raise_problems(problems, "Sources")
    return sources


def _by_session(sources: dict[str, Survey]) -> tuple[dict[str, dict[str, Session]], str | None]:
    """The sources of each session, in order; and any doubt about that order."""
    own = {name: {s.name: s for s in each.sessions} for name, each in sources.items()}
    unnamed = [name for name, sessions in own.items() if list(sessions) == [_UNNAMED]]
    named = sorted_names({s for name in own if name not in unnamed for s in own[name]})
    if unnamed and len(named) > 1 and _UNNAMED not in named:
        raise DataError(
            f"Sources: {some(map(repr, unnamed))} names no session, but the others have "
            f"{some(named)}. Give its detections a column 'session'."
        )
    for name in unnamed if len(named) == 1 else ():
        own[name] = {named[0]: replace(own[name][_UNNAMED], name=named[0])}
    names = sorted_names({session for sessions in own.values() for session in sessions})
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(names, ()))
    for sessions in own.values():
        for earlier, later in pairwise(sessions):
            order.add(later, earlier)
    try:
        order.prepare()
    except CycleError:
        raise DataError(
            "Sources: their sessions are in different orders. Give each the same survey.reorder."
        ) from None
    found: dict[str, dict[str, Session]] = {}
    ready: list[str] = []
    while order.is_active():
        ready = sorted([*ready, *order.get_ready()], key=names.index)
        order.done(first := ready.pop(0))
        found[first] = {name: each[first] for name, each in own.items() if first in each}
    is_stated = any(len(s.sessions) == len(names) and not s.order_doubt for s in sources.values())
    return found, None if is_stated else order_doubt(names)


def _fixes(telemetry: Telemetry, tagged: str, sessions: list[str]) -> dict[str, Fixes]:
    """By session. Fixes from elsewhere that name none of the survey's go with the first."""
    table = telemetry.table
    if "session" not in table and len(sessions) > 1 and tagged != "elsewhere":
        raise DataError(
            f"fixes: the survey has the sessions {some(sessions)}, so they need a column 'session'."
        )
    stated = table["session"] if "session" in table else pd.Series(sessions[0], table.index)
    if sessions == [_UNNAMED] and stated.nunique() == 1:
        stated = pd.Series(_UNNAMED, table.index)
    is_known = stated.isin(sessions)
    if not is_known.all() and tagged != "elsewhere":
        raise DataError(
            f"fixes: session {some(stated[~is_known].unique())} is not among the survey's, "
            f"{some(sessions)}. Correct it or remove those rows, or use tagged='elsewhere'."
        )
    has_session = "session" in table and bool(is_known.all())
    others = [column for column in table if column not in ROLES]
    by_animal = table.groupby("individual")
    steady = [column for column in others if by_animal[column].nunique().max() <= 1]
    table = table.assign(**{c: by_animal[c].transform("first").fillna(np.nan) for c in steady})
    table = table.assign(session=stated).sort_values(["individual", "session", "x", "y"])
    found = {}
    for name, rows in table.groupby(table["session"].where(is_known, sessions[0])):
        is_new = ~rows.duplicated(["individual", "session"]).to_numpy()
        collars = rows.loc[is_new, ["individual", *steady]].reset_index(drop=True)
        xy = np.array(rows[["x", "y"]], dtype=float, order="C")
        found[name] = Fixes(tagged, collars, np.cumsum(is_new) - 1, xy, has_session)
    return found
