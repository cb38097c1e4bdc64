"""The step for an open model's paths of activity centres."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ..._compat.linker import NUMPY_MODE
from ..._compat.pymc import STEP_METHODS, Competence
from ...errors import ModelError
from ...kernels.arrays import Parameters
from ...kernels.population.movement import move_scales
from ...ops.base import Tensor
from ...ops.cjs import CJSHistories, Paths
from ...ops.random import parameters_of, process_of
from ..base import KernelStep, Point, users_of
from .moves import PathState, misfits, move_paths, searches_for

_REVIEW_EVERY = 5


def find_histories(model: pm.Model, centres: Tensor) -> Tensor:
    """The observed histories along these paths."""
    users = [user for user, _ in users_of(model, centres)]
    if len(users) != 1 or not isinstance(process_of(users[0]), CJSHistories):
        raise ModelError(
            "An open model's centres can be sampled only if its histories, and no other variable "
            "or Potential, depend on them. For your own terms, build on scr.Dispersal."
        )
    return users[0]


def rows_of(centres: Tensor, histories: Tensor) -> Parameters:
    """The parameters of paths and of the histories along them."""
    given = parameters_of(histories) | parameters_of(centres)
    return {name: rows for name, rows in given.items() if name != "centres"}


class PathStep(KernelStep):
    """Updates every animal's path in one kernel call. `pm.sample` picks it by itself.

    Parameters
    ----------
    vars : list
        An open model's `centres`.
    sweeps : int
        In each, every centre gets a proposal, and so does every whole path.
    """

    name = "paths"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"centre_acceptance": (np.float64, [])}

    def __init__(
        self, vars: Any, *, sweeps: int = 8, model: Any = None, rng: Any = None, **_: Any
    ) -> None:
        model, self.sweeps = pm.modelcontext(model), sweeps
        super().__init__(vars, model, rng)
        self.centres_name = self.vars[0].name
        centres = model.values_to_rvs[self.vars[0]]
        histories = find_histories(model, centres)
        self.paths, self.likelihood = process_of(centres), process_of(histories).op
        self.observed = model.rvs_to_values[histories].eval(mode=NUMPY_MODE)
        self.kernel = self.likelihood.kernel_for(self.observed)
        self._intensity = self.paths.first.space.intensity(np.zeros(1))
        self._follow(model, rows_of(centres, histories))
        PathStep.reset_tuning(self)

    def reset_tuning(self) -> None:
        self.tune, self._tuned = True, 0
        self._log_steps = np.full(self.paths.shape, np.log(0.7 * self.paths.spread))
        self._misfit = np.zeros(len(self.kernel.last_seen))
        self._searches = np.ones(len(self._misfit))

    def moved(self, point: Point, parameters: Parameters, sweeps: int) -> tuple[Point, float]:
        """The point with new centres, and the share of proposals accepted."""
        kernel, periods, shape = self.kernel, self.kernel.periods, self.paths.kernel_shape
        state = PathState(
            periods.starts,
            kernel.last_seen,
            self.paths.first.region_of,
            self._searches,
            kernel.local.encoded.history_of,
            self.paths.near,
            periods.mortality(parameters["survival"]),
            move_scales(shape, parameters["dispersal"])[periods.dispersal_row],
            shape,
            self.paths.spread,
            np.array(point[self.centres_name], dtype=np.float64, order="C"),
        )
        _, local = kernel.local.prepare(periods.detection(parameters))
        self._tuned += self.tune
        adaptation = 0.7 * self._tuned**-0.5 if self.tune else 0.0
        accepted = move_paths(
            local, self._intensity, state, self._log_steps, adaptation, sweeps, self.rng
        )
        if self.tune and self._tuned % _REVIEW_EVERY == 0:
            misfit = misfits(kernel, parameters, state.centres, shape, state.scale)
            self._misfit += (misfit - self._misfit) * (_REVIEW_EVERY / self._tuned) ** 0.7
            self._searches = searches_for(self._misfit, len(periods.animal))
        return point | {self.centres_name: state.centres}, accepted

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, accepted = self.moved(point, self.values_at(point), self.sweeps)
        return point, [{"centre_acceptance": accepted}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if isinstance(process_of(var), Paths) else Competence.INCOMPATIBLE


STEP_METHODS.append(PathStep)
