"""Exact Metropolis steps through a transport map, for posteriors that one describes well.

Where the map is good, the posterior of its deviate z is nearly standard normal. The proposal
ρz + √(1 − ρ²)ξ leaves that normal as it is, so it is nearly always accepted, and a draw costs
one likelihood where NUTS needs several gradients. A negative ρ swings draws across the centre,
as NUTS does. A short trial, and the run itself, show when the map is not good enough.
"""

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from ..errors import ModelError, raise_problems, unknown_names
from ..kernels.arrays import Floats
from ..kernels.optimise import find_mode
from ..ops.base import Tensor
from .base import KernelStep, Point
from .flat import FlatDensity, starting_point
from .modes import WIDEST, find_modes, mode_shares
from .sweep import are_all_ours, collapsed_logp, latent_steps, path_variables, settled
from .transport_map import Transport, TransportMixture

_MOST_PARAMETERS, _MOST_CLIMBS = 30, 20
_ESS_PER_DRAW, _MOST_SWEEPS = 0.25, 10
# The swing hides slow drift from the correlation of neighbours: chains forget this much later.
_HIDDEN_DRIFT = 1.5
# Below this acceptance each swing is followed by a short step, which keeps the tails moving.
_AMPLE_ACCEPTANCE, _SHORT_STEP = 0.9, 0.6
# Damping and length in sd. The second step, also for low acceptance, could overshoot if undamped.
_NEWTON_STEPS = (1.0, 10.0), (0.8, 2.5)


class _Rules(NamedTuple):
    swing: float  # ρ
    tune: int
    least_acceptance: float
    longest_hold: int  # more sweeps in a row with no move show a region that the map makes too rare


# A long swing helps the mean, but revisits each tail. Latent centres hold the parameters back,
# which it makes up for. They also shift the map at every step, so no region is out of its reach.
_ALONE, _WITH_LATENTS = _Rules(-0.2, 20, 0.8, 12), _Rules(-0.7, 60, 0.4, 100)


class Visit(NamedTuple):
    weight: float  # the log ratio of posterior to proposal
    mode: int
    z: Floats
    position: Floats
    extras: list[Any]
    pull: Any = None  # the gradient of the weight by z, for a step that needs it


class Unsuited(ModelError):
    """The transport sampler cannot be trusted with this posterior."""


