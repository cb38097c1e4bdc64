"""The open model's Ops. Parameters come by row of their design, on the link scale."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from ..kernels.arrays import Bools, Floats, Ints
from ..kernels.design import RECORD_COLUMNS, Detections
from ..kernels.histories.simulate import Given, Simulator
from ..kernels.population.movement import (
    STILL,
    Stretch,
    draw_moves,
    move_scales,
    scale_per_mean,
    stretched,
    stretched_density,
)
from ..kernels.population.survival import AnimalPeriods, CJSKernel, LifeParameters
from ..kernels.space.state_space import StateSpace, log_intensities
from .base import KernelOp, Shape, Tensor
from .likelihoods import HistoryOp
from .processes import Centres, checked_logp
from .random import Process, ProcessDistribution


class CJSLikelihood(HistoryOp):
    """log P(history | activity centres) by animal, with the time of death summed out."""

    n_differentiable = 5

    def __init__(self, lives: AnimalPeriods, n_survival_rows: int) -> None:
        self.lives, n_animals = lives, len(lives.starts) - 1
        sizes = *lives.scheme.n_rows, n_survival_rows
        inputs: dict[str, Shape] = {
            **{name: (size,) for name, size in zip(LifeParameters._fields, sizes, strict=True)},
            "centres": (len(lives.animal), 2),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,)], lives)

    def _plan(self, detections: Detections) -> CJSKernel:
        return CJSKernel(self.lives, detections)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *rows, centres, histories = inputs
        kernel, parameters = self.kernel_for(histories), LifeParameters(*rows)
        if cotangents is None:
            return [kernel.values(parameters, centres)], []
        values, gradient, by_centres = kernel.pull_back(parameters, centres, cotangents[0])
        return [values], [*gradient, by_centres]


class StretchedDensity(KernelOp):
    """The log density of paths and histories, up to a constant, as paths stretch with dispersal.

    The inputs after `log_mean` say where the stretch starts. The outputs are the density, and
    the stretched centres.
    """

    n_differentiable = 5

    def __init__(
        self,
        likelihood: CJSLikelihood,
        histories: Floats,
        ground: StateSpace,
        region_of: Ints,
        shape: float,
        n_dispersal_rows: int,
    ) -> None:
        self._kernel, self._shape = likelihood.kernel_for(histories), shape
        self._intensity, self._region_of = ground.intensity(np.zeros(1)), region_of
        n_stays = len(likelihood.lives.animal)
        inputs: dict[str, Shape] = {
            **{name: likelihood.input_shapes[name] for name in LifeParameters._fields},
            "log_mean": (n_dispersal_rows,),
            "old_log_mean": (n_dispersal_rows,),
            "old_centres": (n_stays, 2),
            "pliancy": (n_stays,),
            "anchor": (n_stays,),
        }
        data = likelihood.token, histories, ground, region_of, shape
        super().__init__(inputs, [(1,), (n_stays, 2)], *data)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *rows, log_mean, old_log_mean = inputs[:6]
        lives, weight = self._kernel.lives, 1.0 if cotangents is None else cotangents[0][0]
        stretch, row = Stretch(lives.starts, *inputs[6:]), lives.dispersal_row
        centres = stretched(stretch, (log_mean - old_log_mean)[row])
        values, gradient, by_centres = self._kernel.pull_back(
            LifeParameters(*rows), centres, np.ones(len(self._region_of))
        )
        first = log_intensities(self._intensity, self._region_of, centres[lives.starts[:-1]])[0]
        moves, by_stay = 0.0, np.zeros(len(row))
        if self._shape != STILL:
            scale = move_scales(self._shape, log_mean)[row]
            moves, by_stay = stretched_density(stretch, self._shape, scale, centres, by_centres)
        gradients = [*gradient, np.bincount(row, by_stay, len(log_mean))]
        value = np.array([values.sum() + first.sum() + moves])
        return [value, centres], [weight * part for part in gradients]


_UNIFORM = np.zeros(1)


class Paths(Process):
    """An activity centre for each stay: the first uniform in its region, and each next dispersed.

    Parameters
    ----------
    near
        A place for each stay to start from.
    spread
        The scale of an animal's movements, in the coordinates' unit.
    """

    def __init__(
        self, lives: AnimalPeriods, first: Centres, kernel_shape: float, near: Floats, spread: float
    ) -> None:
        self.lives, self.first, self.kernel_shape = lives, first, kernel_shape
        self.near, self.spread = near, spread
        super().__init__(near.shape, lives, first.token, kernel_shape, near, spread)

    def onward(self, first: Floats, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Paths drawn from each animal's first centre."""
        lives, scales = self.lives, move_scales(self.kernel_shape, log_mean)
        moves = draw_moves(self.kernel_shape, scales[lives.dispersal_row], self.shape[:1], rng)
        walked = np.cumsum(moves, axis=0)
        return first[lives.animal] + (walked - walked[lives.starts[lives.animal]])

    def draw(self, rng: np.random.Generator, *parameters: Floats) -> Floats:
        return self.onward(self.first.draw(rng, _UNIFORM), parameters[0], rng)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        firsts, later = self.lives.starts[:-1], self.lives.later
        log_mean = parameters[0][self.lives.dispersal_row[later]]
        moves = move_logp(value[later] - value[later - 1], log_mean, self.kernel_shape)
        first = self.first.logp(value[firsts], pt.as_tensor_variable(_UNIFORM))
        return checked_logp(first.sum() + moves.sum(), *parameters)

    def support_point(self) -> Floats:
        # A move of exactly 0, or a centre exactly on a detector, would be a singular place.
        points = self.near + np.random.default_rng(0).normal(0, self.spread / 4, self.shape)
        firsts = self.lives.starts[:-1]
        points[firsts] = self.first.ground.nearest(points[firsts], self.first.region_of)
        return points[firsts][self.lives.animal] if self.kernel_shape == STILL else points


