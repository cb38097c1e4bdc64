"""`TransportStep` for a closed population with latent centres, which shift the map."""

import math
import time
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ..errors import ModelError, raise_problems, unknown_names
from ..kernels.arrays import Floats
from ..kernels.optimise import find_mode
from ..ops.base import Tensor
from .base import KernelStep, Point, require_suited
from .flat import FlatDensity, starting_point
from .modes import WIDEST, find_modes
from .sweep import are_all_ours, collapsed_logp, latent_steps, path_variables, settled
from .transport_map import Transport

_MOST_PARAMETERS, _MOST_CLIMBS, _TRIAL_DRAWS = 30, 20, 100
_SWING, _TUNE, _LEAST_ACCEPTANCE, _LONGEST_HOLD = -0.7, 60, 0.4, 100
_ESS_PER_DRAW, _MOST_SWEEPS = 0.25, 10
# The swing hides slow drift from the correlation of neighbours: chains forget this much later.
_HIDDEN_DRIFT = 1.5
# Below this acceptance each swing is followed by a short step, which keeps the tails moving.
_AMPLE_ACCEPTANCE, _SHORT_STEP = 0.9, 0.6
# Damping and length in sd. The second step, also for low acceptance, could overshoot if undamped.
_NEWTON_STEPS = (1.0, 10.0), (0.8, 2.5)


