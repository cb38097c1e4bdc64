"""The detection functions g(d). A new built-in one is one more class here, and nothing else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from .arrays import Floats
from .hazard.tabulated import KNOTS, VALUES, look_up, new_table, only_slope, table_reach
from .jit import in_place, inline
from .simd import (
    WIDTH,
    Lanes,
    exp,
    load,
    log,
    maximum,
    minimum,
    one_minus_exp,
    splat,
    sqrt,
    store,
)
from .tables import Settings

# Past e^200 nothing is detectable, and sums of such terms stay finite.
_LARGEST_LOG = 200.0
TABULATED = -1
FUNCTIONS: dict[str, "Decay"] = {}


class ShapeParameter(NamedTuple):
    """A function's parameter beside σ. Its default prior is normal on the link scale."""

    name: str
    median: float
    width: float
    slope_width: float
    test_values: tuple[float, ...]
    link: str = "log"  # or "logit", or "identity"
    limit: float = 5.0  # on the link scale, either way
    prior: Any = None  # the user's own, in place of that default

    def natural(self, linked: Floats) -> Floats:
        """The inverse link, within the limits. NaN counts as the lower one."""
        linked = np.fmin(np.fmax(linked, -self.limit), self.limit)
        inverse: Any = {"log": np.exp, "logit": special.expit, "identity": np.asarray}[self.link]
        return inverse(linked)

    def slope(self, natural: Any) -> Any:
        """The derivative of the natural scale by the link scale."""
        if self.link == "identity":
            return 1.0
        return natural if self.link == "log" else natural * (1 - natural)


class Decay(ABC):
    """A detection function: how detection falls with d/σ, from 1 at no distance.

    A *shape* holds a natural-scale value for each of `shapes`. Several shapes are the columns of a
    matrix, as `DetectionDesign.shapes` gives them. Derivatives are by the link scale.
    """

    name: str
    index: int  # how the kernels know it
    shapes: tuple[ShapeParameter, ...] = ()
    sigma_per_rpsv = 1.0  # σ over the spread of an animal's detections along one axis
    is_separable = False  # in x and y
    has_cusp = True  # at no distance, or a narrow peak, for some shape: it needs closer nodes

    def __repr__(self) -> str:
        return self.key

    @property
    def key(self) -> str:
        """What stands for it in a fingerprint."""
        return self.name

    @property
    def parameters(self) -> list[str]:
        return ["sigma", *(each.name for each in self.shapes)]

    @property
    def argument(self) -> Any:
        """What a user gives as `function`."""
        return self.name if self.name in FUNCTIONS and FUNCTIONS[self.name] is self else self

    def _columns(self, shape: Any) -> Floats:
        size = len(self.shapes)
        return np.reshape(np.asarray(shape, float), (size, -1)) if size else np.zeros((0, 1))

    @abstractmethod
    def at(self, scaled_square: Floats, shape: Any) -> Floats:
        """log g at each (d/σ)², and below it the derivatives by log σ and by each of `shapes`.

        `shape` is one shape, or one for each distance.
        """

    @abstractmethod
    def reach_at(self, depth: float, shape: Any) -> float:
        """The d/σ at which log g has fallen to −depth: the largest, for several shapes."""

    @abstractmethod
    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        """log ∫ g over the plane, in σ², and its gradient. Too long a tail makes it infinite."""

    @abstractmethod
    def for_kernels(self, settings: Settings, shapes: Floats) -> tuple[Settings, Floats]:
        """The settings, and the number that stands for each shape among a source's rates."""

    def problems(self, shapes: Floats) -> list[str]:
        """Why it is no detection function at these shapes, if it is not."""
        return []

    def volume(self, shape: Any, depth: float = 20.0) -> float:
        """The integral of g over the plane, in σ², as far as it takes to fall by the depth."""
        log_radii = np.linspace(-8.0, math.log(self.reach_at(depth, shape)), 2000)
        rings = np.exp(2 * log_radii + self.at(np.exp(2 * log_radii), shape)[0])
        return 2 * math.pi * float(np.trapezoid(rings, log_radii))


