"""`pm.sample(model)` with nothing else said, on PyMC's default backend."""

import pymc as pm
import pytest

import pymc_scr as scr
from tests.release import programs


@pytest.mark.parametrize("method", ["marginal", "scdl"])
def test_plain_pm_sample_finds_the_likelihoods_peak(method):
    survey, habitat = programs.survey("count"), programs.habitat()
    model = scr.closed_model(survey, habitat, method=method)
    idata = pm.sample(300, tune=300, chains=2, cores=1, model=model, random_seed=1, quiet=True)
    peak = scr.fit_mle(scr.closed_model(survey, habitat))
    for name in "D", "lambda0", "sigma":
        draws = idata.posterior[name]
        assert abs(draws.median() - peak.estimate[name]) < 0.5 * peak.se[name]
        assert 0.75 < draws.std() / peak.se[name] < 1.3
    assert (idata.posterior["N"] >= survey.n_individuals).all()
    assert scr.density_surface(idata, model)["expected"].mean() == pytest.approx(
        float(idata.posterior["D"].mean()), rel=0.1
    )
