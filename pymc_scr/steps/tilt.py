"""What a transport map leaves of the posterior, as a polynomial by which proposals are thinned."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ..kernels.arrays import Floats
from .transport_map import CORE, Transport

# The polynomial is held within this either way, so it cannot starve any region of proposals.
_LARGEST_TILT = 1.0
_HIGHEST_DEGREE, _MOST_TERMS = 4, 800
_STEP, _RIDGE = 1e-5, 1.0


class Tilt:
    """The log ratio of posterior to proposal, by z, regressed on the log density's gradients.

    `visits` are pairs of a position and the gradient there.
    """

    def __init__(self, transport: Transport, visits: Sequence[tuple[Floats, Floats]]) -> None:
        size = len(transport.centre)
        degree = max(
            n for n in range(1, _HIGHEST_DEGREE + 1) if math.comb(size + n, n) <= _MOST_TERMS
        )
        # Each term is a product of so many values of z, which is led by a 1.
        self._terms = np.array([*combinations_with_replacement(range(size + 1), degree)][1:]).T
        z = np.array([transport.deviate(position) for position, _ in visits])
        slopes = np.array([_slope(transport, at, x[1]) for at, x in zip(z, visits, strict=True)])
        # Past the core the map's tails are heavy on purpose.
        is_used = (np.abs(z) < CORE).all(axis=1)
        design = self._derivatives(z[is_used]).reshape(-1, self._terms.shape[1])
        normal = design.T @ design + _RIDGE * np.eye(design.shape[1])
        self._coefficients = np.linalg.solve(normal, slopes[is_used].ravel() @ design)
        # A narrower limit wastes fewer candidates.
        self.limit = min(2 * max(abs(self._polynomial(each)) for each in z), _LARGEST_TILT)

    def _derivatives(self, z: Floats) -> Floats:
        """By point, coordinate and term."""
        factors = np.column_stack([np.ones(len(z)), z])[:, self._terms]
        found, term = (
            np.zeros((len(z), z.shape[1] + 1, factors.shape[2])),
            np.arange(factors.shape[2]),
        )
        for place, coordinate in enumerate(self._terms):
            found[:, coordinate, term] += np.delete(factors, place, axis=1).prod(axis=1)
        return found[:, 1:]

    def _polynomial(self, z: Floats) -> float:
        return float(np.concatenate([[1.0], z])[self._terms].prod(axis=0) @ self._coefficients)

    def __call__(self, z: Floats) -> float:
        return min(max(self._polynomial(z), -self.limit), self.limit)


def _slope(transport: Transport, z: Floats, gradient: Floats) -> Floats:
    """That of the log ratio by z, given the log density's by position."""
    steps = np.vstack([np.zeros(len(z)), _STEP * np.eye(len(z))])
    heights = np.array(
        [gradient @ x + log_jacobian for x, log_jacobian in map(transport, z + steps)]
    )
    return (heights[1:] - heights[0]) / _STEP + z
