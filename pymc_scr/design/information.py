"""The expected Fisher information of a layout, and the variance of density that follows."""

import math

import numpy as np

from ..kernels.arrays import Floats, Ints
from ..kernels.tables import X
from .assumptions import Assumptions, independent
from .field import Field
from .search.drawing import Drawing
from .search.scores import Directions, ScoredLayout, Scoring, add_sites, node_moments

_VALUES_AT_ONCE = 200_000
# The most animals that are simulated for each history wanted, where detection is rare.
_MOST_UNSEEN = 300
# Keeps a coefficient that no detector informs from making the matrix singular.
_RIDGE = 1e-10


class Information:
    """Simulates histories for any layout of a guess's sites, and sums their scores.

    Its *moments* are those of `node_moments`, over all nodes. Covariates of density are centred
    over the animals, so that the coefficient left out of `Directions` is log mean density.
    """

    def __init__(self, guess: Assumptions) -> None:
        self.field = Field(guess, guess.node_spacing(pooled=True))
        self.sites = self.field.sites
        by_cell, *by_site = map(independent, guess.slopes.values())
        by_cell = by_cell - np.average(by_cell, axis=0, weights=guess.cell_animals)
        [animals] = self.sites.animals
        sums = np.array([self.field.gathered(column) for column in by_cell.T])
        blocks = [np.column_stack([np.ones(len(each)), each]) for each in by_site]
        self.directions = Directions(
            sums.reshape(-1, len(animals)) / np.where(animals, animals, 1.0),
            np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks]),
            np.ascontiguousarray(np.hstack(blocks)),
        )
        self.size = 1 + len(self.directions.density) + len(self.directions.parameter)
        self.sigma_at = by_cell.shape[1] + blocks[0].shape[1]
        self.scoring = Scoring.among(self.sites, self.directions)

    def layout(self, chosen: Ints) -> ScoredLayout:
        shape = self.sites.exposure.shape[1], self.field.nodes.size
        slopes = np.zeros((shape[0] * len(self.directions.parameter), shape[1]))
        layout = ScoredLayout(chosen.copy(), np.zeros(shape), slopes)
        add_sites(self.sites, self.directions, layout, chosen, np.ones(len(chosen)))
        return layout

    def copies(self, layout: ScoredLayout, histories: float) -> float:
        """How many populations to simulate, for about so many histories and recaptures."""
        n, r = self.field.counts(layout.chosen)
        exposed = self.sites.animals[0] @ (layout.field[0] > 1e-4 * layout.field[0].max())
        return histories / max(min(n, r), n / 10, exposed / _MOST_UNSEEN, 1e-300)

    def by_node(self, layout: ScoredLayout, nodes: Ints, copies: float, seed: int) -> Floats:
        x, reach = self.field.nodes.xy[nodes, 0], self.sites.radius[layout.chosen]
        across = self.sites.place[X, layout.chosen]
        is_near = (across + reach >= x.min(initial=np.inf)) & (
            across - reach <= x.max(initial=-np.inf)
        )
        slots = np.flatnonzero(is_near)
        room = Drawing.among(self.sites, len(slots)), self.scoring
        return node_moments(self.sites, self.directions, layout, slots, nodes, copies, seed, *room)

    def moments(self, layout: ScoredLayout, copies: float, seed: int) -> Floats:
        nodes = np.flatnonzero(self.sites.animals[0] * layout.field[0] > 0)
        parts = np.array_split(nodes, 1 + len(nodes) * self.size**2 // _VALUES_AT_ONCE)
        return np.sum([self.by_node(layout, part, copies, seed).sum(axis=0) for part in parts], 0)


def score_covariance(moments: Floats) -> Floats:
    means = moments[1, 1:] / moments[1, 0]
    covariance = moments[2:, 1:] / moments[1, 0] - np.outer(means, means)
    return covariance + _RIDGE * np.eye(len(means))


def variance_parts(moments: Floats) -> tuple[float, float]:
    """The variances of log n and of the log effective area, which sum to that of log density.

    The score's mean is ∇E(n)/E(n), which is known exactly, so only its covariance is simulated.
    """
    n = moments[0, 0]
    if not (n > 0 and moments[1, 0] > 0):
        return math.inf, math.inf
    mean = moments[0, 1:] / n
    area = float(mean @ np.linalg.solve(score_covariance(moments), mean)) / n
    return 1 / n, area if area >= 0 else math.inf
