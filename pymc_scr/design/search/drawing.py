"""Simulated capture histories of animals that live at the nodes.

Nothing simulated need be stored. An animal's random number at a detector is a hash of the two, so
a detector that moves keeps its luck, and any node can be worked out again on its own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ...kernels.arrays import Floats, Ints
from ...kernels.hazard.on_grid import nodes_of
from ...kernels.jit import inline, kernel, routine
from ...kernels.simd import WIDTH, largest, store, where
from ...kernels.tables import X, Y
from .field import Candidates, hazard_at

# Fewer detections than this are not simulated, and more than that are taken at their mean.
RARE, _CERTAIN = 1e-5, 300.0


class Drawing(NamedTuple):
    """Room for drawing one animal's history."""

    near: Ints  # the last packet, how many detectors reach it, and then their slots
    units: Floats  # their hazards there, for a unit of effort
    entries: Ints  # the slot and group of each chance of detection at one node
    chances: Floats  # their hazards, and their chances of no detection
    records: Ints  # the site, group and count of the animal's detections

    @classmethod
    def among(cls, sites: Candidates, n_slots: int) -> Self:
        occasions = int(sites.trials[0].sum()) if sites.exposure.shape[1] > 1 else 0
        most = n_slots * sites.effort.shape[1] + 1 + occasions
        near = np.zeros(2 + n_slots, np.int64), np.empty((n_slots, WIDTH))
        chances = np.empty((2, most), np.int64), np.empty((2, most))
        return cls(*near, *chances, np.empty((3, most), np.int64))


@inline
def mix(key: np.uint64, value: int) -> np.uint64:
    """The output function of SplitMix64."""
    bits = key + np.uint64(value + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _uniform(key: np.uint64) -> float:
    return np.int64(key >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@routine
def _count(uniform: float, none: float, hazard: float, trials: float, is_binary: bool) -> int:
    """Invert a Poisson or binomial distribution, whose chance of zero is `none`."""
    if hazard * trials > _CERTAIN:
        return round(trials * (-math.expm1(-hazard) if is_binary else hazard))
    count, term, odds = 0, none, math.expm1(hazard) if is_binary else 0.0
    while uniform >= term > 0:
        uniform -= term
        term *= ((trials - count) * odds if is_binary else hazard * trials) / (count + 1)
        count += 1
    return count if term > 0 else count - 1


@routine
def list_chances(sites: Candidates, chosen: Ints, slots: Ints, node: int, work: Drawing) -> int:
    """List the chances of detection of an animal at a node. It is quickest for nodes in order."""
    packet, size = node // WIDTH, 0
    if packet != work.near[0]:
        work.near[0], work.near[1] = packet, 0
        x, y = nodes_of(sites.grid, packet)
        for slot in slots:
            site = chosen[slot]
            across, up = x - sites.place[X, site], y - sites.place[Y, site]
            spare = sites.radius[site] ** 2 - across * across - up * up
            if largest(spare) >= 0:
                unit = where(spare < 0.0, 0.0, hazard_at(sites, site, packet).value)
                store(work.units, work.near[1], 0, unit)
                work.near[2 + work.near[1]] = slot
                work.near[1] += 1
    for index in range(work.near[1]):
        slot = work.near[2 + index]
        for group in range(sites.effort.shape[1]):
            hazard = work.units[index, node % WIDTH] * sites.effort[chosen[slot], group]
            mean = hazard * sites.trials[chosen[slot], group]
            if mean > RARE:
                work.entries[0, size], work.entries[1, size] = slot, group
                work.chances[0, size], work.chances[1, size] = hazard, math.exp(-mean)
                size += 1
    return size


@inline
def _draw_free(sites: Candidates, chosen: Ints, size: int, animal: np.uint64, work: Drawing) -> int:
    """One animal's records at count or proximity detectors. Returns their number."""
    length = 0
    for entry in range(size):
        slot, group = work.entries[0, entry], work.entries[1, entry]
        uniform = _uniform(mix(animal, slot * sites.effort.shape[1] + group))
        if uniform >= work.chances[1, entry]:
            site, hazard, none = chosen[slot], work.chances[0, entry], work.chances[1, entry]
            count = _count(
                uniform, none, hazard, sites.trials[site, group], sites.settings.is_binary
            )
            work.records[0, length], work.records[1, length] = site, group
            work.records[2, length] = count
            length += count > 0
    return length


@inline
def _draw_trapped(
    sites: Candidates, chosen: Ints, size: int, animal: np.uint64, work: Drawing
) -> int:
    """One animal's records in traps, where the first encounter of an occasion is the capture."""
    length, n_groups = 0, sites.effort.shape[1]
    for group in range(n_groups):
        for occasion in range(int(sites.trials[0, group])):
            key, soonest = mix(animal, occasion * n_groups + group), 1.0
            for entry in range(size):
                uniform = _uniform(mix(key, work.entries[0, entry]))
                hazard = work.chances[0, entry]
                # The wait is at least uniform / hazard, which spares most of the logarithms.
                if work.entries[1, entry] == group and uniform < soonest * hazard:
                    wait = -math.log1p(-uniform) / hazard
                    if wait < soonest:
                        soonest, work.records[0, length] = wait, chosen[work.entries[0, entry]]
            work.records[1, length], work.records[2, length] = group, 1
            length += soonest < 1.0
    return length


@inline
def draw(sites: Candidates, chosen: Ints, size: int, animal: np.uint64, work: Drawing) -> int:
    """Write one animal's records, given how many chances are listed. Returns their number."""
    if sites.exposure.shape[1] > 1:
        return _draw_trapped(sites, chosen, size, animal, work)
    return _draw_free(sites, chosen, size, animal, work)


@kernel
def draw_survey(
    sites: Candidates, chosen: Ints, homes: Ints, seed: int, work: Drawing, records: Ints
) -> int:
    """The records of animals at these nodes, with a detector at every site in `chosen`.

    Each column gets a site, group, count and animal, as far as there is room. Returns their number.
    """
    length = size = 0
    for animal, node in enumerate(homes):
        if animal == 0 or node != homes[animal - 1]:
            size = list_chances(sites, chosen, chosen, node, work)
        for record in range(draw(sites, chosen, size, mix(mix(np.uint64(0), seed), animal), work)):
            if length < records.shape[1]:
                for row in range(3):
                    records[row, length] = work.records[row, record]
                records[3, length] = animal
            length += 1
    return length
