"""Ops for where animals live and how many there are."""

import numpy as np
from scipy.special import gammaln, logsumexp, pdtr

from ..kernels.arrays import Ints, Parameters
from ..kernels.population.closed import poisson_quantile
from ..kernels.space.state_space import StateSpace
from .base import Computed, Cotangents, KernelOp, Shape, Tensor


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


def region_mass(space: StateSpace, density: Tensor) -> Tensor:
    """The expected number of animals in each region."""
    return LogIntensity(space, np.zeros(0, dtype=np.int64))(density, np.zeros((0, 2)))[1]


class PoissonQuantile(KernelOp):
    """The Poisson count that matches a standard normal deviate."""

    given = ("deviate", "mean")

    def __init__(self, size: int) -> None:
        super().__init__({"deviate": (size,), "mean": (size,)}, [(size,)])

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        return [poisson_quantile(inputs["deviate"], inputs["mean"])], {}


class LogPartialExp(KernelOp):
    """log Σ xᵏ / k! for k up to `most`: the weight of a Poisson count that has a ceiling."""

    def __init__(self, most: Ints) -> None:
        self._most = most
        super().__init__({"x": most.shape}, [most.shape], most)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        x, most = np.maximum(inputs["x"], 1e-300), self._most
        chance = pdtr(most, x)
        values = x + np.log(np.maximum(chance, 1e-300))
        for at in np.flatnonzero(chance < 1e-200):
            counts = np.arange(most[at] + 1)
            values[at] = logsumexp(counts * np.log(x[at]) - gammaln(counts + 1))
        if cotangents is None:
            return [values], {}
        last = most * np.log(x) - gammaln(most + 1)
        return [values], {"x": -np.expm1(last - values) * cotangents[0]}
