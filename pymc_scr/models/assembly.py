"""The parts of a model that every closed method puts together in its own way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..distributions.adapters import mean_locations, padded
from ..distributions.centres import BernoulliPointProcess, CategoricalCentres
from ..distributions.histories import CaptureHistories
from ..distributions.processes import Centres, Histories
from ..kernels.arrays import Floats, Ints
from ..kernels.ground import Ground
from ..kernels.optimise import Peak
from ..kernels.scheme import RECORD_COLUMNS, Animals
from ..kernels.tables import Parameters
from ..ops.base import Tensor
from ..ops.population import PoissonQuantile
from .likelihood import Likelihood
from .predictor import Starts
from .priors import RAW, Priors, add_dimension
from .structure import Structure


@dataclass(eq=False)
class Assembly:
    """A closed model under construction."""

    structure: Structure
    priors: Priors
    starts: Starts = field(default_factory=dict)
    checks: list[Callable[[Any], list[str]]] = field(default_factory=list)

    @cached_property
    def pilot(self) -> Peak:
        # Where the data alone say nothing of detection, sizes and starts must follow the priors.
        needed = self.priors if self.structure.unestimable({}) else None
        return Likelihood(self.structure).pilot(needed)

    def add_parameters(self, theta: Floats) -> tuple[Parameters, Tensor]:
        """Add the priors, from theta. Returns the kernels' parameters, and E[N] by session."""
        structure = self.structure
        density, expected = structure.density.build(
            self.priors, structure.split(theta)[0], self.starts
        )
        return Parameters(
            density, *structure.build_detection(self.priors, theta, self.starts)
        ), expected

    def add_abundance(self, expected: Tensor, detected: Tensor) -> None:
        """Add N: those seen, plus a Poisson number that were not.

        A normal deviate stands in for that count, so that every variable can go to NUTS.
        """
        counts = self.structure.counts
        missed = PoissonQuantile(len(counts))(
            pm.Normal(f"N{RAW}", shape=len(counts)), expected - detected
        )
        self.structure.density.per_session("N", counts + missed)

    def observed(self, n_animals: int) -> tuple[Floats, tuple[str, ...]]:
        """The padded histories, and their dimensions."""
        names = self.structure.animal_names
        values = padded(self.structure.detections, n_animals)
        spare = [f"(augmented {index + 1})" for index in range(n_animals - len(names))]
        pm.modelcontext(None).add_coord("slot", range(values.shape[1]))
        animal = add_dimension("individual", names + spare)
        return values, (animal, "slot", add_dimension("record", RECORD_COLUMNS))

    def whole_ground(self) -> Ground:
        density, method = self.structure.density, self.structure.method
        return Ground.whole(
            density.terrains, density.n_rows, getattr(method, "centres", "") == "categorical"
        )

    def add_latent_histories(
        self,
        parameters: Parameters,
        ground: Ground,
        region_of: Ints,
        animals: Animals,
        z: Tensor = None,
    ) -> None:
        """Add activity centres, and the histories that are observed given them."""
        model, structure = pm.modelcontext(None), self.structure
        values, dims = self.observed(len(region_of))
        near = mean_locations(structure.detections, structure.counts.sum())
        kind = CategoricalCentres if ground.is_categorical else BernoulliPointProcess
        centres = kind.over(Centres(ground, region_of, near), parameters.log_density)
        centres = model.register_rv(centres, "centres", dims=(dims[0], add_dimension("axis", "xy")))
        z = pt.ones(len(region_of)) if z is None else z
        process = Histories(structure.scheme, animals, values.shape[1])
        histories = CaptureHistories.over(process, *parameters[1:], centres, z)
        model.register_rv(histories, "histories", observed=values, dims=dims)

    def with_spare_animals(self, session: Ints) -> Animals:
        """The detected animals, then undetected ones in the given sessions."""
        spare = Animals.unknown(self.structure.scheme, np.asarray(session, dtype=np.int64))
        return self.structure.animals.followed_by(spare)
