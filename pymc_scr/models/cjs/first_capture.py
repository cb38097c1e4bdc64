"""Allowing for the fact that an open model's animals were all caught in their first session."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...data.habitat import Habitat
from ...distributions.encoding import cells_of
from ...distributions.spacing import node_spacing
from ...kernels.arrays import Floats, group_ids
from ...kernels.design import SessionDesign
from ...kernels.population.closed import MarginalKernel, Mesh
from ...kernels.population.survival import LifeParameters
from ...kernels.space.mesh import Cells, Mask, check_node_count
from ...ops.base import Tensor
from ...ops.likelihoods import ExpectedDetected
from .population import OpenStructure

CONDITIONINGS = ("session", "capture")
# With no habitat, the ground reaches as far as a first centre may, up to this many spreads.
_WIDEST_BUFFER = 12.0
_SPACING = 0.6  # of that ground's cells, in spreads
_FEW_CAPTURES = 2.0


def _cells_by_session(structure: OpenStructure) -> list[Cells]:
    habitats = structure.habitats
    if not habitats:
        assert structure.reaches is not None
        buffer = min(structure.reaches.max(), _WIDEST_BUFFER * structure.spread)
        spacing = _SPACING * min(structure.spread, buffer)
        habitats = (Habitat.around(structure.survey, buffer, spacing),) * len(structure.times)
    cells = {habitat: cells_of(habitat) for habitat in habitats}
    return [cells[habitat] for habitat in habitats]


def _of_class(session: SessionDesign, klass: int) -> SessionDesign:
    base, sigma, kappa = (rows[[klass * (len(rows) > 1)]] for rows in session.rows)
    return replace(session, rows=(base, sigma, kappa))


class FirstCapture:
    """The chance of being caught in one's first session, up to a constant: the effective area.

    Each class in each session is laid out as a session of its own, at a density of 1.
    """

    def __init__(self, structure: OpenStructure) -> None:
        lives, session = structure.lives, structure.marked.first
        klass = lives.stays.classes[structure.marked.first_stay].argmax(axis=1)
        cohort, examples = group_ids(session, klass)
        own = tuple(_of_class(lives.scheme.sessions[session[at]], klass[at]) for at in examples)
        scheme = replace(lives.scheme, sessions=own, n_classes=1)
        by_session, spacings = _cells_by_session(structure), {}
        for cells in dict.fromkeys(by_session):
            # A cusp barely shows in an area, so the half-normal's nodes serve every function.
            spacings[cells] = node_spacing(structure.survey, cells, "halfnormal", void_only=True)
            check_node_count(cells, spacings[cells])
        grounds = [by_session[at] for at in session[examples]]
        terrains = tuple(Mask(cells, np.zeros(len(cells.row), np.int64)) for cells in grounds)
        landscape = Mesh(terrains, 1, tuple(spacings[cells] for cells in grounds))
        MarginalKernel(scheme, landscape)  # refuses what is too large before the model is touched
        self._sizes, self._areas = np.bincount(cohort), ExpectedDetected(scheme, landscape)

    def log_chance(self, parameters: LifeParameters) -> Tensor:
        """Summed over the animals."""
        areas = self._areas(pt.zeros(1), *parameters[:3], pt.zeros(1))
        return (self._sizes * pt.log(areas)).sum()


def few_first_captures(structure: OpenStructure, captures: Floats, _: Any) -> list[str]:
    """Warn where taking the first session as given biases a fit. `captures` is by stay."""
    mean = captures[structure.marked.first_stay].mean()
    return [
        f"Animals were caught only {mean:.1f} times each in their first session. With so few, "
        "taking that session as given raises sigma, and lowers survival and dispersal. Refit with "
        "conditioning='capture'."
    ] * bool(mean < _FEW_CAPTURES)
