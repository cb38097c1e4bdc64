"""One draw of every animal's life, known or not, given the parameters and the records."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..histories.simulate import draw_categories
from ..jit import kernel, routine
from ..jolly_seber.boxes import COLUMN, ROW
from ..jolly_seber.chains import Marginals, on_box
from ..jolly_seber.likelihood import Evaluation
from ..jolly_seber.moves import MoveTables
from ..jolly_seber.passes import DIES, GONE, LIVES, MISSED, UNSEEN, Passes

ABSENT = -1
MOST_LIVES = 10_000_000


class Lives(NamedTuple):
    """The known animals in their order, then the others."""

    klass: Ints
    point: Ints  # by animal and session: its activity centre on the lattice, or ABSENT


class _Odds(NamedTuple):
    """One class's weights for going on from a session, or back from it."""

    ends: Floats  # by interval and state: the chance of having died, if never detected again
    onward: Floats  # by the session that follows, and state
    begins: Floats  # by session: the chance of being new, if not yet detected
    back: Floats  # by interval
    k: Floats  # by interval and offset
    reach: Ints


@routine
def _pick(weights: Floats, top: int, left: int, k: Floats, y: int, x: int, u: float) -> int:
    """A lattice point, in proportion to the weights times k from (y, x); or else that one."""
    (height, breadth), total = weights.shape, 0.0
    for row in range(height):
        for column in range(breadth):
            total += weights[row, column] * k[abs(top + row - y), abs(left + column - x)]
    remaining, chosen = u * total, y * k.shape[1] + x
    for row in range(height):
        for column in range(breadth):
            weight = weights[row, column] * k[abs(top + row - y), abs(left + column - x)]
            if weight > 0 and remaining >= 0:
                remaining -= weight
                chosen = (top + row) * k.shape[1] + left + column
        if remaining < 0:
            break
    return chosen


@routine
def _pick_near(weights: Floats, odds: _Odds, t: int, point: int, u: float) -> int:
    (y, x), reach = divmod(point, weights.shape[1]), odds.reach[t]
    top, left = max(y - reach, 0), max(x - reach, 0)
    near = weights[top : y + reach + 1, left : x + reach + 1]
    return _pick(near, top, left, odds.k[t], y, x, u)


@routine
def _pull_toward(weights: Floats, box: Ints, log_k: Floats, y: int, x: int) -> None:
    """Multiply by k from (y, x), scaled so that no length of move underflows."""
    best = -1e300
    for row in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            if weights[row, column] > 0:
                best = max(best, log_k[abs(box[ROW] + row - y), abs(box[COLUMN] + column - x)])
    for row in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            if weights[row, column] > 0:
                own = log_k[abs(box[ROW] + row - y), abs(box[COLUMN] + column - x)]
                weights[row, column] *= math.exp(own - best)


@kernel
def _draw_paths(
    ahead: Marginals, tables: MoveTables, move: Ints, starts: Ints, stops: Ints, uniform: Floats
) -> Ints:
    """By link of the listed chains: a point, drawn backwards from each chain's end."""
    points, even = np.zeros(len(move), dtype=np.int64), np.ones(tables.log_k.shape[1:])
    for chain in range(len(starts)):
        y, x = 0, 0
        for link in range(stops[chain] - 1, starts[chain] - 1, -1):
            box, weights = ahead.boxes[link], on_box(ahead, ahead.values, link).copy()
            if link < stops[chain] - 1:
                _pull_toward(weights, box, tables.log_k[move[link + 1]], y, x)
            points[link] = _pick(weights, box[ROW], box[COLUMN], even, y, x, uniform[link])
            y, x = divmod(points[link], even.shape[1])
    return points


