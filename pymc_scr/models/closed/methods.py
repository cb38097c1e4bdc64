"""The marginal and semi-complete methods, and the parts that every closed method is made of."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from ...distributions.centres import BernoulliPointProcess, CategoricalCentres
from ...distributions.encoding import mean_locations, padded
from ...distributions.histories import CaptureHistories, MarginalHistories
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.optimise import Mode
from ...kernels.records import Animals
from ...kernels.space.state_space import StateSpace
from ...ops.base import Tensor
from ...ops.intensity import PoissonQuantile
from ...ops.likelihoods import ExpectedDetected
from ...ops.processes import Centres, DetectedHistories, Histories
from ..classes.mixture_prior import add_mixture_prior, in_order_of_priors
from ..formulas.priors import RAW, Priors, add_dimension
from ..frame import ModelFrame
from ..likelihood import Likelihood
from .population import ClosedPopulation


def first_estimate(population: ClosedPopulation, priors: Priors) -> Mode:
    # Where the data alone say nothing of detection, sizes and starts must follow the priors.
    mode = Likelihood(population).pilot(priors if population.unestimable({}) else None)
    return mode._replace(position=in_order_of_priors(population, priors, mode.position))


def add_detection(population: ClosedPopulation, frame: ModelFrame, theta: Floats) -> Parameters:
    """Add the variables of detection and of the classes, to start from theta."""
    own = population.split(theta)
    rows = {
        name: population.predictors[name].build(frame.priors, own[name], frame.starts)
        for name in population.observation.n_rows
    }
    rows["class_share"] = population.classes.build(frame.priors, own["class_share"], frame.starts)
    add_mixture_prior(population, frame.priors, theta, rows)
    return rows


def add_parameters(
    population: ClosedPopulation, frame: ModelFrame, theta: Floats
) -> tuple[Parameters, Tensor]:
    """Add every prior, to start from theta. Returns the parameters, and E[N] by session."""
    own = population.split(theta)["density"]
    density, expected = population.density.build(frame.priors, own, frame.starts)
    return frame.marked({"density": density} | add_detection(population, frame, theta)), expected


def _add_abundance(population: ClosedPopulation, expected: Tensor, detected: Tensor) -> None:
    """Add N: those seen, plus a Poisson number that were not.

    A normal deviate stands in for that count, so that every variable can go to NUTS.
    """
    counts = population.counts
    deviate = pm.Normal(f"N{RAW}", shape=len(counts))
    missed = PoissonQuantile(len(counts))(deviate, expected - detected)
    population.density.per_session("N", counts + missed)


def add_latent_histories(
    population: ClosedPopulation,
    frame: ModelFrame,
    parameters: Parameters,
    space: StateSpace,
    region_of: Ints,
    animals: Animals,
) -> None:
    """Add activity centres, and the histories that are observed given them and any z."""
    values = padded(population.detections, len(region_of))
    near = mean_locations(population.detections, population.counts.sum())
    kind = CategoricalCentres if space.is_categorical else BernoulliPointProcess
    dims = frame.dimensions(len(values)), add_dimension("axis", "xy")
    centres = kind.given(Centres(space, region_of, near), parameters)
    centres = pm.modelcontext(None).register_rv(centres, "centres", dims=dims)
    process = Histories(population.observation, animals, values.shape[1])
    given = {"centres": centres, "z": pt.ones(len(values))} | parameters
    frame.observe(CaptureHistories.given(process, given), values)


def build_marginal(population: ClosedPopulation, frame: ModelFrame) -> None:
    """Every activity centre is integrated out."""
    kernel = population.kernel  # refuses a design that is too large before the model is touched
    theta = np.zeros(population.n_coefficients)
    if population.classes.n_hidden > 1:
        theta = first_estimate(population, frame.priors).position
    parameters, expected = add_parameters(population, frame, theta)
    observation, mesh = population.observation, population.mesh
    detected = ExpectedDetected(observation, mesh).of(parameters)
    _add_abundance(population, expected, detected)
    if not population.counts.any():
        pm.Potential("none_detected", -detected.sum())
        return
    values = padded(population.detections, population.counts.sum())
    process = DetectedHistories(observation, mesh, population.animals, values.shape[1])
    process.op.remember(values, kernel)
    frame.observe(MarginalHistories.given(process, parameters), values)


def build_scdl(population: ClosedPopulation, frame: ModelFrame) -> None:
    """The semi-complete data likelihood (King et al. 2016; Zhang et al. 2023)."""
    void = ExpectedDetected(population.observation, population.void_mesh)
    theta = first_estimate(population, frame.priors).position
    parameters, expected = add_parameters(population, frame, theta)
    detected, animals, counts = void.of(parameters), population.animals, population.counts
    _add_abundance(population, expected, detected)
    if counts.any():
        space = population.state_space
        add_latent_histories(population, frame, parameters, space, animals.session, animals)
    # The centres' density is intensity / E[N]; this makes theirs a Poisson process, thinned.
    pm.Potential(
        "number_detected", (counts * pt.log(expected) - detected - gammaln(counts + 1)).sum()
    )
