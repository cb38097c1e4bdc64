"""Sessions, occasions and when cameras ran. Times are microseconds, and spans [start, stop)."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...data.mask.rasterise import merge_ranges
from ...data.validation.outliers import far_from_rest
from ...errors import DataError, warn
from ...io.tables.times import DAY, duration, is_bare, ticks
from .tables import Deployments

MAX_EFFORTS = 20_000_000


type Periods = dict[str, tuple[int, int]]  # each session's first instant, and the first after it
type Spans = list[tuple[int, int]]


@dataclass(frozen=True)
class Running:
    """The spans in which some cameras ran, twice over, each worth half of the effort.

    A date does not say at what hour a camera was set up or retrieved. So one half counts the day
    of setup and the other the day of retrieval: both days count half, a record at any hour of
    them has effort, and a camera swapped for another on one day makes exactly one day.
    """

    halves: tuple[Spans, Spans]

    @classmethod
    def together(cls, cameras: Iterable["Running"]) -> "Running":
        """Pool several cameras."""
        first, second = zip(*(camera.halves for camera in cameras), strict=True)
        return cls(([s for spans in first for s in spans], [s for spans in second for s in spans]))

    def days(self, boundaries: np.ndarray) -> np.ndarray:
        """Give the days between successive boundaries on which any camera ran."""
        one, other = (_elapsed(spans, boundaries) for spans in self.halves)
        return np.diff(one + other) / (2 * DAY)

    def shared_days(self) -> float:
        """Give the days that summing the cameras would count more than once."""
        summed = sum(stop - start for spans in self.halves for start, stop in spans)
        united = sum(int((stop - start).sum()) for start, stop in map(_united, self.halves))
        return (summed - united) / (2 * DAY)

    def first_on(self, times: np.ndarray) -> np.ndarray:
        """Give the first instant, from each time onwards, at which any camera ran."""
        start, stop = _united(self.halves[0] + self.halves[1])
        never = np.iinfo(np.int64).max
        return np.maximum(times, np.append(start, never)[np.searchsorted(stop, times, "right")])


def running(deployments: Deployments) -> list[Running]:
    """Give each deployment's time, less its outages."""
    start, end = deployments.start, deployments.end
    first, first_over = ticks(start.instant), ticks(start.day_end)
    last, last_over = ticks(end.instant), ticks(end.day_end)
    cameras = []
    for i in range(len(first)):
        # A camera set up and retrieved on one date still gets its half day.
        with_setup = (first[i], max(last[i], min(first_over[i], last_over[i])))
        spans = (with_setup, (first_over[i], last_over[i]))
        cameras.append([[(int(a), int(b))] if a < b else [] for a, b in spans])
    for i, off, on in deployments.outages:
        cameras[i] = [_without(spans, int(ticks(off)), int(ticks(on))) for spans in cameras[i]]
    return [Running((one, other)) for one, other in cameras]


def _without(spans: Spans, off: int, on: int) -> Spans:
    pieces = [piece for a, b in spans for piece in ((a, min(b, off)), (max(a, on), b))]
    return [(a, b) for a, b in pieces if a < b]


def _united(spans: Spans) -> tuple[np.ndarray, np.ndarray]:
    return merge_ranges(*np.array(spans, np.int64).reshape(-1, 2).T)


def _elapsed(spans: Spans, times: np.ndarray) -> np.ndarray:
    """Give the running time up to each time."""
    start, stop = (np.append(edge, 0) for edge in _united(spans))
    span = np.searchsorted(stop[:-1], times, "right")
    lengths = np.append(stop[:-1] - start[:-1], 0)
    return (np.cumsum(lengths) - lengths)[span] + np.clip(times - start[span], 0, lengths[span])


def session_limits(deployments: Deployments, start: Any, end: Any, sessions: Any) -> Periods:
    """Read the dates of the survey, or of its sessions, and refuse any that overlap."""
    if sessions is not None and (not sessions or start is not None or end is not None):
        raise DataError("sessions= takes {name: (start, end)}, in place of start= and end=.")
    periods = sessions or {"1": (start, end)}
    limits = {str(name): _limits(deployments, period) for name, period in periods.items()}
    for one, other in pairwise(sorted(limits, key=limits.__getitem__)):
        if limits[other][0] < limits[one][1]:
            raise DataError(f"sessions {one} and {other} overlap. An end date includes that day.")
    return limits


