"""What the likelihood of a history reads, and the rows of scratch in which it is worked out."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, aligned_empty
from ..jit import inline
from ..simd import WIDTH, Lanes, add_to, load, splat
from ..tables import DISTANCES, Cases, Settings, X, Y

# Rows of a batch's values. SPARE is the hazard of everything that did not happen.
# On a grid, ROW_Y has one y for each set of lanes.
AT_X, AT_Y, LOGLIK, COTANGENT, SPARE, WORK, DECAY, ROW_Y = range(8)


class Batch(NamedTuple):
    """Activity centres to evaluate at. Each loop runs over them all, which keeps it short."""

    values: Floats  # with one more set of lanes at the end, for `sites.py`
    packets: Ints  # for each set of lanes, where its fields' values are


def new_batch(n_packets: int) -> Batch:
    return Batch(aligned_empty(8, (n_packets + 1) * WIDTH), np.zeros(n_packets, dtype=np.int32))


class State(NamedTuple):
    """All that a history's likelihood reads, at one set of parameters."""

    settings: Settings
    cases: Cases
    place: Floats
    rates: Floats
    fields: Floats  # by field and position
    log_share: Floats


@inline
def offsets(
    settings: Settings, place: Floats, fields: Floats, batch: Batch, at: int, source: int
) -> tuple[Lanes, Lanes]:
    """From a source to the centres. Under least cost they lie that far from it along x."""
    if settings.least_resistance:
        node = batch.packets[at // WIDTH] * WIDTH
        return load(fields, int(place[DISTANCES, source]), node), splat(0.0)
    x, y = load(batch.values, AT_X, at), load(batch.values, AT_Y, at)
    return x - place[X, source], y - place[Y, source]


@inline
def pull_back_offsets(
    settings: Settings,
    place: Floats,
    adjoints: Floats,
    batch: Batch,
    at: int,
    source: int,
    by_x: Lanes,
) -> None:
    if settings.least_resistance:
        add_to(adjoints, int(place[DISTANCES, source]), batch.packets[at // WIDTH] * WIDTH, by_x)
