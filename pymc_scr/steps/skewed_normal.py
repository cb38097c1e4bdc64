"""A normal with a skew in each coordinate, fitted to a log density's gradients."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..kernels.arrays import Floats

_SKEWS = np.linspace(-0.8, 0.8, 9)
_BEND_WIDTH = 1.5  # in sd
# A skew must take up this much of a coordinate's unexplained gradient: as a share, and in all.
_LEAST_SHARE, _LEAST_GAIN = 0.2, 0.02
_CURVATURES = 0.1, 25.0  # limits on one refit, relative to the last
_ALIKE = 3  # points on one trajectory count as about this many times fewer


def _straightened(offset: Floats, skew: Floats | float) -> tuple[Floats, Floats, Floats]:
    """A hyperbola with slopes 1 ± skew at its ends; its slope; and that of the slope's log."""
    root = np.sqrt(1 + offset**2)
    slope = 1 + skew * offset / root
    return offset + skew * (root - 1), slope, skew / (root**3 * slope)


@dataclass(frozen=True, eq=False)
class SkewedNormal:
    """Takes a standard normal z to ``centre + scale @ z``, and then bends each coordinate.

    A standard deviation that may be near 0 has, on the log scale, a long tail on one side and a
    wall on the other. The bend takes that up.
    """

    centre: Floats
    scale: Floats
    # By coordinate: where its bend is, how wide, and how strong.
    middle: Floats | float = 0.0
    width: Floats | float = 1.0
    skew: Floats | float = 0.0

    def __call__(self, z: Floats) -> Floats:
        skew = self.skew
        level = (self.centre + self.scale @ z - self.middle) / self.width + skew
        offset = (level - skew * np.sqrt(level**2 + 1 - skew**2)) / (1 - skew**2)
        return self.middle + self.width * offset

    def deviate(self, position: Floats) -> Floats:
        """The inverse."""
        level = _straightened((position - self.middle) / self.width, self.skew)[0]
        return np.linalg.solve(self.scale, self.middle + self.width * level - self.centre)

    def pulled_back(self, position: Floats, value: float, gradient: Floats) -> tuple[float, Floats]:
        """A log density and its gradient at a position, as those of z."""
        _, slope, bend = _straightened((position - self.middle) / self.width, self.skew)
        return value - np.log(slope).sum(), (gradient - bend / self.width) / slope @ self.scale

    def refitted(self, positions: Floats, gradients: Floats) -> Self:
        """To gradients at positions that lie about the posterior. Each is a row."""
        middle, width = positions.mean(axis=0), _BEND_WIDTH * positions.std(axis=0)
        offsets, pulls = (positions - middle) / width, gradients * width
        is_ample = len(positions) > 2 * len(middle) + 20
        skew = _best_skews(offsets, pulls) if is_ample else np.zeros(len(middle))
        levels, slopes, bends = _straightened(offsets, skew)
        scale = _symmetric(self.scale)
        z, by_z = (
            np.linalg.solve(scale, (width * levels).T).T,
            (pulls - bends) / slopes / width @ scale,
        )
        root = np.diag(np.clip(z.std(axis=0) / by_z.std(axis=0), 1e-4, 100.0) ** 0.5)
        if is_ample:
            root = root @ _root_covariance(z / root.diagonal(), by_z @ root)
        shift = root.T @ by_z.mean(axis=0)
        shift /= max(1.0, np.abs(shift).max() / 2)
        centre = middle + scale @ (z.mean(axis=0) + root @ shift)
        return type(self)(centre, scale @ root, middle, width, skew)


def _symmetric(scale: Floats) -> Floats:
    """The scale of the same normal in which each z is most nearly one coordinate."""
    sd = np.linalg.norm(scale, axis=1, keepdims=True)
    left, lengths, _ = np.linalg.svd(scale / sd)
    return sd * (left * lengths @ left.T)


def _regression(z: Floats, pulls: Floats) -> tuple[Floats, Floats, Floats]:
    """Slopes by z and pull, the variance left in each pull, and each slope's for one of 1."""
    z, pulls = z - z.mean(axis=0), pulls - pulls.mean(axis=0)
    inverse = np.linalg.pinv(z.T @ z, hermitian=True)
    slopes = inverse @ (z.T @ pulls)
    left = ((pulls - z @ slopes) ** 2).sum(axis=0) / (len(z) - z.shape[1] - 1)
    return slopes, left, inverse.diagonal()


def _best_skews(offsets: Floats, pulls: Floats) -> Floats:
    """By coordinate: the skew that leaves its gradient most nearly linear."""
    misfits = []
    for skew in _SKEWS:
        levels, slopes, bends = _straightened(offsets, skew)
        misfits.append(_regression(levels, (pulls - bends) / slopes)[1] * levels.var(axis=0))
    plain, best = misfits[len(_SKEWS) // 2], np.min(misfits, axis=0)
    is_clear = plain - best > np.maximum(_LEAST_SHARE * plain, _LEAST_GAIN)
    return np.where(is_clear, _SKEWS[np.argmin(misfits, axis=0)], 0.0)


def _root_covariance(z: Floats, pulls: Floats) -> Floats:
    """From a regression of the gradient on z, in which what could be noise is left out."""
    slopes, left, spread = _regression(z, pulls)
    # Each term of the precision is estimated twice, and one gradient is often far less noisy.
    weights = 1 / np.maximum(_ALIKE * np.outer(spread, left), 1e-12)
    excess = (-slopes - np.eye(len(slopes))) * weights
    weights += weights.T.copy()
    excess = (excess + excess.T) / weights
    excess *= 1 - 1 / np.maximum(excess**2 * weights / 4, 1.0)
    curvatures, directions = np.linalg.eigh(np.eye(len(excess)) + excess)
    return directions / np.sqrt(np.clip(curvatures, *_CURVATURES))
