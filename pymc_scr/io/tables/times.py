"""Dates and times, however they are spelled, as instants; and lengths of time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from ...errors import DataError
from .cells import MISSING, Table, cell_text, distinct_texts

DAY = 86_400_000_000  # in microseconds
ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
    (?P<date>\d{8}|(?:\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.:,\ ]+
                   (?:\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.:,\ ]+\d{1,4})
    (?:(?:t|_|,?\ |\ at\ )(?P<hour>\d{1,2})[:.h]?(?P<minute>\d\d)
       (?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?\ ?(?:(?P<half>[ap])\.?m\.?)?
       \ ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?""",
    re.VERBOSE,
)
# pandas alone would take "1 m" for a minute, and "5" for nanoseconds.
_DURATION = re.compile(r"(\d+\.?\d*)? *(s|sec|second|min|minute|h|hr|hour|d|day|w|week)s?")
_FORM = "Write it as 2024-05-31, 2024-05-31 18:30 or 2024-05-31T18:30:00+02:00."


@dataclass(frozen=True)
class Times:
    """Instants in UTC (NaT where missing), and which were dates alone, so mark a day's start."""

    instant: np.ndarray
    whole_day: np.ndarray
    day_end: np.ndarray


@dataclass(frozen=True)
class _Stamp:
    """One text's readings by date order, its time of day and its offset from UTC."""

    dates: dict[str, date]
    time: timedelta | None
    offset: timedelta | None


class Clock:
    """Reads all the times of one study, so that they can be compared."""

    def __init__(self, timezone: str | tzinfo | None = None, date_order: str | None = None) -> None:
        if date_order not in (None, *ORDERS):
            raise DataError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {date_order!r}.")
        self.zone = _zone(timezone)
        self.orders = [date_order] if date_order else list(ORDERS)
        # An example of each kind of time met so far, by whether it had an offset.
        self._seen: dict[bool, str] = {}

    def read(
        self, table: Table, required: Sequence[str], optional: Sequence[str] = ()
    ) -> dict[str, Times]:
        """Read columns that share one date order, and add their problems to the table's."""
        texts = {
            name: distinct_texts(_spelled(table.frame[name])) for name in (*required, *optional)
        }
        stamps = {name: [_parse(text) for text in texts[name][1]] for name in texts}
        every = [stamp for column in stamps.values() for stamp in column if stamp]
        fits = {order: sum(order in stamp.dates for stamp in every) for order in self.orders}
        orders = [order for order in fits if fits[order] == max(fits.values())]
        times = {}
        for name, (codes, spellings) in texts.items():
            values = np.array(spellings, dtype=object)[codes]
            empty = np.array([text.lower() in MISSING for text in spellings])[codes]
            if name in required:
                table.flag(empty, f"{name} is empty", "Fill it in, or remove the row.")
            results = [
                self._resolve(s, t, orders) for s, t in zip(stamps[name], spellings, strict=True)
            ]
            for fault in dict.fromkeys(r for r in results if isinstance(r, str)):
                problem, remedy = fault.split("|")
                rows = np.array([result == fault for result in results])[codes] & ~empty
                table.flag(rows, f"{name} {problem}", remedy, values)
            rows = [(None, False, None) if isinstance(r, str) else r for r in results]
            instant, whole_day, day_end = zip(*rows, strict=True)
            times[name] = Times(
                np.array(instant, "M8[us]")[codes],
                np.array(whole_day)[codes],
                np.array(day_end, "M8[us]")[codes],
            )
            for stamp, text in zip(stamps[name], spellings, strict=True):
                if stamp:
                    self._seen.setdefault(stamp.offset is not None, f"{text} in {table.name}")
        if self.zone is None and len(self._seen) == 2:
            table.problems.append(
                f"some times have an offset from UTC ({self._seen[True]}) and some have none "
                f"({self._seen[False]}). Give the zone of the latter, as in timezone='Europe/Oslo'."
            )
        return times

    def moment(self, value: Any, name: str) -> Times:
        """Read an argument. Without an offset it is in the study's zone, or else in UTC."""
        text = cell_text(value)
        result = self._resolve(_parse(text), text, self.orders)
        if isinstance(result, str):
            raise DataError(f"{name}={text!r} {result.replace('|', '. ')}")
        instant, whole_day, day_end = result
        return Times(np.array(instant, "M8[us]"), np.array(whole_day), np.array(day_end, "M8[us]"))

    def midnight(self, instant: np.datetime64) -> np.datetime64:
        """Give the start of the local day that holds an instant."""
        local = instant.item().replace(tzinfo=UTC).astimezone(self.zone or UTC)
        day = local.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
        return np.datetime64(self._utc(day), "us")

    def show(self, instants: np.ndarray) -> pd.DatetimeIndex:
        """Give instants as the user would read them."""
        index = pd.DatetimeIndex(instants)
        if self.zone is None and True not in self._seen:
            return index
        return index.tz_localize(UTC).tz_convert(self.zone or UTC)

    def _utc(self, local: datetime) -> datetime:
        return local - (local.replace(tzinfo=self.zone or UTC).utcoffset() or timedelta())

    def _resolve(self, stamp: _Stamp | None, text: str, orders: list[str]) -> Any:
        """Give the instant, whether it is a whole day, and its end; or "problem|remedy"."""
        if stamp is None and re.fullmatch(r"\d{5}([.,]\d+)?", text):
            # Spreadsheets count these from 1900 or from 1904, and the number does not say which.
            return "is a spreadsheet's day number|Format the column as dates, and save it again."
        if stamp is None:
            return f"is not a date|{_FORM}"
        days = {stamp.dates[order] for order in orders if order in stamp.dates}
        if not days:
            return (
                f"is no date in the order {' or '.join(orders)}|Use one order throughout. {_FORM}"
            )
        if len(days) > 1:
            options = " or ".join(f"date_order={order!r}" for order in orders)
            return f"is ambiguous, as day, month and year could swap,|Pass {options}."
        local = datetime.combine(days.pop(), datetime.min.time()) + (stamp.time or timedelta())
        if stamp.time is None:
            return self._utc(local), True, self._utc(local + timedelta(days=1))
        if stamp.offset is None and self._utc(local) != self._utc(local.replace(fold=1)):
            return (
                f"was repeated or skipped when the clocks of {self.zone} changed|Add its offset. "
                "If the cameras kept one time all year, pass that, as in timezone='+01:00'."
            )
        instant = self._utc(local) if stamp.offset is None else local - stamp.offset
        return instant, False, instant


