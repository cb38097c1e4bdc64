"""The parts of a model that every closed method puts together in its own way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from ...distributions.centres import BernoulliPointProcess, CategoricalCentres
from ...distributions.encoding import mean_locations, padded
from ...distributions.histories import CaptureHistories, MarginalHistories
from ...kernels.arrays import Floats, Ints
from ...kernels.design import RECORD_COLUMNS, Animals
from ...kernels.optimise import Mode
from ...kernels.space.state_space import StateSpace
from ...kernels.tables import Parameters
from ...ops.base import Tensor
from ...ops.intensity import PoissonQuantile
from ...ops.likelihoods import ExpectedDetected
from ...ops.processes import Centres, DetectedHistories, Histories
from ..formulas.predictor import Starts
from ..formulas.priors import RAW, Priors, add_dimension
from ..likelihood import Likelihood
from .population import Structure


@dataclass(eq=False)
class Assembly:
    """A closed model under construction."""

    structure: Structure
    priors: Priors
    starts: Starts = field(default_factory=dict)
    checks: list[Callable[[Any], list[str]]] = field(default_factory=list)

    @cached_property
    def pilot(self) -> Mode:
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

    def whole_ground(self) -> StateSpace:
        density, method = self.structure.density, self.structure.method
        return StateSpace.whole(
            density.terrains, density.n_rows, getattr(method, "centres", "") == "categorical"
        )

    def add_latent_histories(
        self,
        parameters: Parameters,
        ground: StateSpace,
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


def build_marginal(assembly: Assembly) -> Parameters:
    structure = assembly.structure
    kernel = structure.kernel  # refuses a design that is too large before the model is touched
    parameters, expected = assembly.add_parameters(np.zeros(structure.n_coefficients))
    detected = ExpectedDetected(structure.scheme, structure.landscape)(*parameters)
    assembly.add_abundance(expected, detected)
    if not structure.counts.any():
        pm.Potential("none_detected", -detected.sum())
        return parameters
    values, dims = assembly.observed(structure.counts.sum())
    process = DetectedHistories(
        structure.scheme, structure.landscape, structure.animals, values.shape[1]
    )
    process.op.remember(values, kernel)
    histories = MarginalHistories.over(process, *parameters)
    pm.modelcontext(None).register_rv(histories, "histories", observed=values, dims=dims)
    return parameters


def build_scdl(assembly: Assembly) -> Parameters:
    structure = assembly.structure
    void = ExpectedDetected(structure.scheme, structure.void_landscape)
    parameters, expected = assembly.add_parameters(assembly.pilot.position)
    detected, animals, counts = void(*parameters), structure.animals, structure.counts
    assembly.add_abundance(expected, detected)
    if counts.any():
        assembly.add_latent_histories(parameters, assembly.whole_ground(), animals.session, animals)
    # The centres' density is intensity / E[N]; this makes theirs a Poisson process, thinned.
    pm.Potential(
        "number_detected", (counts * pt.log(expected) - detected - gammaln(counts + 1)).sum()
    )
    return parameters
