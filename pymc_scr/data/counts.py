"""Reduce a search to counts at point detectors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..errors import DataError
from .layout import Layout
from .mask.rasterise import default_spacing
from .session import Session
from .shapes.base import Shapes
from .windows import Windows


def as_counts(sessions: Sequence[Session], kind: str, spacing: float | None) -> list[Session]:
    """Return the sessions with each find moved to a point detector."""
    first = sessions[0].detectors
    if not first.find_columns:
        raise DataError(
            "to_counts converts a search of windows, polygons or transects, but this survey has "
            "none."
        )
    if kind != "count" and (kind, first.kind) != ("multi", "exclusive"):
        raise DataError(f"to_counts takes kind='count', or 'multi' for exclusive {first.noun}s.")
    if spacing is None and isinstance(first, Shapes):
        spacing = _fine_enough(sessions)
    layouts = dict.fromkeys(session.detectors for session in sessions)
    points = {layout: _points(layout, kind, spacing) for layout in layouts}
    return [_at_points(session, *points[session.detectors]) for session in sessions]


def _points(layout: Any, kind: str, spacing: float | None) -> tuple[Layout, np.ndarray]:
    if not isinstance(layout, Windows):
        return layout.as_points(kind, spacing)
    if spacing is not None:
        raise DataError("to_counts: spacing= cuts Polygons and Transects, not Windows.")
    return layout.to_detectors(kind), np.arange(len(layout))


def _fine_enough(sessions: Sequence[Session]) -> float | None:
    """A round number up to half the spread of an animal's finds. None if they show none."""
    squares, recaptures = 0.0, 0
    for s in sessions:
        means = np.column_stack([np.bincount(s.animal, at) for at in s.xy.T])
        squares += ((s.xy - (means / np.bincount(s.animal)[:, None])[s.animal]) ** 2).sum()
        recaptures += len(s.animal) - s.n_individuals
    spread = math.sqrt(squares / (2 * max(recaptures, 1)))
    extent = max(np.abs(s.detectors.bounds).max() for s in sessions)
    return default_spacing(5 * spread) if spread > 1e-9 * extent else None


def _at_points(session: Session, detectors: Layout, owner: np.ndarray) -> Session:
    # A third axis keeps each find to the points of its own shape.
    apart = 4 * np.ptp(session.detectors.bounds.reshape(-1, 2, 2), axis=(0, 2)).max()
    tree = KDTree(np.c_[detectors.xy, apart * owner])
    nearest = tree.query(np.c_[session.xy, apart * session.detector])[1]
    keys = np.c_[session.animal, session.occasion, nearest]
    records, count = np.unique(keys, axis=0, return_counts=True)
    columns = dict(zip(("animal", "occasion", "detector"), records.T.copy(), strict=True))
    derived: dict[str, Any] = {"xy": None, "effort": None}
    return replace(session, detectors=detectors, count=count, **columns, **derived)
