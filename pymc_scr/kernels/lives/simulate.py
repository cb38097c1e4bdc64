"""Lives simulated forwards, in continuous space."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ..arrays import Bools, Floats, Ints, Parameters
from ..histories.simulate import draw_categories
from ..jolly_seber.likelihood import Evaluation
from ..jolly_seber.passes import DIES, UNSEEN
from ..jolly_seber.process import Dynamics
from ..jolly_seber.records import Ends
from ..space.state_space import StateSpace, draw_points, log_intensities
from .draws import MOST_LIVES

# A move is proposed by k and accepted by the weight of its end. Each round tries more at once.
_ROUNDS, _MOST_TRIES = 40, 2_000_000

# From a session, its animals, their centres, their classes by state and which must be detected;
# to those among them that were, and the occasion of each one's removal or −1.
type Detect = Callable[[int, Ints, Floats, Ints, Bools], tuple[Ints, Ints]]


class Entrants(NamedTuple):
    """Where and when each animal starts to be followed, and what is given about it then."""

    session: Ints
    centres: Floats
    klass: Ints
    is_detected: Bools
    is_recovered: Bools  # without having been detected


class LifeSimulator:
    """Deaths, recoveries and moves at one set of parameters."""

    def __init__(self, dynamics: Dynamics, parameters: Parameters) -> None:
        self._dynamics, self._parameters, mesh = dynamics, parameters, dynamics.design.mesh
        self._turnover = dynamics.design.turnover
        cells = replace(mesh.masks[0], density_row=np.arange(len(mesh.masks[0].density_row)))
        self._cells = StateSpace.whole((cells,), len(cells.density_row))
        self._even = self._cells.intensity(np.zeros(len(cells.density_row)))

    def _locate(self, points: Floats) -> tuple[Floats, Ints]:
        """log of the usable share at each point, and its cell."""
        return log_intensities(
            self._even, np.zeros(len(points), np.int64), np.array(points, order="C")
        )

    def whole_population(self, rng: np.random.Generator) -> Entrants:
        """The first session's animals and every recruit."""
        born = self._dynamics.expected_numbers()[1]
        if not born.sum() * born.shape[1] <= MOST_LIVES:
            raise ModelError(
                f"That is {born.sum():,.0f} animals in {born.shape[1]} sessions; the limit is "
                f"{MOST_LIVES:,} animals × sessions. Density is per km², and recruitment per head "
                "and unit of time: check them, and the unit of the coordinates."
            )
        counts = rng.poisson(born.T)
        session, klass = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(born))
        design, centres = self._dynamics.design, [np.zeros((0, 2))]
        for t, by_class in enumerate(counts):
            surfaces = design.log_densities(self._parameters, t)
            for at in np.flatnonzero(by_class):
                intensity = self._cells.intensity(surfaces[at] - surfaces[at].max())
                centres.append(draw_points(intensity, np.zeros(by_class[at], np.int64), rng))
        return Entrants(session, np.vstack(centres), klass, *np.zeros((2, len(klass)), dtype=bool))

    def _moved(self, centres: Floats, klass: Ints, t: int, rng: np.random.Generator) -> Floats:
        turnover, log_weight = (
            self._turnover,
            self._dynamics.design.log_densities(self._parameters, t + 1),
        )
        log_weight = (
            log_weight - log_weight.max(axis=1, keepdims=True)
        ) * turnover.settles_by_density
        means = self._dynamics.dispersal[turnover.dispersal_row[klass, t]]
        moved, waiting = centres.copy(), np.arange(len(centres) * bool(turnover.kernel.reach(1.0)))
        for attempt in range(_ROUNDS):
            if not len(waiting):
                break
            mover = np.repeat(waiting, max(min(2**attempt, _MOST_TRIES // len(waiting)), 1))
            length = means[mover] * turnover.kernel.lengths(len(mover), rng)
            angle = rng.uniform(0, 2 * np.pi, len(mover))
            ends = centres[mover] + length[:, None] * np.column_stack(
                [np.cos(angle), np.sin(angle)]
            )
            log_usable, cell = self._locate(ends)
            is_taken = log_usable + log_weight[klass[mover], cell] > -rng.standard_exponential(
                len(mover)
            )
            moved[mover[is_taken]] = ends[is_taken]
            waiting = np.setdiff1d(waiting, mover[is_taken])
        return moved

    def run(
        self, entrants: Entrants, detect: Detect, rng: np.random.Generator
    ) -> tuple[Floats, Ends]:
        """Centres by animal and session, NaN unless it is alive; and how the histories end."""
        turnover, rates, klass = self._turnover, self._dynamics.rates, entrants.klass
        centres = np.full((len(klass), turnover.n_sessions, 2), np.nan)
        ends, state = Ends.unknown(len(klass)), np.zeros(len(klass), dtype=np.int64)
        for t in range(turnover.n_sessions):
            is_new = entrants.session == t
            centres[is_new, t] = entrants.centres[is_new]
            living, is_lost = (
                np.flatnonzero(np.isfinite(centres[:, t, 0])),
                is_new & entrants.is_recovered,
            )
            at = living[~is_lost[living]]
            strata = klass[at] * turnover.n_states + state[at]
            seen, removed_on = detect(
                t, at, centres[at, t], strata, (is_new & entrants.is_detected)[at]
            )
            state[:], state[at[seen]], ends.removed_on[at[seen]] = (
                0,
                turnover.n_states - 1,
                removed_on,
            )
            if t == turnover.n_sessions - 1:
                break
            living = living[ends.removed_on[living] < 0]
            cell = self._locate(centres[living, t])[1] * turnover.varies_in_space
            dies = is_lost[living] | (
                rng.random(len(living)) < rates.chances.dies[klass[living], t, cell]
            )
            moved = self._moved(centres[living, t], klass[living], t, rng)
            centres[living[~dies], t + 1], dead = moved[~dies], living[dies]
            never = rates.unrecovered[klass[dead], t] * ~is_lost[dead]
            cause = (
                draw_categories(np.column_stack([never, rates.recovered[klass[dead], t]]), rng) - 1
            )
            found = dead[cause >= 0]
            ends.last_alive[found], ends.cause[found] = t, cause[cause >= 0]
            if scale := self._dynamics.design.find_scale:
                offsets = scale.at(self._parameters).draw(scale.scale_of[klass[found], t], rng)
                ends.place[found] = moved[dies][cause >= 0] + offsets
        return centres, ends


def known_entrants(found: Evaluation, allowed: Bools, rng: np.random.Generator) -> Entrants:
    """Animals of the allowed classes, each from the session in which it first becomes known."""
    lattice, events = found.encoded.design.lattice, []
    for passes in found.passes:
        missed = np.array(passes.undetected)
        lost = missed[:-1] * passes.fields[:-1, DIES] * passes.setting.recovered[:, None, None]
        detected = np.maximum(passes.fields[:, UNSEEN] - missed, 1e-200 * passes.fields[:, UNSEEN])
        events.append(np.cumsum(np.concatenate([detected, lost])))
    klass = draw_categories(allowed * np.array([own[-1] for own in events]), rng)
    drawn = [np.searchsorted(events[at], rng.random() * events[at][-1]) for at in klass]
    layer, point = np.divmod(np.array(drawn, dtype=np.int64), lattice.size)
    is_recovered, session = np.divmod(layer, len(found.fields[0]))
    return Entrants(session, lattice.xy(point), klass, is_recovered == 0, is_recovered == 1)
