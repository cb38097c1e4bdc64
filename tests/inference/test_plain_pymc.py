"""`pm.sample(model)` with nothing else said, on PyMC's default backend."""

import pymc as pm
import pytest

import pymc_scr as scr
from tests.release import programs


@pytest.mark.parametrize("method", ["marginal", "scdl"])
@pytest.mark.parametrize("make_step", [lambda: None, scr.TransportStep], ids=["nuts", "transport"])
def test_plain_pm_sample_finds_the_likelihoods_peak(method, make_step):
    survey, habitat = programs.survey("count"), programs.habitat()
    model = scr.closed_model(survey, habitat, method=method)
    with model:
        step = make_step()
        draws, tune = (700, None) if step else (300, 300)
        idata = pm.sample(draws, tune=tune, step=step, chains=2, cores=1, random_seed=1, quiet=True)
    peak = scr.fit_mle(scr.closed_model(survey, habitat))
    for name in "D", "lambda0", "sigma":
        draws = idata.posterior[name]
        assert abs(draws.median() - peak.estimate[name]) < 0.5 * peak.se[name]
        assert 0.75 < draws.std() / peak.se[name] < 1.3
    assert (idata.posterior["N"] >= survey.n_individuals).all()
    assert scr.density_surface(idata, model)["expected"].mean() == pytest.approx(
        float(idata.posterior["D"].mean()), rel=0.1
    )


def test_spawned_chains_of_the_transport_step_repeat_those_of_one_process():
    options = {"tune": 5, "chains": 2, "mp_ctx": "spawn", "random_seed": 1, "quiet": True}
    with scr.closed_model(programs.survey("count"), programs.habitat(), method="augmentation"):
        step = scr.TransportStep()
        one, two = (pm.sample(10, step=step, cores=n, **options).posterior for n in (1, 2))
    assert one.to_dataset().equals(two.to_dataset())
    assert (one["sigma"][0] != one["sigma"][1]).all()
