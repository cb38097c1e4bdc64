"""Every result takes the table of `fit_mle`, with the uncertainty of its covariance."""

import numpy as np
import pytest
import shapely
from scipy.special import logit

import pymc_scr as scr
from tests.release import programs


@pytest.fixture(scope="module", params=["marginal", "expressions"])
def fit(request):
    model = programs.MODELS[request.param]()
    return scr.fit_mle(model), model


def test_draws_have_the_estimate_and_interval_of_the_table(fit):
    table = fit[0]
    name, link = ("p0", logit) if "p0" in table.index else ("lambda0", np.log)
    draws, row = link(scr.predict(*fit)[name].to_numpy()), link(table.loc[name].drop("se"))
    assert draws.mean() == pytest.approx(row["estimate"], rel=1e-6)
    assert 2 * 1.959964 * draws.std() == pytest.approx(row["upper"] - row["lower"], rel=1e-4)


def test_abundance_has_the_error_of_the_table():
    model = programs.MODELS["binomial"]()
    table = scr.fit_mle(model)
    counts = scr.abundance(table, model)
    logs, row = np.log(counts["expected_N"].to_numpy()), np.log(table.loc["N"])
    assert np.median(logs) == pytest.approx(row["estimate"])
    assert 2 * 1.959964 * logs.std() == pytest.approx(row["upper"] - row["lower"], rel=1e-4)
    assert counts["N"].min() >= len(model.coords["individual"])


def test_maps_and_checks_take_it(fit):
    surface = scr.density_surface(*fit, draws=10)
    total = (surface["realised"] * surface["area"]).sum()
    assert float(total) == pytest.approx(float(scr.abundance(*fit)["N"].mean()))
    halves = {"w": shapely.box(-300, -300, 200, 700), "e": shapely.box(200, -300, 700, 700)}
    counts = scr.abundance(*fit, halves, draws=10)
    assert (counts["N"].sum("region") == scr.abundance(*fit, draws=10)["N"].squeeze()).all()
    assert scr.goodness_of_fit(*fit, draws=20)["p"].between(0, 1).all()
    assert np.isfinite(scr.centre_maps(*fit, draws=4)["mean_x"]).all()
    assert scr.space_use(*fit, draws=4)["space_use"].max() > 0
    assert scr.effective_area(*fit, draws=4).min() > 0 and scr.suggest_buffer(*fit) > 100
    assert scr.plot_detection(*fit).lines


def test_a_table_of_another_model_or_without_a_covariance_is_refused(fit):
    with pytest.raises(scr.ModelError, match="another model"):
        scr.predict(fit[0], programs.MODELS["binomial"]())
    bare = fit[0].copy()
    bare.attrs = {}
    with pytest.raises(scr.ModelError, match="lost its covariance"):
        scr.predict(bare, fit[1])


def test_what_the_data_do_not_bound_is_warned_of():
    rows = programs.survey("sessions").table.query("session != '2'")
    names = {"session": ["1", "2", "3"]}
    survey = scr.Survey(programs.LAYOUTS["sessions"](), rows, occasions=4, sessions=names)
    model = scr.closed_model(survey, programs.habitat(), density="~ 0 + session")
    with pytest.warns(scr.SCRWarning, match="do not bound"):
        table = scr.fit_mle(model)
    with pytest.warns(scr.SCRWarning, match=r"do not bound.*D\[2\].*no usable error"):
        counts = scr.abundance(table, model, draws=10)
    assert (counts["N"].sel(session="2") == 0).all()
