"""Markov moves for every animal's path of activity centres, in one call.

Each sweep draws when the animal died, moves the centres that it lived at, draws those after its
death afresh from their prior, and forgets the time of death again. It runs forwards or
backwards at random, which makes it reversible, so that it can serve as a proposal.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Parameters
from ..histories.at_centres import PointState, point_loglik
from ..jit import inline, kernel, routine
from ..space.state_space import Intensity, StateSpace, log_intensity
from .movement import STILL, log_move, move_gain, move_scales
from .period_tables import PeriodTables, look_up, no_tables, tabulate
from .survival import CJSKernel, life_loglik, unseen_chances

type Draws = Sequence[tuple[Parameters, Floats]]  # of the parameters and centres

# The spread of a walk's log length. Long steps cross between modes, and short ones enter cusps.
_LENGTH_SPREAD = 0.7
# The share of turns that draw afresh around a centre's usual place, and how much more widely.
_AFRESH, _WIDER = 0.55, 1.15
# The share of jumps aimed at a period's captures, and their root mean square miss, in spreads.
_AIMED, _AIM = 0.35, 1.4
# The share of searches that shift only part of a path, and the length of a leap in spreads.
_PARTED, _LEAP = 0.8, 3.5
# Tables allow this many times the sweeps. A share of animals does without, lest its table be poor.
_CHEAPER, _EXACT_SHARE = 4, 0.03
# Tries grow as this power of an animal's say, in nats², of which so little counts for nothing.
_SAY_POWER, _LEAST_SAY, _MOST_TRIES = 0.8, 1e-4, 8


class PathState(NamedTuple):
    starts: Ints  # by animal
    last_seen: Ints
    region_of: Ints
    tries: Floats  # the mean number in a call
    searches: Floats  # the mean number in a sweep
    history_of: Ints  # by period
    near: Floats  # its mean capture, or else the last
    mortality: Floats
    scale: Floats  # of the move into each period
    shape: float
    spread: float  # of an animal's captures
    centres: Floats
    logliks: Floats  # at the centres
    scratch: Floats


@inline
def _loglik(
    local: PointState,
    tables: PeriodTables,
    paths: PathState,
    is_rough: bool,
    period: int,
    x: float,
    y: float,
) -> float:
    value = look_up(tables, period, x, y) if is_rough else np.nan
    if value == value:
        return value
    return point_loglik(local, local.state.cases.histories[paths.history_of[period]], x, y)


@routine
def _along_path(
    local: PointState, tables: PeriodTables, paths: PathState, is_rough: bool, animal: int
) -> float:
    """An animal's log-likelihood. Sets the logliks of its periods."""
    first, seen, stop = paths.starts[animal], paths.last_seen[animal], paths.starts[animal + 1]
    for period in range(first, stop):
        x, y = paths.centres[period, 0], paths.centres[period, 1]
        paths.logliks[period] = _loglik(local, tables, paths, is_rough, period, x, y)
    return life_loglik(paths.logliks, paths.mortality, first, seen, stop, paths.scratch)


@inline
def _edge_gain(paths: PathState, period: int, dx: float, dy: float) -> float:
    """The change in log density if the move into a period changes by (dx, dy)."""
    x = paths.centres[period, 0] - paths.centres[period - 1, 0]
    y = paths.centres[period, 1] - paths.centres[period - 1, 1]
    return move_gain(paths.shape, paths.scale[period], x, y, dx, dy)


@inline
def _prior_gain(
    intensity: Intensity, paths: PathState, animal: int, start: int, dx: float, dy: float
) -> float:
    """The same, if the period may be the animal's first."""
    if start > paths.starts[animal]:
        return _edge_gain(paths, start, dx, dy)
    region = intensity.tables.regions[paths.region_of[animal]]
    x, y = paths.centres[start, 0], paths.centres[start, 1]
    old = log_intensity(intensity, region, x, y)[0]
    return log_intensity(intensity, region, x + dx, y + dy)[0] - old


