"""`TransportStep` for a closed population with latent centres.

A sweep moves the detected animals' centres. It shifts the map toward the parameters' peak given
those, by a Newton step from a fixed place, and proposes the parameters through it, carrying the
centres along. The undetected animals are drawn afresh after that.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ...kernels.arrays import Floats
from ...kernels.optimise import Mode, Objective, find_mode
from ...ops.base import Tensor
from ..base import (
    KernelStep,
    Point,
    acceptance_of,
    check_initvals,
    largest_correlation,
    require_size,
    require_suited,
)
from ..flat import starting_point
from ..modes import WIDEST, find_modes
from ..sweep import latent_variables, path_variables
from ..transport_map import Transport
from .animals import AtParameters, LatentAnimals
from .chain import CentreChain
from .collapse import populations_of
from .conditional import Conditional, Position, is_plain
from .held import HeldCentres
from .proposals import NUDGE
from .slopes import SlopeMove

_MOST_PARAMETERS, _MOST_CLIMBS = 30, 20
_TUNE, _PILOT_SWEEPS, _TRIAL_SWEEPS = 25, 35, 80
# A long swing makes up for the centres' hold on the parameters.
_SWING, _LEAST_ACCEPTANCE, _LONGEST_HOLD = -0.5, 0.4, 100
# Below this acceptance, or past this many sweeps for an effective draw, the map is rough. Then a
# short step follows each swing, which keeps the tails moving, and a damped shift the first.
_AMPLE_ACCEPTANCE, _AMPLE_MEMORY, _SHORT_STEP, _DAMPING = 0.88, 2.5, 0.7, 0.8
_LONGEST_SHIFTS, _SHIFT_TOLERANCE = (10.0, 2.5), 2e-2  # in sd; and where their hazards are cut off
# Density's slopes get a move of their own once in so many sweeps. If the centres hold them harder
# than this, the shape of the parameters' density changes too much with the centres for one map.
_SLOPES_EVERY, _STRONGEST_HOLD = 2, 15.0
_ESS_PER_DRAW, _MOST_SWEEPS = 0.4, 10
_NO_START = "its density is zero at the starting values"


class LatentTransportStep(KernelStep):
    """Moves the centres and z, and the parameters through a map fitted given them."""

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
        check_initvals(model, initvals)
        require_suited(not path_variables(model), "its population is open")
        populations = {each: LatentAnimals(model, each) for each in populations_of(model)}
        latents = [rv for each in populations for rv in (each.centres, each.z)]
        others = [rv for rv in model.free_RVs if rv not in latents]
        smooth = [model.rvs_to_values[rv] for rv in others]
        require_suited(
            set(smooth).isdisjoint(model.discrete_value_vars)
            and set(others).isdisjoint(latent_variables(model))
            and all(is_plain(model, *pair) for pair in populations.items()),
            "it has discrete variables, or centres that others depend on",
        )
        self._start = starting_point(model, initvals)
        require_size(self._start, smooth, _MOST_PARAMETERS)
        self._density = Conditional(model, populations, smooth, self._start, self._with_extras)
        self._chains = [CentreChain(animals) for animals in populations.values()]
        with np.errstate(all="ignore"):
            self._fit(self._only_mode())
            self._try_out()
        self.extras = self._density.extras(self._here, self._point())

    def _with_extras(self, model: pm.Model, logp: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The log density, and any tensors to evaluate in the same pass."""
        return logp, []

    def _only_mode(self) -> Mode:
        self._stand_at(self._start)
        require_suited(math.isfinite(self._here.others), _NO_START)
        peak, objective = self._climb()
        self._slopes = SlopeMove(self._density, self._chains, self._here, self._point(), self.rng)
        is_loose = self._slopes.hold < _STRONGEST_HOLD
        require_suited(is_loose, "its latent centres all but fix the slopes of density")
        [mode, *others] = find_modes(objective, peak.position, self.rng, True)
        require_suited(not others, "it has latent centres and more than one mode")
        return mode

    def _climb(self) -> tuple[Mode, Objective]:
        """Latents and parameters take turns until they agree: from a good start, at once."""
        for _ in range(_MOST_CLIMBS):
            for chain, at in self._pairs():
                chain.settle(at, self.rng)
            self._move_detected()
            objective, start = self._density.objective(self._point(), self._held), self._here.flat
            require_suited(math.isfinite(objective(start)[0]), _NO_START)
            peak = find_mode(objective, start)
            self._stand_at(self._density.unflatten(peak.position, self._point()))
            if (gap := peak.position - start) @ peak.precision @ gap < 9 * len(gap):
                break
        return peak, objective

    def _fit(self, mode: Mode) -> None:
        self._stand_at(self._density.unflatten(mode.position, self._latents()))
        self._fit_drifts(mode)
        self._move_detected()
        mode = find_mode(self._density.objective(self._latents(), self._held), mode.position)
        require_suited(mode.is_converged, "its posterior has no clear peak")
        self._fitted = Transport(mode.position, mode.scale_matrix(WIDEST))
        self._peak, self._start, self._is_rough = self._guide(mode.position), self._point(), False
        # The peak and its shape vary with the latents, so take their mean over a short chain.
        self._begin()
        peaks, states = [], []
        for _ in range(_PILOT_SWEEPS):
            self._sweep()
            peaks.append(self._map.centre)
            states.append((self._given, self._held))
        self._peak, self._start = self._guide(np.mean(peaks[5:], axis=0)), self._point()
        gradients = [self._tilted_gradient(*state) for state in states[5::3]]
        fitted = replace(self._fitted, centre=self._peak.flat).refitted(gradients, self.rng)
        require_suited(fitted, "its posterior is far from normal")
        self._fitted = fitted or self._fitted

    def _fit_drifts(self, mode: Mode) -> None:
        normal, latents = (mode.position, mode.scale_matrix(WIDEST)), self._latents()
        nudged = [self._density.at(mode.position + NUDGE * step, latents) for step in normal[1].T]
        for index, (chain, at) in enumerate(self._pairs()):
            chain.fit_drift(at, [each.populations[index] for each in nudged], normal, self.rng)

    def _guide(self, flat: Floats) -> Position:
        position = self._density.at(flat, self._point())
        for at in position.populations:
            at.cut_off(_SHIFT_TOLERANCE)
        return position

    def _tilted_gradient(self, point: Point, held: list[HeldCentres]) -> Callable[[Floats], Floats]:
        """The gradient given these latents, less the part that the shift takes up."""
        density, tilt = self._density, self._density.gradient(self._peak, point, held)
        return lambda flat: density.gradient(density.at(flat, point), point, held) - tilt

    def _try_out(self) -> None:
        self._begin()
        began = time.thread_time()
        sweeps = [(self._sweep(), self._here.flat) for _ in range(5 + _TRIAL_SWEEPS)]
        rates, positions = map(np.array, zip(*sweeps[5:], strict=True))
        refused = f"a trial accepted only {rates.mean():.0%} of its proposals"
        require_suited(rates.mean() >= _LEAST_ACCEPTANCE or not self._is_rough, refused)
        memory = _memory(positions)
        if not self._is_rough and (rates.mean() < _AMPLE_ACCEPTANCE or memory > _AMPLE_MEMORY):
            self._is_rough = True
            self._try_out()
            return
        self._sweeps = min(math.ceil(_ESS_PER_DRAW * memory), _MOST_SWEEPS)
        self.seconds = self._sweeps * (time.thread_time() - began) / len(sweeps)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        with np.errstate(all="ignore"):
            self._begin()

    def _begin(self) -> None:
        self._last: Point = {}
        self._hold = self._count = 0
        z = np.clip(1.5 * self.rng.standard_normal(len(self._peak.flat)), -2, 2)
        self._stand_at(self._density.unflatten(self._fitted(z)[0], self._start))

    def _stand_at(self, point: Point) -> None:
        self._here = self._density.at(self._density.flatten(point), point)
        for chain in self._chains:
            chain.stand_at(point)

    def _pairs(self) -> Iterator[tuple[CentreChain, AtParameters]]:
        return zip(self._chains, self._here.populations, strict=True)

    def _latents(self) -> Point:
        return {name: value for chain in self._chains for name, value in chain.values().items()}

    def _point(self) -> Point:
        return self._density.unflatten(self._here.flat, self._latents())

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            last = self._last
            if last and not all(np.array_equal(point[name], last[name]) for name in point):
                self._stand_at(point)  # another step moved it
            accepted = [self._sweep() for _ in range(self._sweeps)][-1]
            for chain, at in self._pairs():
                if len(chain.animals.undetected) and not chain.counts_undetected:
                    chain.move_undetected(at, self.rng)
            self._last = moved = self._point()
            self.extras = self._density.extras(self._here, moved)
        stats = {"acceptance_rate": accepted, "mode": 0, "sweeps": self._sweeps, "diverging": False}
        return {name: moved[name] for name in point}, [stats]

    def _move_detected(self) -> None:
        found = [chain.move_detected(at, self._here.flat, self.rng) for chain, at in self._pairs()]
        self._held, self._targets = map(list, zip(*found, strict=True))

    def _newton_step(self, start: Position, longest: float) -> Floats:
        pull = self._density.gradient(start, self._given, self._held) @ self._fitted.scale
        return self._fitted.scale @ np.fmin(np.fmax(pull, -longest), longest)

    def _sweep(self) -> float:
        self._given = latents = self._latents()
        if self._density.reads_latents:
            self._here = self._density.at(self._here.flat, latents)
        self._move_detected()
        shift = self._newton_step(self._peak, _LONGEST_SHIFTS[0])
        if self._is_rough:
            shifted = self._density.at(self._peak.flat + shift, latents)
            shift += _DAMPING * self._newton_step(shifted, _LONGEST_SHIFTS[1])
        self._map = replace(self._fitted, centre=self._fitted.centre + shift)
        z, rates = self._map.deviate(self._here.flat), []
        weight = self._here.log_density(self._held, self._targets) + self._map(z)[1] + z @ z / 2
        self._hold += 1
        for rho in (_SWING, _SHORT_STEP)[: 1 + self._is_rough]:
            new = rho * z + math.sqrt(1 - rho**2) * self.rng.standard_normal(len(z))
            flat, log_jacobian = self._map(new)
            targets = (there := self._density.at(flat, latents)).targets(self._held)
            found = there.log_density(self._held, targets) + log_jacobian + new @ new / 2
            rates.append(acceptance_of(found - weight))
            if self.rng.random() < rates[-1]:
                z, weight, self._here, self._targets, self._hold = new, found, there, targets, 0
        require_suited(self._hold <= _LONGEST_HOLD, "a chain stuck where the map is poor")
        for chain, held, own in zip(self._chains, self._held, self._targets, strict=True):
            chain.follow(held, self._here.flat, own)
        self._count += 1
        if len(self._slopes.directions) and self._count % _SLOPES_EVERY == 0:
            self._here = self._slopes(self._here, latents, self.rng)
        for chain, at in self._pairs():
            if chain.counts_undetected:
                chain.move_undetected(at, self.rng)
        return rates[0]


def _memory(positions: Floats) -> float:
    """The sweeps that one effective draw takes, by the correlation of each with the last."""
    # A short run understates it.
    correlation = np.fmin(largest_correlation(positions) + 4 / len(positions), 0.99)
    return float((1 + correlation) / (1 - correlation))
