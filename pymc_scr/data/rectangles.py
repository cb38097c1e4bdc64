"""Search among rectangles, each a row of xmin, xmax, ymin, ymax."""

from typing import Any

import numpy as np

# Edges that should touch may miss or cross by this share of a side, from rounding in a file.
EDGE_TOLERANCE = 1e-4


def grown(bounds: np.ndarray, sign: int = 1) -> np.ndarray:
    """Move every edge outwards by the tolerance, or inwards with `sign` -1."""
    sides = np.repeat(bounds[:, 1::2] - bounds[:, ::2], 2, axis=1)
    return bounds + sign * EDGE_TOLERANCE * sides * [-1, 1, -1, 1]


def holds(bounds: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Tell for each row whether its point is in [xmin, xmax) × [ymin, ymax)."""
    return np.asarray(((bounds[:, ::2] <= xy) & (xy < bounds[:, 1::2])).all(axis=1))


def _tree(bounds: np.ndarray) -> Any:
    import shapely

    return shapely.STRtree(shapely.box(*bounds[:, [0, 2, 1, 3]].T))


def locate(bounds: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return the rectangle that holds each point, or -1."""
    import shapely

    point, box = _tree(grown(bounds)).query(shapely.points(xy))
    # Among a point's candidates the last is kept: one that strictly holds it, else the
    # one furthest east, then north.
    order = np.lexsort((bounds[box, 2], bounds[box, 0], holds(bounds[box], xy[point]), point))
    last = order[np.diff(point[order], append=-1) != 0]
    found = np.full(len(xy), -1, dtype=np.int64)
    found[point[last]] = box[last]
    return found


def overlaps(bounds: np.ndarray, most: int = 8) -> list[tuple[int, int]]:
    """Return up to `most` pairs of rectangles that overlap."""
    tree = _tree(grown(bounds, -1))
    pairs: list[tuple[int, int]] = []
    # In small batches, since a table of identical rectangles has J² pairs.
    for start in range(0, len(bounds), 64):
        first, second = tree.query(tree.geometries[start : start + 64])
        first = first + start
        pairs += [(first[i], second[i]) for i in np.flatnonzero(first < second)[:most]]
        if len(pairs) >= most:
            break
    return pairs[:most]
