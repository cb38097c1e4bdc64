"""A model that PyMC's own tools have rebuilt still gives every result and warning."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_scr as scr

QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
COPIES = {"copy": pm.Model.copy, "pickle": lambda m: cloudpickle.loads(cloudpickle.dumps(m))}


@pytest.mark.parametrize("copied", COPIES.values(), ids=list(COPIES))
def test_a_copy_gives_the_same_results(copied):
    idata, model = scr.examples.fit()
    twin = copied(model)
    for result in scr.predict, scr.density_surface, scr.centre_maps, scr.abundance:
        xr.testing.assert_equal(result(idata, twin, draws=4), result(idata, model, draws=4))
    assert scr.fit_mle(twin).equals(scr.fit_mle(model))
    idata, model = scr.examples.open_fit()
    assert scr.alive_probability(idata, copied(model)).equals(scr.alive_probability(idata, model))


@pytest.mark.parametrize("method", ["marginal", "scdl"])
def test_a_copy_keeps_its_warnings(method):
    survey, _ = scr.examples.survey()
    model = scr.closed_model(survey, scr.Habitat.around(survey, 60, 20), method=method)
    with pytest.warns(scr.SCRWarning, match="buffer is too narrow"):
        scr.sample(model.copy(), 20, tune=20, **QUIET)


@pytest.mark.parametrize("tool", [pm.do, pm.observe])
def test_a_parameter_fixed_by_pymc_is_as_if_fixed_in_the_spec(tool):
    survey, habitat = scr.examples.survey()
    free = scr.closed_model(survey, habitat)
    model, other = tool(free, {"sigma": 55.0}), tool(free, {"sigma": 56.0})
    found = scr.fit_mle(model)
    wanted = scr.fit_mle(scr.closed_model(survey, habitat, detection=scr.Detection(sigma=55.0)))
    np.testing.assert_allclose(found.loc[wanted.index], wanted, rtol=2e-3)
    assert found.attrs["aic"] == pytest.approx(wanted.attrs["aic"], abs=0.05)

    idata = scr.sample(model, 30, **QUIET)
    np.testing.assert_allclose(scr.predict(idata, model)["sigma"], 55.0)
    surface = scr.density_surface(idata, model, draws=4)
    assert (surface["realised"] * surface["area"]).sum() == pytest.approx(
        idata.posterior["N"].mean()
    )
    for wrong in free, other:
        with pytest.raises(scr.ModelError, match="another model"):
            scr.predict(idata, wrong)


def test_results_refuse_a_model_whose_histories_were_replaced():
    idata, model = scr.examples.fit()
    changed = pm.observe(model, {"histories": idata.observed_data["histories"].values[::-1]})
    with pytest.raises(scr.ModelError, match="no longer those of its survey"):
        scr.density_surface(idata, changed)
