"""The search for the layout whose Fisher information gives the smallest CV."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ...errors import ModelError
from ...kernels.arrays import Ints
from ...kernels.histories.emissions import MOST_FIELD_VALUES
from ..information import Information, variance_parts
from .constraints import Constraints
from .scores import add_sites
from .swaps import propose

# A detector that moves matters to animals within this share of its cut-off radius: 3.8σ.
_INFLUENCE = 0.72
_SWAP, _UNDO = np.array([-1.0, 1.0]), np.array([1.0, -1.0])


class Refiner:
    """Improves layouts one move at a time, simulating again only the animals near each move."""

    def __init__(self, information: Information, constraints: Constraints) -> None:
        self.information, self.constraints = information, constraints
        nodes, size = information.field.nodes, information.size
        if nodes.size * size * (size + 1) > MOST_FIELD_VALUES:
            raise ModelError(
                f"criterion='precision' would keep {size} by {size} values on {nodes.size:,} "
                f"nodes; the limit is {MOST_FIELD_VALUES:,}. Trim the habitat, or fit fewer slopes."
            )
        self._live = np.flatnonzero(information.sites.animals[0])
        self._tree = KDTree(nodes.xy[self._live])
        self._near = lru_cache(maxsize=20_000)(self._nodes_near)

    def _nodes_near(self, site: int) -> Ints:
        radius = _INFLUENCE * self.information.sites.radius[site]
        return self._live[self._tree.query_ball_point(self.constraints.xy[site], radius)]

    def sweep(
        self,
        start: Ints,
        area_weight: float,
        moves: int,
        histories: float,
        rng: np.random.Generator,
    ) -> Ints:
        """Try some moves for each detector, judged on one set of so many histories for each.

        `area_weight` weights the part of the variance that comes from estimating detection.
        """
        information, constraints, rules = self.information, self.constraints, self.constraints.rules
        if len(start) in (len(constraints.fixed), len(constraints.allowed)):
            return start
        layout, seed = information.layout(start), int(rng.integers(1 << 62))
        copies, chosen = information.copies(layout, histories * len(start)), layout.chosen
        kept = np.zeros((information.field.nodes.size, information.size + 1, information.size))
        kept[self._live] = information.by_node(layout, self._live, copies, seed)
        moments, weights = kept.sum(axis=0), np.array([1.0, area_weight])
        loss, refused = weights @ variance_parts(moments), set[tuple[int, int]]()
        for slot in rng.permutation(np.arange(rules.n_fixed, len(start))).repeat(moves):
            old, new = int(chosen[slot]), propose(rules, chosen, slot, rng)
            if (
                new in chosen
                or (old, new) in refused
                or constraints.cost_of(chosen) + rules.cost[new] - rules.cost[old] > rules.budget
            ):
                continue
            move, chosen[slot] = np.array([old, new]), new
            add_sites(information.sites, information.directions, layout, move, _SWAP)
            nodes = np.union1d(self._near(old), self._near(new))
            fresh = information.by_node(layout, nodes, copies, seed)
            moved = moments + (fresh - kept[nodes]).sum(axis=0)
            if (rival := weights @ variance_parts(moved)) < loss or math.isinf(loss):
                moments, loss, kept[nodes] = moved, rival, fresh
                refused.clear()
            else:
                refused.add((old, new))
                chosen[slot] = old
                add_sites(information.sites, information.directions, layout, move, _UNDO)
        return chosen
