"""The step for z."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from .._compat.pymc import Competence
from ..ops.processes import CountedInclusion, Inclusion
from ..ops.random import process_of
from .base import Point
from .latent import LatentStep


class InclusionStep(LatentStep):
    """Redraws z and the centres of all undetected animals together, from their exact conditional.

    The draw does not depend on the last one, so there is nothing to tune.

    Parameters
    ----------
    vars : list
        A `BernoulliInclusion` or `PoissonInclusion` variable.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> survey, habitat = scr.examples.one_animal()
    >>> with pm.Model():
    ...     s = scr.BernoulliPointProcess("s", habitat, n=30)
    ...     z = scr.BernoulliInclusion("z", psi=0.3, n=30)
    ...     y = scr.CaptureHistories(
    ...         "y", survey, s, z, lambda0=1.0, sigma=200, observed=scr.histories(survey, n=30)
    ...     )
    ...     step = scr.InclusionStep([z])
    """

    name = "inclusion"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, vars: Any, **options: Any) -> None:
        super().__init__(vars, **options)
        self._spare = []
        if isinstance(self.inclusion, CountedInclusion):
            session = self.inclusion.session
            self._spare = [
                np.flatnonzero((session == index) & ~self.is_detected)
                for index in range(len(self.inclusion.sizes))
            ]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        moves, population, values = self.state_at(point)
        parameter = np.array(values["expected" if self._spare else "psi"], dtype=np.float64)
        population.included[self.is_detected] = 1
        if not self._spare:
            moves.redraw_bernoulli(population, parameter)
        for spare, expected in zip(self._spare, parameter, strict=False):
            if len(spare):
                moves.redraw_poisson(population, spare, expected)
        z = population.included.astype(self.vars[0].dtype)
        return point | {self.centres_name: population.centres, self.var_names[0]: z}, [{}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        is_ours = isinstance(process_of(var), Inclusion)
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    @staticmethod
    def fallback(values: list[Any], model: pm.Model, options: dict[str, Any]) -> Any:
        compile_kwargs = options.get("compile_kwargs")
        return pm.BinaryGibbsMetropolis(values, model=model, compile_kwargs=compile_kwargs)
