"""Markov moves for every animal's path of activity centres, in one call.

Each sweep draws when the animal died, moves the centres that it lived at, draws those after its
death afresh from their prior, and forgets the time of death again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.histories.at_centres import PointState, point_loglik
from ...kernels.jit import inline, kernel, routine
from ...kernels.population.movement import STILL, log_move
from ...kernels.population.survival import CJSKernel, unseen_chances
from ...kernels.space.state_space import Intensity, log_intensity

_TARGET_ACCEPTANCE = 0.35
# The spread of a walk's log length. Long steps cross between modes, and short ones enter cusps.
_LENGTH_SPREAD = 0.5
# The share of jumps aimed at a period's captures, and their root mean square miss, in spreads.
_AIMED, _AIM = 0.35, 1.4
# The share of searches that shift only part of a path, and the length of a leap in spreads.
_PARTED, _LEAP = 0.8, 3.5
# Columns of the walks' lengths: for one centre, and for the whole path.
_ALONE, _TOGETHER = range(2)


class PathState(NamedTuple):
    starts: Ints  # by animal
    last_seen: Ints
    region_of: Ints
    searches: Floats  # the mean number in a sweep
    history_of: Ints  # by period
    near: Floats  # its mean capture, or else the last
    mortality: Floats
    scale: Floats  # of the move into each period
    shape: float
    spread: float  # of an animal's captures
    centres: Floats


@routine
def _loglik(local: PointState, paths: PathState, period: int, x: float, y: float) -> float:
    return point_loglik(local, local.state.cases.histories[paths.history_of[period]], x, y)


@inline
def _edge_gain(paths: PathState, period: int, dx: float, dy: float) -> float:
    """The change in log density if the move into a period changes by (dx, dy)."""
    x = paths.centres[period, 0] - paths.centres[period - 1, 0]
    y = paths.centres[period, 1] - paths.centres[period - 1, 1]
    scale = paths.scale[period]
    return log_move(paths.shape, scale, x + dx, y + dy) - log_move(paths.shape, scale, x, y)


@routine
def _try_shift(
    local: PointState,
    intensity: Intensity,
    paths: PathState,
    scratch: Floats,
    animal: int,
    run: tuple[int, int, int],
    shift: tuple[float, float],
    allowance: float,
) -> bool:
    """Shift the periods from `start` to `stop`, if the log density falls by less than allowed."""
    (start, stop, end), (dx, dy), centres = run, shift, paths.centres
    if start > paths.starts[animal]:
        allowance += _edge_gain(paths, start, dx, dy)
    else:
        region = intensity.tables.regions[paths.region_of[animal]]
        x, y = centres[start, 0], centres[start, 1]
        allowance += log_intensity(intensity, region, x + dx, y + dy)[0]
        allowance -= log_intensity(intensity, region, x, y)[0]
    if stop < end:
        allowance += _edge_gain(paths, stop, -dx, -dy)
    for period in range(start, stop):
        scratch[1, period] = _loglik(
            local, paths, period, centres[period, 0] + dx, centres[period, 1] + dy
        )
        allowance += scratch[1, period] - scratch[0, period]
    if not allowance > 0:
        return False
    for period in range(start, stop):
        centres[period, 0], centres[period, 1] = centres[period, 0] + dx, centres[period, 1] + dy
        scratch[0, period] = scratch[1, period]
    return True


@kernel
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


@kernel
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


@kernel
def _propose(
    paths: PathState, log_steps: Floats, turn: int, first: int, end: int, rng: np.random.Generator
) -> tuple[int, int, float, float, float, int]:
    """A run of periods, its shift, the log proposal ratio, and which walk it was, or −1.

    The turns go to each period alone, then to the whole path, then to searches for other modes.
    """
    start, stop, walk = first + turn, first + turn + 1, _ALONE
    can_part, is_onward = end - first > 1 and paths.shape != STILL, rng.random() < 0.5
    if start >= end:
        start, stop, walk = first, end, _TOGETHER if first + turn <= end else -1
    if walk == _ALONE:
        is_onward = start > first and (is_onward or stop == end)
    elif walk < 0 and can_part and rng.random() < _PARTED:
        edge = first + 1 + int(rng.random() * (end - first - 1))
        length = end - first if rng.random() < 0.5 else 1 + int(rng.random() * (end - first))
        start = edge if is_onward else max(edge - length, first)
        stop = min(edge + length, end) if is_onward else edge
    if stop - start < end - first and rng.random() < 0.5:
        edge, pivot = (start, start) if is_onward else (stop, stop - 1)
        dx, dy, ratio = _jump(paths, edge, pivot, rng)
        return start, stop, dx, dy, ratio, -1
    size = _LEAP * paths.spread if walk < 0 else math.exp(log_steps[start, walk])
    size *= math.exp(_LENGTH_SPREAD * rng.standard_normal())
    return start, stop, size * rng.standard_normal(), size * rng.standard_normal(), 0.0, walk


@kernel
def move_paths(
    local: PointState,
    intensity: Intensity,
    paths: PathState,
    log_steps: Floats,
    adaptation: float,
    sweeps: int,
    rng: Any,
) -> float:
    """Update the centres in place, and return the share of proposals accepted."""
    centres, accepted, tried = paths.centres, 0, 0
    scratch = np.empty((3, len(centres)))
    logliks, living = scratch[0], scratch[2]
    for animal in range(len(paths.last_seen)):
        first, stop = paths.starts[animal], paths.starts[animal + 1]
        end = first
        for _ in range(sweeps):
            for period in range(end, stop):
                logliks[period] = _loglik(
                    local, paths, period, centres[period, 0], centres[period, 1]
                )
            unseen_chances(logliks, paths.mortality, paths.last_seen[animal], stop, living)
            end = paths.last_seen[animal] + 1
            while end < stop and rng.random() < living[end]:
                end += 1
            # A path that cannot part has no use for a turn at each period.
            first_turn = end - first if end - first == 1 or paths.shape == STILL else 0
            n_searches = int(paths.searches[animal] + rng.random())
            for turn in range(first_turn, end - first + 1 + n_searches):
                start, after, dx, dy, ratio, walk = _propose(
                    paths, log_steps, turn, first, end, rng
                )
                allowance, run = ratio + rng.standard_exponential(), (start, after, end)
                is_accepted = _try_shift(
                    local, intensity, paths, scratch, animal, run, (dx, dy), allowance
                )
                if walk >= 0:
                    log_steps[start, walk] += adaptation * (is_accepted - _TARGET_ACCEPTANCE)
                accepted, tried = accepted + is_accepted, tried + 1
            for period in range(end, stop):
                dx, dy = _draw_move(paths, period, rng)
                centres[period, 0] = centres[period - 1, 0] + dx
                centres[period, 1] = centres[period - 1, 1] + dy
    return accepted / max(tried, 1)


_LOOSE_CAPTURES = 2
_LEAST_SEARCHES, _MOST_SEARCHES, _SEARCHES_PER_PERIOD = 0.3, 150, 0.3
_MISFIT_SCALE = 2.0


def misfits(
    kernel: CJSKernel, parameters: Parameters, centres: Floats, shape: float, scale: Floats
) -> Floats:
    """By animal: how far below par the log density of its loosely pinned periods is.

    A history that fits badly has rival explanations, unless many captures pin it down. An animal
    that was missed for a long time was either very lucky, or off any one side of the array.
    """
    periods, is_known = kernel.periods, ~kernel.is_in_doubt
    misfit = -kernel.local.evaluate(periods.detection(parameters), centres, is_known)[0]
    if shape != STILL:
        lengths = np.hypot(*(centres[periods.later] - centres[periods.later - 1]).T)
        misfit[periods.later] += (lengths / scale[periods.later]) ** shape - 1
    is_known &= np.isfinite(misfit)
    usual = np.column_stack([np.ones(len(misfit)), kernel.captures])
    excess = misfit - usual @ np.linalg.lstsq(usual[is_known], misfit[is_known])[0]
    is_loose = is_known & (kernel.captures <= _LOOSE_CAPTURES)
    return np.bincount(periods.animal[is_loose], excess[is_loose], len(kernel.last_seen))


def searches_for(misfit: Floats, n_periods: int) -> Floats:
    """Share out a sweep's searches for other modes: a few for all, more for the ill-fitting."""
    wanted = np.exp(np.clip(misfit / _MISFIT_SCALE, -30, math.log(_MOST_SEARCHES)))
    return _LEAST_SEARCHES + wanted * min(1.0, _SEARCHES_PER_PERIOD * n_periods / wanted.sum())
