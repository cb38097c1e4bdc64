"""The step for activity centres."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ..._compat.pymc import Competence
from ...errors import ModelError
from ...ops.processes import Centres
from ...ops.random import process_of
from ..base import Point
from .detected import move_detected
from .latent import LatentStep
from .undetected import move_undetected


class ActivityCentreStep(LatentStep):
    """Updates every activity centre in one kernel call.

    A detected animal gets independence proposals around its detections, which cross between
    distant modes, and a random walk whose length adapts during tuning. An undetected animal
    gets a proposal from the prior.

    Parameters
    ----------
    vars : list
        A `BernoulliPointProcess` or `CategoricalCentres` variable.
    sweeps : int
        Proposals for each detected animal in each step.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> survey, habitat = scr.examples.one_animal()
    >>> with pm.Model():
    ...     s = scr.BernoulliPointProcess("s", habitat, n=1)
    ...     y = scr.CaptureHistories(
    ...         "y", survey, s, lambda0=1.0, sigma=200, observed=scr.histories(survey)
    ...     )
    ...     step = scr.ActivityCentreStep([s], sweeps=6)
    """

    name = "activity_centres"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"centre_acceptance": (np.float64, [])}

    def __init__(self, vars: Any, *, sweeps: int = 3, **options: Any) -> None:
        super().__init__(vars, **options)
        self.sweeps = sweeps
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.tune, self._tuned = True, 0
        self._log_steps = np.full(len(self.animals.region_of), 0.3)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        at, centres, z = self.state_at(point)
        self._tuned += self.tune
        adaptation = self._tuned**-0.5 if self.tune else 0.0
        accepted = move_detected(at, centres, self._log_steps, adaptation, self.sweeps, self.rng)
        # An inclusion step redraws the undetected animals exactly, so they can be left to it.
        if self.animals.inclusion is None:
            move_undetected(at, centres, z, self.rng)
        return point | {self.animals.centres_name: centres}, [{"centre_acceptance": accepted}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if isinstance(process_of(var), Centres) else Competence.INCOMPATIBLE

    @staticmethod
    def fallback(values: list[Any], model: pm.Model, options: dict[str, Any]) -> Any:
        if process_of(model.values_to_rvs[values[0]]).space.is_categorical:
            raise ModelError(
                "Categorical centres can be sampled only where one observed CaptureHistories "
                "variable, and nothing else, depends on them. Use BernoulliPointProcess."
            )
        return pm.Slice(values, model=model, compile_kwargs=options.get("compile_kwargs"))
