"""The product of several sources' windows, and its reverse."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..jit import inline, kernel
from ..simd import WIDTH, add_to, exp, largest, load, log, splat, store, where

ABSENT = -1
_LOWEST = -1e300


class Factors(NamedTuple):
    """Every source's windows, one after another, and likewise its Λ."""

    packets: Ints
    values: Floats  # by entry of the packets, and lane
    voids: Floats  # by row and node
    # By case and source. One that recorded the animal has entries, and one that missed it a row.
    starts: Ints
    stops: Ints
    void_row: Ints


@inline
def _lead(factors: Factors, case: int) -> int:
    """The source that has the smallest window, among those that recorded the animal."""
    lead, least = 0, len(factors.packets) + 1
    for source in range(factors.starts.shape[1]):
        size = factors.stops[case, source] - factors.starts[case, source]
        if factors.starts[case, source] != ABSENT and size < least:
            lead, least = source, size
    return lead


@inline
def _index(factors: Factors, case: int, entry_at: Ints, is_set: bool) -> None:
    for source in range(len(entry_at)):
        for entry in range(factors.starts[case, source], factors.stops[case, source]):
            entry_at[source, factors.packets[entry]] = entry if is_set else ABSENT


@kernel
def multiply(
    factors: Factors, weights: Floats, surface: Ints, depths: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats, Ints]:
    """The fields of `NodeWindows`, cut off at each case's depth; its conflict; and the entries.

    A source's values peak at 1, so the product's peak says how far the sources disagree. That is
    the conflict: how much deeper their own windows must reach. Entries are by packet and source.
    """
    (n_cases, n_sources), room = factors.starts.shape, 0
    for case in range(n_cases):
        lead = _lead(factors, case)
        room += factors.stops[case, lead] - factors.starts[case, lead]
    starts, packets = np.zeros(n_cases + 1, np.int64), np.empty(room, np.int32)
    values, entries = np.empty((room, WIDTH)), np.empty((room, n_sources), np.int64)
    tops, conflicts = np.empty(n_cases), np.empty(n_cases)
    entry_at = np.empty((n_sources, weights.shape[1] // WIDTH), np.int64)
    entry_at.fill(ABSENT)
    for case in range(n_cases):
        _index(factors, case, entry_at, True)
        lead, stop, top, heaviest = _lead(factors, case), starts[case], _LOWEST, 1e-300
        for own in range(factors.starts[case, lead], factors.stops[case, lead]):
            packet, logs, is_common = factors.packets[own], splat(0.0), True
            for source in range(n_sources):
                entries[stop, source] = entry = entry_at[source, packet]
                if entry != ABSENT:
                    logs += log(load(factors.values, entry, 0))
                elif factors.starts[case, source] != ABSENT:
                    is_common = False
                elif factors.void_row[case, source] != ABSENT:
                    logs -= load(factors.voids, factors.void_row[case, source], packet * WIDTH)
            if is_common:
                local = load(weights, surface[case], packet * WIDTH)
                logs = where(local > 0.0, logs, _LOWEST)
                store(values, stop, 0, logs)
                top, heaviest = max(top, largest(logs)), max(heaviest, largest(local))
                packets[stop], stop = packet, stop + 1
        _index(factors, case, entry_at, False)
        best = 1e-300
        for slot in range(starts[case], stop):
            logs = load(values, slot, 0)
            found = where(logs > _LOWEST, exp(logs - top), 0.0)
            store(values, slot, 0, found)
            best = max(best, largest(found * load(weights, surface[case], packets[slot] * WIDTH)))
        kept, floor = starts[case], best * math.exp(-depths[case])
        for slot in range(starts[case], stop):
            found = load(values, slot, 0)
            if largest(found * load(weights, surface[case], packets[slot] * WIDTH)) >= floor:
                store(values, kept, 0, found)
                for source in range(n_sources):
                    entries[kept, source] = entries[slot, source]
                packets[kept], kept = packets[slot], kept + 1
        starts[case + 1], tops[case] = kept, top
        conflicts[case] = math.log(heaviest / best) - top
    size = starts[n_cases]
    return starts, packets[:size], values[:size], tops, conflicts, entries[:size]


@kernel
def pull_back_product(
    void_row: Ints,
    starts: Ints,
    packets: Ints,
    entries: Ints,
    by_logs: Floats,
    by_values: Floats,
    by_voids: Floats,
) -> None:
    """Add the cotangents of the product's logs to those of the factors' logs, and of their Λ."""
    for case in range(len(starts) - 1):
        for slot in range(starts[case], starts[case + 1]):
            cotangent = load(by_logs, slot, 0)
            for source in range(entries.shape[1]):
                if entries[slot, source] != ABSENT:
                    add_to(by_values, entries[slot, source], 0, cotangent)
                elif void_row[case, source] != ABSENT:
                    at = packets[slot] * WIDTH
                    add_to(by_voids, void_row[case, source], at, -1.0 * cotangent)
