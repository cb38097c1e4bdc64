"""The likelihoods against brute force, their gradients against differences, and wild values."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import gammaln

from pymc_scr.kernels.functions import FUNCTIONS
from pymc_scr.kernels.histories.at_centres import LocalKernel
from pymc_scr.kernels.histories.on_mesh import Surfaces
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.brute_force import Design

CASES = [
    *product(("proximity", "trials", "count", "multi"), FUNCTIONS, ("lambda0", "p0")),
    *product(("count windows", "exclusive windows"), FUNCTIONS, ("lambda0",)),
]
every_case = pytest.mark.parametrize("case", CASES, ids="-".join)


@cache
def set_up(case):
    (kind, function, form), seed = case, CASES.index(case)
    design = Design(
        "proximity" if kind == "trials" else kind.split()[0],
        function,
        form,
        seed,
        is_area="windows" in kind,
        has_trials=kind == "trials",
        has_behaviour=seed % 5 != 1,
        is_even=seed % 4 == 2,
    )
    population = frame_of(design.model()).population
    theta = np.random.default_rng(seed).normal(0, 0.2, population.n_coefficients)
    likelihood = Likelihood(population)
    values = {quantity.name: quantity.value for quantity in likelihood.population.quantities(theta)}
    return design, likelihood, theta, values


def local_kernel(likelihood):
    population = likelihood.population
    return LocalKernel(population.observation, population.animals, population.detections)


def tolerance(design):
    """Windows under other functions than the half-normal are integrated by quadrature."""
    return 2e-3 if design.is_area and design.function != "halfnormal" else 1e-7


def differences(function, point, step=1e-5):
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.reshape(slopes, point.shape)


@every_case
def test_marginal_likelihood_is_the_brute_force_one(case):
    design, likelihood, theta, values = set_up(case)
    assert likelihood(theta)[0] == pytest.approx(design.loglik(values), abs=tolerance(design))


@every_case
def test_marginal_gradient_matches_differences(case):
    _, likelihood, theta, _ = set_up(case)
    expected = differences(lambda at: likelihood(at)[0], theta)
    np.testing.assert_allclose(likelihood(theta)[1], expected, rtol=1e-5, atol=1e-4)


@every_case
def test_local_likelihood_is_the_brute_force_one(case):
    design, likelihood, theta, values = set_up(case)
    names = likelihood.population.animal_names
    centres = np.random.default_rng(1).uniform(0, 300, (len(names), 2))
    found = local_kernel(likelihood).evaluate(likelihood.parameters(theta), centres, np.ones(7))[0]
    expected = [design.likelihood(values, centres[[at]], name)[0] for at, name in enumerate(names)]
    np.testing.assert_allclose(found, np.log(expected), rtol=0, atol=tolerance(design))


@every_case
def test_local_gradient_matches_differences(case):
    _, likelihood, theta, _ = set_up(case)
    kernel, rng = local_kernel(likelihood), np.random.default_rng(2)
    parameters, centres = likelihood.parameters(theta), rng.uniform(0, 300, (7, 2))
    weights = rng.normal(size=7)

    def value(parameters, centres):
        return weights @ kernel.evaluate(parameters, centres, np.ones(7))[0]

    _, gradient = kernel.evaluate(parameters, centres, np.ones(7), weights)
    expected = differences(lambda at: value(parameters, at), centres, 1e-3)
    np.testing.assert_allclose(gradient["centres"], expected, rtol=1e-5, atol=1e-7)
    for name in likelihood.population.observation.parameter_rows:
        rows = parameters[name]
        direction = rng.normal(size=len(rows))
        ahead, behind = (parameters | {name: rows + h * direction} for h in (1e-5, -1e-5))
        slope = (value(ahead, centres) - value(behind, centres)) / 2e-5
        assert gradient[name] @ direction == pytest.approx(slope, rel=1e-5, abs=1e-4)


@every_case
def test_no_parameter_value_gives_nan(case):
    _, likelihood, theta, _ = set_up(case)
    kernel, rng = local_kernel(likelihood), np.random.default_rng(3)
    wild = [-np.inf, -1e300, -700.0, -40.0, -12.0, -3.0, 3.0, 12.0, 40.0, 700.0, 1e300, np.inf]
    for _ in range(40):
        parameters = {
            name: rows
            + (rng.choice(wild, rng.choice([1, len(rows)])) if rng.random() < 0.5 else 0.0)
            for name, rows in likelihood.parameters(theta).items()
        }
        centres = rng.normal(size=(7, 2)) * 10.0 ** rng.choice([0, 2, 3, 6, 300], (7, 1))
        with np.errstate(all="ignore"):
            value, gradient = likelihood.population.kernel.loglik_and_gradient(parameters)
            values, local = kernel.evaluate(parameters, centres, np.ones(7), np.ones(7))
        assert value < np.inf
        assert (values < np.inf).all()
        assert not any(np.isnan(each).any() for each in [*gradient.values(), *local.values()])


@every_case
def test_emissions_and_their_pullback_give_what_the_fused_pass_does(case):
    _, likelihood, theta, _ = set_up(case)
    own, parameters = likelihood.population, likelihood.parameters(theta)
    [shared], share = own.mesh.parts, np.exp(parameters["class_share"])
    histories = own.observation.on_nodes(shared.nodes, own.animals, own.detections)
    surfaces = Surfaces(*shared.surfaces(np.exp(parameters["density"])))
    emissions, [weights] = histories.emissions(parameters), surfaces.weights
    windows, [void] = emissions.windows(surfaces), emissions.void()

    animal, klass = np.nonzero(histories.case_of >= 0)
    case_of = histories.case_of[animal, klass]
    owner = np.repeat(np.arange(len(windows.log_scale)), np.diff(windows.starts) * 8)
    terms = windows.values * weights[windows.nodes] * np.exp(windows.log_scale)[owner]
    integrals = np.bincount(animal, share[klass] * np.bincount(owner, terms)[case_of])
    value = np.log(integrals).sum() + share @ np.expm1(-void) @ weights - gammaln(8)
    by_terms = terms * np.bincount(case_of, share[klass] / integrals[animal])[owner]
    by_void = -share[:, None] * weights * np.exp(-void)

    expected, gradient = own.kernel.loglik_and_gradient(parameters)
    assert value == pytest.approx(expected, abs=1e-9)
    for name, found in emissions.pull_back(by_void, windows, by_terms).items():
        np.testing.assert_allclose(found, gradient[name], rtol=1e-7, atol=1e-8)
