"""The passes over the whole lattice that all animals of one class share, and their pullback.

With q the chance of no detection, S of survival, r of recovery, M the move and B f the recruits:

    expected alive        E' = (S E) M + B f
    not yet detected      U' = (S U q) M + B f
    never detected again  χ = (1 − S)(1 − r) + S · M (q' χ')

M(s, s′) = k(s′ − s) w(s′) / Z(s), where w weighs the places to settle and Z = k ∗ w.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .convolution import Convolution
from .rates import Chances

# The fields of each session. An animal that was detected in the session before has its own q and
# χ, which follow MISSED and GONE.
UNSEEN, SETTLING, DIES, DIES_AWAY, LIVES, MISSED, _, GONE = range(8)  # U, w, 1−S, (1−S)/Z, S/Z
N_FIELDS = GONE + 2
# Past this Λ nobody is missed, but the map of those who were must still add up.
_LARGEST_HAZARD = 600.0


class Setting(NamedTuple):
    """One class's circumstances. Fields are by session, then row and column."""

    density: Floats  # expected animals; after the first session only its shape counts
    settling: Floats
    surface: Sequence[Any]  # by session: equal where `settling` is
    chances: Chances  # by interval, on the lattice or with one value for all of it
    recovered: Floats  # by interval
    unrecovered: Floats
    moves: Sequence[Convolution]  # by interval


class Cotangent(NamedTuple):
    density: Floats
    settling: Floats
    hazards: Floats
    chances: Chances
    recovered: Floats
    unrecovered: Floats

    @classmethod
    def zero(cls, setting: Setting) -> "Cotangent":
        density, settling = np.zeros((2, *setting.density.shape))
        chances = Chances(*np.zeros((3, *setting.chances.survives.shape)))
        return cls(density, settling, np.zeros(0), chances, *np.zeros((2, len(setting.moves))))


def _like(values: Floats, template: Floats) -> Any:
    return values.sum() if template.size == 1 else values


class Expectation:
    """E: the animals expected alive in each session, and the recruits among them.

    Where survival is the same everywhere, totals need no moves. Maps always do.
    """

    def __init__(self, setting: Setting, as_maps: bool = False) -> None:
        self._setting, (survives, _, recruits) = setting, setting.chances
        self._has_maps = as_maps or survives[0].size > 1
        self.totals = setting.density.sum(axis=(1, 2))
        self.arrival = setting.density / np.maximum(self.totals, 1e-300)[:, None, None]
        self._normalisers: dict[tuple[Convolution, Any], tuple[Floats, Floats]] = {}
        self.alive = [setting.density[0] if self._has_maps else self.totals[0]]
        self.born, self._spread = [self.totals[0]], []
        for t, move in enumerate(setting.moves):
            self.born.append(np.sum(self.alive[t] * recruits[t]))
            staying = self.alive[t] * survives[t]
            if self._has_maps:
                self._spread.append(move(staying * self.leaving(t)[0]))
                staying = setting.settling[t + 1] * self._spread[t][0]
            self.alive.append(staying + self.born[-1] * self._arrival(t + 1))

    def _arrival(self, t: int) -> Any:
        return self.arrival[t] if self._has_maps else 1.0

    def leaving(self, t: int) -> tuple[Floats, Floats]:
        """1/Z for one interval, which is 0 off the habitat; and what its pullback needs."""
        move, settling = self._setting.moves[t], self._setting.settling[t + 1]
        if (key := (move, self._setting.surface[t + 1])) not in self._normalisers:
            total, kept = move(settling)
            inverse = np.divide(1.0, total, np.zeros(total.shape), where=settling > 0)
            self._normalisers[key] = inverse, kept
        return self._normalisers[key]

    def pull_back(
        self, by_arrivals: Floats, by_leaving: Floats, by: Cotangent, by_totals: Floats
    ) -> None:
        """Add to `by` what follows from the cotangents of B f, 1/Z and Σ E, each by session."""
        setting, (survives, _, recruits) = self._setting, self._setting.chances
        by_alive: Any = np.zeros(np.shape(self.alive[0]))
        for t in reversed(range(len(setting.moves))):
            by_alive = by_alive + by_totals[t + 1]
            by_new = by_arrivals[t + 1] + by_alive
            by_born = np.vdot(by_new, self.arrival[t + 1])
            by.density[t + 1] += (by_new - by_born) * (self.born[t + 1] / self.totals[t + 1])
            if self._has_maps:
                by.settling[t + 1] += by_alive * self._spread[t][0]
                pushed = by_alive * setting.settling[t + 1]
                by_alive = setting.moves[t].pull_back(pushed, self._spread[t][1])
                by_leaving[t] += by_alive * self.alive[t] * survives[t]
                by_alive = by_alive * self.leaving(t)[0]
            by.chances.survives[t] += _like(by_alive * self.alive[t], survives[t])
            by.chances.recruits[t] += _like(by_born * self.alive[t], recruits[t])
            by_alive = by_alive * survives[t] + by_born * recruits[t]
        by.density[0] += by_arrivals[0] + by_alive + by_totals[0]
        shared: dict[tuple[Convolution, Any], list[int]] = {}
        for t, move in enumerate(setting.moves):
            shared.setdefault((move, setting.surface[t + 1]), []).append(t)
        for key, (inverse, kept) in self._normalisers.items():
            intervals = shared[key]
            pushed = -by_leaving[intervals].sum(axis=0) * inverse * inverse
            by.settling[intervals[0] + 1] += key[0].pull_back(pushed, kept)