def require_suited(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unsuited(
            f"The transport sampler does not suit this model: {otherwise}. "
            "Use scr.sample(model), which takes another sampler where it must."
        )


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
    _most_parameters, _trial_draws = _MOST_PARAMETERS, 100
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
        limit = f"it has {size} continuous values, and must have from 1 to {self._most_parameters}"
        require_suited(0 < size <= self._most_parameters, limit)
        logp, extras = self._with_extras(model, collapsed_logp(model))
        self._density = FlatDensity(logp, smooth, others, self._start, extras)
        self._rules = _WITH_LATENTS if self._steps else _ALONE
        self.default_tune_steps, self._is_rough, self._sweeps = self._rules.tune, False, 1
        with np.errstate(all="ignore"):
            self._fit()
            self._try_out()

    def _try_out(self) -> None:
        acceptance, positions = self._trial()
        if self._steps and acceptance < _AMPLE_ACCEPTANCE:
            self._is_rough = True
            acceptance, positions = self._trial()
        refused = f"a trial accepted only {acceptance:.0%} of its proposals"
        require_suited(acceptance >= self._rules.least_acceptance, refused)
        self._sweeps = _sweeps_per_draw(positions) if self._steps else 1

    def _with_extras(self, model: pm.Model, logp: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The log density, and any tensors to evaluate in the same pass."""
        return logp, []

    def _fit(self) -> None:
        density, rng = self._density, self.rng
        # Latents and parameters take turns until they agree, which from a good start is at once.
        for _ in range(_MOST_CLIMBS if self._steps else 0):
            density.point = settled(self._steps, density.point, rng)
            peak = find_mode(density, start := density.checked_start())
            self._start = density.point = density.unflatten(peak.position)
            if (gap := peak.position - start) @ peak.precision @ gap < 9 * len(gap):
                break
        modes = find_modes(density, density.checked_start(), rng, bool(self._steps))
        require_suited(all(mode.is_converged for mode in modes), "its posterior has no clear peak")
        maps = [Transport(mode.position, mode.scale_matrix(WIDEST)) for mode in modes]
        gradients = [lambda position: density(position)[1]]
        if self._steps:
            require_suited(len(modes) == 1, "it has latent centres and more than one mode")
            # The peak and its shape vary with the latents, so take their mean over a short chain.
            self._fitted, self._peak = TransportMixture(maps, np.ones(1)), modes[0].position
            self.setup_chain(rng, self._rules.tune, 0)
            peaks, densities = [], []
            for _ in range(self._rules.tune):
                self._sweep()
                peaks.append(self._maps.maps[0].centre)
                densities.append(copy(density))
            self._start, self._peak = density.point, np.mean(peaks[10:], axis=0)
            maps = [replace(maps[0], centre=self._peak)]
            gradients = [_conditional_gradient(each, self._peak) for each in densities[10::5]]
        fitted = [found for each in maps if (found := each.refitted(gradients, rng))]
        require_suited(len(fitted) == len(maps), "its posterior is far from normal")
        self._fitted = TransportMixture(fitted, mode_shares(modes))

    def _trial(self) -> tuple[float, Floats]:
        """A short run's acceptance, and its positions."""
        self.setup_chain(self.rng, 5, self._trial_draws)
        for _ in range(5):
            self._sweep()
        self.stop_tuning()
        sweeps = [(self._sweep(), self._state.position) for _ in range(self._trial_draws)]
        rates, positions = zip(*sweeps, strict=True)
        return float(np.mean(rates)), np.array(positions)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        for step in self._steps:
            step.setup_chain(self.rng, tune, draws)
            step.reset_tuning()
        self.tune, self._hold, self._has_begun = tune > 0, 0, False
        self._maps, self._density.point = self._fitted, self._start
        z = np.clip(1.5 * self.rng.standard_normal(len(self._maps.maps[0].centre)), -2, 2)
        self._state = self._visit(int(self.rng.integers(len(self._maps.maps))), z)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            if self._has_begun:
                self._density.point, position = point, self._density.flatten(point)
                if (position != self._state.position).any():  # another step moved it
                    self._stand_at(position)
            accepted = [self._sweep() for _ in range(self._sweeps)][-1]
        moved, self._has_begun = self._density.unflatten(self._state.position), True
        stats = {"acceptance_rate": accepted, "mode": self._state.mode, "sweeps": self._sweeps}
        return {name: moved[name] for name in point}, [stats | {"diverging": False}]

    def _visit(self, mode: int, z: Floats) -> Visit:
        position, log_jacobian = self._maps(mode, z)
        value, *extras = self._density.values(position)
        weight = float(value) + log_jacobian + float(z @ z) / 2
        return Visit(weight if weight == weight else -math.inf, mode, z, position, extras)

    def _pick(self, shares: Floats) -> int:
        return int(self.rng.choice(len(shares), p=shares)) if len(shares) > 1 else 0

    def _stand_at(self, position: Floats) -> None:
        mode = self._pick(np.exp(self._maps.log_claims(position)))
        self._state = self._visit(mode, self._maps.maps[mode].deviate(position))

    def _move_latents(self) -> None:
        """Move the latents, and the map toward the conditional peak in a way that they decide."""
        point = self._density.unflatten(self._state.position)
        for step in self._steps:
            step.tune = self.tune
            point = step.step(point)[0]
        self._density.point, [fitted], shift = point, self._fitted.maps, np.zeros(len(self._peak))
        for damping, longest in _NEWTON_STEPS[: 1 + self._is_rough]:
            pull = self._density(self._peak + shift)[1] @ fitted.scale
            shift += fitted.scale @ (damping * np.fmin(np.fmax(pull, -longest), longest))
        self._maps = TransportMixture([replace(fitted, centre=fitted.centre + shift)], np.ones(1))
        self._stand_at(self._state.position)

    def _sweep(self) -> float:
        if self._steps:
            self._move_latents()
        held = self._state
        accepted = self._propose(self._rules.swing)
        if self._is_rough:
            self._propose(_SHORT_STEP)
        self._hold = self._hold + 1 if self._state is held else 0
        require_suited(
            self._hold <= self._rules.longest_hold, "a chain stuck where the map is poor"
        )
        return accepted

    def _propose(self, rho: float) -> float:
        noise = math.sqrt(1 - rho**2) * self.rng.standard_normal(len(self._state.z))
        proposed = self._visit(self._pick(self._maps.shares), rho * self._state.z + noise)
        gain = proposed.weight - self._state.weight
        if gain > -self.rng.standard_exponential():
            self._state = proposed
        return math.exp(min(gain, 0.0)) if gain == gain else 0.0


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
