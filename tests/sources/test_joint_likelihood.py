"""Several sources and collars against brute force, and their gradients against differences."""

from functools import cache
from itertools import product

import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.sources.study import Study

CASES = list(product(("halfnormal", "power"), (None, "caught", "before", "elsewhere")))
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[1]}")


def at_random(study, **options):
    population = frame_of(study.model(**options)).population
    theta = np.random.default_rng(study.seed).normal(0, 0.15, population.n_coefficients)
    values = {quantity.name: quantity.value for quantity in population.quantities(theta)}
    return study, Likelihood(population), theta, values


@cache
def set_up(case):
    return at_random(Study(*case, seed=CASES.index(case)))


def differences(function, point, step=1e-5):
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.reshape(slopes, point.shape)


def tolerance(study):
    """Windows under other functions than the half-normal are integrated by quadrature."""
    return 1e-6 if study.function == "halfnormal" else 5e-3


@every_case
def test_the_likelihood_is_the_brute_force_one(case):
    study, likelihood, theta, values = set_up(case)
    assert likelihood(theta)[0] == pytest.approx(study.loglik(values), abs=tolerance(study))


@every_case
def test_the_gradient_matches_differences(case):
    _, likelihood, theta, _ = set_up(case)
    expected = differences(lambda at: likelihood(at)[0], theta)
    np.testing.assert_allclose(likelihood(theta)[1], expected, rtol=1e-5, atol=1e-4)


@every_case
def test_the_likelihood_at_centres_is_the_brute_force_one(case):
    study, likelihood, theta, values = set_up(case)
    population, parameters = likelihood.population, likelihood.parameters(theta)
    animals = population.animals.followed_by(population.observation.unknown_animals(np.arange(2)))
    kernel = population.observation.at_centres(animals, population.detections)
    names = [(s, name) for s in "12" for name in study.names(s)] + [("1", None), ("2", None)]
    rng, included = np.random.default_rng(1), np.ones(len(names), bool)
    centres, weights = rng.uniform(0, 200, (len(names), 2)), rng.normal(size=len(names))
    found, gradient = kernel.evaluate(parameters, centres, included, weights)
    expected = [
        study.log_chance(values, xy[None], *n)[0] for xy, n in zip(centres, names, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=tolerance(study))

    def summed(name, value):
        given = parameters | {"centres": centres, name: value}
        return weights @ kernel.evaluate(given, given["centres"], included)[0]

    for name, slopes in gradient.items():
        point = (parameters | {"centres": centres})[name]
        expected = differences(lambda at, name=name: summed(name, at), point)
        np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.filterwarnings("ignore:.*overrule the captures")
def test_a_peak_far_narrower_than_the_nodes_is_integrated():
    traps = scr.Detectors(np.argwhere(np.ones((5, 5))) * 50.0)
    habitat = scr.Habitat.around(traps, 150, 20)
    truth = {"density": 250, "lambda0": 0.3, "sigma": 30, "occasions": 4}
    survey = scr.simulate(traps, habitat, **truth, collars=8, fixes=300, random_seed=0)
    width = 30 / np.sqrt(300)
    default, fine = (
        Likelihood(frame_of(scr.closed_model(survey, habitat, method=method)).population)
        for method in ("marginal", scr.Marginal(spacing=20 / 8))
    )
    assert default.population.mesh.spacings[0] > 3 * width
    mode = default.pilot()
    # What the finer nodes' gradient would add to the estimates, in standard errors.
    assert np.abs((fine(mode.position)[1] - mode.position) @ mode.scale_matrix(1.0)).max() < 0.05
    expected = differences(lambda at: default(at)[0], mode.position)
    np.testing.assert_allclose(default(mode.position)[1], expected, atol=1e-2)


def test_sources_that_place_an_animal_far_apart_are_not_cut_off():
    study = Study(tagged="caught", seed=2)
    _, likelihood, theta, _ = at_random(study, method=scr.Marginal(spacing=25.0))
    theta[likelihood.population.split(np.arange(len(theta)))["sigma"][0]] = -0.9
    values = {each.name: each.value for each in likelihood.population.quantities(theta)}
    assert np.exp(values["sigma_coef[Intercept]"]) < 10
    assert likelihood(theta)[0] == pytest.approx(study.loglik(values), abs=1e-2)


@every_case
def test_wild_parameters_give_no_nan(case):
    _, likelihood, theta, _ = set_up(case)
    for step in np.random.default_rng(0).normal(0, 6, (2, len(theta))):
        value, gradient = likelihood(theta + step)
        assert not np.isnan(value) and (value == -np.inf or np.isfinite(gradient).all())
