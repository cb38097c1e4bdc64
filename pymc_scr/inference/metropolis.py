"""Exact Metropolis steps through a transport map, for posteriors that one describes well.

Where the map is good, the posterior of its deviate z is nearly standard normal. The proposal
ρz + √(1 − ρ²)ξ leaves that normal as it is, so it is nearly always accepted, and a draw costs
one likelihood where NUTS needs several gradients. A negative ρ swings draws across the centre,
as NUTS does. A short trial, and the run itself, show when the map is not good enough.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..kernels.arrays import Floats
from ..kernels.optimise import Peak, find_peak, precision_at
from ..steps.latent import LatentStep
from .chains import GaveUp, Settings, run_chains
from .flat import FlatDensity, Point, logp_and_variables
from .gibbs import kept_variables, latent_steps, settled
from .transport import Transport

_MOST_PARAMETERS, _WIDEST = 30, 3.0
# Latent centres hold the parameters back, which a longer swing makes up for.
_SWING, _LATENT_SWING = -0.45, -0.7
_TUNE, _LATENT_TUNE, _TRIAL = 20, 60, 100
_LEAST_ACCEPTANCE, _AMPLE_ACCEPTANCE = 0.5, 0.72
# A chain would be held for about this many steps at a point that the map makes too rare.
_LONGEST_HOLD = 50


class _Chain:
    """One chain's state. With latent steps, the map follows the parameters' conditional peak."""

    def __init__(
        self,
        density: FlatDensity,
        transport: Transport,
        steps: Sequence[LatentStep],
        rng: np.random.Generator,
        repeats: int = 1,
    ) -> None:
        self._density, self._fitted, self._transport = copy(density), transport, transport
        self._steps, self._rng, self._repeats = [copy(step) for step in steps], rng, repeats
        self._swing = _LATENT_SWING if steps else _SWING
        for step in self._steps:
            step.setup_chain(rng, 0, 0)
            step.reset_tuning()
        self.acceptance, self.hold, self._count = 0.0, 0, 0
        self._state = self._visit(np.clip(1.5 * rng.standard_normal(len(transport.centre)), -2, 2))

    def _visit(self, z: Floats) -> tuple[float, Floats, Floats, list[Any]]:
        """The log ratio of posterior to proposal; z; its position; the model's variables there."""
        position, log_jacobian = self._transport(z)
        value, *variables = self._density.values(position)
        weight = float(value) + log_jacobian + z @ z / 2
        return weight if weight == weight else -math.inf, z, position, variables

    def _move_latents(self, is_tuning: bool) -> None:
        position = self._state[2]
        point = self._density.unflatten(position)
        for step in self._steps:
            step.tune = is_tuning
            point = step.step(point)[0]
        self._density.point = point
        # One Newton step from a fixed place, so that the map depends on the latents alone.
        centre = _newton(self._density, self._fitted)
        self._transport = replace(self._fitted, centre=centre)
        self._state = self._visit(self._transport.deviate(position))

    def advance(self, is_tuning: bool) -> tuple[list[Any], dict[str, Any]]:
        # z ties density to the last draw, so a model with z takes two sweeps for each.
        accepted = [self._sweep(is_tuning) for _ in self._steps or range(1)]
        return self._state[3], {"acceptance_rate": accepted[-1]}

    def _sweep(self, is_tuning: bool) -> float:
        if self._steps:
            self._move_latents(is_tuning)
        accepted = 0.0
        for _ in range(self._repeats):
            weight, z = self._state[:2]
            noise = math.sqrt(1 - self._swing**2) * self._rng.standard_normal(len(z))
            proposed = self._visit(self._swing * z + noise)
            gain = proposed[0] - weight
            accepted += math.exp(min(gain, 0.0)) / self._repeats if gain == gain else 0.0
            if gain > -self._rng.standard_exponential():
                self._state, self.hold = proposed, 0
            self.hold += 1
        if not is_tuning:
            self._count += 1
            self.acceptance += (accepted - self.acceptance) / self._count
            if self.hold > _LONGEST_HOLD:
                raise GaveUp
        return accepted


def _newton(density: FlatDensity, transport: Transport) -> Floats:
    step = np.nan_to_num(density(transport.centre)[1] @ transport.scale)
    return transport.centre + transport.scale @ np.clip(step, -10, 10)


def _fit_transport(
    density: FlatDensity, steps: Sequence[LatentStep], rng: np.random.Generator
) -> Transport | None:
    peak = find_peak(density, density.checked_start())
    transport = Transport(peak.position, peak.scale_matrix(_WIDEST))
    if not peak.is_converged or not steps:
        return transport.refitted(density, rng) if peak.is_converged else None
    # Given one set of latents the peak is off centre, so take its mean over a short chain.
    chain, positions = _Chain(density, transport, steps, rng), []
    for _ in range(_LATENT_TUNE):
        chain.advance(is_tuning=True)
        positions.append(chain._transport.centre)
    centre = np.mean(positions[10:], axis=0)
    density.point = chain._density.point
    peak = Peak(centre, 0.0, precision_at(density, centre), True)
    return Transport(centre, peak.scale_matrix(_WIDEST))


def sample_metropolis(
    model: pm.Model, point: Point, settings: Settings, var_names: Sequence[str] | None = None
) -> xr.DataTree | None:
    """The posterior, or None if NUTS is needed."""
    steps, smooth, others = latent_steps(model)
    size = sum(np.size(point[value.name]) for value in smooth)
    is_ours = len(steps) == len(others) and all(isinstance(step, LatentStep) for step in steps)
    if not is_ours or not 0 < size <= _MOST_PARAMETERS:
        return None
    tune = (_LATENT_TUNE if steps else _TUNE) if settings.tune is None else settings.tune
    kept = kept_variables(model, point, settings.chains * settings.draws, var_names)
    logp, variables = logp_and_variables(model, kept)
    density = FlatDensity(logp, smooth, others, settled(steps, point, settings.rng), variables)
    try:
        with np.errstate(all="ignore"):
            transport = _fit_transport(density, steps, settings.rng)
            if transport is None:
                return None
            trial = _Chain(density, transport, steps, settings.rng)
            for index in range(_TRIAL + 5):
                trial.advance(is_tuning=index < 5)
        if trial.acceptance < _LEAST_ACCEPTANCE:
            return None
        repeats = 1 if trial.acceptance > _AMPLE_ACCEPTANCE else 3
        return run_chains(
            model,
            lambda rng: _Chain(density, transport, steps, rng, repeats).advance,
            [variable.name for variable in kept],
            replace(settings, tune=tune),
        )
    except GaveUp:
        return None