class CJSHistories(Process):
    """Each animal's capture history from its first session on, given its path."""

    def __init__(self, lives: AnimalPeriods, n_survival_rows: int, slots: int) -> None:
        self.op, self.lives = CJSLikelihood(lives, n_survival_rows), lives
        self._simulator = Simulator(lives.scheme)
        super().__init__((len(lives.starts) - 1, slots, len(RECORD_COLUMNS)), self.op.token)

    def alive(self, survival: Floats, rng: np.random.Generator) -> Bools:
        """Draw which stays the animals live to."""
        lives = self.lives
        deaths = np.cumsum(rng.standard_exponential(len(lives.animal)) < lives.mortality(survival))
        return deaths == deaths[lives.starts[lives.animal]]

    def records(
        self,
        parameters: LifeParameters,
        centres: Floats,
        wanted: Bools,
        rng: np.random.Generator,
        given: Given = Given.NOTHING,
        most_finds: int | None = None,
    ) -> Detections:
        """Draw the records of some stays, by stay."""
        index = np.flatnonzero(wanted)
        stays = self.lives.stays.take(index)
        found = self._simulator.draw(
            self.lives.detection(parameters),
            centres[index],
            stays.session,
            stays.classes.argmax(axis=1),
            rng,
            last_occasion=stays.last_occasion,
            given=given,
            most_finds=most_finds,
        )
        return found._replace(animal=index[found.animal])

    def draw(self, rng: np.random.Generator, *parameters: Floats) -> Floats:
        rows, centres = LifeParameters(*parameters[:4]), parameters[4]
        alive = self.alive(rows.survival, rng)
        found = self.records(rows, centres, alive, rng, most_finds=self.shape[1])
        return self.lives.by_animal(found).padded(*self.shape[:2])

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return checked_logp(self.op(*parameters, value), *parameters[:4])


class DispersalPaths(ProcessDistribution):
    """The variable over `Paths`."""


class OpenHistories(ProcessDistribution):
    """The variable over `CJSHistories`."""


def move_logp(move: Tensor, log_mean: Tensor, shape: float) -> Tensor:
    """The log density in the plane of displacements, which have x and y on their last axis."""
    square = pt.sqr(move).sum(axis=-1)
    if shape == STILL:
        return pt.switch(pt.eq(square, 0), np.float64(0), -np.inf)
    log_scale = log_mean + np.float64(math.log(scale_per_mean(shape)))
    power = square ** (shape / 2) * pt.exp(-shape * log_scale)
    logp = np.float64(math.log(shape / (2 * math.pi))) - shape * log_scale - power
    # Spreading a distance's density over its circle leaves this factor.
    return logp if shape == 2 else logp + (shape / 2 - 1) * pt.log(square)
