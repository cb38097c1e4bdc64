"""Many edges as weights on a square lattice, which the separable kernel sums far faster.

A function that is smooth at the lattice's spacing equals its interpolant through the 8 × 8 nearest
points. So its integral over any ground is a weighted sum of its values at those points.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy import sparse

from ..arrays import Floats, Ints, changes, ranges
from ..hazard.builder import as_sources, simple_block
from ..hazard.ordering import in_stripes
from ..jit import kernel
from ..tables import Fields
from .integrals import FROM_X, FROM_Y, TO_X, TO_Y

ORDER = 8
# The interpolant of a half-normal is off by at most this × (spacing / σ)^ORDER of its peak.
ERROR = 0.225
_CELLS_AT_ONCE = 100_000
_POINTS = np.arange(ORDER + 1) - ORDER // 2  # around a cell, counted from its lower left corner


def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights from 0 to 1."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _bases() -> tuple[Floats, Floats]:
    """By point, as polynomials across a cell: its Lagrange basis, and that basis for areas.

    By Green's theorem an area's weights come from the bases' integrals from the far left. Those
    never end, so each is given as its excess over the next point's.
    """
    values, integrals = np.zeros((ORDER + 1, ORDER + 1)), np.zeros((ORDER + 2, ORDER + 1))
    for row in range(ORDER, 0, -1):
        basis = Polynomial.fromroots(np.delete(_POINTS, [0, row]) - 0.5)
        basis /= basis(_POINTS[row] - 0.5)
        values[row, :ORDER], integral = basis.coef, basis.integ(lbnd=-0.5)
        integrals[row] += integral.coef
        integrals[:row, 0] += integral(0.5)
    return values, -np.diff(integrals, axis=0)


LAGRANGE, _STEPS = _bases()
_ALONG, _SHARES = gauss_legendre(ORDER // 2)


class LatticeWeights(NamedTuple):
    """The points as sources of one field, and what each column's ground gives to each."""

    place: Floats
    ordering: Fields
    weights: sparse.csr_array  # by point and column


@kernel
def _cell_moments(
    is_area: bool, ends: Floats, column: Ints, scale: Floats, cells: Ints, moments: Floats
) -> int:
    """Walk along the edges, and sum x^i y^j for each run within one cell and column.

    The measure is length, or for areas the rise. Returns the number of runs.
    """
    run = -1
    for edge in range(len(column)):
        x, y = ends[FROM_X, edge], ends[FROM_Y, edge]
        dx, dy = ends[TO_X, edge] - x, ends[TO_Y, edge] - y
        size = scale[edge] * (dy if is_area else math.sqrt(dx * dx + dy * dy))
        i, j, done = math.floor(x), math.floor(y), 0.0
        while done < 1.0:
            side = (i + (dx > 0) - x) / dx if dx else 2.0
            level = (j + (dy > 0) - y) / dy if dy else 2.0
            until = min(side, level, 1.0)
            if run < 0 or cells[run, 0] != column[edge] or cells[run, 1] != j or cells[run, 2] != i:
                run += 1
                cells[run, 0], cells[run, 1], cells[run, 2] = column[edge], j, i
            for node in range(len(_ALONG)):
                t, in_y = (
                    done + (until - done) * _ALONG[node],
                    size * (until - done) * _SHARES[node],
                )
                across, up = x - i - 0.5 + t * dx, y - j - 0.5 + t * dy
                for row in range(ORDER):
                    term = in_y
                    for power in range(ORDER + 1):
                        moments[run, row, power] += term
                        term *= across
                    in_y *= up
            if side < level:
                i += 1 if dx > 0 else -1
            else:
                j += 1 if dy > 0 else -1
            done = until
    return run + 1


def _filled(steps: sparse.csr_array, nx: int) -> tuple[Ints, Ints, Floats]:
    """An area's weights from their steps along each row: their columns, points and values."""
    found = steps.tocoo()
    column, point, after = found.row, found.col, -np.cumsum(found.data)
    # Each row sums to nothing, so only rounding is left between polygons.
    is_inside = ~np.roll(changes(column, point // nx), -1)
    is_inside &= np.abs(after) > 1e-10 * np.abs(after).max(initial=0)
    counts = np.diff(point, append=0) * is_inside
    return np.repeat(column, counts), ranges(point + 1, counts), np.repeat(after, counts)


def lattice_weights(
    is_area: bool, ends: Floats, column: Ints, scale: Floats, spacing: float
) -> LatticeWeights:
    """Spread edges on the multiples of a spacing. Each adds to its column, times its scale."""
    ends = ends / spacing
    corner = np.floor(ends.reshape(2, 2, -1).min(axis=(0, 2))) - ORDER
    ends -= np.tile(corner, 2)[:, None]
    nx, ny = ends.reshape(2, 2, -1).max(axis=(0, 2)).astype(np.int64) + ORDER
    most = np.abs(np.floor(ends[TO_X:]) - np.floor(ends[:TO_X])).sum(axis=0).astype(np.int64) + 3
    batch, shape = np.cumsum(most) // (3 * _CELLS_AT_ONCE), (int(column.max()) + 1, nx * ny)
    scale, summed = scale * spacing ** (1 + is_area), sparse.csr_array(shape)
    for own in np.split(np.arange(len(column)), np.flatnonzero(np.diff(batch)) + 1):
        cells = np.empty((most[own].sum(), 3), dtype=np.int64)
        moments = np.zeros((len(cells), ORDER, ORDER + 1))
        runs = _cell_moments(is_area, ends.take(own, 1), column[own], scale[own], cells, moments)
        weights = LAGRANGE[1:, :ORDER] @ moments[:runs] @ (_STEPS if is_area else LAGRANGE).T
        owner, j, i = cells[:runs].T[:, :, None, None]
        points = (j + _POINTS[1:, None]) * nx + i + _POINTS
        owners = np.broadcast_to(owner, points.shape)
        summed += sparse.csr_array((weights.ravel(), (owners.ravel(), points.ravel())), shape=shape)
    summed.sort_indices()
    found = summed.tocoo()
    column, point, values = _filled(summed, nx) if is_area else (*found.coords, found.data)
    used, point = np.unique(point, return_inverse=True)
    place = np.zeros((4, len(used)))
    place[:2] = (np.divmod(used, nx)[::-1] + corner[:, None]) * spacing
    # Each point has a row of its own, which tells where the ordering put it.
    rows = np.arange(len(used)), np.zeros_like(used), np.zeros_like(used)
    [block], ordering = in_stripes([simple_block(place, rows, np.ones(len(used)))], 0)
    matrix = sparse.csr_array((values, (point, column)), shape=(len(used), shape[0]))
    return LatticeWeights(as_sources([block]).place, ordering, matrix[block.base_row])