@kernel
def _extend(point: Ints, is_known: Bools, is_open: Bools, odds: _Odds, uniform: Floats) -> None:
    """Draw each life on from its last session so far; and if it is known, back from its first."""
    n_sessions, breadth = point.shape[1], odds.back.shape[2]
    for animal in range(len(point)):
        life, (fate, place) = point[animal], uniform[animal]
        first, last = 0, n_sessions - 1
        while life[first] == ABSENT:
            first += 1
        while life[last] == ABSENT:
            last -= 1
        state = (odds.ends.shape[1] - 1) * is_known[animal]
        for t in range(last, n_sessions - 1 if is_open[animal] else 0):
            if fate[t] < odds.ends[t, state, life[t] // breadth, life[t] % breadth]:
                break
            life[t + 1] = _pick_near(odds.onward[t, state], odds, t, life[t], place[t])
            state = 0
        for t in range(first - 1 if is_known[animal] else -1, -1, -1):
            if fate[t] < odds.begins[t + 1, life[t + 1] // breadth, life[t + 1] % breadth]:
                break
            life[t] = _pick_near(odds.back[t], odds, t, life[t + 1], place[t])


def ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, np.zeros(np.broadcast(part, whole).shape), where=whole > 0)


def arrivals(passes: Passes) -> Floats:
    """B f by session."""
    return np.reshape(passes.expectation.born, (-1, 1, 1)) * passes.expectation.arrival


def _odds(passes: Passes, n_states: int, tables: MoveTables, move: Ints) -> _Odds:
    fields = passes.fields
    unrecovered = fields[:-1, DIES] * passes.setting.unrecovered[:, None, None]
    return _Odds(
        ratio(unrecovered[:, None], fields[:-1, GONE : GONE + n_states]),
        np.array([passes.onward(t) for t in range(1, len(fields))]),
        ratio(arrivals(passes), fields[:, UNSEEN]),
        np.array(passes.undetected[:-1]) * fields[:-1, LIVES],
        np.exp(tables.log_k)[move],
        tables.reach[move],
    )


def _known_paths(found: Evaluation, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """By known animal: the chain of a drawn class, and its points from its first to its last."""
    chains, turnover = found.encoded.chains, found.encoded.design.turnover
    weights = np.zeros((len(found.logs), turnover.n_classes))
    weights[chains.animal, chains.klass] = found.membership
    klass = draw_categories(weights, rng)
    chosen, links = np.flatnonzero(chains.klass == klass[chains.animal]), chains.links
    spans = links.starts[chosen], links.starts[chosen + 1]
    uniform = rng.random(len(links.move))
    drawn = _draw_paths(found.ahead, found.dynamics.tables, links.move, *spans, uniform)
    step = np.arange(turnover.n_sessions) - chains.first[chosen, None]
    is_spanned = (step >= 0) & (step <= (chains.last - chains.first)[chosen, None])
    return chosen, np.where(is_spanned, drawn.take(spans[0][:, None] + step, mode="clip"), ABSENT)


def draw_lives(found: Evaluation, rng: np.random.Generator) -> Lives:
    """Those that were never known are a Poisson process, of intensity B f q χ at their entry."""
    chains, turnover = found.encoded.chains, found.encoded.design.turnover
    chosen, known = _known_paths(found, rng)
    entries = np.array([arrivals(each) for each in found.passes])
    cumulative = np.cumsum(entries * found.fields[:, :, MISSED] * found.fields[:, :, GONE])
    if not cumulative[-1] * turnover.n_sessions <= MOST_LIVES:
        raise OverflowError(cumulative[-1])
    drawn = np.searchsorted(cumulative, rng.random(rng.poisson(cumulative[-1])) * cumulative[-1])
    klass, session, place = np.unravel_index(drawn, (*entries.shape[:2], entries[0, 0].size))
    others = np.where(np.arange(turnover.n_sessions) == session[:, None], place[:, None], ABSENT)
    lives = Lives(np.append(chains.klass[chosen], klass), np.vstack([known, others]))
    is_known = np.arange(len(lives.klass)) < len(known)
    is_open = np.append(chains.is_open[chosen], np.ones(len(others), dtype=bool))
    for at, passes in enumerate(found.passes):
        members = np.flatnonzero(lives.klass == at)
        own, uniform = lives.point[members], rng.random((len(members), 2, turnover.n_sessions))
        odds = _odds(passes, turnover.n_states, found.dynamics.tables, turnover.dispersal_row[at])
        _extend(own, is_known[members], is_open[members], odds, uniform)
        lives.point[members] = own
    return lives
