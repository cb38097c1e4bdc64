import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_scr as scr


def test_predictions_are_the_inverse_link_of_the_coefficients(sexed, exact, plot):
    rows = {"Sex": ["female", "male"], "cover": plot[1].table["cover"][[5, 90]]}
    found = scr.predict(*sexed, rows)
    assert set(found) == {"D", "lambda0", "sigma"}
    assert found["sigma"].dims == ("chain", "draw", "row")
    assert_allclose(found["sigma"].values.reshape(-1, 2), exact.sigma)
    shares = sexed[0].posterior["class_share"].values.reshape(-1, 2)
    assert_allclose(found["D"].values.reshape(-1, 2), shares * exact.density[:, [5, 90]])
    assert_allclose(found["lambda0"].sel(row=1), sexed[0].posterior["lambda0"])


def test_covariates_left_out_are_typical(sexed, exact):
    found = scr.predict(*sexed)
    assert_allclose(found["sigma"].values.ravel(), exact.sigma[:, 0])
    assert_allclose(np.log(found["D"].values.ravel()), np.log(exact.density).mean(axis=1))


def test_summary_names_rows_by_their_covariates(sexed, exact):
    table = scr.summary(scr.predict(*sexed, {"sex": ["female", "male"], "cover": 0.5}))
    assert_allclose(table.loc["sigma[sex=male, cover=0.5]", "mean"], exact.sigma[:, 1].mean())


@pytest.mark.parametrize("density", ["~ offset(cover)", "~ 0 + cover"])
def test_density_without_a_plain_intercept(plot, sexed_survey, quick_fit, density):
    habitat = plot[1]
    model = scr.closed_model(sexed_survey, habitat, density=density)
    idata = quick_fit(model, draws=10)
    by_cell = scr.predict(idata, model, habitat.table)["D"].values
    assert_allclose(np.average(by_cell, axis=-1, weights=habitat.usable), idata.posterior["D"])


def test_sessions_bring_their_trend_and_their_random_effect(plot, quick_fit):
    traps, habitat = plot
    tables = [
        scr.simulate(
            traps, habitat, density=density, lambda0=1, sigma=60, random_seed=year
        ).table.assign(session=year)
        for year, density in {2020: 40, 2021: 60, 2022: 90}.items()
    ]
    survey = scr.Survey(traps, pd.concat(tables, ignore_index=True))
    detection = scr.Detection(lambda0="~ (1|session)", sigma=60)
    model = scr.closed_model(survey, habitat, density="~ trend", detection=detection)
    idata = quick_fit(model, draws=20, chains=1, tune=40)
    found, draws = scr.predict(idata, model, {"session": [2022, 2020]}), idata.posterior
    assert_allclose(found["D"], draws["D"].values[..., [2, 0]])
    intercept = draws["lambda0_coef"].values
    assert_allclose(
        found["lambda0"], np.exp(intercept + draws["lambda0_by_session"].values[..., [2, 0]])
    )
    assert_allclose(scr.predict(idata, model)["lambda0"], np.exp(intercept))
    assert_allclose(found["sigma"], 60)
    assert len(scr.plot_effect(idata, model, "session").get_xticks()) == 3
    with pytest.raises(scr.ModelError, match="no session '1999'"):
        scr.predict(idata, model, {"session": 1999})


def test_expressions_are_averaged(plot, sexed_survey, quick_fit):
    traps, habitat = plot

    def build(covariate):
        with pm.Model():
            level, slope = pm.Normal("level"), pm.Normal("slope")
            detection = scr.Detection(lambda0=level + 0.001 * traps.xy[:, 0])
            density = slope * covariate.to_numpy()
            return scr.closed_model(sexed_survey, habitat, density=density, detection=detection)

    model = build(habitat.table["cover"])
    idata = quick_fit(model, draws=20, chains=1, tune=40)
    found = scr.predict(idata, model).squeeze("row")
    assert_allclose(found["lambda0"], np.exp(idata.posterior["level"] + 0.25))
    assert_allclose(found["D"], idata.posterior["D"])
    surface = scr.density_surface(idata, model)
    assert_allclose((surface["realised"] * surface["area"]).sum(), idata.posterior["N"].mean())
    with pytest.raises(scr.ModelError, match="another model"):
        scr.predict(idata, build(habitat.table["cover"] ** 2))


def test_plots_draw_the_predictions(sexed, exact):
    ax, lambda0 = scr.plot_detection(*sexed), sexed[0].posterior["lambda0"].values.reshape(-1, 1)
    assert [line.get_label() for line in ax.lines] == ["sex=female", "sex=male"]
    distance, curve = ax.lines[1].get_data()
    assert_allclose(
        curve, (lambda0 * np.exp(-(distance**2) / (2 * exact.sigma[:, 1:] ** 2))).mean(0)
    )
    assert_allclose(scr.plot_effect(*sexed, "sex").lines[0].get_ydata(), exact.sigma.mean(axis=0))
    density = scr.plot_effect(*sexed, "cover", "density").lines[0].get_ydata()
    assert_allclose(density.max(), exact.density.mean(axis=0).max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: scr.predict(*fit, {"covr": [0.1]}), "no covariate 'covr'"),
        (lambda fit: scr.predict(*fit, {"sex": ["cub"]}), "no sex 'cub'"),
        (lambda fit: scr.predict(*fit, {"cover": [0.1, None]}), "number in every row"),
        (lambda fit: scr.predict(*fit, {"cover": [0, 0.1], "sex": ["male"]}), "one length"),
        (lambda fit: scr.predict(*fit, {"cover": []}), "no rows"),
        (lambda fit: scr.predict(*fit, {"cover": np.zeros(10**6)}), "over the limit"),
        (lambda fit: scr.predict(*fit, parameters="kappa"), "no parameter 'kappa'"),
        (lambda fit: scr.plot_effect(*fit, "cover", "sigma"), "not in the formula for sigma"),
    ],
)
def test_mistakes_are_named(sexed, call, message):
    with pytest.raises(scr.ModelError, match=message):
        call(sexed)


def test_extrapolation_warns(sexed):
    with pytest.warns(scr.SCRWarning, match="extrapolated"):
        scr.predict(*sexed, {"cover": 3})
