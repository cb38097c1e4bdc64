"""The names that people give to columns, and which of ours each one means."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ...errors import some, warn
from .cells import Table, as_text, counts_rows

# Our names to the table's own. False says that the user's call has no `columns=` to advise.
type Columns = Mapping[str, str] | Literal[False] | None


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_COORDINATE = "{1} {1}s utm{0} utm{1} {0}utm {0}coord {0}coordinate coord{0} {0}m {0}km {1}m"
ALIASES = {
    "detector": _words("detectorid trap trapid trapname station stationid det"),
    "window": _words("windowid polygon polygonid"),
    "individual": _words("individualid animal animalid ind indid indiv"),
    "session": _words("sessionid sess"),
    "occasion": _words("occasionid occ samplingoccasion"),
    "count": _words("counts ndetections"),
    "removed": _words("removal"),
    "x": _words(_COORDINATE.format("x", "easting")),
    "y": _words(_COORDINATE.format("y", "northing")),
    "xmin": _words("minx left"),
    "xmax": _words("maxx right"),
    "ymin": _words("miny bottom"),
    "ymax": _words("maxy top"),
}
# These often mean something else, so they count only when no better name is there.
_LOOSE_ALIASES = {
    "detector": _words("camera cameraid site siteid locationid id name"),
    "window": _words("detector id name"),
    "individual": _words("id name tag"),
}
DEGREES = {"lon", "long", "longitude", "lat", "latitude", "decimallongitude", "decimallatitude"}
REMARKS = re.compile(r"note|remark|comment|descri|bemerk|remarque", re.IGNORECASE)


def header_key(header: object) -> str:
    """Reduce a header to its letters and digits, so that "Trap ID" equals "trap_id"."""
    return re.sub(r"[\W_]+", "", str(header).casefold())


def known_keys(roles: Iterable[str], columns: Columns = None) -> set[str]:
    """Return every header key that could name one of `roles`."""
    names = [*(columns or {}), *(columns or {}).values()]
    for role in roles:
        names += [role, *ALIASES.get(role, ()), *_LOOSE_ALIASES.get(role, ())]
    return {header_key(name) for name in names}


def find_column(headers: Iterable[str], name: object) -> str | None:
    """Return the header that equals `name`, else the only one that does apart from case."""
    headers = list(headers)
    if str(name) in headers:
        return str(name)
    alike = [header for header in headers if header_key(header) == header_key(name)]
    return alike[0] if len(alike) == 1 else None


def with_synonyms(
    headers: Sequence[str], columns: Columns, synonyms: Mapping[str, Sequence[str]]
) -> Columns:
    """Add to `columns` the first synonym of each name that has no header of its own."""
    for role, others in synonyms.items():
        given = dict(columns or {})
        if role in {*given, *given.values()} or _named(headers, {role, *ALIASES.get(role, ())}):
            continue
        free = [header for header in headers if header not in given.values()]
        if found := [header for key in others for header in _named(free, {key})]:
            columns = given | {role: found[0]}
    return columns


def match_headers(
    table: Table, required: Sequence[str], optional: Sequence[str], columns: Columns
) -> dict[str, str]:
    """Return the header for each of our names, and note what is missing or unclear."""
    headers, roles = list(table.frame), [*required, *optional]
    taken: dict[str, str] = {}
    for ours, theirs in (columns or {}).items():
        if theirs in roles and ours not in roles and find_column(headers, ours):
            ours, theirs = theirs, ours  # written the way round that DataFrame.rename takes
        if (header := find_column(headers, theirs)) is None:
            table.problems.append(
                f"columns= names {theirs!r}, but the columns are {some(headers, 20)}."
            )
        else:
            taken = {role: h for role, h in taken.items() if h != header} | {ours: header}
    if "x" in roles and "y" in roles:
        taken = _coordinates(table.frame, taken) | taken
    unclear = set()
    for aliases in ({role: (header_key(role),) for role in roles}, ALIASES, _LOOSE_ALIASES):
        for role in roles:
            if role in taken or role in unclear:
                continue
            free = [header for header in headers if header not in taken.values()]
            found = _named(free, _keys(aliases, role, roles))
            found = [role] if role in found else found
            if len(found) == 1:
                taken[role] = found[0]
            elif found:
                unclear.add(role)
                remedy = _choose({role: found[0]}, columns)
                table.problems.append(
                    f"any of the columns {some(found)} could be {role!r}. {remedy}"
                )
    absent = [role for role in required if role not in taken and role not in unclear]
    table.problems += [missing_column(role, headers, columns) for role in absent]
    return taken


def _keys(aliases: Mapping[str, Sequence[str]], role: str, roles: Sequence[str]) -> set[str]:
    # Among detections, "id" and "name" never mean a place.
    animals = role != "individual" and "individual" in map(header_key, roles)
    return set(aliases.get(role, ())) - ({"id", "name"} if animals else set())


def _named(headers: Iterable[str], keys: set[str]) -> list[str]:
    return [header for header in headers if header_key(header) in keys]


def _partner(x: str) -> str:
    return header_key(x).replace("x", "y").replace("easting", "northing")


def _coordinates(frame: pd.DataFrame, taken: Mapping[str, str]) -> dict[str, str]:
    """Choose among several x or y where row numbers, or a name's partner, settle it."""
    free = [header for header in frame if header not in taken.values()]
    xs, ys = ([taken[a]] if a in taken else _named(free, known_keys([a])) for a in "xy")
    if xs == ["X"] and "x" not in taken and counts_rows(frame["X"]):
        xs += [header for header in free if re.fullmatch(r"X\.\d", header)]  # R's second X
    if len(xs) > max(1, len(ys)):
        xs = [x for x in xs if not counts_rows(frame[x])] or xs
    pairs = [(x, y) for x in xs for y in ys if _partner(x) == header_key(y) or len(xs + ys) == 2]
    return dict(zip("xy", pairs[0], strict=True)) if len(pairs) == 1 else {}


