"""Where dead animals are found: with density g / ∫ g about the activity centre."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Parameters, ranges
from ..functions import Decay
from ..histories.emissions import NodeWindows
from ..home_range import HomeRange
from ..simd import WIDTH
from .lattice import Lattice

_DEPTH_STEP = 4  # windows of about the same depth share a reach


@dataclass(frozen=True, eq=False)
class FindScale:
    """The model's name for each parameter of g, and its rows by class and interval."""

    function: Decay
    rows: dict[str, Ints]

    @cached_property
    def _distinct(self) -> tuple[Ints, Ints]:
        rows = np.array([*self.rows.values()])
        distinct, scale = np.unique(rows.reshape(len(rows), -1), axis=1, return_inverse=True)
        return distinct, scale.reshape(rows.shape[1:])

    @property
    def scale_of(self) -> Ints:
        """By class and interval: its scale in `at`."""
        return self._distinct[1]

    def at(self, parameters: Parameters) -> HomeRange:
        names = zip(self.function.parameters, self.rows, strict=True)
        own = {name: parameters[label] for name, label in names}
        return HomeRange(self.function, self._distinct[0], own)


class Finds:
    """The places of some recoveries, each under one class."""

    def __init__(
        self, scale: FindScale, lattice: Lattice, place: Floats, klass: Ints, interval: Ints
    ) -> None:
        self.scale, self.nodes, self.place = scale, lattice.nodes, place
        self.scale_of = scale.scale_of[klass, interval]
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
        self._range = home = finds.scale.at(parameters)
        sigma, shapes = home.sigma[finds.scale_of], home.shapes[:, finds.scale_of]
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
        top = np.maximum.reduceat(log_g.ravel(), self._starts)
        values = np.exp(log_g - top[find, None]).ravel()
        levels = (home.level + home.log_proper)[finds.scale_of]
        self.windows = NodeWindows(starts, packets, values, top + levels)

    def pull_back(self, by_log_values: Floats, gradient: Parameters) -> None:
        """Add to the gradient what follows from the cotangents of the densities' logs."""
        by_level = np.add.reduceat(by_log_values, self._starts)
        by_log_g = np.add.reduceat(by_log_values * self._slopes, self._starts, axis=1)
        own = self._range.pull_back(self._finds.scale_of, by_level, by_log_g)
        for label, by_row in zip(self._finds.scale.rows, own.values(), strict=True):
            gradient[label] = gradient.get(label, 0.0) + by_row
