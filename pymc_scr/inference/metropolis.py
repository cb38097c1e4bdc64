"""Exact Metropolis steps through a transport map, for posteriors that one describes well.

Where the map is good, the posterior of its deviate z is nearly standard normal. The proposal
ρz + √(1 − ρ²)ξ leaves that normal as it is, so it is nearly always accepted, and a draw costs
one likelihood where NUTS needs several gradients. A negative ρ swings draws across the centre,
as NUTS does. A short trial, and the run itself, show when the map is not good enough.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ..kernels.arrays import Floats
from ..kernels.optimise import find_mode
from ..steps.base import Point
from ..steps.flat import FlatDensity
from ..steps.latent import LatentStep
from .chains import ChainSettings, GaveUp, run_chains
from .latents import collapsed_logp, kept_variables, latent_steps, logp_and_variables, settled
from .transport import Transport

_MOST_PARAMETERS, _WIDEST, _TRIAL = 30, 3.0, 100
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


# Latent centres hold the parameters back, which a longer swing makes up for. They also shift the
# map at every step, so no region stays out of its reach.
_ALONE, _WITH_LATENTS = _Rules(-0.45, 20, 0.8, 12), _Rules(-0.7, 60, 0.4, 100)


class _Guide(NamedTuple):
    """A map, and the place at which the posterior that it was fitted to is highest."""

    transport: Transport
    peak: Floats

    def given_latents(self, density: FlatDensity, is_rough: bool) -> Transport:
        """The map moved toward the conditional peak, in a way that the latents alone decide."""
        scale, step = self.transport.scale, np.zeros(len(self.peak))
        for damping, longest in _NEWTON_STEPS[: 1 + is_rough]:
            pull = density(self.peak + scale @ step)[1] @ scale
            step += damping * np.fmin(np.fmax(pull, -longest), longest)
        return replace(self.transport, centre=self.transport.centre + scale @ step)


class _Chain:
    """One chain's state. With latent steps, the map follows the parameters' conditional peak."""

    def __init__(
        self,
        density: FlatDensity,
        guide: _Guide,
        steps: Sequence[LatentStep],
        rng: np.random.Generator,
        is_rough: bool = False,
        sweeps: int = 1,
    ) -> None:
        self.density, self._guide, self.transport = copy(density), guide, guide.transport
        self._steps, self._rng = [copy(step) for step in steps], rng
        self._rules = _WITH_LATENTS if steps else _ALONE
        self._is_rough, self._sweeps, self._hold = is_rough, sweeps, 0
        for step in self._steps:
            step.setup_chain(rng, 0, 0)
            step.reset_tuning()
        self._state = self._visit(np.clip(1.5 * rng.standard_normal(len(guide.peak)), -2, 2))

    @property
    def position(self) -> Floats:
        return self._state[2]

    def _visit(self, z: Floats) -> tuple[float, Floats, Floats, list[Any]]:
        """The log ratio of posterior to proposal; z; its position; the model's variables there."""
        position, log_jacobian = self.transport(z)
        value, *variables = self.density.values(position)
        weight = float(value) + log_jacobian + float(z @ z) / 2
        return weight if weight == weight else -math.inf, z, position, variables

    def _move_latents(self, is_tuning: bool) -> None:
        point = self.density.unflatten(self.position)
        for step in self._steps:
            step.tune = is_tuning
            point = step.step(point)[0]
        self.density.point = point
        self.transport = self._guide.given_latents(self.density, self._is_rough)
        self._state = self._visit(self.transport.deviate(self.position))

    def advance(self, is_tuning: bool) -> tuple[list[Any], dict[str, Any]]:
        accepted = [self._sweep(is_tuning) for _ in range(self._sweeps)]
        return self._state[3], {"acceptance_rate": accepted[-1], "sweeps": self._sweeps}

    def _sweep(self, is_tuning: bool) -> float:
        if self._steps:
            self._move_latents(is_tuning)
        held = self._state
        accepted = self._propose(self._rules.swing)
        if self._is_rough:
            self._propose(_SHORT_STEP)
        self._hold = self._hold + 1 if self._state is held else 0
        if self._hold > self._rules.longest_hold:
            raise GaveUp
        return accepted

    def _propose(self, rho: float) -> float:
        weight, z = self._state[:2]
        proposed = self._visit(rho * z + math.sqrt(1 - rho**2) * self._rng.standard_normal(len(z)))
        gain = proposed[0] - weight
        if gain > -self._rng.standard_exponential():
            self._state = proposed
        return math.exp(min(gain, 0.0)) if gain == gain else 0.0


