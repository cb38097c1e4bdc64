"""Ops for where animals live and how many there are."""

import numpy as np

from ..kernels.arrays import Ints, Parameters
from ..kernels.population.closed import poisson_quantile
from ..kernels.space.state_space import StateSpace
from .base import Computed, Cotangents, KernelOp, Shape


class LogIntensity(KernelOp):
    """log of the intensity at each point, within its region, and the mass of each region."""

    def __init__(self, space: StateSpace, region_of: Ints) -> None:
        self._space, self._region_of = space, region_of
        inputs: dict[str, Shape] = {"density": (space.n_rows,), "points": (len(region_of), 2)}
        super().__init__(inputs, [region_of.shape, space.session.shape], space, region_of)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        *values, gradient = self._space.evaluate(
            inputs["density"], inputs["points"], self._region_of, cotangents
        )
        # Within a cell the intensity is flat.
        return values, {"density": gradient, "points": np.zeros(inputs["points"].shape)}


class RegionMass(KernelOp):
    """The expected number of animals in each region."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        super().__init__({"density": (space.n_rows,)}, [space.session.shape], space)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        weights = None if cotangents is None else [np.zeros(0), cotangents[0]]
        nowhere = np.zeros((0, 2)), np.zeros(0, dtype=np.int64)
        _, mass, gradient = self._space.evaluate(inputs["density"], *nowhere, weights)
        return [mass], {"density": gradient}


class PoissonQuantile(KernelOp):
    """The Poisson count that matches a standard normal deviate."""

    given = ("deviate", "mean")

    def __init__(self, size: int) -> None:
        super().__init__({"deviate": (size,), "mean": (size,)}, [(size,)])

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        return [poisson_quantile(inputs["deviate"], inputs["mean"])], {}
