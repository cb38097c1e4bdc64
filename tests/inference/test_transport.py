import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr.steps import transport
from pymc_scr.steps.flat import without_compiling
from pymc_scr.steps.transport_map import Transport


def skewed(x):
    """A log-gamma, with a normal that curves around it: log density and gradient."""
    gap = x[1] - 0.3 * x[0] - 0.8 * x[0] ** 2
    value = 40 * (x[0] - np.exp(x[0])) - 2 * gap**2
    return value, np.array([40 * (1 - np.exp(x[0])) + 4 * gap * (0.3 + 1.6 * x[0]), -4 * gap])


PLAIN = Transport(np.zeros(2), np.array([[40**-0.5, 0.0], [0.3 * 40**-0.5, 0.5]]))
DEVIATES = np.random.default_rng(1).standard_normal((400, 2))


@pytest.fixture(scope="module")
def fitted():
    return PLAIN.refitted([lambda x: skewed(x)[1]], np.random.default_rng(0))


def test_the_jacobian_and_the_inverse_hold_far_into_the_tails(fitted):
    for z in 2 * DEVIATES:
        slopes = [(fitted(z + h)[0] - fitted(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        expected = np.log(np.linalg.det(slopes) / np.linalg.det(fitted.scale))
        assert fitted(z)[1] == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(fitted.deviate(fitted(z)[0]), z, atol=1e-7)


def test_the_bend_evens_out_the_weights(fitted):
    def unevenness(transport):
        weights = [skewed(transport(z)[0])[0] + transport(z)[1] + z @ z / 2 for z in DEVIATES]
        return np.ptp(np.percentile(weights, [10, 90]))

    assert unevenness(fitted) < unevenness(PLAIN) / 2


def test_a_saddle_gets_no_map():
    assert PLAIN.refitted([lambda x: x * (-12, 4)], np.random.default_rng(0)) is None


def draw(draws, step, **options):
    options = {"chains": 2, "cores": 1, "quiet": True} | options
    with without_compiling():
        fit = pm.sample(
            draws, step=step, random_seed=1, compute_convergence_checks=False, **options
        )
    return fit.posterior


def assert_chance(happens, expected):
    happens = happens.to_numpy().astype(float)
    assert abs(happens.mean() - expected) < 4 * az.mcse(happens) < 0.05


@pytest.mark.parametrize("means", [(-9.0, 6.0), (-2.0, 1.5)], ids=["apart", "overlapping"])
def test_modes_get_their_exact_shares_even_if_laplace_is_wrong(means, monkeypatch):
    monkeypatch.setattr(transport, "mode_shares", lambda modes: np.array([0.62, 0.38]))
    weights, sds = np.array([0.3, 0.7]), np.array([0.5, 1.0])
    with pm.Model():
        pm.NormalMixture("x", weights, np.array(means), sds)
        pm.Gamma("y", 30, 2)
        posterior = draw(3000, scr.TransportStep())
    for edge in means[0] - 0.5, np.mean(means), means[1] + 1.5:
        assert_chance(posterior["x"] < edge, weights @ stats.norm.cdf(edge, means, sds))
    assert_chance(posterior["y"] > stats.gamma.ppf(0.95, 30, scale=0.5), 0.05)


def test_another_step_may_move_the_same_variable():
    with pm.Model(), without_compiling():
        x = pm.Gamma("x", 30, 2)
        posterior = draw(1500, [scr.TransportStep(), pm.Slice([x])], tune=50)
    assert_chance(posterior["x"] < stats.gamma.ppf(0.1, 30, scale=0.5), 0.1)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: pm.Poisson("k", 3), "discrete variables"),
        (lambda: pm.Normal("x", shape=31), "31 continuous values"),
        (lambda: pm.Flat("x"), "no clear peak"),
    ],
)
def test_an_unsuited_model_is_refused(build, reason):
    with pm.Model(), pytest.raises(scr.ModelError, match=reason):
        build()
        scr.TransportStep()