def _conditional_gradient(density: FlatDensity, peak: Floats) -> Callable[[Floats], Floats]:
    """The gradient given the present latents, tilted so that it is zero at the peak."""
    density = copy(density)
    tilt = density(peak)[1]
    return lambda position: density(position)[1] - tilt


def _fit_guide(
    density: FlatDensity, steps: Sequence[LatentStep], rng: np.random.Generator
) -> _Guide | None:
    peak = find_mode(density, density.checked_start())
    if not peak.is_converged:
        return None
    guide = _Guide(Transport(peak.position, peak.scale_matrix(_WIDEST)), peak.position)
    gradients = [lambda position: density(position)[1]]
    if steps:
        # The peak and its shape vary with the latents, so take their mean over a short chain.
        chain, peaks, densities = _Chain(density, guide, steps, rng), [], []
        for _ in range(_WITH_LATENTS.tune):
            chain.advance(is_tuning=True)
            peaks.append(chain.transport.centre)
            densities.append(copy(chain.density))
        centre, density.point = np.mean(peaks[10:], axis=0), chain.density.point
        guide = _Guide(replace(guide.transport, centre=centre), centre)
        gradients = [_conditional_gradient(each, centre) for each in densities[10::5]]
    transport = guide.transport.refitted(gradients, rng)
    return None if transport is None else _Guide(transport, guide.peak)


def _trial(chain: _Chain) -> tuple[float, Floats]:
    """A short run's acceptance, and its positions."""
    rates, positions = [], []
    for index in range(_TRIAL + 5):
        rates.append(chain.advance(is_tuning=index < 5)[1]["acceptance_rate"])
        positions.append(chain.position)
    return float(np.mean(rates[5:])), np.array(positions[5:])


def _sweeps_per_draw(positions: Floats) -> int:
    """Latents tie the parameters to the last sweep; take enough to make each draw count."""
    centred = positions - positions.mean(axis=0)
    lagged = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
    correlation = min(lagged.max() + 4 / len(positions), 0.99)  # a short run understates it
    needed = _ESS_PER_DRAW * _HIDDEN_DRIFT * (1 + correlation) / (1 - correlation)
    return int(np.clip(np.ceil(needed), 1, _MOST_SWEEPS))


def sample_metropolis(
    model: pm.Model, point: Point, settings: ChainSettings, var_names: Sequence[str] | None = None
) -> xr.DataTree | None:
    """The posterior, or None if NUTS is needed."""
    steps, smooth, others = latent_steps(model)
    size = sum(np.size(point[value.name]) for value in smooth)
    is_ours = len(steps) == len(others) and all(isinstance(step, LatentStep) for step in steps)
    if not is_ours or not 0 < size <= _MOST_PARAMETERS:
        return None
    rules = _WITH_LATENTS if steps else _ALONE
    kept = kept_variables(model, point, settings.chains * settings.draws, var_names)
    logp, variables = logp_and_variables(model, collapsed_logp(model), kept)
    density = FlatDensity(logp, smooth, others, settled(steps, point, settings.rng), variables)
    try:
        with np.errstate(all="ignore"):
            guide = _fit_guide(density, steps, settings.rng)
            if guide is None:
                return None
            acceptance, positions = _trial(_Chain(density, guide, steps, settings.rng))
            if is_rough := bool(steps and acceptance < _AMPLE_ACCEPTANCE):
                acceptance, positions = _trial(_Chain(density, guide, steps, settings.rng, True))
        if acceptance < rules.least_acceptance:
            return None
        sweeps = _sweeps_per_draw(positions) if steps else 1
        return run_chains(
            model,
            lambda rng: _Chain(density, guide, steps, rng, is_rough, sweeps).advance,
            [variable.name for variable in kept],
            settings.with_tune(rules.tune, rules.tune),
        )
    except GaveUp:
        return None
