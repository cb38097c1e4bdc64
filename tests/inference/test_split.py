"""Split Hamiltonian steps, on posteriors that are known exactly."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr.inference.options import ChainSettings
from pymc_scr.inference.steps import RecordedHierarchicalSplit, RecordedSplit, sample_transport
from pymc_scr.steps.base import Unsuited
from pymc_scr.steps.flat import without_compiling
from pymc_scr.steps.skewed_normal import SkewedNormal


def drawn(kind, name, draws):
    settings = ChainSettings(draws, None, 2, 1, False, 1, {}, False)
    with without_compiling():
        return sample_transport(pm.modelcontext(None), settings, kind=kind).posterior[name].values


def assert_uniform(uniform):
    # Batches of 200 draws are nearly independent, so their means give the Monte Carlo error.
    for statistic, wanted in (uniform, 0.5), (uniform < 0.025, 0.025), (uniform > 0.975, 0.025):
        batches = statistic.reshape(30, -1).mean(axis=1)
        assert abs(batches.mean() - wanted) < 4 * batches.std() / np.sqrt(30)


def test_skewed_marginals_are_exact_into_their_tails():
    shapes = np.linspace(1.5, 20, 40)
    with pm.Model():
        pm.Gamma("x", shapes, 1.0)
        uniform = stats.gamma.cdf(drawn(RecordedSplit, "x", 3000), shapes)
    assert_uniform(uniform[..., :4])
    assert_uniform(uniform)


@pytest.mark.parametrize("true_sd", [0.0, 0.8])
def test_the_sd_of_random_effects_is_exact_into_its_tails(true_sd):
    y = np.random.default_rng(1).normal(0, np.hypot(1, true_sd), 30)
    with pm.Model():
        effects = pm.HalfNormal("sd") * pm.Normal("raw", shape=len(y))
        pm.Normal("y", effects, 1.0, observed=y)
        draws = drawn(RecordedHierarchicalSplit, "sd", 3000)
    grid = np.linspace(0, 5, 20_001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(y, 0, np.hypot(1, grid[:, None])).prod(axis=1)
    assert_uniform(np.interp(draws, grid, np.cumsum(density) / density.sum()))


def test_a_funnel_is_left_to_nuts():
    with pm.Model(), pytest.raises(Unsuited):
        pm.Normal("x", 0, pm.LogNormal("sd", 0, 1.5), shape=30)
        drawn(RecordedHierarchicalSplit, "sd", 1000)


def test_a_skewed_normal_inverts_and_carries_a_density_back():
    rng = np.random.default_rng(2)
    centre, middle, z = rng.normal(size=(3, 4))
    bent = SkewedNormal(
        centre, rng.normal(size=(4, 4)), middle, 1 + z**2, np.linspace(-0.8, 0.7, 4)
    )
    np.testing.assert_allclose(bent.deviate(bent(z)), z)

    def jacobian(function, at):
        return np.array([function(at + h) - function(at - h) for h in 1e-5 * np.eye(4)]) / 2e-5

    def carried(at):
        return bent.pulled_back(x := bent(at), -x @ x / 2, -x)

    volume = np.linalg.slogdet(jacobian(bent, z))[1] - np.linalg.slogdet(bent.scale)[1]
    assert carried(z)[0] == pytest.approx(volume - bent(z) @ bent(z) / 2)
    np.testing.assert_allclose(carried(z)[1], jacobian(lambda at: carried(at)[0], z), rtol=1e-6)


def test_a_model_of_many_terms_takes_them():
    cameras, habitat = scr.examples.grid(6, 100, buffer=200)
    survey = scr.simulate(
        cameras, habitat, density=200, lambda0=0.3, sigma=50, occasions=32, random_seed=1
    )
    detection = scr.Detection(lambda0="~ C(occasion)", sigma=50)
    model = scr.closed_model(survey, habitat, detection=detection, method=scr.Marginal(12.5))
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata, table = scr.sample(model, 100, random_seed=1, **options), scr.fit_mle(model)
    assert idata.attrs["sampler"] == "split"
    assert abs(idata.posterior["D"].mean() - table.loc["D", "estimate"]) < table.loc["D", "se"]


def test_a_random_effect_takes_them():
    survey, habitat = scr.examples.survey()
    model = scr.closed_model(survey, habitat, detection=scr.Detection(lambda0="~ (1|detector)"))
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = scr.sample(model, 100, random_seed=1, **options)
    plain = scr.fit_mle(scr.closed_model(survey, habitat))
    assert idata.attrs["sampler"] == "split" and not idata.sample_stats["diverging"].any()
    assert abs(idata.posterior["D"].mean() - plain.loc["D", "estimate"]) < plain.loc["D", "se"]
