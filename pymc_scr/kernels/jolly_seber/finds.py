"""Where dead animals are found: with density g / ∫ g about the activity centre."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Parameters, ranges
from ..functions import Decay
from ..hazard.rates import LOG_SIGMA_LIMITS, clipped_exp
from ..histories.emissions import NodeWindows
from ..simd import WIDTH
from .lattice import Lattice

_DEPTH_STEP = 4  # windows of about the same depth share a reach


@dataclass(frozen=True, eq=False)
class FindScale:
    """The model's name for each parameter of g, and its rows by class and interval."""

    function: Decay
    rows: dict[str, Ints]

    def at(self, parameters: Parameters, klass: Ints, interval: Ints) -> tuple[Floats, Floats]:
        """σ and the shape of each find."""
        sigma, *linked = (parameters[name][own[klass, interval]] for name, own in self.rows.items())
        shapes = [kind.natural(x) for kind, x in zip(self.function.shapes, linked, strict=True)]
        return clipped_exp(sigma, LOG_SIGMA_LIMITS), np.reshape(shapes, (len(shapes), len(sigma)))

    def offsets(
        self, parameters: Parameters, klass: Ints, interval: Ints, rng: np.random.Generator
    ) -> Floats:
        """A draw of each find's place, from the activity centre."""
        (sigma, shapes), radii = self.at(parameters, klass, interval), np.empty(len(klass))
        log_radii = np.linspace(-8.0, 12.0, 2001)
        for members, shape in _by_shape(shapes):
            rings = np.exp(2 * log_radii + self.function.at(np.exp(2 * log_radii), shape)[0])
            within = np.cumsum(rings) - rings / 2
            radii[members] = np.exp(
                np.interp(rng.random(len(members)) * within[-1], within, log_radii)
            )
        angle = rng.uniform(0, 2 * np.pi, len(klass))
        return (sigma * radii)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _by_shape(shapes: Floats) -> list[tuple[Ints, Floats]]:
    if (shapes == shapes[:, :1]).all():
        return [(np.arange(shapes.shape[1]), shapes[:, 0])] if shapes.shape[1] else []
    distinct, which = np.unique(shapes, axis=1, return_inverse=True)
    return [(np.flatnonzero(which.ravel() == at), own) for at, own in enumerate(distinct.T)]


class Finds:
    """The places of some recoveries, each under one class."""

    def __init__(
        self, scale: FindScale, lattice: Lattice, place: Floats, klass: Ints, interval: Ints
    ) -> None:
        self.scale, self.nodes, self.place, self.strata = (
            scale,
            lattice.nodes,
            place,
            (klass, interval),
        )
        self.is_habitat = lattice.to_nodes(lattice.areas) > 0
        self.nearest = KDTree(self.nodes.xy[self.is_habitat]).query(place)[0]

    def packets(self, radii: Floats) -> tuple[Ints, Ints]:
        """The packets in a square around each place, and the find that each is for."""
        grid, reach = self.nodes.grid, radii[:, None] + self.nodes.grid.spacing
        ends = (self.place - (grid.x, grid.y) + np.stack([-reach, reach])) / grid.spacing
        low, high = np.clip(ends / (WIDTH, 1), 0, np.subtract(grid.packet.shape, 1)).astype(int)
        n_blocks, n_rows = (high - low + 1).T
        find = np.repeat(np.arange(len(radii)), n_blocks * n_rows)
        block, row = np.divmod(ranges(0 * n_rows, n_blocks * n_rows), n_rows[find])
        packets = grid.packet[low[find, 0] + block, low[find, 1] + row]
        return packets[packets > 0], find[packets > 0]


class FindDensities:
    """Each find's density on a window of nodes, with its pullback."""

    def __init__(self, finds: Finds, parameters: Parameters, depths: Floats) -> None:
        self._finds, function, nodes = finds, finds.scale.function, finds.nodes
        sigma, shapes = finds.scale.at(parameters, *finds.strata)
        steps, which = np.unique(np.ceil(depths / _DEPTH_STEP), return_inverse=True)
        reaches = np.array([function.reach_at(step * _DEPTH_STEP, shapes) for step in steps])
        packets, find = finds.packets(finds.nearest + sigma * reaches[which])
        starts = np.searchsorted(find, np.arange(len(sigma) + 1))
        self._starts, grid = starts[:-1] * WIDTH, nodes.grid
        across = (grid.packet_x[packets] - finds.place[find, 0])[:, None]
        up = (grid.packet_y[packets] - finds.place[find, 1])[:, None]
        squares = ((across + grid.spacing * np.arange(WIDTH)) ** 2 + up**2) / sigma[find, None] ** 2
        found = function.at(squares.ravel(), np.repeat(shapes[:, find], WIDTH, axis=1))
        is_habitat = finds.is_habitat.reshape(-1, WIDTH)[packets]
        log_g, self._slopes = np.where(is_habitat, found[0].reshape(-1, WIDTH), -np.inf), found[1:]
        top, log_volume = np.maximum.reduceat(log_g.ravel(), self._starts), 2 * np.log(sigma)
        self._by_volume = np.full((1 + len(shapes), len(sigma)), 2.0)
        for members, shape in _by_shape(shapes):
            value, gradient = function.log_volume(shape)
            log_volume[members] += value
            self._by_volume[1:, members] = gradient[:, None]
        values = np.exp(log_g - top[find, None]).ravel()
        self.windows = NodeWindows(starts, packets, values, top - log_volume)

    def pull_back(self, by_log_values: Floats, gradient: Parameters) -> None:
        """Add to the gradient what follows from the cotangents of the densities' logs."""
        totals = np.add.reduceat(by_log_values, self._starts)
        rows = self._finds.scale.rows.items()
        for (name, own), slope, by_volume in zip(rows, self._slopes, self._by_volume, strict=False):
            by_find = np.add.reduceat(by_log_values * slope, self._starts) - totals * by_volume
            by_row = np.bincount(own[self._finds.strata], by_find, own.max() + 1)
            gradient[name] = gradient.get(name, 0.0) + by_row
