"""The dates of sessions and occasions, and deployments' dates that are far from the others."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...data.validation.outliers import far_from_rest
from ...errors import DataError, warn
from ...io.tables.times import Clock
from .effort import DAY, duration, is_bare, ticks
from .tables import CameraTables

MAX_EFFORTS = 20_000_000


def session_limits(tables: CameraTables, clock: Clock, period: tuple[Any, Any]) -> tuple[int, int]:
    """Give the first instant of a session, and the first after it."""
    if not isinstance(period, tuple | list) or len(period) != 2:
        raise DataError(f"sessions= takes {{name: (start, end)}}, not {period!r}.")
    start, end = period
    first = clock.midnight(tables.start.instant.min())
    begin = int(ticks(first if start is None else clock.moment(start, "start").instant))
    stop = int(ticks((tables.end if end is None else clock.moment(end, "end")).day_end.max()))
    if stop <= begin:
        raise DataError(
            "The survey's start is not before its end. Check start=, end= or sessions=."
        )
    since, until = ticks(first), ticks(tables.end.day_end.max())
    if begin < until and stop > since and max(since - begin, stop - until) > 300 * DAY:
        warn(
            f"The survey from {start or 'the first deployment'} to {end or 'the last'} reaches far "
            "beyond the cameras' dates. Look for a mistyped year in start=, end= or sessions=."
        )
    return begin, stop


def occasion_length(
    tables: CameraTables, clock: Clock, limits: dict[str, tuple[int, int]], occasion: Any
) -> int:
    """Read the length of an occasion, and refuse one that makes too many."""
    spans = [stop - begin for begin, stop in limits.values()]
    length = max(spans) if occasion is None else duration(occasion, "occasion")
    if is_bare(occasion) and (occasion in (24, 48, 72, 168) or length > max(7 * DAY, *spans)):
        warn(
            f"occasion={occasion} is read as occasions of {occasion} days, not as hours or as "
            f"their number. Write occasion='{occasion} days' or occasion='{occasion} hours'."
        )
    places = tables.deployments.frame["detector"].nunique()
    if (count := sum(-(-span // length) for span in spans)) * places > MAX_EFFORTS:
        rows = np.arange(len(tables.deployment_keys))
        outermost = np.isin(rows, [tables.start.instant.argmin(), tables.end.instant.argmax()])
        raise DataError(
            f"{count:,} occasions at {places:,} places is over the limit of {MAX_EFFORTS:,} "
            "efforts. Use a longer occasion=, and look for a mistyped year: the outermost dates of "
            f"{tables.deployments.name} are in {_dated_rows(tables, clock, outermost)}."
        )
    return length


def check_apart(limits: dict[str, tuple[int, int]]) -> None:
    """Refuse sessions that overlap."""
    for one, other in pairwise(sorted(limits, key=limits.__getitem__)):
        if limits[other][0] < limits[one][1]:
            raise DataError(f"sessions {one} and {other} overlap. An end date includes that day.")


def warn_of_wild_dates(tables: CameraTables, clock: Clock, seasons: list[np.ndarray]) -> None:
    """Name dates that stretch a deployment, or one of `seasons`, which mark their deployments."""
    first, last = (ticks(tables.start.instant) / DAY, ticks(tables.end.instant) / DAY)
    wild = _far_above(last - first, len(first) // 5)
    for own in seasons:
        if own.sum() > 2:
            most = own.sum() // 10
            wild[own] |= _far_above(-first[own], most) | _far_above(last[own], most)
    if wild.any():
        warn(
            f"{tables.deployments.name}: the dates are far from the other deployments' in "
            f"{_dated_rows(tables, clock, wild)}. Effort is counted from them as they stand: look "
            "for a mistyped year, or a camera's clock that was reset."
        )


def _dated_rows(tables: CameraTables, clock: Clock, rows: np.ndarray) -> str:
    """Name deployments, with their dates."""
    first, last = (
        clock.show(times.instant).strftime("%Y-%m-%d").to_numpy(object)
        for times in (tables.start, tables.end)
    )
    return tables.deployments.where(rows, tables.deployment_keys + ", " + first + " to " + last)


def _far_above(days: np.ndarray, most: int) -> np.ndarray:
    """Mark outliers, and the largest few if about a year above the rest, however spread those."""
    top = np.sort(days)[-max(most, 1) - 1 :]
    year_above = days >= top[1:][np.diff(top) > 300].min(initial=np.inf)
    return year_above | (far_from_rest(days, 90) & (days > np.median(days)))
