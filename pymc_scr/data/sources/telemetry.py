"""The fixes of tagged animals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...errors import DataError, warn
from ...io.gis.crs import table_crs
from ...io.tables.cells import Table, as_text
from ...io.tables.headers import header_key
from ...io.tables.table import load_table
from ...io.tables.times import DAY, Clock, duration, ticks
from ..base import Frozen, Summarised, map_axes, span
from ..units import km_per_unit
from ..validation.animals import warn_of_animals, warn_of_classes

_TIMES = ("timestamp", "datetime", "acquisitiontime", "fixtime", "time", "date", "day")
ROLES = ("individual", "x", "y", "session")
# Successive fixes correlated by ρ are worth about (1 − ρ²) / (1 + ρ²) as many, for σ.
_MOST_CORRELATION, _SURE = 0.3, 3.5
_WILD = 25  # median distances from an animal's other fixes
_INTERVALS: tuple[str, ...] = ("10 min", "30 min", "1 hour", "3 hours", "6 hours", "12 hours")
_INTERVALS += tuple(f"{days} days" for days in (1, 2, 4, 7, 14, 30))


class Telemetry(Frozen, Summarised):
    """Where tagged animals were located, by collar or by radio.

    Models take each fix as an independent draw from the animal's home range, so thin fixes that
    follow each other closely. A warning says when that is needed, and suggests an interval.

    Parameters
    ----------
    table : DataFrame, path or dict
        Columns `individual`, `x` and `y`; optionally `session`, and a `time` (or `timestamp`,
        or `date`) that holds dates or a number of days. Further columns that never change within
        an animal, such as `sex`, are its covariates.
    thin : str, timedelta or number of days, optional
        Keep an animal's first fix, and then each that is at least this long after the last one
        kept: ``"12 hours"`` or ``"2 days"``, say.
    columns : dict, optional
        Our names to the table's own, such as ``{"individual": "Collar"}``.
    unit : {"m", "km"}, optional
        The unit of the coordinates. The default is the survey's, and another is an error.
    crs : optional
        Their projection, which must be the survey's. A table from `project` brings its own.
    unknown : str or list of str, optional
        Codes for an animal's unknown covariate, as for `Survey`.
    timezone, date_order : str, optional
        For times that need them, as for `read_camtrapr`.

    Attributes
    ----------
    n_read : int
        The number of fixes before thinning.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> times = ["2024-05-01 06:00", "2024-05-01 18:00", "2024-05-02 06:00"]
    >>> fixes = {"individual": "a", "x": [0, 90, 40], "y": [0, 20, 70], "time": times}
    >>> scr.Telemetry(fixes, thin="1 day")
    Telemetry
      animals  1
      fixes    2, thinned from 3
      each     2
    """

    unit: str | None
    crs: Any
    n_read: int
    _frame: pd.DataFrame

    def __init__(
        self,
        table: Any,
        *,
        thin: Any = None,
        columns: Mapping[str, str] | None = None,
        unit: str | None = None,
        crs: Any = None,
        unknown: Sequence[str] | str = (),
        timezone: str | None = None,
        date_order: str | None = None,
    ) -> None:
        if unit is not None:
            km_per_unit(unit)
        gap = None if thin is None else duration(thin, "thin")
        codes = [unknown] if isinstance(unknown, str) else unknown
        rows = load_table(
            table, "fixes", required=ROLES[:3], optional=ROLES[3:], columns=columns, unknown=codes
        )
        if rows.frame.empty:
            rows.problems.append("the table has no rows. Give at least one fix.")
        rows.check()
        headers = _time_headers(rows)
        when = _times(rows, headers, Clock(timezone, date_order), gap is not None)
        frame = rows.frame.drop(columns=headers)
        keys = [key for key in ("session", "individual") if key in frame]
        collar = frame.groupby(keys).ngroup().to_numpy()
        xy = frame[["x", "y"]].to_numpy(float)
        kept = np.argsort(collar, kind="stable")
        if when is not None:
            kept = _without_repeats(rows, np.lexsort((*xy.T, when, collar)), collar, when, xy)
            kept = kept if gap is None else kept[_thinned(collar[kept], when[kept], gap)]
        warn_of_animals(rows, all_named=False)
        warn_of_classes(rows, frame.columns.difference(ROLES), codes)
        _warn_of_wild_fixes(rows, kept, collar, xy)
        _warn_of_correlation(collar[kept], xy[kept], None if when is None else when[kept])
        own = frame.iloc[kept].reset_index(drop=True)
        self._set(_frame=own, unit=unit, crs=table_crs(table, crs), n_read=len(frame))

    @classmethod
    def from_table(cls, table: pd.DataFrame, unit: str | None = None) -> Self:
        """Wrap fixes that are already valid, without checking them."""
        made = cls.__new__(cls)
        made._set(_frame=table, unit=unit, crs=None, n_read=len(table))
        return made

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the fixes that were kept."""
        return self._frame.copy()

    def plot(self, ax: Any = None) -> Any:
        """Map the fixes, in a colour for each animal, and return the Matplotlib Axes."""
        from matplotlib import colormaps

        ax, animal = map_axes(ax, self.unit), pd.factorize(self._frame["individual"])[0]
        ax.scatter(self._frame["x"], self._frame["y"], s=4, color=colormaps["tab20"](animal % 20))
        return ax

    def _summary(self) -> dict[str, object]:
        counts = self._frame["individual"].value_counts()
        thinned = f", thinned from {self.n_read:,}" * (len(self) < self.n_read)
        return {
            "animals": f"{len(counts):,}",
            "fixes": f"{len(self):,}{thinned}",
            "each": span(counts),
            "unit": self.unit,
            "crs": self.crs,
        }


