"""The detection functions g(d). A new one is one more class here, and nothing else."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Parameters
from .jit import inline, kernel
from .simd import WIDTH, Lanes, exp, load, log, minimum, splat, sqrt, store

# Past e^200 nothing is detectable, and sums of such terms stay finite.
_LARGEST_LOG = 200.0
FUNCTIONS: dict[str, "DetectionFunction"] = {}


class ShapeParameter(NamedTuple):
    """A function's parameter beside σ. It has a log link, and a log-normal default prior."""

    name: str
    median: float
    width: float
    slope_width: float
    test_values: tuple[float, ...]


class DetectionFunction:
    """How detection falls with d/σ, from 1 at no distance.

    A subclass gives two compiled pieces. `log_g` takes (d/σ)² and the shape, and returns log g
    with its derivatives by log σ and by log shape. `reach` takes a depth and the shape, and
    returns the d/σ at which log g has fallen to −depth.
    """

    name: str
    index: int  # how the kernels know it
    log_g: Callable[..., tuple[Lanes, Lanes, Lanes]]
    reach: Callable[..., float]
    shape: ShapeParameter | None = None
    sigma_per_rpsv = 1.0  # σ over the spread of an animal's detections along one axis
    is_separable = False  # in x and y
    has_cusp = True  # at no distance, for some shape, so that it needs closer nodes

    def __init_subclass__(cls) -> None:
        cls.index = len(FUNCTIONS)
        FUNCTIONS[cls.name] = cls()

    def __repr__(self) -> str:
        return self.name

    @property
    def parameters(self) -> list[str]:
        return ["sigma"] if self.shape is None else ["sigma", self.shape.name]

    def log_shapes(self, parameters: Parameters) -> Floats:
        """The rows of log shape. A function with no shape has one row, which it ignores."""
        return np.zeros(1) if self.shape is None else parameters[self.shape.name]

    def at(self, scaled_square: Floats, shape: Any) -> Floats:
        """log g at each (d/σ)², and below it the derivatives by log σ and by log shape."""
        return _at(self.index, scaled_square, shape + np.zeros(len(scaled_square)))

    def reach_at(self, depth: float, shape: float) -> float:
        return _reach_at(self.index, float(depth), float(shape))

    def volume(self, shape: float, depth: float = 20.0) -> float:
        """The integral of g over the plane, in σ², as far as it takes to fall by the depth."""
        log_radii = np.linspace(-8.0, math.log(self.reach_at(depth, shape)), 2000)
        rings = np.exp(2 * log_radii + self.at(np.exp(2 * log_radii), shape)[0])
        return 2 * math.pi * float(np.trapezoid(rings, log_radii))


class HalfNormal(DetectionFunction):
    """exp(−d² / 2σ²)."""

    name, is_separable, has_cusp = "halfnormal", True, False

    @staticmethod
    @inline
    def log_g(scaled_square: Lanes, shape: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        return -0.5 * scaled_square, scaled_square, splat(0.0)

    @staticmethod
    @inline
    def reach(depth: float, shape: float) -> float:
        return math.sqrt(2 * depth)


class Exponential(DetectionFunction):
    """exp(−d / σ)."""

    name, sigma_per_rpsv = "exponential", 1 / math.sqrt(3)

    @staticmethod
    @inline
    def log_g(scaled_square: Lanes, shape: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        scaled = sqrt(scaled_square)
        return -1.0 * scaled, scaled, splat(0.0)

    @staticmethod
    @inline
    def reach(depth: float, shape: float) -> float:
        return depth


class Power(DetectionFunction):
    """exp(−(d / σ)^κ)."""

    name, shape = "power", ShapeParameter("kappa", 1.5, 0.6, 0.5, (0.7, 1.0, 3.0))

    @staticmethod
    @inline
    def log_g(scaled_square: Lanes, shape: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        log_power = minimum(0.5 * shape * log(scaled_square), _LARGEST_LOG)
        power = exp(log_power)
        return -1.0 * power, shape * power, -1.0 * power * log_power

    @staticmethod
    @inline
    def reach(depth: float, shape: float) -> float:
        return math.exp(min(math.log(depth) / shape, 50.0))


def _by_index(pieces: list[Callable[..., Any]]) -> Callable[..., Any]:
    """One compiled piece that branches among these."""
    first = pieces[0]
    rest = _by_index(pieces[1:]) if len(pieces) > 1 else None

    def last(index: int, value: Any, shape: Any) -> Any:
        return first(value, shape)

    def branch(index: int, value: Any, shape: Any) -> Any:
        return first(value, shape) if index == 0 else rest(index - 1, value, shape)  # type: ignore[misc]

    chosen = last if rest is None else branch
    chosen.__qualname__ = f"from_{first.__qualname__}"
    return inline(chosen)


log_decay = _by_index([function.log_g for function in FUNCTIONS.values()])
reach = _by_index([function.reach for function in FUNCTIONS.values()])
HALFNORMAL = HalfNormal.index


@kernel
def _at(function: int, scaled_square: Floats, shape: Floats) -> Floats:
    size = len(scaled_square)
    given, values = np.ones((2, size + WIDTH)), np.empty((3, size + WIDTH))
    for index in range(size):
        given[0, index], given[1, index] = scaled_square[index], shape[index]
    for start in range(0, size, WIDTH):
        found = log_decay(function, load(given, 0, start), load(given, 1, start))
        for row in range(3):
            store(values, row, start, found[row])
    return values[:, :size]


@kernel
def _reach_at(function: int, depth: float, shape: float) -> float:
    return reach(function, depth, shape)
