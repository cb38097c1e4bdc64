"""The three passes against a sum over every entry, death and path."""

import numpy as np
import pytest

from pymc_scr.kernels.jolly_seber.process import Dynamics
from pymc_scr.kernels.lives.draws import ABSENT
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.jolly_seber.dense import CELL, Tiny, dense_lives, dense_loglik

CASES = [
    {},
    {"kind": "multi", "kernel": "laplace", "settlement": "density", "recovery": "~ cause + trend"},
    {"kind": "proximity", "kernel": "exponential", "function": "exponential", "is_spatial": False},
    {"settlement": "density", "class_share": "sex ~ food"},
    {"kernel": "none", "recovery": {"shot": 0.9}},
    {"settlement": "density", "is_spatial": False, "recovery": {"shot": 1.0, "car": 0.5}},
]


@pytest.fixture(scope="module", params=CASES, ids=str)
def case(request):
    tiny = Tiny(**request.param)
    likelihood = Likelihood(frame_of(tiny.model()).population)
    theta = np.random.default_rng(1).normal(0, 0.3, likelihood.population.n_coefficients)
    values = {name: link.inverse(x) for name, link, x in likelihood.population.quantities(theta)}
    return tiny, likelihood, theta, values


def by_session(lives):
    """From sums by first and last session, to the part of them that is alive in each."""
    return np.array([lives[: t + 1, t:].sum() for t in range(len(lives))])


def test_the_likelihood_is_the_dense_sum(case):
    tiny, likelihood, theta, values = case
    tolerance = 1e-5 if tiny.kernel == "exponential" else 1e-9  # that one's masses are by a rule
    assert likelihood(theta)[0] == pytest.approx(dense_loglik(tiny, values), abs=tolerance)


def test_the_gradient_is_that_of_finite_differences(case):
    _, likelihood, theta, _ = case
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(likelihood(theta + h)[0] - likelihood(theta - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(likelihood(theta)[1], slopes, rtol=1e-6, atol=1e-6)


def test_expected_numbers_have_their_gradient(case):
    _, likelihood, theta, _ = case
    design, rows, rng = (
        likelihood.population.design,
        likelihood.parameters(theta),
        np.random.default_rng(0),
    )

    def outputs(given):
        dynamics = Dynamics(design, given)
        return *dynamics.expected_numbers(), dynamics.rates.recovered

    weights = [rng.normal(size=each.shape) for each in outputs(rows)]
    for name, gradient in Dynamics(design, rows).pull_back_numbers(*weights).items():
        step = 1e-6 * rng.normal(size=len(rows[name]))
        up, down = (outputs(rows | {name: rows[name] + sign * step}) for sign in (1, -1))
        rise = sum(np.vdot(w, a - b) for w, a, b in zip(weights, up, down, strict=True)) / 2
        assert gradient @ step == pytest.approx(rise, rel=1e-5, abs=1e-12), name


def test_maps_and_chances_of_being_alive_are_the_dense_ones(case):
    tiny, likelihood, theta, values = case
    population, rows = likelihood.population, likelihood.parameters(theta)
    known, unknown, sexes = dense_lives(tiny, values)
    expected = np.sum([each.alive for each in sexes], axis=0)
    order = [np.flatnonzero((tiny.xy == xy).all(axis=1))[0] for xy in tiny.habitat.xy]
    by_cell = population.expected_density(rows).reshape(4, -1) * tiny.habitat.usable * CELL**2
    np.testing.assert_allclose(by_cell, expected[:, order], rtol=1e-5)
    np.testing.assert_allclose([values[f"N[{t}]"] for t in "1234"], expected.sum(axis=1), rtol=1e-5)
    alive = np.array(
        [by_session(known[name]) / known[name].sum() for name in population.animal_names]
    )
    np.testing.assert_allclose(population.alive(rows), alive, atol=1e-5)
    totals = [each.centres.sum() + each.missed.sum() for each in population.kernel.posteriors(rows)]
    np.testing.assert_allclose(totals, alive.sum(axis=0) + by_session(unknown), rtol=1e-5)


def test_drawn_lives_have_the_dense_chances(case):
    tiny, likelihood, theta, values = case
    population, rows, size = likelihood.population, likelihood.parameters(theta), 300
    known, unknown, _ = dense_lives(tiny, values)
    drawn = [population.kernel.lives(rows, seed).point != ABSENT for seed in range(size)]
    alive = np.array(
        [by_session(known[name]) / known[name].sum() for name in population.animal_names]
    )
    errors = np.mean([each[: len(known)] for each in drawn], axis=0) - alive
    assert (np.abs(errors) <= 4 * np.sqrt(np.abs(alive * (1 - alive)) / size) + 1 / size).all()
    others = np.mean([each[len(known) :].sum(axis=0) for each in drawn], axis=0)
    assert (np.abs(others - by_session(unknown)) < 4 * np.sqrt(by_session(unknown) / size)).all()