class Passes:
    """Fills the fields, by session and kind. `known` is the expected number of known animals."""

    def __init__(self, setting: Setting, hazards: Floats, fields: Floats) -> None:
        """`hazards` is Λ by session and behavioural state."""
        self.setting, self.fields, self.expectation = setting, fields, Expectation(setting)
        (survives, dies, _), n_states = setting.chances, hazards.shape[1]
        self._missed, self._gone = slice(MISSED, MISSED + n_states), slice(GONE, GONE + n_states)
        born, arrival, last = self.expectation.born, self.expectation.arrival, len(setting.moves)
        np.exp(-np.minimum(hazards, _LARGEST_HAZARD), out=fields[:, self._missed])
        fields[:, SETTLING], fields[0, UNSEEN] = setting.settling, setting.density[0]
        self.undetected, self._spread, self._lost, self.known = [], [], [], 0.0
        for t, now in enumerate(fields):
            self.undetected.append(now[UNSEEN] * now[MISSED])
            self.known += (now[UNSEEN] - self.undetected[t]).sum()
            if t == last:
                break
            leaving = self.expectation.leaving(t)[0]
            now[DIES], now[DIES_AWAY] = dies[t], dies[t] * leaving
            now[LIVES] = survives[t] * leaving
            self._lost.append(np.vdot(self.undetected[t], now[DIES]))
            self._spread.append(setting.moves[t](self.undetected[t] * now[LIVES]))
            staying = setting.settling[t + 1] * self._spread[t][0]
            fields[t + 1, UNSEEN] = staying + born[t + 1] * arrival[t + 1]
        self.known += setting.recovered @ self._lost
        fields[last, self._gone], self._gathered = 1.0, {}
        for t in reversed(range(last)):
            self._gathered[t] = setting.moves[t](self.onward(t + 1))
            staying = fields[t, LIVES] * self._gathered[t][0]
            fields[t, self._gone] = dies[t] * setting.unrecovered[t] + staying

    def onward(self, t: int) -> Floats:
        """w q χ by state: the weight of settling somewhere, and never being detected again."""
        now = self.fields[t]
        return now[self._missed] * (now[SETTLING] * now[GONE])

    def pull_back(self, by_fields: Floats, by_known: float) -> Cotangent:
        """From the cotangents of the fields, which it overwrites, and of `known`."""
        setting, fields, last = self.setting, self.fields, len(self.setting.moves)
        (survives, dies, _), missed, gone = setting.chances, self._missed, self._gone
        by = Cotangent.zero(setting)._replace(
            settling=by_fields[:, SETTLING],
            hazards=by_fields[:, missed],
            recovered=by_known * np.array(self._lost),
        )
        for t, move in enumerate(setting.moves):
            now, by_now, then, by_then = fields[t], by_fields[t], fields[t + 1], by_fields[t + 1]
            by_gone, (gathered, kept) = by_now[gone].sum(axis=0), self._gathered[t]
            by.unrecovered[t] = np.vdot(by_gone, now[DIES])
            by_now[DIES] += by_gone * setting.unrecovered[t]
            by_now[LIVES] += (by_now[gone] * gathered).sum(axis=0)
            by_onward = move.pull_back(by_now[gone] * now[LIVES], kept)
            by_then[missed] += by_onward * (then[SETTLING] * then[GONE])
            by_product = (by_onward * then[missed]).sum(axis=0)
            by_then[SETTLING] += by_product * then[GONE]
            by_then[GONE] += by_product * then[SETTLING]
        by_leaving = np.zeros((last, *fields.shape[2:]))
        for t in reversed(range(last + 1)):
            now, by_now, by_undetected = fields[t], by_fields[t], np.array(-by_known)
            if t < last:
                by_unseen, (spread, kept) = by_fields[t + 1, UNSEEN], self._spread[t]
                by.settling[t + 1] += by_unseen * spread
                by_staying = setting.moves[t].pull_back(by_unseen * setting.settling[t + 1], kept)
                by_lost = by_known * setting.recovered[t]
                by_undetected = by_staying * now[LIVES] + (by_lost * dies[t] - by_known)
                by_now[LIVES] += by_staying * self.undetected[t]
                leaving = self.expectation.leaving(t)[0]
                by_leaving[t] = by_now[LIVES] * survives[t] + by_now[DIES_AWAY] * dies[t]
                by_dies = by_now[DIES] + by_now[DIES_AWAY] * leaving + by_lost * self.undetected[t]
                by.chances.survives[t] += _like(by_now[LIVES] * leaving, survives[t])
                by.chances.dies[t] += _like(by_dies, dies[t])
            by_now[UNSEEN] += by_undetected * now[MISSED] + by_known
            by_now[MISSED] += by_undetected * now[UNSEEN]
        self.expectation.pull_back(by_fields[:, UNSEEN], by_leaving, by, np.zeros(last + 1))
        by.hazards[...] *= -fields[:, missed]
        return by
