"""A guess laid out on integration nodes, for the kernels."""

from functools import cached_property

import numpy as np

from ..errors import ModelError
from ..kernels.arrays import Floats, Ints
from ..kernels.design import SessionDesign
from ..kernels.hazard.builder import as_sources, simple_block
from ..kernels.hazard.rates import Rates
from ..kernels.histories.emissions import MOST_FIELD_VALUES
from ..kernels.space.mesh import Nodes
from .assumptions import Assumptions
from .search.field import Candidates, lay_out, own_captures, site_radii


def _groups(session: SessionDesign, kind: str) -> tuple[Floats, Floats]:
    """Effort and trials by site and group of like occasions."""
    if kind == "count":
        return session.effort.sum(axis=1, keepdims=True), np.ones((len(session.geometry), 1))
    trials = np.broadcast_to(1 if session.trials is None else session.trials, session.effort.shape)
    members: dict[bytes, list[int]] = {}
    for occasion, effort in enumerate(session.effort.T):
        members.setdefault(effort.tobytes(), []).append(occasion)
    effort = session.effort[:, [group[0] for group in members.values()]]
    return effort, np.column_stack([trials[:, group].sum(axis=1) for group in members.values()])


class Field:
    """Gives the expected counts of any layout of a guess's sites."""

    def __init__(self, guess: Assumptions, spacing: float) -> None:
        self.guess, self.spacing, truth = guess, spacing, guess.truth
        [session] = truth.observation.sessions
        self.nodes = Nodes(truth.mask.cells, spacing)
        effort, trials = _groups(session, truth.observation.kind)
        summed = (effort * trials).sum(axis=1)
        exposure = np.column_stack(
            [summed, effort] if truth.observation.kind == "multi" else [summed]
        )
        if exposure.shape[1] * self.nodes.size > MOST_FIELD_VALUES:
            raise ModelError(
                f"That needs {exposure.shape[1]:,} hazard fields on {self.nodes.size:,} nodes; the "
                f"limit is {MOST_FIELD_VALUES:,} values. Use larger cells, or more even effort."
            )
        every = np.arange(len(summed))
        rows = session.rows_at(0, 0, every, 0)
        sources = as_sources(
            [simple_block(session.geometry.places(every), rows, np.ones(len(every)))]
        )
        rates = Rates(truth.observation, sources, truth.parameters)
        self.sites = Candidates(
            rates.settings,
            self.nodes.grid,
            self.gathered(np.ones(len(guess.habitat)))[None],
            sources.place,
            rates.values,
            site_radii(rates.settings, rates.values, summed),
            *(np.array(each, dtype=float, order="C") for each in (effort, trials, exposure)),
        )

    def gathered(self, by_cell: Floats) -> Floats:
        """For each node, the sum of a cell value over the animals expected there."""
        area = self.guess.truth.mask.cells.area
        return self.nodes.areas @ (by_cell * self.guess.cell_animals / np.where(area, area, 1.0))

    @cached_property
    def own(self) -> Floats:
        """Each site's captures, where they do not depend on the other detectors."""
        return own_captures(self.sites, np.arange(len(self.guess.detectors)))

    @cached_property
    def encounters(self) -> Floats:
        """Each site's encounters, were it a count detector."""
        summed = np.ascontiguousarray(self.sites.exposure[:, :1])
        counting = self.sites._replace(
            settings=self.sites.settings._replace(is_binary=False),
            effort=summed,
            trials=np.ones_like(summed),
            exposure=summed,
        )
        return own_captures(counting, np.arange(len(summed)))

    def counts(self, chosen: Ints | None = None) -> tuple[float, float]:
        """E(n) and E(r) with detectors at some of the sites, or at all of them."""
        chosen = np.arange(len(self.own)) if chosen is None else chosen
        _, n, trapped = lay_out(self.sites, chosen)
        recaptures = float(trapped + self.own[chosen].sum() - n)
        # What rounding leaves of a difference that is exactly zero, as with traps set once.
        return n, recaptures if recaptures > 1e-11 * n else 0.0
