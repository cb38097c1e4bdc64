"""The movement kernels k, as tables over the nodes' offsets."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..arrays import Floats, Ints

# How the kernels' tables can be used.
STILL, SEPARABLE, GENERAL = range(3)
MOVEMENT_KERNELS: dict[str, "MovementKernel"] = {}
_MEAN_LIMITS = 1e-3, 1e6  # in node spacings


class MovementKernel:
    """The density of a move, up to a constant. Lengths are in units of the mean move."""

    name: str
    form = GENERAL

    def __init_subclass__(cls) -> None:
        MOVEMENT_KERNELS[cls.name] = cls()

    def __repr__(self) -> str:
        return self.name

    def fall(self, length: Floats) -> Floats:
        """−log k, apart from any power of the length."""
        raise NotImplementedError

    def reach(self, depth: float) -> float:
        """The length at which `fall` is this deep."""
        raise NotImplementedError

    def lengths(self, size: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def table(self, shape: tuple[int, int], mean: float) -> tuple[Floats, Floats]:
        """log k by offset in rows and columns, and its derivative by log mean, in spacings."""
        raise NotImplementedError


@lru_cache(maxsize=4)
def _offsets(shape: tuple[int, int]) -> Floats:
    return np.hypot.outer(np.arange(shape[0]), np.arange(shape[1]))


class NormalMoves(MovementKernel):
    name, form = "normal", SEPARABLE

    def fall(self, length: Floats) -> Floats:
        return math.pi / 4 * length**2

    def reach(self, depth: float) -> float:
        return math.sqrt(4 * depth / math.pi)

    def lengths(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.rayleigh(math.sqrt(2 / math.pi), size)

    def table(self, shape: tuple[int, int], mean: float) -> tuple[Floats, Floats]:
        fall = self.fall(_offsets(shape) / mean)
        return -fall, 2 * fall


class LaplaceMoves(MovementKernel):
    """k ∝ exp(−r/α), whose mean is 2α."""

    name = "laplace"

    def fall(self, length: Floats) -> Floats:
        return 2 * length

    def reach(self, depth: float) -> float:
        return depth / 2

    def lengths(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(2.0, 0.5, size)

    def table(self, shape: tuple[int, int], mean: float) -> tuple[Floats, Floats]:
        fall = self.fall(_offsets(shape) / mean)
        return -fall, fall


@lru_cache(maxsize=4)
def _points_in_squares(shape: tuple[int, int], order: int) -> tuple[Floats, Floats, Floats]:
    """For Gauss's rule on each offset's square: the least radius, the others' excess, weights."""
    places, weights = leggauss(order)
    y, x = (np.add.outer(places / 2, np.arange(size)) for size in shape)
    radii = np.hypot(y[:, None, :, None], x[None, :, None, :]).reshape(-1, *shape)
    least = radii.min(axis=0)
    return least, radii - least, np.outer(weights, weights).reshape(-1, 1, 1) / (4 * radii)


class ExponentialMoves(MovementKernel):
    """k ∝ exp(−r/α) / r, whose mean is α. It is infinite at 0, so each square has its mass."""

    name = "exponential"
    _NEAR = 8  # offsets that take a finer rule

    def fall(self, length: Floats) -> Floats:
        return length

    def reach(self, depth: float) -> float:
        return depth

    def lengths(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.exponential(1.0, size)

    def table(self, shape: tuple[int, int], mean: float) -> tuple[Floats, Floats]:
        log_k, slope = np.empty((2, *shape))
        for rows, columns, order in (*shape, 4), (*np.minimum(shape, self._NEAR).tolist(), 12):
            least, excess, weights = _points_in_squares((rows, columns), order)
            parts = weights * np.exp(-excess / mean)
            mass = parts.sum(axis=0)
            log_k[:rows, :columns] = np.log(mass) - least / mean
            slope[:rows, :columns] = (least + (parts * excess).sum(axis=0) / mass) / mean
        # The square around the origin is eight triangles, along whose rays the integral is exact.
        places, weights = leggauss(12)
        edge = 0.5 / (mean * np.cos((places + 1) * math.pi / 8))
        inside = weights @ -np.expm1(-edge)
        log_k[0, 0] = math.log(math.pi * mean * inside)
        slope[0, 0] = 1 - weights @ (edge * np.exp(-edge)) / inside
        return log_k - log_k[0, 0], slope - slope[0, 0]


class NoMoves(MovementKernel):
    name, form = "none", STILL

    def fall(self, length: Floats) -> Floats:
        return np.full(np.shape(length), np.inf)

    def reach(self, depth: float) -> float:
        return 0.0

    def lengths(self, size: int, rng: np.random.Generator) -> Floats:
        return np.zeros(size)

    def table(self, shape: tuple[int, int], mean: float) -> tuple[Floats, Floats]:
        return np.where(_offsets(shape) > 0, -np.inf, 0.0), np.zeros(shape)


class MoveTables(NamedTuple):
    """By row of dispersal, then by offset in rows and columns. k is 1 at no offset."""

    form: int
    log_k: Floats
    slope: Floats
    reach: Ints  # by row: the offset past which k is below the tolerance

    @classmethod
    def of(
        cls, kernel: MovementKernel, means: Floats, shape: tuple[int, int], depth: float
    ) -> "MoveTables":
        """For mean moves in node spacings."""
        means = np.clip(np.nan_to_num(means), *_MEAN_LIMITS)
        log_k, slope = zip(*(kernel.table(shape, mean) for mean in means), strict=True)
        reach = np.ceil(means * kernel.reach(depth)).astype(np.int64)
        return cls(kernel.form, np.array(log_k), np.array(slope), reach)
