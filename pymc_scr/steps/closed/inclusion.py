"""The step for z."""

from typing import Any, ClassVar

import pymc as pm

from ..._compat.pymc import Competence
from ...ops.processes import Inclusion
from ...ops.random import process_of
from ..base import Point
from .latent import LatentStep
from .undetected import redraw_undetected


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

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        at, centres, z = self.state_at(point)
        redraw_undetected(at, centres, z, self.rng)
        moved = {
            self.animals.centres_name: centres,
            self.var_names[0]: z.astype(self.vars[0].dtype),
        }
        return point | moved, [{}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        is_ours = isinstance(process_of(var), Inclusion)
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    @staticmethod
    def fallback(values: list[Any], model: pm.Model, options: dict[str, Any]) -> Any:
        compile_kwargs = options.get("compile_kwargs")
        return pm.BinaryGibbsMetropolis(values, model=model, compile_kwargs=compile_kwargs)
