"""The step for an open model's paths of activity centres."""

from collections import deque
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ..._compat.linker import NUMPY_MODE
from ..._compat.pymc import STEP_METHODS, Competence
from ...errors import ModelError
from ...kernels.arrays import Floats, Parameters
from ...kernels.population.path_moves import PathMover
from ...ops.base import Tensor
from ...ops.cjs import CJSHistories, Paths
from ...ops.random import parameters_of, process_of
from ..base import KernelStep, Point, users_of

# The shares of tuning after which the step learns from its latest draws, and how many it needs.
_REVIEW_AT, _LEAST_DRAWS, _MOST_DRAWS = (0.15, 0.7), 5, 40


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
        In each, every centre gets a proposal, and so does every whole path. Once tuning has
        made tables of the likelihood, several times as many are made.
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
        self._follow(model, rows_of(centres, histories))
        PathStep.setup_chain(self, self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._n_tune, self._draw = True, tune, 0
        self._recent: deque[tuple[Parameters, Floats]] = deque(maxlen=_MOST_DRAWS)
        paths, first = self.paths, self.paths.first
        self.mover = PathMover(
            self.kernel, first.space, first.region_of, paths.kernel_shape, paths.near, paths.spread
        )

    def _is_due(self, shares: tuple[float, ...]) -> bool:
        return self.tune and self._draw in (int(share * self._n_tune) for share in shares)

    def _note(self, rows: Parameters, centres: Floats) -> None:
        """Keep a draw of tuning, and learn from the latest if that is due."""
        self._recent.append((rows, centres))
        if self._is_due(_REVIEW_AT) and len(self._recent) >= _LEAST_DRAWS:
            self.mover.learn(self._recent)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        rows = self.values_at(point)
        centres, accepted = self.mover.moved(rows, point[self.centres_name], self.sweeps, self.rng)
        if self.tune:
            self._note(rows, centres)
        self._draw += 1
        return point | {self.centres_name: centres}, [{"centre_acceptance": accepted}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if isinstance(process_of(var), Paths) else Competence.INCOMPATIBLE


STEP_METHODS.append(PathStep)
