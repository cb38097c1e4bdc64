"""How much ground lies at each distance from each node, which no parameter changes.

With that table, a field is one sparse product for any detection function, however many terms it
has. The distances are evenly spaced in their log, and a function is interpolated through eight.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..jit import inline, kernel
from ..simd import WIDTH, add_to, load
from ..tables import NodeGrid
from .integrals import FROM_X, FROM_Y, TO_X, TO_Y
from .lattice import LAGRANGE, ORDER, gauss_legendre
from .remainder import BINS

_STEP = 0.04  # between rings, in log distance
_PANEL = 0.15  # of the quadrature along an edge, as a share of its distance
_NEAREST = 1 / 300  # of the nodes' spacing
_ALONG, _SHARES = gauss_legendre(3)
_BASIS = LAGRANGE[1:, :ORDER].T.copy()


class Rings(NamedTuple):
    radii: Floats
    weights: sparse.csr_array  # by node, then by column and ring


@inline
def _add_edge(
    is_area: bool, off: float, start: float, end: float, scale: float, basis: Floats, sums: Floats
) -> tuple[int, int]:
    """Share an edge among the rings, in units of the nearest. Gives the run that it touches."""
    low, high = sums.shape[1], 0
    while start < end:
        step = min(_PANEL * math.sqrt(max(off * off + start * start, 1.0)), end - start)
        for node in range(len(_ALONG)):
            t = start + step * _ALONG[node]
            at = 0.5 / _STEP * math.log(max(off * off + t * t, 1.0))
            ring, shares = int(at), load(basis, ORDER - 1, 0)
            for power in range(ORDER - 2, -1, -1):
                shares = shares * (at - ring - 0.5) + load(basis, power, 0)
            add_to(sums, 0, ring, shares * (scale * step * _SHARES[node] * (off if is_area else 1)))
            low, high = min(low, ring), max(high, ring + ORDER)
        start = end if step == end - start else start + step
    return low, high


@kernel
def _fill(
    is_area: bool,
    xy: Floats,
    ends: Floats,
    column: Ints,
    scale: Floats,
    basis: Floats,
    sums: Floats,
    table: tuple[Floats, Ints, Ints],
) -> bool:
    """Fill a sparse table's values, columns and starts of rows. False if they do not fit."""
    (values, columns, starts), size = table, 0
    for node in range(WIDTH, len(xy)):
        low, high = sums.shape[1], 0
        for edge in range(len(column)):
            x, y = ends[FROM_X, edge] - xy[node, 0], ends[FROM_Y, edge] - xy[node, 1]
            dx, dy = ends[TO_X, edge] - ends[FROM_X, edge], ends[TO_Y, edge] - ends[FROM_Y, edge]
            length = max(math.sqrt(dx * dx + dy * dy), 1e-300)
            off, start = (x * dy - y * dx) / length, (x * dx + y * dy) / length
            run = _add_edge(is_area, off, start, start + length, scale[edge], basis, sums)
            low, high = min(low, run[0]), max(high, run[1])
            if edge + 1 < len(column) and column[edge + 1] == column[edge]:
                continue
            if size + high - low > len(values):
                return False
            for ring in range(low, high):
                values[size], columns[size] = sums[0, ring], column[edge] * sums.shape[1] + ring
                sums[0, ring], size = 0.0, size + 1
            low, high = sums.shape[1], 0
        starts[node + 1] = size
    return True


def ring_weights(
    is_area: bool, ends: Floats, column: Ints, scale: Floats, grid: NodeGrid, most: int
) -> Rings | None:
    """The table for edges that are sorted by column, or None if it has over `most` values.

    A line's weights multiply g. An area's multiply ∫ g r dr / r², by Green's theorem.
    """
    x = np.add.outer(grid.packet_x, np.arange(WIDTH) * grid.spacing).ravel()
    unit, corner = _NEAREST * grid.spacing, np.array([grid.x, grid.y])
    xy = (np.column_stack([x, np.repeat(grid.packet_y, WIDTH)]) - corner) / unit
    ends = (ends - np.tile(corner, 2)[:, None]) / unit
    n_rings = int(math.log(2 * (np.abs(xy).max() + np.abs(ends).max()) + 1) / _STEP) + ORDER + 1
    values, columns, starts = (
        np.empty(most),
        np.empty(most, np.int32),
        np.zeros(len(x) + 1, np.int32),
    )
    given = is_area, xy, ends, column, scale * unit ** (1 + is_area), _BASIS
    if not _fill(*given, np.zeros((1, n_rings)), (values, columns, starts)):
        return None
    table = values[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts
    radii = unit * np.exp(_STEP * (np.arange(n_rings) + 1 - ORDER // 2))
    return Rings(radii, sparse.csr_array(table, shape=(len(x), (column[-1] + 1) * n_rings)))


def term_profiles(
    is_area: bool, radii: Floats, rows: Floats, remainders: Floats
) -> tuple[Floats, Floats]:
    """By term and ring, given radii in each term's σ: what the weights multiply, and its slope."""
    squares = radii**2
    height = np.exp(-0.5 * squares)
    other = -np.expm1(-0.5 * squares) / squares if is_area else height.copy()
    for term in np.flatnonzero(rows >= 0):
        table = remainders[int(rows[term])].reshape(-1, 4)
        knots = np.arange(len(table)) / BINS
        height[term], other[term] = (np.interp(radii[term], knots, table[:, at]) for at in (0, 2))
    return (other, 2 * other - height) if is_area else (height, squares * other)
