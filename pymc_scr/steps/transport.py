"""Exact Metropolis steps through a transport map, for posteriors that one describes well.

Where the map is good, the posterior of its deviate z is nearly standard normal, and a polynomial
takes up most of the rest. An independent proposal from that is nearly always accepted, so a draw
costs one likelihood where NUTS needs several gradients. A short trial, and the run itself, show
when the map is not good enough.
"""

import math
import time
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from .._compat.collector import paused_collector
from ..kernels.arrays import Floats
from ..kernels.optimise import Mode
from ..ops.base import Tensor
from .base import (
    KernelStep,
    Point,
    acceptance_of,
    check_initvals,
    require_size,
    require_suited,
)
from .closed.transport import LatentTransportStep
from .flat import FlatDensity, starting_point
from .modes import WIDEST, find_modes, mode_shares
from .sweep import latent_variables
from .tilt import Tilt
from .transport_map import Transport, TransportMixture

_MOST_PARAMETERS, _TUNE, _LEAST_ACCEPTANCE = 30, 20, 0.8


class Visit(NamedTuple):
    weight: float  # the log ratio of posterior to proposal
    mode: int
    z: Floats
    position: Floats
    extras: list[Any]
    # For a step that needs them: that of the log density by the position, and of the weight by z.
    gradient: Any = None
    pull: Any = None


class TransportStep(KernelStep):
    """Moves every free variable, by Metropolis steps through a map fitted to the posterior.

    Making the step searches for modes from dispersed starts, fits a map to each, and tries them
    out. Chains start apart around those modes, wherever ``pm.sample`` would start them, and jump
    between them. Latent centres and z are moved too.

    Parameters
    ----------
    model : pm.Model
        With at most 30 continuous values, besides a closed population's centres and z.
    initvals : dict
        Where the search starts, by name of free variable, in each one's own unit.
    rng : int or Generator
        Seeds the search and the map. The draws are seeded by ``pm.sample``.

    Raises
    ------
    ModelError
        If the posterior is too far from normal: at once, or when a chain finds that out.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> with scr.closed_model(survey, habitat):
    ...     idata = pm.sample(200, chains=1, step=scr.TransportStep(), random_seed=1, quiet=True)
    >>> idata.posterior["N"].shape
    (1, 200)
    """

    name = "transport"
    _most_parameters, _trial_draws = _MOST_PARAMETERS, 60
    _longest_hold = 12  # more refusals in a row show a region that the map makes too rare
    _has_diverged = False  # only a trajectory can
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "mode": (np.int64, []),
        "sweeps": (np.int64, []),  # always 1, but released programs may read it
        "diverging": (bool, []),
    }

    def __new__(cls, *, model: Any = None, **options: Any) -> Any:
        if latent_variables(model := pm.modelcontext(model)):
            return LatentTransportStep(model=model, **options)
        return super().__new__(cls, model=model, **options)

    def __init__(
        self, *, model: Any = None, initvals: Mapping[str, Any] | None = None, rng: Any = 0
    ) -> None:
        model, initvals = pm.modelcontext(model), initvals or {}
        super().__init__(model.value_vars, model, rng)
        check_initvals(model, initvals)
        require_suited(not model.discrete_value_vars, "it has discrete variables")
        self._start = starting_point(model, initvals)
        require_size(self._start, model.value_vars, self._most_parameters)
        with paused_collector():
            logp, extras = self._with_extras(model, model.logp())
            self._density = FlatDensity(logp, model.value_vars, [], self._start, extras)
        self.default_tune_steps = _TUNE
        with np.errstate(all="ignore"):
            self._fit()
            self._try_out()

    def _try_out(self) -> None:
        acceptance = self._trial()[0]
        refused = f"a trial accepted only {acceptance:.0%} of its proposals"
        require_suited(acceptance >= _LEAST_ACCEPTANCE, refused)

    def _with_extras(self, model: pm.Model, logp: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The log density, and any tensors to evaluate in the same pass."""
        return logp, []

    def _fit(self) -> None:
        density, rng = self._density, self.rng
        modes = find_modes(density, density.checked_start(), rng)
        require_suited(all(mode.is_converged for mode in modes), "its posterior has no clear peak")
        maps, self._tilts = zip(*map(self._map_about, modes), strict=True)
        self._maps = TransportMixture(maps, mode_shares(modes))

    def _map_about(self, mode: Mode) -> tuple[Transport, Tilt]:
        visits = []

        def gradient(position: Floats) -> Floats:
            visits.append((position, self._density(position)[1]))
            return visits[-1][1]

        fitted = Transport(mode.position, mode.scale_matrix(WIDEST)).refitted([gradient], self.rng)
        require_suited(fitted is not None, "its posterior is far from normal")
        assert fitted is not None
        return fitted, Tilt(fitted, visits)

    def _trial(self) -> tuple[float, Floats]:
        """A short run's acceptance, and its positions."""
        self.setup_chain(self.rng, 5, self._trial_draws)
        for _ in range(5):
            self._sweep()
        self.stop_tuning()
        began = time.thread_time()
        sweeps = [(self._sweep(), self._state.position) for _ in range(self._trial_draws)]
        self.seconds = (time.thread_time() - began) / len(sweeps)
        rates, positions = zip(*sweeps, strict=True)
        return float(np.mean(rates)), np.array(positions)

    @property
    def extras(self) -> list[Any]:
        """The tensors of `_with_extras`, at the last draw."""
        return self._state.extras

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._hold, self._has_begun = tune > 0, 0, False
        self._density.point = self._start
        self._disperse()

    def _disperse(self) -> None:
        z = np.clip(1.5 * self.rng.standard_normal(len(self._maps.maps[0].centre)), -2, 2)
        self._state = self._visit(int(self.rng.integers(len(self._maps.maps))), z)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            if self._has_begun:
                self._density.point, position = point, self._density.flatten(point)
                if (position != self._state.position).any():  # another step moved it
                    self._stand_at(position)
            accepted = self._sweep()
        moved, self._has_begun = self._density.unflatten(self._state.position), True
        stats = {"acceptance_rate": accepted, "mode": self._state.mode, "sweeps": 1}
        return {name: moved[name] for name in point}, [stats | {"diverging": self._has_diverged}]

    def _visit(self, mode: int, z: Floats) -> Visit:
        position, log_jacobian = self._maps(mode, z)
        value, *extras = self._density.values(position)
        weight = float(value) + log_jacobian + float(z @ z) / 2 - self._tilts[mode](z)
        return Visit(weight if weight == weight else -math.inf, mode, z, position, extras)

    def _pick(self, shares: Floats) -> int:
        return int(self.rng.choice(len(shares), p=shares)) if len(shares) > 1 else 0

    def _stand_at(self, position: Floats) -> None:
        mode = self._pick(np.exp(self._maps.log_claims(position)))
        self._state = self._visit(mode, self._maps.maps[mode].deviate(position))

    def _sweep(self) -> float:
        held = self._state
        accepted = self._propose()
        self._hold = self._hold + 1 if self._state is held else 0
        require_suited(self._hold <= self._longest_hold, "a chain stuck where the map is poor")
        return accepted

    def _propose(self) -> float:
        limit = max(tilt.limit for tilt in self._tilts)
        while True:
            mode, z = self._pick(self._maps.shares), self.rng.standard_normal(len(self._state.z))
            if limit - self._tilts[mode](z) < self.rng.standard_exponential():
                break
        proposed = self._visit(mode, z)
        gain = proposed.weight - self._state.weight
        if gain > -self.rng.standard_exponential():
            self._state = proposed
        return acceptance_of(gain)
