"""Simulated annealing of min(E(n), E(r)), moving one detector at a time."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Bools, Floats, Ints
from ...kernels.jit import inline, kernel, routine
from ...kernels.tables import X, Y
from .field import Candidates, lay_out, shift

# Lifting a detector and setting it down cost as much as trying a site, so several are tried.
_TRIES = 4


class Rules(NamedTuple):
    """What a layout must keep to. Its first `n_fixed` detectors never move."""

    n_fixed: int
    free: Ints  # the sites that may be chosen
    neighbours: Ints  # by site: the nearest of those
    cost: Floats
    budget: float
    bands: Floats  # three distances, which bound two bands
    pairs: Floats  # the fewest pairs of detectors that each band may hold


class Stage(NamedTuple):
    """One stretch of the search. Its values are in animals."""

    visits: int
    temperature: float
    rounding: float  # of the crease where E(n) = E(r), so that the search can travel along it
    pair_price: float
    cost_price: float


@routine
def pairs_with(place: Floats, chosen: Ints, slot: int, site: int, bands: Floats) -> tuple[int, int]:
    """The pairs in each band that a site makes with the detectors in the other slots."""
    near = far = 0
    x, y = place[X, site], place[Y, site]
    low, middle, high = bands[0] ** 2, bands[1] ** 2, bands[2] ** 2
    for other in range(len(chosen)):
        square = (place[X, chosen[other]] - x) ** 2 + (place[Y, chosen[other]] - y) ** 2
        near += (other != slot) & (low <= square) & (square < middle)
        far += (other != slot) & (middle <= square) & (square < high)
    return near, far


@kernel
def propose(rules: Rules, chosen: Ints, slot: int, rng: np.random.Generator) -> int:
    """A site for one detector: near where it is, near another detector, or anywhere."""
    kind = rng.random()
    if kind < 0.2:
        return rules.free[int(rng.random() * len(rules.free))]
    site = chosen[slot if kind < 0.7 else int(rng.random() * len(chosen))]
    for _ in range(1 if kind < 0.55 else 1 + int(4 * rng.random())):
        site = rules.neighbours[site, int(rng.random() * rules.neighbours.shape[1])]
    return site


@inline
def _excess(rules: Rules, near: float, far: float, cost: float) -> tuple[float, float]:
    lacking = max(rules.pairs[0] - near, 0.0) + max(rules.pairs[1] - far, 0.0)
    return lacking, max(cost - rules.budget, 0.0)


@inline
def _merit(stage: Stage, n: float, captures: float, excess: tuple[float, float]) -> float:
    smooth = captures / 2 - math.sqrt((n - captures / 2) ** 2 + stage.rounding**2)
    return smooth - stage.pair_price * excess[0] - stage.cost_price * excess[1]


@kernel
def anneal(
    sites: Candidates,
    own: Floats,
    rules: Rules,
    stage: Stage,
    chosen: Ints,
    best: Ints,
    record: float,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """Move `chosen` on, and copy to `best` any lawful layout that beats the record.

    Returns the record, and the shares of the time spent short of pairs and over the budget.
    """
    field, n, captures = lay_out(sites, chosen)
    packets = np.empty(len(sites.grid.packet_x), np.int64)
    taken: Bools = np.zeros(len(own), np.bool_)
    near = far = cost = short = over = 0.0
    for slot, site in enumerate(chosen):
        made = pairs_with(sites.place, chosen, slot, site, rules.bands)
        near, far, cost = near + made[0] / 2, far + made[1] / 2, cost + rules.cost[site]
        captures, taken[site] = captures + own[site], True
    for _ in range(stage.visits):
        slot = rules.n_fixed + int(rng.random() * (len(chosen) - rules.n_fixed))
        site = chosen[slot]
        now = n, captures, near, far, cost
        merit = _merit(stage, n, captures, _excess(rules, near, far, cost))
        lost = shift(sites, field, site, -1.0, True, packets)
        made = pairs_with(sites.place, chosen, slot, site, rules.bands)
        n, captures = n + lost[0], captures + lost[1] - own[site]
        near, far, cost = near - made[0], far - made[1], cost - rules.cost[site]
        for _ in range(_TRIES):
            site = propose(rules, chosen, slot, rng)
            if taken[site]:
                continue
            gained = shift(sites, field, site, 1.0, False, packets)
            made = pairs_with(sites.place, chosen, slot, site, rules.bands)
            tried = (
                n + gained[0],
                captures + gained[1] + own[site],
                near + made[0],
                far + made[1],
                cost + rules.cost[site],
            )
            excess = _excess(rules, tried[2], tried[3], tried[4])
            value = min(tried[0], tried[1] - tried[0])
            if value > record and excess[0] + excess[1] == 0:
                for other in range(len(chosen)):
                    best[other] = site if other == slot else chosen[other]
                record = value
            rival = _merit(stage, tried[0], tried[1], excess)
            if rival - merit > stage.temperature * math.log(1.0 - rng.random()):
                taken[chosen[slot]], taken[site] = False, True
                chosen[slot], now, merit = site, tried, rival
        shift(sites, field, chosen[slot], 1.0, True, packets)
        n, captures, near, far, cost = now
        excess = _excess(rules, near, far, cost)
        short, over = short + (excess[0] > 0), over + (excess[1] > 0)
    return record, short / stage.visits, over / stage.visits
