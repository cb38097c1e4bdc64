"""Find the regular grid that a list of cell centres lies on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from ...errors import DataError, warn
from ...io.tables.cells import Table

MAX_CELLS = 10_000_000
MAX_GRID = 100_000_000
# A centre may miss its place by this share of a cell: 12.5 m cells rounded to metres miss by 4%.
TOLERANCE = 0.05
_SAMPLE = 5_000
_MOST_TURN = np.radians(10)


@dataclass(frozen=True)
class Grid:
    """A rectangle of square cells: its lower left corner, the cells' side, and (ny, nx)."""

    origin: tuple[float, float]
    spacing: float
    shape: tuple[int, int]

    def centres(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Give the (n, 2) centres of cells."""
        return np.asarray(self.origin) + (np.column_stack([column, row]) + 0.5) * self.spacing

    def keys(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Number cells row by row."""
        return row * self.shape[1] + column

    @property
    def box(self) -> shapely.Geometry:
        """The rectangle."""
        (x, y), (ny, nx) = self.origin, self.shape
        return shapely.box(x, y, x + nx * self.spacing, y + ny * self.spacing)

    def padded(self) -> "Grid":
        """Add one cell on every side."""
        (x, y), (ny, nx) = self.origin, self.shape
        return Grid((x - self.spacing, y - self.spacing), self.spacing, (ny + 2, nx + 2))


def check_habitat_size(cells: float = 0, shape: tuple[float, float] = (0, 0)) -> None:
    """Refuse a habitat that would not fit in memory, before anything is allocated."""
    remedy = "Use a larger spacing or a smaller area, and check that all lengths share one unit."
    if cells > MAX_CELLS:
        raise DataError(f"habitat: {cells:,.0f} cells is over the limit of {MAX_CELLS:,}. {remedy}")
    if not float(shape[0]) * float(shape[1]) <= MAX_GRID:
        raise DataError(
            f"habitat: the rectangle around the cells is {shape[1]:,.0f} by {shape[0]:,.0f} cells, "
            f"over the limit of {MAX_GRID:,} in all. {remedy}"
        )


def positive_length(value: float, name: str) -> float:
    """Check an argument that is a length."""
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = np.nan
    if not 0 < length < np.inf:
        raise DataError(f"habitat: {name}= must be a positive length, not {value!r}.")
    return length


def fit_grid(
    xy: np.ndarray, spacing: float | None, table: Table
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Give the bounding grid of cell centres, with each cell's row and column.

    `table` names the rows in messages.
    """
    inferred = spacing is None
    if spacing is None:
        spacing = _infer_spacing(xy)
    offset, steps, off = _snap(xy, spacing)
    if off.any() and (straight := _straightened(xy, None if inferred else spacing, table.name)):
        offset, steps, spacing = straight
    elif off.any():
        first = xy[np.argmax(off)]
        raise DataError(
            f"{table.name}: {off.sum():,} of {len(xy):,} cells are off a regular grid with spacing "
            f"{spacing:.6g}: {table.where(off)} "
            f"(the first is at x={first[0]:.10g}, y={first[1]:.10g}). Give the centres of equal "
            "square cells, pass spacing= if that spacing is wrong, or use Habitat.around."
        )
    low, high = _extent(steps)
    nx, ny = high - low + 1
    check_habitat_size(shape=(ny, nx))
    x, y = offset + (low - 0.5) * spacing
    grid = Grid((float(x), float(y)), spacing, (int(ny), int(nx)))
    column, row = ((steps[:, axis] - low[axis]).astype(np.int64) for axis in (0, 1))
    filled = occupancy(grid, row, column)
    if np.count_nonzero(filled) < len(xy):
        repeated = np.ones(len(xy), bool)
        repeated[np.unique(grid.keys(row, column), return_index=True)[1]] = False
        raise DataError(
            f"{table.name}: a cell is repeated in {table.where(repeated)}. List each cell once."
        )
    if inferred:
        _check_cells_touch(filled, spacing)
    return grid, row, column


def cropped(grid: Grid, row: np.ndarray, column: np.ndarray, usable: np.ndarray) -> dict[str, Any]:
    """Give the attributes of a habitat without covariates, on the rectangle around its cells."""
    bottom, left = int(row.min()), int(column.min())
    origin = (grid.origin[0] + left * grid.spacing, grid.origin[1] + bottom * grid.spacing)
    grid = Grid(origin, grid.spacing, (int(row.max()) - bottom + 1, int(column.max()) - left + 1))
    place = {"grid": grid, "row": row - bottom, "column": column - left}
    return place | {"usable": usable, "_covariates": pd.DataFrame(index=pd.RangeIndex(len(row)))}


def occupancy(grid: Grid, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Mark the cells on their grid."""
    filled = np.zeros(grid.shape, bool)
    filled[row, column] = True
    return filled


def _extent(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Column by column: NumPy reduces a tall array along its first axis ten times more slowly.
    return np.array([v.min() for v in xy.T]), np.array([v.max() for v in xy.T])


def _thin(xy: np.ndarray) -> np.ndarray:
    if len(xy) <= _SAMPLE:
        return xy
    return xy[np.random.default_rng(0).integers(len(xy), size=_SAMPLE)]


def _snap(xy: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a point of the grid, whole steps from it to each centre, and the centres that miss."""
    sample = _thin(xy)
    phase = (sample - xy[0]) / spacing
    # The circular mean finds the grid even when the first cell is the stray one.
    mean = np.angle(np.exp(2j * np.pi * phase).mean(axis=0)) / (2 * np.pi)
    misses = sample - xy[0] - np.rint(phase - mean) * spacing
    low, high = np.quantile(misses, [0.25, 0.75], axis=0, method="nearest")
    offset = xy[0] + (low + high) / 2
    position = (xy - offset) / spacing
    steps = np.rint(position)
    position -= steps
    off = np.abs(position, out=position) > TOLERANCE
    return offset, steps, off[:, 0] | off[:, 1]


def _infer_spacing(xy: np.ndarray) -> float:
    """Take the usual distance between neighbours, then sharpen it over the whole extent."""
    patch = xy
    if len(xy) > _SAMPLE:
        distance = np.maximum(*np.abs(xy - xy[len(xy) // 2]).T)
        patch = xy[np.argpartition(distance, _SAMPLE)[:_SAMPLE]]
    patch = np.unique(patch, axis=0)
    if len(patch) < 2:
        raise DataError("habitat: one cell does not show the cells' size. Pass spacing=.")
    gaps = KDTree(patch).query(patch, k=2, p=np.inf)[0][:, 1]
    order = np.argsort(gaps, kind="stable")
    sample = np.concatenate([patch, _thin(xy)])
    usual, least = (
        _sharpen(sample - patch[i], gaps[i]) for i in (order[(len(order) - 1) // 2], order[0])
    )
    # A few misfits are mistakes to report. Many mean a sparse outline, where few cells touch.
    if _snap(sample, usual)[2].mean() > 0.25 and not _snap(sample, least)[2].any():
        return least
    return usual


def _sharpen(offsets: np.ndarray, spacing: float) -> float:
    """Regress position on step over ever wider squares, so that rounding cannot add up."""
    distance = np.abs(offsets).max(axis=1)
    reach = 2.5 * spacing
    while True:
        near = offsets[distance <= reach]
        steps = np.rint(near / spacing)
        fits = np.abs(near / spacing - steps).max(axis=1) < 4 * TOLERANCE
        near, steps = near[fits], steps[fits] - steps[fits].mean(axis=0)
        if steps.any():
            spacing = float((near * steps).sum() / (steps**2).sum())
        if reach >= distance.max():
            return float(f"{spacing:.10g}")
        reach *= 2


def _straightened(
    xy: np.ndarray, spacing: float | None, name: str
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Give a point, steps and a spacing that put a slightly turned grid on a straight one."""
    if len(xy) < 4 or (lattice := _lattice(xy)) is None:
        return None
    steps, basis = lattice
    side, extent = float(np.sqrt(np.linalg.det(basis))), np.ptp(steps, axis=0).max()
    turn = np.arctan2(basis[0, 1] - basis[1, 0], np.trace(basis))
    is_square = np.abs(np.linalg.svd(basis, compute_uv=False) / (spacing or side) - 1).max() < 0.02
    if not (is_square and TOLERANCE / extent < abs(turn) <= _MOST_TURN):
        return None
    if spacing is None or abs(side / spacing - 1) * extent > 4 * TOLERANCE:
        spacing = float(f"{side:.6g}")
    offset = (xy - steps * spacing).mean(axis=0)
    # Sliding whole rows, and then whole columns, keeps every cell and leaves no holes.
    for axis in (0, 1):
        line = np.unique(steps[:, 1 - axis], return_inverse=True)[1]
        miss = (xy[:, axis] - offset[axis]) / spacing - steps[:, axis]
        steps[:, axis] += np.rint(np.bincount(line, miss) / np.bincount(line))[line]
    moves = offset + steps * spacing - xy
    if np.abs(moves).max() > spacing:
        return None
    warn(
        f"{name}: the grid is turned by {np.degrees(abs(turn)):.2g} degrees, so its cells were "
        f"moved onto a straight one with spacing {spacing:g}, by at most "
        f"{np.hypot(*moves.T).max():.3g}. Each keeps its area and covariates."
    )
    return offset, steps, spacing


def _lattice(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Give whole steps to each point along the two rows of a basis, if all lie on one lattice."""
    centre = xy[np.argmin(np.abs(xy - np.median(xy, axis=0)).max(axis=1))]
    distance = np.abs(xy - centre).max(axis=1)
    patch = xy[np.argsort(distance)[:_SAMPLE]] - centre
    gaps = (patch[KDTree(patch).query(patch, k=2)[1][:, 1]] - patch) @ [1, 1j]
    side, turn = np.median(np.abs(gaps)), np.angle((gaps**4).sum()) / 4
    if not side:
        return None
    cos, sin = side * np.cos(turn), side * np.sin(turn)
    fit = np.array([[cos, sin], [-sin, cos], [0, 0]])
    sample = np.concatenate([patch, _thin(xy) - centre])
    for reach in 4 * side * 2 ** np.arange(np.log2(distance.max() / side + 1)):
        near = sample[np.abs(sample).max(axis=1) <= reach]
        terms = np.column_stack(
            [np.rint((near - fit[2]) @ np.linalg.pinv(fit[:2])), np.ones(len(near))]
        )
        fit += np.linalg.lstsq(terms, near - terms @ fit)[0]
    position = (xy - centre - fit[2]) @ np.linalg.pinv(fit[:2])
    steps = np.rint(position)
    # Reprojection bends a grid a little, too.
    fits = np.abs(position - steps).max() <= 4 * TOLERANCE and np.linalg.det(fit[:2]) > 0
    return (steps, fit[:2]) if fits else None


def _check_cells_touch(filled: np.ndarray, spacing: float) -> None:
    """Oblong and staggered cells fit a finer square grid, which would shrink the area unnoticed."""
    ny, nx = filled.shape
    gaps_in_x = nx > 1 and not (filled[:, 1:] & filled[:, :-1]).any()
    gaps_in_y = ny > 1 and not (filled[1:] & filled[:-1]).any()
    if gaps_in_x or gaps_in_y:
        raise DataError(
            f"habitat: on a regular grid with spacing {spacing:.6g}, no two cells touch along "
            f"{'x' if gaps_in_x else 'y'}. Cells must be square. If they are, and the gaps are "
            "real, pass spacing=."
        )
