"""The names that people give to columns, and which of ours each one means."""

import re
from collections.abc import Iterable, Mapping, Sequence

from ..errors import some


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
_DEGREES = {"lon", "long", "longitude", "lat", "latitude", "decimallongitude", "decimallatitude"}


def header_key(header: object) -> str:
    """Reduce a header to its letters and digits, so that "Trap ID" equals "trap_id"."""
    return re.sub(r"[\W_]+", "", str(header).casefold())


def known_keys(roles: Iterable[str], columns: Mapping[str, str] | None) -> set[str]:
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


def match_headers(
    headers: Sequence[str],
    required: Sequence[str],
    optional: Sequence[str],
    columns: Mapping[str, str] | None,
    problems: list[str],
) -> list[str]:
    """Return the headers under our names, and add to `problems` what is missing or unclear."""
    roles = [*required, *optional]
    renamed: dict[str, str] = {}
    for ours, theirs in (columns or {}).items():
        if theirs in roles and ours not in roles and find_column(headers, ours):
            ours, theirs = theirs, ours  # written the way round that DataFrame.rename takes
        if (header := find_column(headers, theirs)) is None:
            problems.append(f"columns= names {theirs!r}, but the columns are {some(headers, 20)}.")
        else:
            renamed[header] = ours
    unclear = set()
    for aliases in ({role: (header_key(role),) for role in roles}, ALIASES, _LOOSE_ALIASES):
        for role in roles:
            if role in renamed.values() or role in unclear:
                continue
            keys = set(aliases.get(role, ()))
            if role != "individual" and "individual" in roles:
                keys -= {"id", "name"}  # among detections these never mean a place
            found = [h for h in headers if h not in renamed and header_key(h) in keys]
            found = [role] if role in found else found
            if len(found) == 1:
                renamed[found[0]] = role
            elif found:
                unclear.add(role)
                problems.append(
                    f"any of the columns {some(found)} could be {role!r}. "
                    f"Choose with columns={{{role!r}: {found[0]!r}}}."
                )
    taken = set(renamed.values())
    problems += [missing_column(role, headers) for role in required if role not in taken | unclear]
    # A column displaced by columns= stays, as a covariate.
    return [renamed.get(h, f"{h}_original" if h in taken else h) for h in headers]


def missing_column(role: str, headers: Iterable[str]) -> str:
    """Say that a column is missing, and what to do about it."""
    headers = list(headers)
    remedy = f"Add it, or name yours with columns={{{role!r}: ...}}."
    if role in ("x", "y") and _DEGREES & set(map(header_key, headers)):
        remedy = "Project longitude and latitude to metres first, with scr.project(table)."
    return f"there is no column {role!r} among {some(headers, 20) or 'none'}. {remedy}"
