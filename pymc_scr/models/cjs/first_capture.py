"""Allowing for the fact that an open model's animals were all caught in their first session."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from ...data.habitat import Habitat
from ...distributions.encoding import cells_of
from ...distributions.spacing import node_spacing
from ...kernels.arrays import Parameters, group_ids
from ...kernels.functions import FUNCTIONS
from ...kernels.population.closed import MarginalKernel
from ...kernels.space.mesh import Cells, Mask, Mesh, check_node_count
from ...ops.base import Tensor
from ...ops.likelihoods import ExpectedDetected
from .population import CJSPopulation

CONDITIONINGS = ("session", "capture")
# With no habitat, the ground reaches as far as a first centre may, up to this many spreads.
_WIDEST_BUFFER = 12.0
_SPACING = 0.6  # of that ground's cells, in spreads


def _cells_by_session(population: CJSPopulation) -> list[Cells]:
    habitats = population.habitats
    if not habitats:
        assert population.reaches is not None
        buffer = min(population.reaches.max(), _WIDEST_BUFFER * population.spread)
        spacing = _SPACING * min(population.spread, buffer)
        habitats = (Habitat.around(population.survey, buffer, spacing),) * len(population.times)
    cells = {habitat: cells_of(habitat) for habitat in habitats}
    return [cells[habitat] for habitat in habitats]


class FirstCapture:
    """The chance of being caught in one's first session, up to a constant: the effective area.

    Each class in each session is laid out as a session of its own, at a density of 1.
    """

    def __init__(self, population: CJSPopulation) -> None:
        periods, session = population.periods, population.marked.first
        klass = periods.conditions.classes[population.marked.first_period].argmax(axis=1)
        cohort, examples = group_ids(session, klass)
        own = tuple(
            periods.observation.of_classes(klass[[at]]).sessions[session[at]] for at in examples
        )
        observation = replace(periods.observation, sessions=own, n_classes=1)
        by_session, spacings = _cells_by_session(population), {}
        for cells in dict.fromkeys(by_session):
            # A cusp barely shows in an area, so the half-normal's nodes serve every function.
            spacings[cells] = node_spacing(
                population.survey, cells, FUNCTIONS["halfnormal"], void_only=True
            )
            check_node_count(cells, spacings[cells])
        own_cells = [by_session[at] for at in session[examples]]
        masks = tuple(Mask(cells, np.zeros(len(cells.row), np.int64)) for cells in own_cells)
        mesh = Mesh(masks, 1, tuple(spacings[cells] for cells in own_cells))
        MarginalKernel(observation, mesh)  # refuses what is too large before the model is touched
        self._sizes, self._areas = np.bincount(cohort), ExpectedDetected(observation, mesh)

    def log_chance(self, parameters: Parameters) -> Tensor:
        """Summed over the animals."""
        areas = self._areas.of(parameters, density=pt.zeros(1), class_share=pt.zeros(1))
        return (self._sizes * pt.log(areas)).sum()


def conditioning_bias(population: CJSPopulation) -> str:
    """What taking the first session as given does to a fit."""
    mean = population.kernel.captures[population.marked.first_period].mean()
    return (
        "open_model takes each animal's first session as given, as Turek et al. do. That raises "
        "sigma, by 6 to 30% in simulations, and where animals are seldom caught it lowers survival "
        f"and dispersal. Here they were caught {mean:.1f} times each in their first session. Use "
        "scr.jolly_seber_model, or conditioning='capture'."
    )
