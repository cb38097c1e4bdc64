"""The hazard field of a layout, kept up to date as detectors come and go."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Ints
from ...kernels.hazard.on_grid import disc_blocks, disc_rows, nodes_of
from ...kernels.hazard.source import Hazard, cutoff_depth, cutoff_radius, hazard, one
from ...kernels.jit import inline, kernel, routine
from ...kernels.simd import WIDTH, add_to, load, maximum, one_minus_exp, splat, total
from ...kernels.tables import NodeGrid, Settings, X, Y


class Candidates(NamedTuple):
    """The places that could hold a detector, and the nodes that animals live at.

    Occasions that agree in effort at every site are one *group*. Layer 0 of a field is Λ;
    multi-catch traps add a layer for the H of one occasion of each group.
    """

    settings: Settings
    grid: NodeGrid
    animals: Floats  # one row: the number expected at each node
    place: Floats
    rates: Floats
    radius: Floats  # at which each site's hazard is cut off
    effort: Floats  # by site and group
    trials: Floats  # by site and group, over all of the group's occasions
    exposure: Floats  # by site and layer: what multiplies the hazard


@kernel
def site_radii(settings: Settings, rates: Floats, exposure: Floats) -> Floats:
    """The cut-off radius of each site, over all its occasions together."""
    radius = np.empty(len(exposure))
    for site in range(len(exposure)):
        depth = cutoff_depth(settings, rates, site, site + 1) + math.log(max(exposure[site], 1.0))
        radius[site] = cutoff_radius(settings, rates, site, site + 1, depth)
    return radius


@routine
def list_packets(grid: NodeGrid, x: float, y: float, radius: float, packets: Ints) -> int:
    """Write the packets that have a node within a circle, and count them."""
    count, (first_block, stop_block) = 0, disc_blocks(grid, x, radius)
    for block in range(first_block, stop_block):
        first, stop = disc_rows(grid, block, x, y, radius)
        for row in range(first, stop):
            if grid.packet[block, row]:
                packets[count] = grid.packet[block, row]
                count += 1
    return count


@inline
def packets_of(sites: Candidates, site: int, packets: Ints) -> int:
    x, y = sites.place[X, site], sites.place[Y, site]
    return list_packets(sites.grid, x, y, sites.radius[site], packets)


@inline
def hazard_at(sites: Candidates, site: int, packet: int) -> Hazard:
    """One site's hazard for a unit of effort, at a packet of nodes."""
    x, y = nodes_of(sites.grid, packet)
    return hazard(sites.settings, x, y, one(sites.place, site), one(sites.rates, site))


@routine
def shift(
    sites: Candidates, field: Floats, site: int, sign: float, keep: bool, packets: Ints
) -> tuple[float, float]:
    """How adding (1) or removing (−1) a detector changes E(n), and the captures in traps."""
    detected, trapped = splat(0.0), splat(0.0)
    for index in range(packets_of(sites, site, packets)):
        at = packets[index] * WIDTH
        unit, animals = hazard_at(sites, site, packets[index]).value, load(sites.animals, 0, at)
        for layer in range(len(field)):
            before, step = load(field, layer, at), sign * sites.exposure[site, layer] * unit
            gain = animals * (one_minus_exp(maximum(before + step, 0.0)) - one_minus_exp(before))
            if layer == 0:
                detected += gain
            else:
                trapped += sites.trials[site, layer - 1] * gain
            if keep:
                add_to(field, layer, at, step)
    return total(detected), total(trapped)


@kernel
def own_captures(sites: Candidates, chosen: Ints) -> Floats:
    """The captures that each detector makes whatever the others do: none, if it is a trap."""
    captures, packets = np.zeros(len(chosen)), np.empty(len(sites.grid.packet_x), np.int64)
    if sites.exposure.shape[1] > 1:
        return captures
    for slot, site in enumerate(chosen):
        summed = splat(0.0)
        for index in range(packets_of(sites, site, packets)):
            unit = hazard_at(sites, site, packets[index]).value
            animals = load(sites.animals, 0, packets[index] * WIDTH)
            for group in range(sites.effort.shape[1]):
                mean = sites.effort[site, group] * unit
                if sites.settings.is_binary:
                    mean = one_minus_exp(mean)
                summed += animals * mean * sites.trials[site, group]
        captures[slot] = total(summed)
    return captures


@kernel
def lay_out(sites: Candidates, chosen: Ints) -> tuple[Floats, float, float]:
    """The field of some detectors, with E(n) and the captures in traps."""
    field = np.zeros((sites.exposure.shape[1], sites.animals.shape[1]))
    packets, detected, trapped = np.empty(len(sites.grid.packet_x), np.int64), 0.0, 0.0
    for site in chosen:
        gains = shift(sites, field, site, 1.0, True, packets)
        detected, trapped = detected + gains[0], trapped + gains[1]
    return field, detected, trapped
