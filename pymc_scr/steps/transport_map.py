"""A map that takes a standard normal to nearly the posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Self

import numpy as np

from ..kernels.arrays import Floats

# Past this many standard deviations the map stretches exponentially, so that its tails are
# heavier than any posterior's.
CORE, _STRETCH = 2.0, 1.0
# The bend levels off on this scale, and is limited so that the map stays one to one.
_BEND_RANGE, _STEEPEST_BEND = 4.0, 0.9


@dataclass(frozen=True, eq=False)
class Transport:
    """``centre + scale @ (z + bend(z))``, with stretched tails.

    The bend is quadratic, which takes up the posterior's skew and curved ridges. It is
    triangular, so the Jacobian is a product.
    """

    centre: Floats
    scale: Floats
    bend: Floats | None = None  # by output k and inputs i ≤ j ≤ k

    def __call__(self, z: Floats) -> tuple[Floats, float]:
        """The position, and the log Jacobian up to a constant."""
        moved, slope = z, np.ones(len(z))
        if (np.abs(z) > CORE).any():
            excess = _STRETCH * (z - np.clip(z, -CORE, CORE))
            moved, slope = z + (np.sinh(excess) - excess) / _STRETCH, np.cosh(excess)
        if self.bend is not None:
            levelled = np.tanh(z / _BEND_RANGE)
            rows = self.bend @ levelled
            moved = moved + rows @ levelled
            slope = (
                slope + (rows.diagonal() + self._own @ levelled) * (1 - levelled**2) / _BEND_RANGE
            )
        return self.centre + self.scale @ moved, float(np.log(slope).sum())

    @property
    def _own(self) -> Floats:
        assert self.bend is not None
        return self.bend.diagonal(0, 0, 2).T

    def deviate(self, position: Floats) -> Floats:
        """The inverse. The bend's slope is under 1, so taking it off again and again converges."""
        target = np.linalg.solve(self.scale, position - self.centre)
        z = np.zeros(len(target))
        for _ in range(1000):
            levelled, last = np.tanh(z / _BEND_RANGE), z
            moved = target if self.bend is None else target - self.bend @ levelled @ levelled
            core = np.minimum(np.maximum(moved, -CORE), CORE)
            z = core + np.arcsinh(_STRETCH * (moved - core)) / _STRETCH
            if not np.abs(z - last).max() > 1e-9:
                break
        return z

    def refitted(
        self, gradients: Sequence[Callable[[Floats], Floats]], rng: np.random.Generator
    ) -> Self | None:
        """Regress log densities' gradients, taken in turn, on z. None if they show no one peak."""
        size = len(self.centre)
        first, second = np.triu_indices(size)
        z = rng.standard_normal((20 + 3 * len(first) // 2, size))
        ahead, behind = (
            np.array(
                [gradient(self.centre + step) for gradient, step in zip(cycle(gradients), steps)]
            )
            @ self.scale
            for steps in (z @ self.scale.T, -z @ self.scale.T)
        )
        if not np.isfinite(ahead + behind).all():
            return None
        # Opposite points part the linear term from the constant and the quadratic.
        linear = np.linalg.lstsq(z, (ahead - behind) / 2)[0]
        hermite = np.column_stack([np.ones(len(z)), z[:, first] * z[:, second] - (first == second)])
        pull, *quadratic = np.linalg.lstsq(hermite, (ahead + behind) / 2)[0]
        curvatures, directions = np.linalg.eigh(-(linear + linear.T) / 2)
        if curvatures[0] < 0.1:
            return None
        root = directions / np.sqrt(curvatures) @ directions.T
        # The cubic term of the log density is a third of z · (the gradient's quadratic term).
        cubic = np.zeros((size,) * 3)
        cubic[first, second] = np.array(quadratic) / 3
        cubic = np.einsum("abc,ai,bj,ck->ijk", cubic, root, root, root, optimize=True)
        low, middle, high = np.sort(np.indices(cubic.shape), axis=0)
        bend = np.zeros_like(cubic)
        np.add.at(bend, (high, low, middle), cubic)
        fitted = replace(self, bend=bend * _BEND_RANGE**2)
        own = np.abs(fitted._own)
        steepest = (own.sum(axis=1) - 0.2 * own.diagonal()) / _BEND_RANGE
        bend *= (_STEEPEST_BEND / np.maximum(steepest, _STEEPEST_BEND))[:, None, None]
        centre = self.centre + self.scale @ root @ (root @ pull - bend.trace(0, 1, 2))
        return replace(self, centre=centre, scale=self.scale @ root, bend=bend * _BEND_RANGE**2)


class TransportMixture:
    """A map for each mode. They divide the posterior as their normal approximations would."""

    def __init__(self, maps: Sequence[Transport], shares: Floats) -> None:
        self.maps, self.shares = maps, shares
        self._centres = np.array([each.centre for each in maps])
        self._inverses = np.linalg.inv([each.scale for each in maps])
        self._log_heights = np.log(shares) + np.linalg.slogdet(self._inverses)[1]

    def log_claims(self, position: Floats) -> Floats:
        """The log of the part of the density at this position that belongs to each map."""
        deviates = np.einsum("kij,kj->ki", self._inverses, position - self._centres)
        heights = self._log_heights - (deviates**2).sum(axis=1) / 2
        return heights - np.logaddexp.reduce(heights)

    def __call__(self, mode: int, z: Floats) -> tuple[Floats, float]:
        """The position, and the log of Jacobian × claim / share, up to a constant."""
        position, log_jacobian = self.maps[mode](z)
        if len(self.maps) > 1:
            log_jacobian += self.log_claims(position)[mode] - self._log_heights[mode]
        return position, log_jacobian
