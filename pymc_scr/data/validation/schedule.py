"""Work out a survey's sessions, their order, and the detectors and occasions of each."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ...io.gis.crs import known_crs
from ...io.tables.cells import cell_text, sorted_names
from ...io.tables.names import lookalikes, means_unidentified, warn_of_lookalikes
from ...io.tables.table import load_table
from ..effort import MAX_OCCASIONS, occasion_numbers
from ..layout import Layout

MAX_PRODUCT = 200_000_000  # detectors × occasions in a session
MAX_TOTAL_OCCASIONS = 10_000_000
_SERIES = (
    "jan/january feb/february mar/march apr/april may jun/june jul/july aug/august "
    "sep/sept/september oct/october nov/november dec/december",
    "spring/spr summer/sum autumn/aut/fall winter/win",
    "winter/win spring/spr summer/sum autumn/aut/fall",
    "before/pre/early during/mid/middle after/post/late",
    "one/first two/second three/third four/fourth five/fifth six/sixth seven/seventh",
    "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv",
)
_RANKS = [{w: i for i, ws in enumerate(s.split()) for w in ws.split("/")} for s in _SERIES]


@dataclass
class Plan:
    """What was done in one session."""

    name: str
    layout: Layout
    occasions: pd.DataFrame


def plan_sessions(
    detectors: Any, occasions: Any, sessions: Any, last_seen: dict[str, int], problems: list[str]
) -> list[Plan]:
    """Return the sessions in order, or nothing after adding to `problems`.

    `detectors` comes from `read_layouts`.
    `last_seen` is each session's largest occasion among the detections. Its one key is "" if
    the detections name no sessions.
    """
    before = len(problems)
    given = {
        "detectors": detectors,
        "occasions": _occasions(occasions, problems),
        "sessions": None if sessions is None else _session_rows(sessions, problems),
    }
    if len(problems) > before:
        return []
    declared = [name for value in given.values() if isinstance(value, dict) for name in value]
    names = sorted_names([*declared, *filter(None, last_seen)]) or ["1"]
    if list(last_seen) == [""] and len(names) > 1:
        problems.append(
            f"the survey has the sessions {some(names)}, but detections has no column 'session'. "
            "Add it."
        )
    spread = [_per_session(value, what, names, problems) for what, value in given.items()]
    if len(problems) > before:
        return []
    warn_of_lookalikes(names, "The sessions")
    if doubts := [*filter(means_unidentified, names)] * (len(names) > 1):
        warn(
            f"The session {some(map(ascii, doubts))} seems to mean 'not known', but is a session "
            "of its own. Give its rows their true session, remove them, or rename it."
        )
    plans, total = [], 0
    for name, layout, when, row in zip(names, _shared(spread[0]), *spread[1:], strict=True):
        if when is None:
            when = layout.n_occasions or last_seen.get(name, last_seen.get(""))
        if when is None and len(names) > 1 and max(last_seen.values(), default=1) > 1:
            problems.append(
                f"session {name} has no detections to show how long it was. Give occasions=."
            )
        k = len(when) if isinstance(when, pd.DataFrame) else when or 1
        total += k
        if k * len(layout) > MAX_PRODUCT or total > MAX_TOTAL_OCCASIONS:
            problems.append(
                f"session {name} has {len(layout):,} {layout.id_column}s × {k:,} occasions. The "
                f"limits are {MAX_PRODUCT:,} for that product, and {MAX_TOTAL_OCCASIONS:,} "
                "occasions in all sessions. Check the occasions' numbers, or pool occasions."
            )
            return []
        plans.append(Plan(name, layout, _occasion_rows(1 if when is None else when, row, problems)))
    _check_layouts(plans, problems)
    return plans if len(problems) == before else []


def read_layouts(detectors: Any) -> tuple[Any, list[Layout]]:
    """Return one layout, or a list or dict of them by session; and the layouts themselves."""
    if isinstance(detectors, Layout):
        parts = detectors.by_session()
        return (parts, list(parts.values())) if parts else (detectors, [detectors])
    if isinstance(detectors, Mapping | list | tuple):
        layouts = list(detectors.values() if isinstance(detectors, Mapping) else detectors)
        if layouts and all(isinstance(layout, Layout) for layout in layouts):
            if any(len(layout.by_session()) > 1 for layout in layouts) and len(layouts) > 1:
                raise DataError("Pass detectors that have a session column alone, not in a list.")
            if isinstance(detectors, Mapping):
                return dict(zip(map(cell_text, detectors), layouts, strict=True)), layouts
            return (layouts, layouts) if len(layouts) > 1 else read_layouts(layouts[0])
    raise DataError(
        f"Survey needs Detectors or Windows, Polygons or Transects, or a dict or list of them, "
        "not this "
        f"{type(detectors).__name__}. Wrap the table: scr.Detectors(table, kind='proximity')."
    )


def _occasions(occasions: Any, problems: list[str]) -> Any:
    """Return a number or table for all sessions, or a list or dict of them, or None."""
    if occasions is None:
        return None
    if isinstance(occasions, Real):
        return _count(occasions, problems)
    is_named = isinstance(occasions, Mapping | pd.Series)
    if is_named and all(isinstance(k, Real) for _, k in occasions.items()):
        return {cell_text(name): _count(k, problems) for name, k in occasions.items()}
    is_list = isinstance(occasions, list | tuple | np.ndarray)
    if is_list and all(isinstance(k, Real) for k in occasions):
        return [_count(k, problems) for k in occasions]
    table = load_table(occasions, "occasions", required=["occasion"], optional=["session"])
    frame, parts = table.frame, {}
    if frame.empty:
        table.problems.append("the table has no rows. Give one for each occasion.")
    elif "occasion" in frame:
        frame["occasion"] = occasion_numbers(table)
        session = frame.pop("session") if "session" in frame else np.full(len(frame), "")
        for name, rows in frame.groupby(session):
            parts[name] = rows.sort_values("occasion").reset_index(drop=True)
            if not np.array_equal(parts[name]["occasion"], np.arange(1, len(rows) + 1)):
                table.problems.append(
                    f"{f'session {name}' if name else 'the table'} has the occasions "
                    f"{some(parts[name]['occasion'], 20)}. Number them 1, 2, 3, ... with no gap "
                    "or repeat."
                )
    problems += table.named_problems
    return parts.get("", parts)


def _count(value: Any, problems: list[str]) -> int:
    if 1 <= value <= MAX_OCCASIONS and value == int(value):
        return int(value)
    problems.append(f"occasions must be a whole number from 1 to {MAX_OCCASIONS:,}, not {value}.")
    return 1


def _session_rows(sessions: Any, problems: list[str]) -> dict[str, pd.DataFrame]:
    table = load_table(sessions, "sessions", required=["session"])
    names = table.frame.pop("session") if "session" in table.frame else pd.Series([])
    table.flag(names.duplicated(), "session is repeated", "Give each session one row.", names)
    problems += table.named_problems
    return {name: table.frame.iloc[[i]] for i, name in enumerate(names)}


def _per_session(value: Any, what: str, names: list[str], problems: list[str]) -> list[Any]:
    if isinstance(value, dict):
        if missing := [name for name in names if name not in value]:
            problems.append(
                f"{what} has nothing for session {some(missing)}, only for {some(value)}. "
                "Add it, or correct the session's name."
                + "".join(f" {' is not '.join(map(ascii, g))}." for g in lookalikes(names)[:8])
            )
        return [value.get(name) for name in names]
    if not isinstance(value, list):
        return [value] * len(names)
    if len(value) != len(names):
        problems.append(
            f"{what} lists {len(value)} sessions, but the survey has {len(names)} "
            f"({some(names)}). Give one for each, or a dict by session name."
        )
    elif (doubt := order_doubt(names)) and any(_differ(value[0], other) for other in value):
        warn(
            f"{what} is a list, which is paired with the sessions by position. {doubt} Give a dict "
            "by session name instead."
        )
    return value


def _differ(one: Any, other: Any) -> bool:
    return not one.equals(other) if isinstance(one, Layout) else one != other


def _shared(layouts: list[Layout]) -> list[Layout]:
    """Make equal layouts one object, so that models do their work once."""
    alike: dict[int, list[Layout]] = {}
    first = {}
    for layout in dict.fromkeys(layouts):
        known = alike.setdefault(hash((layout.xy + 0.0).tobytes() + layout.effort.tobytes()), [])
        known.append(layout)
        first[layout] = next(other for other in known if other.equals(layout))
    return [first[layout] for layout in layouts]


def _occasion_rows(when: Any, session_row: Any, problems: list[str]) -> pd.DataFrame:
    if not isinstance(when, pd.DataFrame):
        when = pd.DataFrame({"occasion": np.arange(1, when + 1)})
    when = when[["occasion", *when.columns.drop("occasion")]]
    if session_row is None:
        return when
    if both := [column for column in session_row if column in when]:
        problems.append(f"occasions and sessions both have the column {some(both)}. Keep one.")
    return pd.concat([when, session_row.iloc[[0] * len(when)].reset_index(drop=True)], axis=1)


def _check_layouts(plans: list[Plan], problems: list[str]) -> None:
    kinds = {f"{plan.layout.kind} {plan.layout.noun}s" for plan in plans}
    if len(kinds) > 1:
        problems.append(f"sessions mix {some(sorted(kinds))}. Make a survey for each kind.")
    systems = {str(plan.layout.crs): plan.layout.crs for plan in plans}
    first, *others = map(known_crs, systems.values()) if len(systems) > 1 else [None]
    if any(first is None or first != other for other in others):
        problems.append(f"sessions differ in crs ({some(sorted(systems))}). Give all the same.")
    # Sessions that share a layout may be shorter than its effort, but one must use it all.
    by_length = sorted(plans, key=lambda plan: len(plan.occasions))
    for layout, longest in {plan.layout: len(plan.occasions) for plan in by_length}.items():
        if layout.n_occasions not in (None, longest):
            problems.append(
                f"occasions gives {longest} occasions, but effort or trials has "
                f"{layout.n_occasions} columns. Make them agree, or leave out occasions=."
            )


def order_doubt(names: Sequence[str]) -> str | None:
    """Return a sentence that lists the orders which session names may mean, if they disagree.

    Examples
    --------
    >>> order_doubt(["S9", "S10"])
    'The sessions are sorted by name as S10, S9, but by their numbers they run S9, S10.'
    """
    used = sorted_names(names)
    # 11.2020 is more likely a month than a number.
    if all(re.fullmatch(r"(?!\d\d?\.(19|20)\d\d$)[-+]?\d*\.?\d*", name) for name in used):
        return None
    orders = {tuple(used): ""}
    for how, keys in _readings(used):
        orders.setdefault(tuple(name for _, name in sorted(zip(keys, used, strict=True))), how)
    others = [f"{how} {some(order, 12)}" for order, how in orders.items() if how]
    if not others:
        return None
    return f"The sessions are sorted by name as {some(used, 12)}, but {'; and '.join(others)}."


def _readings(names: list[str]) -> Iterator[tuple[str, list[Any]]]:
    """Yield each way to read the names, with their sort keys."""
    plain = [re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", n)) for n in names]
    # A capital starts a word, as in PreFire.
    parts = [re.findall(r"\d+|[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", n)) for n in plain]
    numbers = [[int(p[:99]) for p in own if p.isdecimal()] for own in parts]
    years = [[k for k in own if 1900 <= k < 2100] for own in numbers]
    yield "by their numbers they run", [re.sub(r"\d+", lambda k: k[0].zfill(20), n) for n in names]
    # R's collation puts punctuation before digits before letters, and is blind to case.
    letters = [[(c.isalpha(), c.isalnum(), c) for c in name.casefold()] for name in plain]
    yield "R sorts them as", list(zip(letters, map(str.swapcase, plain), strict=True))
    timed = "in time they may run"
    for ranks in _RANKS:
        words = [[ranks[p.lower()] for p in own if p.lower() in ranks] for own in parts]
        if all(words):
            yield timed, list(zip(years, words, numbers, strict=True))
            if not any(years):  # Apr20 may hold a day or a year
                yield timed, list(zip(numbers, words, strict=True))
    if all(len(own) == 3 and max(own[:2]) <= 31 for own in numbers):
        for month in (0, 1):
            if all(1 <= own[month] <= 12 for own in numbers):
                yield timed, [(own[2], own[month], own[1 - month]) for own in numbers]
    elif all(years):
        yield timed, years
