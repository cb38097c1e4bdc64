"""Warn of a detector, an effort, a move or an occasion that is far from all the others."""

from collections.abc import Sequence

import numpy as np

from ...errors import some, warn
from ...io.gis.crs import check_crs
from ...io.tables.cells import Table
from ...io.tables.names import warn_of_lookalikes
from ..layout import Layout
from ..session import Session
from .outliers import far_above, far_from_rest


def warn_of_layout(layout: Layout, table: Table) -> None:
    """Check a new layout's crs and IDs, and name places, efforts and trials that stand out."""
    word = layout.id_column
    check_crs(layout.crs, layout.xy, None, table.name)
    if not layout.numbered:
        warn_of_lookalikes(layout.ids, f"{table.name}: the {word}s")
    far = np.zeros(len(layout), dtype=bool)
    for own in layout._session_rows():
        xy = layout.xy[own]
        away = np.hypot(*(xy - np.median(xy, axis=0)).T)
        # Many swapped rows look like a second site, but no projection holds two so far apart.
        far[own] = far_from_rest(xy) | (away > max(2e6, 10 * np.median(away)))
    if far.any():
        centre = point_text(np.median(layout.xy, axis=0))
        rows = zip(layout.ids[far], layout.xy[far], strict=True)
        warn(
            f"{table.name}: {word} {some(f'{name} at {point_text(xy)}' for name, xy in rows)} is "
            f"far from all the others, which lie around {centre} "
            f"({table.where(far)}). Look for a lost or extra digit, a zero, or swapped x and y."
        )
    for what in ("effort", "trials"):
        if (values := getattr(layout, what)) is None or not (high := far_above(values, 5)).any():
            continue
        if values.shape[1] > 1:  # one long occasion is long for most detectors
            high &= values > 3 * np.ma.median(np.ma.masked_equal(values, 0), axis=0).filled(0)
        when = " on occasion {}" * (values.shape[1] > 1)
        cells = [
            f"{values[j, k]:g} for {word} {layout.ids[j]}{when.format(k + 1)}"
            for j, k in np.argwhere(high)
        ]
        if cells:
            warn(
                f"{table.name}: {what} is {some(cells)}, but at most {values[~high].max():g} "
                f"elsewhere. Correct it if it is a slip or a code, and use 0 where a {word} was "
                "not in use."
            )


def warn_of_scales(sessions: Sequence[Session]) -> None:
    """Warn if one session's coordinates look like kilometres, and another's like metres."""
    sizes = {
        s.name: (extent, np.abs(layout.bounds).max())
        for layout, s in {s.detectors: s for s in sessions}.items()
        if (extent := np.hypot(np.ptp(layout.bounds[:, :2]), np.ptp(layout.bounds[:, 2:])))
    }
    if not sizes:
        return
    small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
    if (np.divide(sizes[large], sizes[small]) > 200).all():
        warn(
            f"The detectors span {sizes[small][0]:.6g} in session {small}, but "
            f"{sizes[large][0]:.6g} in session {large}, as if they were in different units. "
            "Give every session's coordinates in the same unit."
        )


def warn_of_occasions(session: Session) -> None:
    """Warn if a lone late detection is all that makes a session so long."""
    occasion = session.occasion + 1
    late = far_from_rest(occasion, least=10) & (occasion > 2 * np.median(np.r_[occasion, 1]))
    is_guessed = session.detectors.n_occasions is None
    if late.any() and is_guessed and occasion.max() == session.n_occasions:
        rows = zip(_names(session)[session.animal[late]], occasion[late], strict=True)
        warn(
            f"detections: {some(f'animal {name} is on occasion {k}' for name, k in rows)} in "
            f"session {session.name}, but the others end on occasion {occasion[~late].max()}. "
            f"Correct it, or pass occasions={session.n_occasions} (or a list with a number for "
            "each session) if there were that many."
        )


def warn_of_counts(table: Table) -> None:
    """Warn of a count that looks more like a code than a number of detections."""
    count = np.asarray(table.frame.get("count", []))
    if (high := far_above(count, 50)).any():
        warn(
            f"{table.name}: count is at most {count[~high].max():g} except in "
            f"{table.where(high, count)}. Correct it if it is a slip or a code."
        )


def warn_of_moves(sessions: Sequence[Session], unit: str) -> None:
    """Name the animals whose range within a session dwarfs every other animal's."""
    ends = [_farthest_records(session) for session in sessions]
    lengths = np.concatenate(
        [np.hypot(*(s.xy[a] - s.xy[b]).T) for s, (a, b) in zip(sessions, ends, strict=True)]
    )
    wild = far_above(lengths, 3, fewest=1)
    if not wild.any():
        return
    usual, moves = lengths[~wild].max(), []
    edges = np.cumsum([session.n_individuals for session in sessions])[:-1]
    for session, pairs, own in zip(sessions, ends, np.split(wild, edges), strict=True):
        layout = session.detectors
        for animal in np.flatnonzero(own):
            records = np.sort(pairs[:, animal])
            xy = session.xy[records]
            length = np.hypot(*(xy[0] - xy[1]))
            # Between clusters, the next move that can be seen at all is a long one.
            if length < 30 * usual and not _could_show(layout, xy, 1.5 * usual, 2.5 * usual):
                continue
            places = layout.name_places(session.detector[records], xy)
            when = f" in session {session.name}" * (len(sessions) > 1)
            name = _names(session)[animal]
            moves.append(f"animal {name} moved {_length(length, unit)} between {places}{when}")
    if moves:
        warn(
            f"detections: {some(moves)}, and no other more than {_length(usual, unit)}. One such "
            "move inflates sigma and lowers density. Check the animal's name and the coordinates. "
            "If they are right, compare fits with and without the far detection."
        )


def _farthest_records(session: Session) -> np.ndarray:
    """Return (2, n) records that lie about as far apart as any two of each animal's."""
    ends = [starts := np.searchsorted(session.animal, np.arange(session.n_individuals))]
    for _ in range(2):
        distance = np.hypot(*(session.xy - session.xy[ends[-1]][session.animal]).T)
        at = np.flatnonzero(distance == np.maximum.reduceat(distance, starts)[session.animal])
        ends.append(at[np.diff(session.animal[at], prepend=-1) > 0])
    return np.array(ends[1:])


def _could_show(layout: Layout, xy: np.ndarray, shortest: float, longest: float) -> bool:
    """Tell whether a move of a length in some range could be detected from either point."""
    low, high = layout.bounds[:, ::2] - xy[:, None], xy[:, None] - layout.bounds[:, 1::2]
    nearest = np.linalg.norm(np.maximum(low, high).clip(0), axis=2)
    farthest = np.linalg.norm(np.minimum(low, high), axis=2)
    return bool(((farthest > shortest) & (nearest < longest)).any())


def _names(session: Session) -> np.ndarray:
    return np.asarray(session.individuals["individual"].array)


def point_text(xy: np.ndarray) -> str:
    """Show a point in a message."""
    return f"({xy[0]:.9g}, {xy[1]:.9g})"


def _length(length: float, unit: str) -> str:
    if unit == "m" and length >= 1000:
        length, unit = length / 1000, "km"
    return f"{length:,.1f} {unit}" if length >= 1 else f"{length:.2g} {unit}"