class Compiled(Decay):
    """A built-in function, with at most one parameter beside σ. Its reach falls as that rises.

    A subclass gives two compiled pieces. `log_g` takes (d/σ)² and the shape, and returns log g
    with its derivatives by log σ and by log shape. `reach` takes a depth and the shape, and
    returns the d/σ at which log g has fallen to −depth.
    """

    log_g: Callable[..., tuple[Lanes, Lanes, Lanes]]
    reach: Callable[..., float]

    def __init_subclass__(cls) -> None:
        cls.index = len(FUNCTIONS)
        FUNCTIONS[cls.name] = cls()

    def _numbers(self, shape: Any) -> Floats:
        return self._columns(shape)[0] if self.shapes else np.ones(1)

    def at(self, scaled_square: Floats, shape: Any) -> Floats:
        size = len(scaled_square)
        values = np.ones((3, size + -size % WIDTH))
        values[0, :size], values[1, :size] = scaled_square, self._numbers(shape)
        _fill_log_g(self.index, values)
        return values[: 2 + len(self.shapes), :size]

    def reach_at(self, depth: float, shape: Any) -> float:
        return _reach_at(self.index, float(depth), float(self._numbers(shape).min()))

    def for_kernels(self, settings: Settings, shapes: Floats) -> tuple[Settings, Floats]:
        return settings, shapes[0] if self.shapes else np.ones(1)


class HalfNormal(Compiled):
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

    # Without the kernels, so that a first fit need not compile the other functions.
    def at(self, scaled_square: Floats, shape: Any) -> Floats:
        return np.array([-0.5 * scaled_square, scaled_square])

    def reach_at(self, depth: float, shape: Any) -> float:
        return math.sqrt(2 * depth)

    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        return math.log(2 * math.pi), np.zeros(0)


class Exponential(Compiled):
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

    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        return math.log(2 * math.pi), np.zeros(0)


class Power(Compiled):
    """exp(−(d / σ)^κ)."""

    name, shapes = "power", (ShapeParameter("kappa", 1.5, 0.6, 0.5, (0.7, 1.0, 3.0)),)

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

    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        return _log_gamma_volume(2 / self._numbers(shape).item())


