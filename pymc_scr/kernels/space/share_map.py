"""Where the classes' shares differ by session or by place: which row of them applies where."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..jit import inline, kernel
from .mesh import Mask

_X, _Y, _SPACING, _NX, _NY, _START = range(6)


class ShareLattices(NamedTuple):
    """A lattice of rows for each session; none at all where the shares never vary."""

    frames: Floats
    rows: Ints


ONE_ROW_EVERYWHERE = ShareLattices(np.zeros((0, 6)), np.zeros(0, dtype=np.int32))


@dataclass(frozen=True, eq=False)
class ShareMap:
    """By session: the row of the shares' design in each cell."""

    masks: tuple[Mask, ...]
    n_rows: int

    @cached_property
    def lattices(self) -> ShareLattices:
        frames, lattices, start = [], [], 0
        for mask in self.masks:
            cells, rows = mask.cells, mask.density_row
            lattice = np.full((1, 1), rows[0], dtype=np.int32)
            if np.ptp(rows):
                lattice = np.zeros((cells.row.max() + 1, cells.column.max() + 1), dtype=np.int32)
                lattice[cells.row, cells.column] = rows
            frames.append((*cells.origin, cells.spacing, *lattice.shape[::-1], start))
            lattices.append(lattice.ravel())
            start += lattice.size
        return ShareLattices(np.array(frames, dtype=float), np.concatenate(lattices))


def share_rows(share_map: ShareMap | None, session: Ints, xy: Floats) -> Ints:
    """By point: its row of the shares."""
    if share_map is None:
        return np.zeros(len(session), dtype=np.int64)
    return _rows_at(share_map.lattices, session.astype(np.int64), np.array(xy, float, order="C"))


def shares_at(share_map: ShareMap | None, log_shares: Floats, session: Ints, xy: Floats) -> Floats:
    """By point and class; or in one row, if they never vary."""
    if share_map is None:
        return np.exp(log_shares)[None]
    return np.exp(log_shares).reshape(share_map.n_rows, -1)[share_rows(share_map, session, xy)]


@inline
def share_row(lattices: ShareLattices, session: int, x: float, y: float) -> int:
    """The row at a finite point. Outside the habitat it is some row, and counts for nothing."""
    frames = lattices.frames
    if len(frames) == 0:
        return 0
    spacing, nx = frames[session, _SPACING], frames[session, _NX]
    column = int(min(max((x - frames[session, _X]) / spacing, 0.0), nx - 1))
    row = int(min(max((y - frames[session, _Y]) / spacing, 0.0), frames[session, _NY] - 1))
    return lattices.rows[int(frames[session, _START]) + row * int(nx) + column]


@kernel
def _rows_at(lattices: ShareLattices, session: Ints, xy: Floats) -> Ints:
    rows = np.zeros(len(session), dtype=np.int64)
    for index in range(len(session)):
        if abs(xy[index, 0]) + abs(xy[index, 1]) < 1e30:
            rows[index] = share_row(lattices, session[index], xy[index, 0], xy[index, 1])
    return rows
