"""Lay cells within a distance of detectors."""

import numpy as np

from .grid import Grid, check_size

_CHUNK = 1_000_000


def expand(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the whole numbers of each range [start, stop), each with its range's index."""
    counts = np.maximum(stop - start, 0).astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    first = start.astype(np.int64) - (np.cumsum(counts) - counts)
    return owner, first[owner] + np.arange(len(owner))


def default_spacing(buffer: float) -> float:
    """Give the largest of 1, 2 or 5 times a power of ten that is at most a tenth of the buffer."""
    mantissa, exponent = f"{buffer / 10:.6e}".split("e")
    return float(f"{max(m for m in (1, 2, 5) if m <= float(mantissa))}e{exponent}")


def buffer_cells(
    bounds: np.ndarray, buffer: float, spacing: float
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Give a grid, and the row and column of each cell whose centre is near a rectangle.

    `bounds` is (J, 4): xmin, xmax, ymin, ymax. The work goes by runs of cells along rows, so
    empty land between distant arrays costs nothing and the size is known before cells are made.
    """
    # Anchoring on the detectors makes the cells independent of the buffer, the origin and the unit.
    anchor = bounds[:, [0, 2]].min(axis=0)
    reach = buffer / spacing * (1 + 1e-9)
    pad = np.ceil(reach) + 1
    left, right, bottom, top = ((bounds - np.repeat(anchor, 2)) / spacing + pad - 0.5).T
    ny, nx = np.ceil([top.max() + pad + 1, right.max() + pad + 1])
    check_size(shape=(ny, nx))
    x, y = anchor - pad * spacing
    grid = Grid((float(x), float(y)), spacing, (int(ny), int(nx)))

    start = stop = np.empty(0, np.int64)
    rows = (top - bottom + 2 * reach + 1).sum()
    for part in np.array_split(np.arange(len(bounds)), int(rows // _CHUNK) + 1):
        owner, row = expand(np.ceil(bottom[part] - reach), np.floor(top[part] + reach) + 1)
        j = part[owner]
        dy = np.maximum(np.maximum(bottom[j] - row, row - top[j]), 0)
        dx = np.sqrt(np.maximum(reach**2 - dy**2, 0))
        first, last = np.ceil(left[j] - dx), np.floor(right[j] + dx)
        start, stop = merge_ranges(
            np.concatenate([start, grid.keys(row, first.astype(np.int64))]),
            np.concatenate([stop, grid.keys(row, last.astype(np.int64)) + 1]),
        )
        check_size(cells=(stop - start).sum())
    row, column = np.divmod(expand(start, stop)[1], grid.shape[1])
    return grid, row, column


def merge_ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unite ranges that overlap."""
    if not len(start):
        return start, stop
    order = np.argsort(start)
    start, stop = start[order], np.maximum.accumulate(stop[order])
    apart = start[1:] > stop[:-1]
    return start[np.r_[True, apart]], stop[np.r_[apart, True]]