@inline
def _draw_move(paths: PathState, period: int, rng: np.random.Generator) -> tuple[float, float]:
    if paths.shape == STILL:
        return 0.0, 0.0
    distance = paths.scale[period] * rng.standard_exponential() ** (1 / paths.shape)
    angle = 2 * math.pi * rng.random()
    return distance * math.cos(angle), distance * math.sin(angle)


@inline
def _log_jump(paths: PathState, edge: int, pivot: int, x: float, y: float) -> float:
    """The log density of proposing (x, y) for the period at one end of a move."""
    other = 2 * edge - 1 - pivot
    dx, dy = x - paths.centres[other, 0], y - paths.centres[other, 1]
    moved = log_move(paths.shape, paths.scale[edge], dx, dy)
    aimed = log_move(2.0, _AIM * paths.spread, x - paths.near[pivot, 0], y - paths.near[pivot, 1])
    return np.logaddexp(math.log(1 - _AIMED) + moved, math.log(_AIMED) + aimed)


@inline
def _jump(
    paths: PathState, edge: int, pivot: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    """A shift that puts a period beside its captures or its neighbour, and the log proposal ratio.

    A distant recapture is either a long move or a long excursion. This crosses between the two.
    """
    if rng.random() < _AIMED:
        scale = _AIM * paths.spread * math.sqrt(0.5)
        x = paths.near[pivot, 0] + scale * rng.standard_normal()
        y = paths.near[pivot, 1] + scale * rng.standard_normal()
    else:
        x, y = _draw_move(paths, edge, rng)
        x = x + paths.centres[2 * edge - 1 - pivot, 0]
        y = y + paths.centres[2 * edge - 1 - pivot, 1]
    old_x, old_y = paths.centres[pivot, 0], paths.centres[pivot, 1]
    ratio = _log_jump(paths, edge, pivot, old_x, old_y) - _log_jump(paths, edge, pivot, x, y)
    return x - old_x, y - old_y, ratio


@inline
def _propose(
    paths: PathState, tables: PeriodTables, turn: int, first: int, end: int, rng: Any
) -> tuple[int, int, float, float, float]:
    """A run of periods, its shift, and the log proposal ratio.

    The turns go to each period alone, then to the whole path, then to searches for other modes.
    """
    start, stop, is_search = first + turn, first + turn + 1, first + turn > end
    if start >= end:
        start, stop = first, end
    if not is_search and rng.random() < _AFRESH:
        width, u, v = _WIDER * tables.width[start], rng.standard_normal(), rng.standard_normal()
        x = paths.centres[start, 0] - tables.middle[start, 0]
        y = paths.centres[start, 1] - tables.middle[start, 1]
        ratio = (u * u + v * v - (x * x + y * y) / width**2) / 2
        return start, stop, width * u - x, width * v - y, ratio
    is_onward = rng.random() < 0.5
    if not is_search:
        is_onward = start > first and (is_onward or stop == end)
    elif end - first > 1 and paths.shape != STILL and rng.random() < _PARTED:
        edge = first + 1 + int(rng.random() * (end - first - 1))
        length = end - first if rng.random() < 0.5 else 1 + int(rng.random() * (end - first))
        start = edge if is_onward else max(edge - length, first)
        stop = min(edge + length, end) if is_onward else edge
    if stop - start < end - first and rng.random() < 0.6:
        edge, pivot = (start, start) if is_onward else (stop, stop - 1)
        dx, dy, ratio = _jump(paths, edge, pivot, rng)
        return start, stop, dx, dy, ratio
    size = _LEAP * paths.spread if is_search else tables.width[start]
    size *= math.exp(_LENGTH_SPREAD * rng.standard_normal())
    return start, stop, size * rng.standard_normal(), size * rng.standard_normal(), 0.0


@routine
def _sweep(
    local: PointState,
    tables: PeriodTables,
    intensity: Intensity,
    paths: PathState,
    is_rough: bool,
    animal: int,
    rng: Any,
) -> tuple[int, int]:
    """One animal's sweep. Returns how many proposals were accepted, and how many made."""
    centres, logliks, scratch, accepted = paths.centres, paths.logliks, paths.scratch, 0
    first, end, stop = paths.starts[animal], paths.last_seen[animal] + 1, paths.starts[animal + 1]
    unseen_chances(logliks, paths.mortality, end - 1, stop, scratch)
    while end < stop and rng.random() < scratch[end]:
        end += 1
    # A path that cannot part has no use for a turn at each period.
    low = end - first if end - first == 1 or paths.shape == STILL else 0
    high = end - first + int(paths.searches[animal] + rng.random())
    for turn in range(low, high + 1) if rng.random() < 0.5 else range(high, low - 1, -1):
        start, after, dx, dy, gain = _propose(paths, tables, turn, first, end, rng)
        gain += _prior_gain(intensity, paths, animal, start, dx, dy)
        gain += _edge_gain(paths, after, -dx, -dy) if after < end else 0.0
        for period in range(start, after if gain > -np.inf else start):
            x, y = centres[period, 0] + dx, centres[period, 1] + dy
            scratch[period] = _loglik(local, tables, paths, is_rough, period, x, y)
            gain += scratch[period] - logliks[period]
        is_accepted = gain > -rng.standard_exponential()
        for period in range(start, after if is_accepted else start):
            centres[period, 0] += dx
            centres[period, 1] += dy
            logliks[period] = scratch[period]
        accepted += is_accepted
    for period in range(end, stop):
        dx, dy = _draw_move(paths, period, rng)
        x, y = centres[period - 1, 0] + dx, centres[period - 1, 1] + dy
        centres[period, 0], centres[period, 1] = x, y
        logliks[period] = _loglik(local, tables, paths, is_rough, period, x, y)
    return accepted, high + 1 - low


@kernel
def _move_paths(
    local: PointState,
    tables: PeriodTables,
    intensity: Intensity,
    paths: PathState,
    values: Floats,
    sweeps: int,
    rng: Any,
) -> float:
    """Update the centres and exact log-likelihoods in place. Returns the share of steps taken."""
    centres, saved, accepted, tried = paths.centres, np.empty(paths.centres.shape), 0, 0
    for animal in range(len(values)):
        first, stop = paths.starts[animal], paths.starts[animal + 1]
        for _ in range(int(paths.tries[animal] + rng.random())):
            for period in range(first, stop):
                saved[period, 0], saved[period, 1] = centres[period, 0], centres[period, 1]
            is_rough = tables.values.size > 0 and rng.random() > _EXACT_SHARE
            error = values[animal] - _along_path(local, tables, paths, is_rough, animal)
            for _ in range(_CHEAPER * sweeps if is_rough else sweeps):
                counts = _sweep(local, tables, intensity, paths, is_rough, animal, rng)
                accepted, tried = accepted + counts[0], tried + counts[1]
            seen = paths.last_seen[animal]
            value = life_loglik(paths.logliks, paths.mortality, first, seen, stop, paths.scratch)
            if is_rough:
                rough, value = value, _along_path(local, tables, paths, not is_rough, animal)
                if not value - rough - error > -rng.standard_exponential():
                    value = values[animal]
                    for period in range(first, stop):
                        centres[period, 0], centres[period, 1] = saved[period, 0], saved[period, 1]
            values[animal] = value
    return accepted / max(tried, 1)


class PathMover:
    """Moves every path, given the parameters.

    Sweeps of the exact likelihood serve until `learn` has made tables of it. From then on, a *try*
    is several sweeps of an animal's tables, whose outcome its exact likelihood accepts or refuses.
    """

    def __init__(
        self,
        likelihood: CJSKernel,
        space: StateSpace,
        region_of: Ints,
        shape: float,
        near: Floats,
        spread: float,
    ) -> None:
        self._likelihood, self._intensity = likelihood, space.intensity(np.zeros(1))
        self._region_of, self._shape, self._near, self._spread = region_of, shape, near, spread
        self._tries = np.ones(len(region_of))
        self._searches, self._tables = np.ones(len(region_of)), no_tables(likelihood, near, spread)

    def learn(self, draws: Draws) -> None:
        """Share out the effort among the animals, and make the tables."""
        rows, centres = zip(*draws, strict=True)
        misfit = np.mean([_misfits(self._likelihood, *draw, self._shape) for draw in draws], axis=0)
        self._searches = _searches_for(misfit, len(self._near))
        usual = {name: np.mean([each[name] for each in rows], axis=0) for name in rows[0]}
        self._tries = _tries_for(self._likelihood, draws, usual)
        self._tables = tabulate(self._likelihood, usual, np.array(centres), self._spread)

    def moved(
        self, rows: Parameters, centres: Floats, sweeps: int, rng: Any, values: Floats | None = None
    ) -> tuple[Floats, float]:
        """New centres, and the share of steps accepted. `values` are the likelihood's, if known."""
        likelihood, periods = self._likelihood, self._likelihood.periods
        local = likelihood.local.prepare(periods.detection(rows))[1]
        values = likelihood.values(rows, centres) if values is None else values.copy()
        paths = PathState(
            periods.starts,
            likelihood.last_seen,
            self._region_of,
            self._tries,
            self._searches,
            likelihood.local.encoded.history_of,
            self._near,
            periods.mortality(rows["survival"]),
            move_scales(self._shape, rows["dispersal"])[periods.dispersal_row],
            self._shape,
            self._spread,
            np.array(centres, dtype=np.float64, order="C"),
            *np.empty((2, len(centres))),
        )
        accepted = _move_paths(local, self._tables, self._intensity, paths, values, sweeps, rng)
        return paths.centres, accepted


def _tries_for(kernel: CJSKernel, draws: Draws, usual: Parameters) -> Floats:
    """By animal: more where the path has more say in the parameters, as it then holds them back."""
    sways = []
    for index, (rows, centres) in enumerate(draws):
        other = draws[index - len(draws) // 2][1]
        gains = [kernel.values(rows, own) - kernel.values(usual, own) for own in (centres, other)]
        sways.append(np.nan_to_num(gains[0] - gains[1], posinf=0.0, neginf=0.0))
    say = np.mean(np.square(sways), axis=0) + _LEAST_SAY
    return np.clip((say / say.mean()) ** _SAY_POWER, 1, _MOST_TRIES)


_LOOSE_CAPTURES = 2
_LEAST_SEARCHES, _MOST_SEARCHES, _SEARCHES_PER_PERIOD = 0.15, 150, 0.2
_MISFIT_SCALE = 2.0


def _misfits(kernel: CJSKernel, parameters: Parameters, centres: Floats, shape: float) -> Floats:
    """By animal: how far below par the log density of its loosely pinned periods is.

    A history that fits badly has rival explanations, unless many captures pin it down. An animal
    that was missed for a long time was either very lucky, or off any one side of the array.
    """
    periods, is_known = kernel.periods, ~kernel.is_in_doubt
    misfit = -kernel.local.evaluate(periods.detection(parameters), centres, is_known)[0]
    if shape != STILL:
        lengths = np.hypot(*(centres[periods.later] - centres[periods.later - 1]).T)
        scale = move_scales(shape, parameters["dispersal"])[periods.dispersal_row[periods.later]]
        misfit[periods.later] += (lengths / scale) ** shape - 1
    is_known &= np.isfinite(misfit)
    usual = np.column_stack([np.ones(len(misfit)), kernel.captures])
    excess = misfit - usual @ np.linalg.lstsq(usual[is_known], misfit[is_known])[0]
    is_loose = is_known & (kernel.captures <= _LOOSE_CAPTURES)
    return np.bincount(periods.animal[is_loose], excess[is_loose], len(kernel.last_seen))


def _searches_for(misfit: Floats, n_periods: int) -> Floats:
    """Share out a sweep's searches for other modes: a few for all, more for the ill-fitting."""
    wanted = np.exp(np.clip(misfit / _MISFIT_SCALE, -30, math.log(_MOST_SEARCHES)))
    return _LEAST_SEARCHES + wanted * min(1.0, _SEARCHES_PER_PERIOD * n_periods / wanted.sum())
