"""Put each find on the line or polygon that it belongs to."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError
from ...io.tables.cells import Table
from ..layout import Layout
from ..units import km_per_unit
from .base import Shapes

_ROUNDING_METRES = 0.01  # a move this short is not worth a word
_TELLING_FINDS = 5


class Snapping:
    """Moves finds onto their shapes, up to a distance in the coordinates' unit, and counts them."""

    def __init__(self, snap: Any, layout: Layout, unit: str) -> None:
        per_metre = 0.001 / km_per_unit(unit)
        if snap is None:
            snap = layout.snap_metres * per_metre if isinstance(layout, Shapes) else 0.0
        elif not isinstance(layout, Shapes):
            raise DataError(f"snap= is for Transects and Polygons, not {layout.noun}s.")
        elif isinstance(snap, bool) or not isinstance(snap, Real) or not 0 <= float(snap) < np.inf:
            raise DataError(f"snap must be a distance in {unit}, from 0 up, not {snap!r}.")
        self.limit, self.unit, self.n_moved = float(snap), unit, 0
        self._rounding = _ROUNDING_METRES * per_metre

    def place(self, table: Table, layouts: dict[Any, np.ndarray], occasion: np.ndarray) -> Any:
        """Correct the table's x and y, and give each row's shape, or -1.

        `layouts` gives the rows that belong to each layout. A find that names no shape goes to
        the nearest one that was searched on its occasion.
        """
        frame, first = table.frame, next(iter(layouts))
        given = frame.reindex(columns=["x", "y"]).to_numpy(dtype=float)
        located, named = np.isfinite(given).all(axis=1), np.full(len(frame), -1)
        place, xy = np.full(len(frame), -1, dtype=np.int64), given.copy()
        is_open, gaps = np.zeros(len(frame), dtype=bool), np.full(len(frame), np.nan)
        for layout, rows in layouts.items():
            rows = rows[located[rows]]
            point, detector, spot = layout.outline.near(
                given[rows], max(self.limit, self._rounding)
            )
            row = rows[point]
            if "detector" in frame:
                named[rows] = pd.Index(layout.ids).get_indexer(frame["detector"].to_numpy()[rows])
                rows, kept = rows[named[rows] >= 0], detector == named[row]
                row, detector, spot = row[kept], detector[kept], spot[kept]
            is_off = layout.effort[detector, occasion[row].clip(0, layout.effort.shape[1] - 1)] == 0
            order = np.lexsort((is_off, row))  # which keeps the nearest first
            best = order[np.diff(row[order], prepend=-1) > 0]
            place[row[best]], xy[row[best]] = detector[best], spot[best]
            moved = np.hypot(*(xy[row] - given[row]).T)
            is_tied = ~is_off & (np.hypot(*(spot - given[row]).T) <= moved + self._rounding)
            is_open[row[is_tied][_differ(layout, detector[is_tied], place[row[is_tied]])]] = True
            lost = rows[place[rows] < 0]
            if "detector" in frame:
                gaps[lost] = shapely.distance(
                    layout.shapes[named[lost]], shapely.points(given[lost])
                )
            else:
                gaps[lost[:8]], gaps[lost[8:]] = layout.distance(given[lost[:8]]), np.inf
            self._note_outlines(table, layout, place[row[best]], given[row[best]])
        _flag_lost(table, first, given, gaps, self.limit, self.unit)
        self._move(table, first.noun, xy, np.where(place >= 0, np.hypot(*(xy - given).T), 0.0))
        if is_open.any():
            table.notes.append(
                f"the find in {table.where(is_open)} lies on several {first.noun}s with different "
                "covariates, and is given to the first. If a formula uses those covariates, name "
                f"the {first.noun} that each find came from, in a column 'detector'."
            )
        return place

    def _move(self, table: Table, noun: str, xy: np.ndarray, moves: np.ndarray) -> None:
        is_moved = moves > 1e-4 * self._rounding  # so that a survey's own table comes back exactly
        if is_moved.any():
            table.frame.loc[is_moved, ["x", "y"]] = xy[is_moved]
        counts = np.asarray(table.frame.get("count", 1) * (moves > self._rounding))
        self.n_moved = count = int(np.nan_to_num(counts, posinf=0).sum())
        if count:
            finds = f"finds onto their {noun}s" if count > 1 else f"find onto its {noun}"
            table.notes.append(
                f"moved {count:,} {finds}, by at most {moves.max():.3g} {self.unit}. The limit is "
                f"snap={self.limit:g}."
            )

    def _note_outlines(self, table: Table, layout: Shapes, row: np.ndarray, xy: np.ndarray) -> None:
        """A table of vertices reads as well as polygons as it does as lines."""
        if not layout.is_area or len(row) < _TELLING_FINDS:
            return
        outlines = shapely.boundary(layout.shapes[row[:50]])
        if shapely.dwithin(outlines, shapely.points(xy[:50]), 10 * self._rounding).all():
            table.notes.append(
                "the finds lie on the polygons' outlines. If lines were searched, use "
                "scr.Transects, or kind='transect' in read_secr."
            )


def _differ(layout: Shapes, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each pair of detectors whether any covariate differs."""
    covariates = layout.covariates
    one, other = (covariates.iloc[each].reset_index(drop=True) for each in (some, others))
    return ((one != other) & (one.notna() | other.notna())).any(axis=1).to_numpy(dtype=bool)


def _flag_lost(
    table: Table, layout: Shapes, xy: np.ndarray, gaps: np.ndarray, snap: float, unit: str
) -> None:
    if not (lost := ~np.isnan(gaps)).any():
        return
    shown, texts = np.flatnonzero(lost)[:8], np.full(len(xy), "", dtype=object)
    texts[shown] = [f"{xy[i, 0]:.10g}, {xy[i, 1]:.10g}: {gaps[i]:,.4g} {unit} off" for i in shown]
    problem, remedy = layout.unplaced
    if "detector" in table.frame:
        problem, remedy = problem.replace("every", "its"), "Correct x and y, or the detector."
    remedy += f" Finds up to {snap:g} {unit} off are moved; for more, pass a larger snap=."
    if lost.all() and len(lost) > 2:
        known = "" if layout.crs is None else f" The {layout.noun}s are in {layout.crs!s:.60}."
        remedy += f" All are off: give both in one unit and projection.{known}"
    table.flag(lost, problem, remedy, texts)