def _limits(deployments: Deployments, period: Any) -> tuple[int, int]:
    if not isinstance(period, tuple | list) or len(period) != 2:
        raise DataError(f"sessions= takes {{name: (start, end)}}, not {period!r}.")
    (start, end), clock = period, deployments.clock
    first = clock.midnight(deployments.start.instant.min())
    begin = int(ticks(first if start is None else clock.moment(start, "start").instant))
    stop = int(ticks((deployments.end if end is None else clock.moment(end, "end")).day_end.max()))
    if stop <= begin:
        raise DataError(
            "The survey's start is not before its end. Check start=, end= or sessions=."
        )
    since, until = ticks(first), ticks(deployments.end.day_end.max())
    if begin < until and stop > since and max(since - begin, stop - until) > 300 * DAY:
        warn(
            f"The survey from {start or 'the first deployment'} to {end or 'the last'} reaches far "
            "beyond the cameras' dates. Look for a mistyped year in start=, end= or sessions=."
        )
    return begin, stop


def occasion_length(deployments: Deployments, limits: Periods, occasion: Any) -> int:
    """Read the length of an occasion, and refuse one that makes too many."""
    spans = [stop - begin for begin, stop in limits.values()]
    length = max(spans) if occasion is None else duration(occasion, "occasion")
    if is_bare(occasion) and (occasion in (24, 48, 72, 168) or length > max(7 * DAY, *spans)):
        warn(
            f"occasion={occasion} is read as occasions of {occasion} days, not as hours or as "
            f"their number. Write occasion='{occasion} days' or occasion='{occasion} hours'."
        )
    places = deployments.table.frame["detector"].nunique()
    if (count := sum(-(-span // length) for span in spans)) * places > MAX_EFFORTS:
        ends = [deployments.start.instant.argmin(), deployments.end.instant.argmax()]
        outermost = np.isin(np.arange(len(deployments.keys)), ends)
        raise DataError(
            f"{count:,} occasions at {places:,} places is over the limit of {MAX_EFFORTS:,} "
            "efforts. Use a longer occasion=, and look for a mistyped year: the outermost dates of "
            f"{deployments.table.name} are in {_dated_rows(deployments, outermost)}."
        )
    return length


def warn_of_wild_dates(deployments: Deployments, seasons: list[np.ndarray]) -> None:
    """Name dates that stretch a deployment, or one of `seasons`, which mark their deployments."""
    first, last = (ticks(deployments.start.instant) / DAY, ticks(deployments.end.instant) / DAY)
    wild = _far_above(last - first, len(first) // 5)
    for own in seasons:
        if own.sum() > 2:
            most = own.sum() // 10
            wild[own] |= _far_above(-first[own], most) | _far_above(last[own], most)
    if wild.any():
        warn(
            f"{deployments.table.name}: the dates are far from the other deployments' in "
            f"{_dated_rows(deployments, wild)}. Effort is counted from them as they stand: look "
            "for a mistyped year, or a camera's clock that was reset."
        )


def _dated_rows(deployments: Deployments, rows: np.ndarray) -> str:
    """Name deployments, with their dates."""
    first, last = (
        deployments.clock.show(times.instant).strftime("%Y-%m-%d").to_numpy(object)
        for times in (deployments.start, deployments.end)
    )
    return deployments.table.where(rows, deployments.keys + ", " + first + " to " + last)


def _far_above(days: np.ndarray, most: int) -> np.ndarray:
    """Mark outliers, and the largest few if about a year above the rest, however spread those."""
    top = np.sort(days)[-max(most, 1) - 1 :]
    year_above = days >= top[1:][np.diff(top) > 300].min(initial=np.inf)
    return year_above | (far_from_rest(days, 90) & (days > np.median(days)))
