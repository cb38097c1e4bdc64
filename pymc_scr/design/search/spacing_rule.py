"""The rule of Durbach et al. (2021) that keeps enough wide pairs of detectors to estimate σ."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...kernels.arrays import Floats, Ints
from .constraints import Constraints
from .lattice import Region

# In σ. A hair is taken off, so that a pair exactly on a bound falls the same way everywhere.
_BANDS = np.array([2.5, 3.5, 4.5]) * (1 - 1e-9)


def bands(sigma: float) -> Floats:
    return _BANDS * sigma


def count_pairs(xy: Floats, sigma: float) -> Ints:
    """The pairs of detectors that are 2.5 to 3.5σ apart, and 3.5 to 4.5σ apart."""
    tree = KDTree(xy)
    return np.diff(tree.count_neighbors(tree, bands(sigma))) // 2


def required_pairs(constraints: Constraints, size: int, sigma: float) -> Ints:
    """Those of the most compact 2σ grid in the region, or on open ground if none fits there."""
    unfixed = replace(constraints, fixed=constraints.fixed[:0], free=constraints.allowed)
    if grid := Region(unfixed).grid(size, 2 * sigma):
        return count_pairs(grid.xy, sigma)
    side = math.ceil(math.sqrt(size))
    points = np.indices((2 * side + 1,) * 2).reshape(2, -1).T - side
    nearest = np.argsort(np.hypot(*(points - (0.31, 0.17)).T))[:size]
    return count_pairs(points[nearest].astype(float), 0.5)
