"""The open model's Ops. Parameters come by row of their design, on the link scale."""

import math

import numpy as np
import pytensor.tensor as pt

from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.population.movement import (
    STILL,
    Stretch,
    draw_moves,
    move_scales,
    scale_per_mean,
    stretched,
    stretched_density,
    stretched_length,
)
from ..kernels.population.survival import AnimalPeriods, CJSKernel
from ..kernels.records import RECORD_COLUMNS, Detections
from ..kernels.space.state_space import StateSpace, log_intensities
from .base import Computed, Cotangents, KernelOp, Shape, Tensor, row_shapes
from .likelihoods import HistoryOp
from .processes import Centres, checked_logp
from .random import Process, ProcessDistribution


class CJSLikelihood(HistoryOp):
    """log P(history | activity centres) by animal, with the time of death summed out."""

    def __init__(self, periods: AnimalPeriods, n_survival_rows: int) -> None:
        self.periods, n_animals = periods, len(periods.starts) - 1
        inputs: dict[str, Shape] = {
            **row_shapes(periods.observation.n_rows | {"survival": n_survival_rows}),
            "centres": (len(periods.animal), 2),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,)], periods)

    def _encode(self, detections: Detections) -> CJSKernel:
        return CJSKernel(self.periods, detections)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        kernel = self.kernel_for(inputs["histories"])
        if cotangents is None:
            return [kernel.values(inputs, inputs["centres"])], {}
        values, gradient = kernel.pull_back(inputs, inputs["centres"], cotangents[0])
        return [values], gradient


class StretchedDensity(KernelOp):
    """The log density of paths and histories, up to a constant, as paths stretch with dispersal.

    The given inputs say where the stretch starts. The outputs are the density, the stretched
    centres, and each history's log-likelihood along them. Only the first has a gradient.
    """

    given = ("old_dispersal", "old_centres", "log_resolution", "anchor")

    def __init__(
        self,
        likelihood: CJSLikelihood,
        histories: Floats,
        space: StateSpace,
        region_of: Ints,
        shape: float,
        n_dispersal_rows: int,
    ) -> None:
        self._kernel, self._shape = likelihood.kernel_for(histories), shape
        self._intensity, self._region_of = space.intensity(np.zeros(1)), region_of
        n_periods = len(likelihood.periods.animal)
        inputs: dict[str, Shape] = {
            **{
                name: likelihood.input_shapes[name]
                for name in likelihood.differentiable
                if name != "centres"
            },
            "dispersal": (n_dispersal_rows,),
            "old_dispersal": (n_dispersal_rows,),
            "old_centres": (n_periods, 2),
            "log_resolution": (n_periods,),
            "anchor": (n_periods,),
        }
        data = likelihood.token, histories, space, region_of, shape
        super().__init__(inputs, [(1,), (n_periods, 2), (len(region_of),)], *data)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        periods, weight = self._kernel.periods, 1.0 if cotangents is None else cotangents[0][0]
        log_mean, row = inputs["dispersal"], periods.dispersal_row
        old, _ = stretched_length(inputs["old_dispersal"][row], inputs["log_resolution"])
        new, noncentring = stretched_length(log_mean[row], inputs["log_resolution"])
        stretch = Stretch(periods.starts, inputs["old_centres"], noncentring, inputs["anchor"])
        centres = stretched(stretch, new - old)
        values, gradient = self._kernel.pull_back(inputs, centres, np.ones(len(self._region_of)))
        first = log_intensities(self._intensity, self._region_of, centres[periods.starts[:-1]])[0]
        moves, by_period, by_centres = 0.0, np.zeros(len(row)), gradient.pop("centres")
        if self._shape != STILL:
            scale = move_scales(self._shape, log_mean)[row]
            moves, by_period = stretched_density(stretch, self._shape, scale, centres, by_centres)
        gradient["dispersal"] = np.bincount(row, by_period, len(log_mean))
        value = np.array([values.sum() + first.sum() + moves])
        return [value, centres, values], {name: weight * part for name, part in gradient.items()}


_UNIFORM = {"density": np.zeros(1)}


class Paths(Process):
    """An activity centre for each period: the first uniform in its region, and each next dispersed.

    Parameters
    ----------
    near
        A place for each period to start from.
    spread
        The scale of an animal's movements, in the coordinates' unit.
    """

    parameters = ("dispersal",)

    def __init__(
        self,
        periods: AnimalPeriods,
        first: Centres,
        kernel_shape: float,
        near: Floats,
        spread: float,
    ) -> None:
        self.periods, self.first, self.kernel_shape = periods, first, kernel_shape
        self.near, self.spread = near, spread
        super().__init__(near.shape, periods, first.token, kernel_shape, near, spread)

    def onward(self, first: Floats, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Paths drawn from each animal's first centre."""
        periods, scales = self.periods, move_scales(self.kernel_shape, log_mean)
        moves = draw_moves(self.kernel_shape, scales[periods.dispersal_row], self.shape[:1], rng)
        walked = np.cumsum(moves, axis=0)
        return first[periods.animal] + (walked - walked[periods.starts[periods.animal]])

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        return self.onward(self.first.draw(rng, _UNIFORM), parameters["dispersal"], rng)

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        firsts, later = self.periods.starts[:-1], self.periods.later
        log_mean = parameters["dispersal"][self.periods.dispersal_row[later]]
        moves = move_logp(value[later] - value[later - 1], log_mean, self.kernel_shape)
        first = self.first.logp(value[firsts], {"density": pt.zeros(1)})
        return checked_logp(first.sum() + moves.sum(), parameters)

    def support_point(self) -> Floats:
        # A move of exactly 0, or a centre exactly on a detector, would be a singular place.
        points = self.near + np.random.default_rng(0).normal(0, self.spread / 4, self.shape)
        firsts = self.periods.starts[:-1]
        points[firsts] = self.first.space.nearest(points[firsts], self.first.region_of)
        return points[firsts][self.periods.animal] if self.kernel_shape == STILL else points


class CJSHistories(Process):
    """Each animal's capture history from its first session on, given its path."""

    def __init__(self, periods: AnimalPeriods, n_survival_rows: int, slots: int) -> None:
        self.op, self.periods = CJSLikelihood(periods, n_survival_rows), periods
        self.parameters = self.op.differentiable
        super().__init__((len(periods.starts) - 1, slots, len(RECORD_COLUMNS)), self.op.token)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        periods = self.periods
        index = np.flatnonzero(self.periods.alive(parameters["survival"], rng))
        conditions = periods.conditions.take(index)
        found = periods.observation.simulator.draw(
            parameters,
            parameters["centres"][index],
            conditions.session,
            conditions.classes.argmax(axis=1),
            rng,
            last_occasion=conditions.last_occasion,
            most_finds=self.shape[1],
        )
        return periods.by_animal(found._replace(animal=index[found.animal])).padded(*self.shape[:2])

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        return checked_logp(self.op.of(parameters, histories=value), parameters)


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