def warn_of_rivals(
    table: Table, roles: Sequence[str], taken: Mapping[str, str], columns: Columns
) -> None:
    """Say which column was taken, where another could fill its role and give another result."""
    frame, stated = table.frame, known_keys([], columns)
    free = [header for header in frame if header not in taken.values()]
    rivals = {}
    for role, header in taken.items():
        if header_key(header) in stated:
            continue
        close = _named(free, {header_key(role), *ALIASES.get(role, ())})
        for other in close + _named(free, _keys(_LOOSE_ALIASES, role, roles)):
            if _matters(frame, role, header, other, is_close=other in close):
                rivals[role] = other
    if rivals:
        chosen = {role: taken[role] for role in rivals}
        said = (f"{role} is read from {chosen[role]!r}, not {rivals[role]!r}" for role in rivals)
        warn(f"{table.name}: {'; '.join(said)}. {_choose(chosen, columns)}")
    order = [*frame, None]
    if (
        order[0] == taken.get("x") == "X"
        and taken.get("y", order[1]) != order[1]
        and "x" not in stated | set(rivals)
        and len(frame) > 2
        and counts_rows(frame["X"])
    ):
        remedy = _choose({"x": "X"}, columns)
        warn(f"{table.name}: x is read from 'X', which looks like R's row numbers. {remedy}")


def _matters(frame: pd.DataFrame, role: str, header: str, other: str, is_close: bool) -> bool:
    ours, theirs = as_text(frame[header]), as_text(frame[other])
    if np.array_equal(ours, theirs) or not any(theirs):
        return False
    if role in ("x", "y"):
        return not counts_rows(theirs) or other.replace("X", "Y").replace("x", "y") in frame
    paired = len(set(zip(ours, theirs, strict=True))) == len(set(ours)) == len(set(theirs))
    if role in ("detector", "window"):
        # Under the wrong one of two unrelated sets of names, no other table would match.
        return not set(ours).isdisjoint(theirs) if paired else is_close
    return header_key(role) != "individual" or not (paired or counts_rows(theirs))


def _choose(example: Mapping[str, str], columns: Columns) -> str:
    if columns is False:
        return "Remove or rename the one that is not meant."
    return f"State which is meant, as in columns={example!r}."


def missing_column(role: str, headers: Iterable[str], columns: Columns = None) -> str:
    """Say that a column is missing, and what to do about it."""
    headers = list(headers)
    other = "rename yours" if columns is False else f"name yours with columns={{{role!r}: ...}}"
    remedy = f"Add it, or {other}."
    if role in ("x", "y") and DEGREES & set(map(header_key, headers)):
        remedy = "Project longitude and latitude to metres first, with scr.project(table)."
    return f"there is no column {role!r} among {some(headers, 20) or 'none'}. {remedy}"