def _spelled(column: pd.Series) -> pd.Series:
    """Pandas holds dates as midnights: a column of nothing else is a column of dates."""
    if column.dtype.kind == "M" and column.dropna().eq(column.dropna().dt.normalize()).all():
        return column.dt.strftime("%Y-%m-%d") if column.dt.tz is None else column
    return column


def _zone(timezone: str | tzinfo | None) -> tzinfo | None:
    if timezone is None or isinstance(timezone, tzinfo):
        return timezone
    try:
        if re.fullmatch(r"[-+]\d\d:?\d\d", timezone):
            return datetime.strptime(timezone, "%z").tzinfo
        return ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise DataError(
            f"timezone={timezone!r} is unknown. Give a name such as 'Europe/Oslo', or '+01:00'."
        ) from None


def _parse(text: str) -> _Stamp | None:
    match = _STAMP.fullmatch(" ".join(text.lower().replace("\u2212", "-").split()))
    dates = _dates(match["date"]) if match else {}
    if not match or not dates:
        return None
    if match["hour"] is None:
        return _Stamp(dates, None, None)
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    time = timedelta(hours=hour, minutes=minute, seconds=second)
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    if minute > 59 or second >= 61 or time > timedelta(days=1) or offset > timedelta(hours=14):
        return None
    if not (match["utc"] or match["sign"]):
        return _Stamp(dates, time, None)
    return _Stamp(dates, time, -offset if match["sign"] == "-" else offset)


def _dates(text: str) -> dict[str, date]:
    """Give the date under each order that makes it one."""
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    named = [i for i, part in enumerate(parts) if part.isalpha()]
    fixed = "ymd" if len(parts[0]) == 4 and parts[0].isdigit() else None
    if named:
        months = [i + 1 for i, month in enumerate(_MONTHS) if month.startswith(parts[named[0]])]
        if len(named) > 1 or not months:
            return {}
        parts[named[0]] = str(months[0])
        fixed = fixed or ("mdy" if named == [0] else "dmy")
    dates = {}
    for order in ORDERS:
        year, month, day = (parts[(fixed or order).index(letter)] for letter in "ymd")
        full = int(year) + (len(year) == 2) * (2000 if int(year) < 70 else 1900)
        try:
            if 1900 <= full <= 2200:
                dates[order] = date(full, int(month), int(day))
        except ValueError:
            continue
    return dates


def ticks(instants: np.ndarray | np.datetime64) -> np.ndarray:
    """Give instants as microseconds."""
    return np.asarray(instants, "M8[us]").astype(np.int64)


def duration(value: Any, name: str) -> int:
    """Read a number of days, a timedelta, or text such as "12h" or "2 weeks", as microseconds."""
    count, unit = (float(value), "D") if is_bare(value) else (np.nan, "D")
    if isinstance(value, str) and (match := _DURATION.fullmatch(value.strip().lower())):
        count, unit = float(match[1] or 1), {"d": "D", "w": "W"}.get(match[2][0], match[2])
    elif isinstance(value, timedelta | np.timedelta64):
        count, unit = float(np.timedelta64(value) / np.timedelta64(1, "us")), "us"
    length = count * (pd.Timedelta(1, unit) / pd.Timedelta(1, "us"))
    if not 1e6 <= length <= 100_000 * DAY:
        raise DataError(
            f"{name}={value!r} is not a length of time. Give a number of days, or text such as "
            "'7 days', '12 hours' or '30 min'."
        )
    return round(length)


def is_bare(value: Any) -> bool:
    """Tell whether a length of time is a number without a unit."""
    return isinstance(value, int | float | np.number) and not isinstance(value, np.timedelta64)
