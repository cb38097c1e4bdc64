"""The data objects, as the plain arrays that kernels take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.habitat import Habitat
from ..data.session import Session
from ..errors import ModelError
from ..kernels.arrays import Floats, Ints
from ..kernels.nodes import Cells
from ..kernels.scheme import Detections, SessionScheme

MOST_SLOTS = 10_000_000
ONE_ROW = np.zeros((1, 1, 1, 1), dtype=np.int64)


def cells_of(habitat: Habitat) -> Cells:
    return Cells(habitat.origin, habitat.spacing, habitat.column, habitat.row, habitat.usable)


def empty_session(detectors: Any, n_occasions: int) -> Session:
    """A session in which nothing has been caught yet."""
    none = np.zeros(0, dtype=np.int64)
    return Session(
        detectors=detectors, n_occasions=n_occasions, animal=none, occasion=none, detector=none
    )


def session_scheme(session: Session, rows: Sequence[Ints] = (ONE_ROW,) * 3) -> SessionScheme:
    """A session's scheme, given base, σ and κ rows by class, state, detector and occasion."""
    varying = [row.reshape(-1, row.shape[-1]) for row in rows if row.shape[-1] > 1]
    first, group = np.zeros(1, dtype=np.int64), np.zeros(session.n_occasions, dtype=np.int64)
    if varying:
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(k.tobytes(), len(seen)) for k in np.vstack(varying).T])
        first = np.unique(group, return_index=True)[1]
    base, sigma, kappa = (row[..., first] if row.shape[-1] > 1 else row for row in rows)
    bounds = session.detectors.bounds
    half = (bounds[:, 1::2] - bounds[:, ::2]) / 2
    return SessionScheme(
        session.detectors.xy, half, session.effort, session.trials, group, (base, sigma, kappa)
    )


def detections_of(sessions: Sequence[Session]) -> Detections:
    """All records, with animals numbered on through the sessions."""
    starts = np.cumsum([0] + [session.n_individuals for session in sessions])
    return Detections.joined(
        [
            Detections(s.animal + start, s.occasion, s.detector, s.count, s.xy)
            for s, start in zip(sessions, starts, strict=False)
        ]
    )


def last_occasions(session: Session) -> Ints:
    return np.where(session.removed_on >= 0, session.removed_on, session.n_occasions - 1)


def check_slots(n_animals: int, slots: int = 1) -> None:
    if int(n_animals) * int(slots) > MOST_SLOTS:
        raise ModelError(
            f"{n_animals:,} animals with {slots:,} slots each are too many to hold; the limit is "
            f"{MOST_SLOTS:,} for their product. Pool occasions, or allow for fewer animals."
        )


def padded(detections: Detections, n_animals: int, slots: int | None = None) -> Floats:
    """Histories in as many slots as the longest needs, and one more for an overflow."""
    longest = int(np.bincount(detections.animal).max(initial=0))
    slots = longest + 1 if slots is None else max(slots, longest)
    check_slots(n_animals, slots)
    return detections.padded(n_animals, slots)


def mean_locations(detections: Detections, n_animals: int) -> Floats:
    """The mean of each animal's detections."""
    totals = np.bincount(detections.animal, detections.count, n_animals)
    sums = [
        np.bincount(detections.animal, detections.count * at, n_animals) for at in detections.xy.T
    ]
    return np.column_stack(sums) / np.maximum(totals, 1)[:, None]