class HazardRate(Compiled):
    """1 − exp(−(d / σ)^−κ)."""

    name, sigma_per_rpsv = "hazardrate", 0.8
    shapes = (ShapeParameter("kappa", 4.0, 0.6, 0.5, (2.5, 4.0, 9.0)),)

    @staticmethod
    @inline
    def log_g(scaled_square: Lanes, shape: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        log_rate = minimum(-0.5 * shape * log(scaled_square), _LARGEST_LOG)
        # Far out, g is the rate itself, whose log is known even where it underflows.
        held = maximum(log_rate, -_LARGEST_LOG)
        rate = exp(held)
        g = one_minus_exp(rate)
        by_log_rate = rate * (1.0 - g) / g
        return log(g) + (log_rate - held), shape * by_log_rate, log_rate * by_log_rate

    @staticmethod
    @inline
    def reach(depth: float, shape: float) -> float:
        log_rate = math.log(-math.log1p(-math.exp(-depth))) if depth < 40 else -depth
        return math.exp(min(-log_rate / shape, 50.0))

    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        return _log_gamma_volume(-2 / self._numbers(shape).item())


def _log_gamma_volume(ratio: float) -> tuple[float, Floats]:
    """log π Γ(1 + ratio), and its derivative by the log of the κ that divides the ratio."""
    if ratio <= -1:
        return math.inf, np.zeros(1)
    slope = -ratio * special.digamma(1 + ratio)
    return math.log(math.pi) + math.lgamma(1 + ratio), np.array([slope])


class Tabulated(Decay):
    """A function of any number of parameters, which the kernels read from a table."""

    index = TABULATED
    _LOG_RADII, _STEP = np.linspace(-12.0, 12.0, 1201), 0.02

    @abstractmethod
    def evaluate(self, squares: Floats, shapes: Floats) -> Floats:
        """As `at`, for a matrix of (d/σ)² with one row for each shape."""

    def at(self, scaled_square: Floats, shape: Any) -> Floats:
        shapes = self._columns(shape)
        # At no distance the derivatives can be 0 × ∞, as can those of a g that has underflowed.
        found = self.evaluate(scaled_square.reshape(shapes.shape[1], -1), shapes)
        found = found.reshape(len(found), -1)
        found[0] = np.where(scaled_square > 0, np.fmax(found[0], -math.exp(_LARGEST_LOG)), 0.0)
        found[1:][~np.isfinite(found[1:])] = 0.0
        return found

    def for_kernels(self, settings: Settings, shapes: Floats) -> tuple[Settings, Floats]:
        size = shapes.shape[1]
        found = self.evaluate(np.broadcast_to(KNOTS.ravel(), (size, KNOTS.size)), shapes)
        found[1] = found[0]  # the table has its own derivative by σ
        table = new_table(found[1:].reshape(-1, size, *KNOTS.shape))
        return settings._replace(table=table), np.arange(float(size))

    def reach_at(self, depth: float, shape: Any) -> float:
        shapes = np.unique(self._columns(shape), axis=1) if self.shapes else np.zeros((0, 1))
        low, step = np.full(shapes.shape[1], -14.0), 1.0
        for _ in range(4):
            log_radii = low[:, None] + step * np.arange(65)
            log_g = self.evaluate(np.exp(2 * log_radii), shapes)[0]
            inside = np.logical_and.accumulate(log_g[:, 1:-1] > -depth, axis=1).sum(axis=1)
            low, step = low + step * inside, step / 64
        # The last step is by a straight line, so that the reach is smooth in the shape.
        near, far = np.take_along_axis(log_g, inside[:, None] + [0, 1], axis=1).T
        with np.errstate(all="ignore"):
            share = np.fmin(np.fmax((near + depth) / (near - far), 0.0), 1.0)
        return math.exp((low + 64 * step * share).max())

    def log_volume(self, shape: Any) -> tuple[float, Floats]:
        log_g, _, *slopes = self.at(np.exp(2 * self._LOG_RADII), shape)
        log_rings, by_shape = 2 * self._LOG_RADII + log_g, np.reshape(slopes, (-1, len(log_g)))
        rings = np.exp(log_rings)
        volume, gradient = rings.sum(), by_shape @ rings
        if rings[-1] > 0:
            # Further out the tail is taken as a power of distance, so the rings are a series.
            fall = log_rings[-2] - log_rings[-1]
            if fall < 1e-6 * self._STEP:
                return math.inf, np.zeros(len(by_shape))
            tail, by_fall = rings[-1] / math.expm1(min(fall, 50.0)), 1 / math.expm1(-fall)
            volume += tail
            gradient += tail * (by_shape[:, -1] + by_fall * (by_shape[:, -2] - by_shape[:, -1]))
        return math.log(2 * math.pi * self._STEP * volume), gradient / volume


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


_log_g = _by_index([function.log_g for function in Compiled.__subclasses__()])
_reach = _by_index([function.reach for function in Compiled.__subclasses__()])
HALFNORMAL = HalfNormal.index
_halfnormal_log_g, _halfnormal_reach = HalfNormal.log_g, HalfNormal.reach


class UsualSettings(Settings):
    """The half-normal at points. The kernels compile for these without their other branches."""

    FIXED: ClassVar = {
        "function": HALFNORMAL,
        "is_area": False,
        "is_conditional": False,
        "least_resistance": 0.0,
        "has_singles": False,
    }


def specialised(settings: Settings) -> Settings:
    """The same, as `UsualSettings` if they are."""
    is_usual = all(getattr(settings, name) == x for name, x in UsualSettings.FIXED.items())
    return UsualSettings(*settings) if is_usual else settings


@inline
def log_decay(settings: Settings, square: Lanes, shape: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log g, with its derivatives by log σ and by log shape; for a table, see `only_slope`."""
    if settings.function == HALFNORMAL:
        return _halfnormal_log_g(square, shape)
    if settings.function == TABULATED:
        log_g, by_sigma = look_up(settings.table, square, shape, VALUES)
        return minimum(log_g, 0.0), by_sigma, only_slope(settings.table, square, shape)
    return _log_g(settings.function, square, shape)


@inline
def reach(settings: Settings, depth: float, shape: float) -> float:
    """The d/σ at which log g has fallen to −depth."""
    if settings.function == HALFNORMAL:
        return _halfnormal_reach(depth, shape)
    if settings.function == TABULATED:
        return table_reach(settings.table, depth, int(shape))
    return _reach(settings.function, depth, shape)


@in_place
def _fill_log_g(function: int, values: Floats) -> None:
    """Replace rows of (d/σ)² and of shapes by log g and its derivatives."""
    for start in range(0, values.shape[1], WIDTH):
        log_g, by_sigma, by_shape = _log_g(function, load(values, 0, start), load(values, 1, start))
        store(values, 0, start, log_g)
        store(values, 1, start, by_sigma)
        store(values, 2, start, by_shape)


@in_place
def _reach_at(function: int, depth: float, shape: float) -> float:
    return _reach(function, depth, shape)