def _time_headers(rows: Table) -> list[str]:
    """The column of times, or those of the date and of the time of day."""
    found = {header_key(header): header for header in rows.frame}
    first = next((key for key in _TIMES if key in found), None)
    if first == "time" and "date" in found:
        is_clock = pd.Series(as_text(rows.frame[found["time"]])).str.match(r"\d\d?[:.]\d\d\b")
        return [found["date"], found["time"]] if is_clock.any() else [found["time"]]
    return [found[first]] if first else []


def _times(rows: Table, headers: list[str], clock: Clock, is_needed: bool) -> np.ndarray | None:
    """In microseconds. Times that cannot be read are an error only where they are needed."""
    if not headers:
        if is_needed:
            raise DataError(
                f"{rows.name}: thin= needs a column 'time'. Add it, or name yours with "
                "columns={'time': ...}."
            )
        return None
    column = rows.frame[headers[0]]
    if len(headers) == 2:
        days = pd.Series(as_text(column)).str.removesuffix(" 00:00:00")
        column = days + " " + as_text(rows.frame[headers[1]])
    own = replace(rows, frame=pd.DataFrame({"time": column}), problems=[])
    # Larger numbers are dates such as 20240531, or seconds.
    if pd.api.types.is_numeric_dtype(column) and not (column.abs() > 1e5).any():
        own.flag(column.isna(), "time is empty", "Fill it in, or remove the row.")
        when = np.rint(column.fillna(0).to_numpy(float) * DAY).astype(np.int64)
    else:
        when = ticks(clock.read(own, ["time"])["time"].instant)
    if is_needed:
        own.check()
    return None if own.problems else when


def _without_repeats(
    rows: Table, order: np.ndarray, collar: np.ndarray, when: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    is_repeat = pd.DataFrame({"c": collar, "t": when, "x": xy[:, 0], "y": xy[:, 1]}).duplicated()
    if is_repeat.any():
        warn(
            f"{rows.name}: an earlier fix's animal, time and place are repeated in "
            f"{rows.where(is_repeat)}. Each fix is counted once."
        )
    return order[~is_repeat.to_numpy()[order]]


def _thinned(collar: np.ndarray, when: np.ndarray, gap: int) -> list[int]:
    """The places of the fixes to keep, among those sorted by collar and time."""
    kept, at = [], 0
    stops = np.searchsorted(collar, collar, "right")
    while at < len(collar):
        kept.append(at)
        at += int(np.searchsorted(when[at : stops[at]], when[at] + gap))
    return kept


def _warn_of_wild_fixes(rows: Table, kept: np.ndarray, collar: np.ndarray, xy: np.ndarray) -> None:
    middles = pd.DataFrame(xy[kept]).groupby(collar[kept]).transform("median").to_numpy()
    distance = np.zeros(len(xy))
    distance[kept] = np.hypot(*(xy[kept] - middles).T)
    typical = np.median(distance[distance > 0]) if distance.any() else 0.0
    if (is_wild := distance > _WILD * typical).any():
        warn(
            f"{rows.name}: the fix is over {_WILD} times as far from the animal's others as is "
            f"usual in {rows.where(is_wild, rows.frame['individual'])}. That inflates sigma. If "
            "the fix failed, or the animal had left its range, remove the row."
        )


def _correlation(collar: np.ndarray, xy: np.ndarray) -> tuple[float, int]:
    """Between successive fixes, by Schoener's ratio; and the number of steps that it rests on."""
    is_step = np.diff(collar) == 0
    offsets = xy - pd.DataFrame(xy).groupby(collar).transform("mean").to_numpy()
    squares = (offsets**2).sum()
    steps = (np.diff(xy, axis=0)[is_step] ** 2).sum()
    return (1 - steps / (2 * squares) if squares else 0.0), int(is_step.sum())


def _warn_of_correlation(collar: np.ndarray, xy: np.ndarray, when: np.ndarray | None) -> None:
    correlation, steps = _correlation(collar, xy)
    if correlation < max(_MOST_CORRELATION, _SURE / np.sqrt(2 * max(steps, 1))):
        return
    remedy = "Add their times, and thin them with scr.Telemetry(fixes, thin=...)."
    if when is not None:
        remedy = "No thinning up to 30 days cures it, so the animals may not keep to one range."
        for interval in _INTERVALS:
            kept = _thinned(collar, when, duration(interval, "thin"))
            left, remaining = _correlation(collar[kept], xy[kept])
            if remaining and left < _MOST_CORRELATION / 2:
                remedy = f"Thin them, as in scr.Telemetry(fixes, thin={interval!r})."
                break
    warn(
        f"fixes: an animal's successive fixes are correlated ({correlation:.2f}), but models take "
        "them as independent. They would overrule the captures, and make sigma and density look "
        f"surer than they are. {remedy}"
    )
