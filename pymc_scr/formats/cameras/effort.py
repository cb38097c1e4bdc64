"""When cameras were running. Times are whole microseconds, and spans are [start, stop)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from ...data.mask.buffering import merge_ranges
from ...errors import DataError
from .tables import CameraTables

DAY = 86_400_000_000
_UNITS = {
    word: length
    for words, length in {
        "s sec second": DAY // 86_400,
        "min minute": DAY // 1_440,
        "h hr hour": DAY // 24,
        "d day": DAY,
        "w week": 7 * DAY,
    }.items()
    for word in words.split()
}

type Spans = list[tuple[int, int]]


def ticks(instants: np.ndarray | np.datetime64) -> np.ndarray:
    """Give instants as microseconds."""
    return np.asarray(instants, "M8[us]").astype(np.int64)


def duration(value: Any, name: str) -> int:
    """Read a number of days, a timedelta, or text such as "12h" or "2 weeks"."""
    length = np.nan
    if isinstance(value, str):
        if match := re.fullmatch(r"(\d+\.?\d*)? *([a-z]+?)s?", value.strip().lower()):
            length = float(match[1] or 1) * _UNITS.get(match[2], np.nan)
    elif isinstance(value, timedelta | np.timedelta64):
        length = float(np.timedelta64(value) / np.timedelta64(1, "us"))
    elif is_bare(value):
        length = float(value) * DAY
    if not _UNITS["s"] <= length <= 100_000 * DAY:
        raise DataError(
            f"{name}={value!r} is not a length of time. Give a number of days, or text such as "
            "'7 days', '12 hours' or '30 min'."
        )
    return round(length)


def is_bare(value: Any) -> bool:
    """Tell whether a length of time is a number without a unit."""
    return isinstance(value, int | float | np.number) and not isinstance(value, np.timedelta64)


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


def running(tables: CameraTables) -> list[Running]:
    """Give each deployment's time, less its outages."""
    start, end = tables.start, tables.end
    first, first_over = ticks(start.instant), ticks(start.day_end)
    last, last_over = ticks(end.instant), ticks(end.day_end)
    cameras = []
    for i in range(len(first)):
        # A camera set up and retrieved on one date still gets its half day.
        with_setup = (first[i], max(last[i], min(first_over[i], last_over[i])))
        spans = (with_setup, (first_over[i], last_over[i]))
        cameras.append([[(int(a), int(b))] if a < b else [] for a, b in spans])
    for i, off, on in tables.outages:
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
