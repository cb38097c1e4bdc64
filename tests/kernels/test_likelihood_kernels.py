"""The likelihoods against brute force, their gradients against differences, and wild values."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from pymc_scr.kernels.histories.at_centres import LocalKernel
from pymc_scr.kernels.tables import Parameters
from pymc_scr.models.likelihood import Likelihood
from tests.brute_force import Design

FUNCTIONS = ("halfnormal", "exponential", "power")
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
    structure = design.model().scr_blueprint.structure
    theta = np.random.default_rng(seed).normal(0, 0.2, structure.n_coefficients)
    likelihood = Likelihood(structure)
    values = {quantity.name: quantity.value for quantity in likelihood.quantities(theta)}
    return design, likelihood, theta, values


def local_kernel(likelihood):
    structure = likelihood.structure
    return LocalKernel(structure.scheme, structure.animals, structure.detections)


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
    names = likelihood.structure.animal_names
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

    _, gradient, by_centres = kernel.evaluate(parameters, centres, np.ones(7), weights)
    expected = differences(lambda at: value(parameters, at), centres, 1e-3)
    np.testing.assert_allclose(by_centres, expected, rtol=1e-5, atol=1e-7)
    for name in Parameters._fields[1:]:
        rows = getattr(parameters, name)
        if name == "log_share" and len(rows) == 1:
            continue
        direction = rng.normal(size=len(rows))
        ahead, behind = (parameters._replace(**{name: rows + h * direction}) for h in (1e-5, -1e-5))
        slope = (value(ahead, centres) - value(behind, centres)) / 2e-5
        assert getattr(gradient, name) @ direction == pytest.approx(slope, rel=1e-5, abs=1e-4)


@every_case
def test_no_parameter_value_gives_nan(case):
    _, likelihood, theta, _ = set_up(case)
    kernel, rng = local_kernel(likelihood), np.random.default_rng(3)
    wild = [-np.inf, -1e300, -700.0, -40.0, -12.0, -3.0, 3.0, 12.0, 40.0, 700.0, 1e300, np.inf]
    for _ in range(40):
        parameters = Parameters._make(
            rows + (rng.choice(wild, rng.choice([1, len(rows)])) if rng.random() < 0.5 else 0.0)
            for rows in likelihood.parameters(theta)
        )
        centres = rng.normal(size=(7, 2)) * 10.0 ** rng.choice([0, 2, 3, 6, 300], (7, 1))
        with np.errstate(all="ignore"):
            value, gradient = likelihood.structure.kernel.loglik_and_gradient(parameters)
            values, local, by_centres = kernel.evaluate(parameters, centres, np.ones(7), np.ones(7))
        assert value < np.inf
        assert (values < np.inf).all()
        assert not np.isnan(np.concatenate([*gradient, *local, by_centres.ravel()])).any()
