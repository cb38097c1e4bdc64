"""The open model's processes: paths of activity centres, and the histories observed along them."""

import numpy as np
import pytensor.tensor as pt

from ..kernels.arrays import Bools, Floats
from ..kernels.dispersal import STILL, draw_moves, move_scales
from ..kernels.lives import LifeParameters, Lives
from ..kernels.scheme import RECORD_COLUMNS, Detections
from ..kernels.simulate import Given, Simulator
from ..ops.base import Tensor
from ..ops.lives import LifeLikelihood
from .dispersal import move_logp
from .process import Process, ProcessDistribution
from .processes import Centres, checked_logp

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
        self, lives: Lives, first: Centres, kernel_shape: float, near: Floats, spread: float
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


class Survivors(Process):
    """Each animal's capture history from its first session on, given its path."""

    def __init__(self, lives: Lives, n_survival_rows: int, slots: int) -> None:
        self.op, self.lives = LifeLikelihood(lives, n_survival_rows), lives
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
    """The variable over `Survivors`."""