class LatentTransportStep(KernelStep):
    """Moves the centres and z, then the parameters through a map fitted given them."""

    name = "transport"
    default_tune_steps = _TUNE
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "mode": (np.int64, []),
        "sweeps": (np.int64, []),
        "diverging": (bool, []),  # never, but ArviZ's plots and users' checks look for it
    }

    def __init__(
        self, *, model: Any = None, initvals: Mapping[str, Any] | None = None, rng: Any = 0
    ) -> None:
        model, initvals = pm.modelcontext(model), initvals or {}
        super().__init__(model.value_vars, model, rng)
        problems = unknown_names("free variable", initvals, [rv.name for rv in model.free_RVs])
        raise_problems(problems, "initvals", ModelError)
        require_suited(not path_variables(model), "its population is open")
        self._steps, smooth, others = latent_steps(model)
        require_suited(
            are_all_ours(self._steps, others),
            "it has discrete variables, or centres that others depend on",
        )
        self._start = starting_point(model, initvals)
        size = sum(np.size(self._start[value.name]) for value in smooth)
        limit = f"it has {size} continuous values, and must have from 1 to {_MOST_PARAMETERS}"
        require_suited(0 < size <= _MOST_PARAMETERS, limit)
        logp, extras = self._with_extras(model, collapsed_logp(model))
        self._density = FlatDensity(logp, smooth, others, self._start, extras)
        self._is_rough, self._sweeps = False, 1
        with np.errstate(all="ignore"):
            self._fit()
            self._try_out()

    def _with_extras(self, model: pm.Model, logp: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The log density, and any tensors to evaluate in the same pass."""
        return logp, []

    def _fit(self) -> None:
        density, rng = self._density, self.rng
        # Latents and parameters take turns until they agree, which from a good start is at once.
        for _ in range(_MOST_CLIMBS):
            density.point = settled(self._steps, density.point, rng)
            peak = find_mode(density, start := density.checked_start())
            self._start = density.point = density.unflatten(peak.position)
            if (gap := peak.position - start) @ peak.precision @ gap < 9 * len(gap):
                break
        [mode, *others] = find_modes(density, density.checked_start(), rng, True)
        require_suited(mode.is_converged, "its posterior has no clear peak")
        require_suited(not others, "it has latent centres and more than one mode")
        # The peak and its shape vary with the latents, so take their mean over a short chain.
        self._fitted = Transport(mode.position, mode.scale_matrix(WIDEST))
        self._peak = mode.position
        self.setup_chain(rng, _TUNE, 0)
        peaks, densities = [], []
        for _ in range(_TUNE):
            self._sweep()
            peaks.append(self._map.centre)
            densities.append(copy(density))
        self._start, self._peak = density.point, np.mean(peaks[10:], axis=0)
        gradients = [_conditional_gradient(each, self._peak) for each in densities[10::5]]
        fitted = replace(self._fitted, centre=self._peak).refitted(gradients, rng)
        require_suited(fitted, "its posterior is far from normal")
        self._fitted = fitted or self._fitted

    def _try_out(self) -> None:
        acceptance, positions = self._trial()
        if acceptance < _AMPLE_ACCEPTANCE:
            self._is_rough = True
            acceptance, positions = self._trial()
        refused = f"a trial accepted only {acceptance:.0%} of its proposals"
        require_suited(acceptance >= _LEAST_ACCEPTANCE, refused)
        self._sweeps = _sweeps_per_draw(positions)
        self.seconds *= self._sweeps

    def _trial(self) -> tuple[float, Floats]:
        """A short run's acceptance, and its positions."""
        began = time.thread_time()
        self.setup_chain(self.rng, 5, _TRIAL_DRAWS)
        for _ in range(5):
            self._sweep()
        self.stop_tuning()
        sweeps = [(self._sweep(), self._position) for _ in range(_TRIAL_DRAWS)]
        rates, positions = zip(*sweeps, strict=True)
        self.seconds = (time.thread_time() - began) / _TRIAL_DRAWS
        return float(np.mean(rates)), np.array(positions)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        for step in self._steps:
            step.setup_chain(self.rng, tune, draws)
            step.reset_tuning()
        self.tune, self._hold, self._has_begun = tune > 0, 0, False
        self._density.point = self._start
        z = np.clip(1.5 * self.rng.standard_normal(len(self._peak)), -2, 2)
        self._position = self._fitted(z)[0]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            if self._has_begun:
                self._density.point, self._position = point, self._density.flatten(point)
            accepted = [self._sweep() for _ in range(self._sweeps)][-1]
        moved, self._has_begun = self._density.unflatten(self._position), True
        stats = {"acceptance_rate": accepted, "mode": 0, "sweeps": self._sweeps, "diverging": False}
        return {name: moved[name] for name in point}, [stats]

    def _visit(self, z: Floats) -> tuple[float, Floats, list[Any]]:
        """The log ratio of posterior to proposal, the position, and the extras."""
        position, log_jacobian = self._map(z)
        value, *extras = self._density.values(position)
        weight = float(value) + log_jacobian + float(z @ z) / 2
        return weight if weight == weight else -math.inf, position, extras

    def _sweep(self) -> float:
        point = self._density.unflatten(self._position)
        for step in self._steps:
            step.tune = self.tune
            point = step.step(point)[0]
        self._density.point, fitted, shift = point, self._fitted, np.zeros(len(self._peak))
        for damping, longest in _NEWTON_STEPS[: 1 + self._is_rough]:
            pull = self._density(self._peak + shift)[1] @ fitted.scale
            shift += fitted.scale @ (damping * np.fmin(np.fmax(pull, -longest), longest))
        self._map = replace(fitted, centre=fitted.centre + shift)
        z = self._map.deviate(self._position)
        weight, self._position, self.extras = self._visit(z)
        gains, self._hold = [], self._hold + 1
        for rho in (_SWING, _SHORT_STEP)[: 1 + self._is_rough]:
            new = rho * z + math.sqrt(1 - rho**2) * self.rng.standard_normal(len(z))
            found = self._visit(new)
            gains.append(found[0] - weight)
            if gains[-1] > -self.rng.standard_exponential():
                z, self._hold, (weight, self._position, self.extras) = new, 0, found
        require_suited(self._hold <= _LONGEST_HOLD, "a chain stuck where the map is poor")
        return math.exp(min(gains[0], 0.0)) if gains[0] == gains[0] else 0.0


def _conditional_gradient(density: FlatDensity, peak: Floats) -> Callable[[Floats], Floats]:
    """The gradient given the density's latents, tilted so that it is zero at the peak."""
    tilt = density(peak)[1]
    return lambda position: density(position)[1] - tilt


def _sweeps_per_draw(positions: Floats) -> int:
    """Latents tie the parameters to the last sweep; take enough to make each draw count."""
    centred = positions - positions.mean(axis=0)
    lagged = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
    correlation = min(lagged.max() + 4 / len(positions), 0.99)  # a short run understates it
    needed = _ESS_PER_DRAW * _HIDDEN_DRIFT * (1 + correlation) / (1 - correlation)
    return int(np.clip(np.ceil(needed), 1, _MOST_SWEEPS))
