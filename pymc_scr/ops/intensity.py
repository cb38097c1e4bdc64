"""Ops for where animals live and how many there are."""

from collections.abc import Sequence

import numpy as np

from ..kernels.arrays import Floats, Ints
from ..kernels.population.closed import poisson_quantile
from ..kernels.space.state_space import StateSpace
from .base import KernelOp, Shape


class LogIntensity(KernelOp):
    """log of the intensity at each point, within its region, and the mass of each region."""

    n_differentiable = 2

    def __init__(self, ground: StateSpace, region_of: Ints) -> None:
        self._ground, self._region_of = ground, region_of
        inputs: dict[str, Shape] = {"log_density": (ground.n_rows,), "points": (len(region_of), 2)}
        super().__init__(inputs, [region_of.shape, ground.session.shape], ground, region_of)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *values, gradient = self._ground.evaluate(inputs[0], inputs[1], self._region_of, cotangents)
        # Within a cell the intensity is flat.
        return values, [gradient, np.zeros(inputs[1].shape)]


class RegionMass(KernelOp):
    """The expected number of animals in each region."""

    n_differentiable = 1

    def __init__(self, ground: StateSpace) -> None:
        self._ground = ground
        super().__init__({"log_density": (ground.n_rows,)}, [ground.session.shape], ground)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        weights = None if cotangents is None else [np.zeros(0), cotangents[0]]
        nowhere = np.zeros((0, 2)), np.zeros(0, dtype=np.int64)
        _, mass, gradient = self._ground.evaluate(inputs[0], *nowhere, weights)
        return [mass], [gradient]


class PoissonQuantile(KernelOp):
    """The Poisson count that matches a standard normal deviate."""

    n_differentiable = 0

    def __init__(self, size: int) -> None:
        super().__init__({"deviate": (size,), "mean": (size,)}, [(size,)])

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        return [poisson_quantile(inputs[0], inputs[1])], []
