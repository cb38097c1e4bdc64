"""A move of density's slopes, with each centre summed over a pool of places.

Where density changes much within a home range, the cells that the centres are in say far more of
a slope than the data do, and so hold it still. A pool has the centre itself, and the same spot in
the cells around it, each kept with a chance p that does not depend on where the centre is. Given
the pools, an animal's term is the sum of intensity × likelihood / p, and its centre is then drawn
in proportion. That is exact, whatever p is.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from ...kernels.arrays import Floats, Ints, ranges
from ...kernels.optimise import Mode, precision_at
from ...kernels.space.state_space import log_intensities
from ...ops.base import Tensor
from ..base import KernelStep, Point
from ..modes import WIDEST
from .animals import AtParameters, LatentAnimals
from .chain import CentreChain
from .collapse import populations_of
from .conditional import Conditional, Position, density_variables, is_plain
from .proposals import Ellipses, as_complex, as_real

# Cells are kept for certain down to this share of an ellipse's peak, and out to so many sd at all.
_CERTAIN, _REACH = 0.16, 5.0
_MOST_ACROSS = 60  # cells in a pool's width; past that it takes every second, or third
_UNDETECTED_POOL, _MOST_UNDETECTED = 60, 50_000  # places for each, and for all
# The hold is what the centres say of a direction, over what the data and the priors do.
_LEAST_HOLD, _MOST_DIRECTIONS = 1.5, 6
_WIDTH, _MOST_WIDTHS = 3.0, 12  # of a slice, in sd


def _around_detected(chain: CentreChain, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """The detected animals' pools: each place's animal, the place, and log p there."""
    ellipses, here = chain.ellipses, as_complex(chain.centres[chain.animals.detected])
    reach = _REACH * np.sqrt(ellipses.spread / 2)
    spacing = chain.cell * np.ceil(2 * reach / chain.cell / _MOST_ACROSS)
    gap = as_real(ellipses.mean - here).T
    low, high = (np.ceil((gap + side) / spacing).astype(np.int64).T for side in (-reach, reach))
    sides = (high - low) * ((low <= 0) & (high > 0))  # a centre beyond its pool stays alone
    owner = np.repeat(np.arange(len(here)), sizes := sides.prod(axis=1))
    row, column = np.divmod(ranges(0 * sizes, sizes), sides[owner, 0])
    steps = low[owner, 0] + column + 1j * (low[owner, 1] + row)
    owner, steps = owner[steps != 0], steps[steps != 0]
    points = np.append(here, here[owner] + spacing[owner] * steps)
    owner = np.append(np.arange(len(here)), owner)
    heights = Ellipses(*(each[owner] for each in ellipses)).log_density(points)
    log_chance = np.minimum(heights - math.log(_CERTAIN), 0.0)
    is_kept = log_chance > -rng.standard_exponential(len(owner))
    is_kept[: len(here)] = True
    return chain.animals.detected[owner[is_kept]], as_real(points[is_kept]), log_chance[is_kept]


def _for_undetected(chain: CentreChain, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """Likewise for any others that count: draws from one fixed intensity, which stands for p."""
    counted, fixed = chain.counted_undetected(), chain.settled_at
    animal = np.tile(counted, min(_UNDETECTED_POOL, 1 + _MOST_UNDETECTED // max(len(counted), 1)))
    points = np.vstack([chain.centres[counted], fixed.from_prior(animal[len(counted) :], rng)])
    return animal, points, fixed.log_intensity(animal, points)


class Pools(NamedTuple):
    """The places of one population's animals, in order of animal."""

    animal: Ints
    points: Floats
    row: Ints  # of density
    weights: Floats  # all of a place's term but the density
    starts: Ints  # of each animal's places

    @classmethod
    def of(cls, at: AtParameters, animal: Ints, points: Floats, log_chance: Floats) -> "Pools":
        priors, row = log_intensities(at.intensity, at.animals.region_of[animal], points)
        used = np.flatnonzero(priors > -np.inf)
        used = used[np.argsort(animal[used], kind="stable")]
        animal, points, row = animal[used], points[used], row[used]
        logs = (priors - log_chance)[used] - at.intensity.log_density[row]
        logs += at.loglik(animal, points)
        _, starts, owner = np.unique(animal, return_index=True, return_inverse=True)
        weights = np.exp(logs - np.maximum.reduceat(logs, starts)[owner])
        return cls(animal, points, row, weights, starts)

    def _terms(self, at: AtParameters) -> Floats:
        return self.weights * np.exp(at.intensity.log_density[self.row])

    def log_density(self, at: AtParameters) -> float:
        sums = np.add.reduceat(self._terms(at), self.starts)
        return float((np.log(sums) - at.log_mass(self.animal[self.starts])).sum())

    def shares(self, at: AtParameters) -> Floats:
        terms = self._terms(at)
        return terms / np.bincount(self.animal, terms)[self.animal]

    def draw(self, at: AtParameters, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The animals, and a place for each."""
        uniform = np.arange(len(self.starts)) + rng.random(len(self.starts))
        chosen = np.searchsorted(np.cumsum(self.shares(at)), uniform)
        chosen = np.clip(chosen, self.starts, np.append(self.starts, len(self.row))[1:] - 1)
        return self.animal[chosen], self.points[chosen]


class SlopeMove:
    """Moves density's parameters in the directions in which the centres, once settled, hold them.

    `hold` is that of the strongest.
    """

    def __init__(
        self,
        density: Conditional,
        chains: Sequence[CentreChain],
        here: Position,
        point: Point,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._chains, self.hold = density, chains, 0.0
        axes = np.eye(len(here.flat))[density.is_of_density]
        self.directions = axes[:0]
        if not len(axes):
            return

        def precision(pools: list[Pools]) -> Floats:
            def objective(step: Floats) -> tuple[float, Floats]:
                there = density.at(here.flat + step @ axes, point)
                by_row = [
                    {"density": at.pull_back_prior(each.animal, each.points, each.shares(at))}
                    for each, at in zip(pools, there.populations, strict=True)
                ]
                return 0.0, axes @ density.pull_back(there, point, by_row)

            return precision_at(objective, np.zeros(len(axes)))

        pools, alone = self._pools(here, rng), []
        for each, at in zip(pools, here.populations, strict=True):
            alone.append(Pools.of(at, *each.draw(at, rng), np.zeros(len(each.starts))))
        free, held = precision(pools), precision(alone)
        scale = Mode(here.flat, 0.0, free, True).scale_matrix(WIDEST)
        holds, directions = np.linalg.eigh(scale.T @ (held - free) @ scale)
        strongest = directions[:, holds > _LEAST_HOLD][:, -_MOST_DIRECTIONS:]
        self.hold, self.directions = float(holds[-1]), (scale @ strongest).T @ axes

    def _pools(self, here: Position, rng: np.random.Generator) -> list[Pools]:
        pools = []
        for chain, at in zip(self._chains, here.populations, strict=True):
            parts: Any = zip(_around_detected(chain, rng), _for_undetected(chain, rng), strict=True)
            pools.append(Pools.of(at, *map(np.concatenate, parts)))
        return pools

    def __call__(self, here: Position, point: Point, rng: np.random.Generator) -> Position:
        """The parameters' new position. The chains' centres are moved too."""
        pools = self._pools(here, rng)

        def height(there: Position) -> float:
            return there.others + sum(map(Pools.log_density, pools, there.populations))

        for direction in self.directions:
            here = _slice(here, direction, partial(self._density.at, point=point), height, rng)
        for chain, each, at in zip(self._chains, pools, here.populations, strict=True):
            chain.place(*each.draw(at, rng))
        return here


def _slice(
    here: Position,
    direction: Floats,
    at: Callable[[Floats], Position],
    height: Callable[[Position], float],
    rng: np.random.Generator,
) -> Position:
    """One step of slice sampling (Neal 2003), along one direction."""
    if not math.isfinite(level := height(here) - rng.standard_exponential()):
        return here
    left, steps = -_WIDTH * rng.random(), int(rng.integers(_MOST_WIDTHS))
    ends = [left, left + _WIDTH]
    for side, most in enumerate((steps, _MOST_WIDTHS - 1 - steps)):
        for _ in range(most):
            if not height(at(here.flat + ends[side] * direction)) > level:
                break
            ends[side] += (2 * side - 1) * _WIDTH
    while ends[1] - ends[0] > 1e-9:
        x = rng.uniform(ends[0], ends[1])
        if height(there := at(here.flat + x * direction)) > level:
            return there
        ends[x > 0] = x
    return here


class SlopeStep(KernelStep):
    """`SlopeMove`, between the steps of another sampler."""

    name = "slopes"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, vars: Any, *, model: pm.Model, density: Conditional, point: Point, rng: Any
    ) -> None:
        super().__init__(vars, model, rng)
        self._density, self._chains = density, list(map(CentreChain, density.populations))
        here = self._stand_at(point)
        with np.errstate(all="ignore"):
            for chain, at in zip(self._chains, here.populations, strict=True):
                chain.settle(at, self.rng)
            self.move = SlopeMove(density, self._chains, here, self._moved(here, point), self.rng)

    def _stand_at(self, point: Point) -> Position:
        for chain in self._chains:
            chain.stand_at(point)
        return self._density.at(self._density.flatten(point), point)

    def _moved(self, here: Position, point: Point) -> Point:
        for chain in self._chains:
            point = point | chain.values()
        return self._density.unflatten(here.flat, point)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            return self._moved(self.move(self._stand_at(point), point, self.rng), point), [{}]


def slope_steps(model: pm.Model, smooth: list[Tensor], point: Point, rng: Any) -> list[SlopeStep]:
    """One step, if the centres hold any of density's parameters; else none."""
    populations = {each: LatentAnimals(model, each) for each in populations_of(model)}
    variables = density_variables(model, populations, smooth)
    if not (variables and all(is_plain(model, *pair) for pair in populations.items())):
        return []
    density = Conditional(model, populations, smooth, point)
    step = SlopeStep(variables, model=model, density=density, point=point, rng=rng)
    return [step] if len(step.move.directions) else []
