"""Split Hamiltonian steps, on posteriors that are known exactly."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_scr as scr
from pymc_scr.inference.options import ChainSettings
from pymc_scr.inference.steps import RecordedSplit, sample_transport
from pymc_scr.steps.flat import without_compiling


def test_skewed_marginals_are_exact_into_their_tails():
    shapes = np.linspace(1.5, 20, 40)
    with pm.Model() as model, without_compiling():
        pm.Gamma("x", shapes, 1.0)
        settings = ChainSettings(3000, None, 2, 1, False, 1, {}, False)
        draws = sample_transport(model, settings, kind=RecordedSplit).posterior["x"].to_numpy()
    uniform = stats.gamma.cdf(draws, shapes)
    # Batches of 200 draws are nearly independent, so their means give the Monte Carlo error.
    for statistic, wanted in (uniform, 0.5), (uniform < 0.025, 0.025), (uniform > 0.975, 0.025):
        for part in slice(0, 4), slice(None):
            batches = statistic[..., part].reshape(30, -1).mean(axis=1)
            assert abs(batches.mean() - wanted) < 4 * batches.std() / np.sqrt(30)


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
