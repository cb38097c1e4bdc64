"""What a study reports, against fits and sums made by hand."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr.studies.table import performance

QUIET = {"workers": 1, "progressbar": False}
TRAPS = scr.Detectors([(x, y) for x in range(0, 600, 100) for y in range(0, 600, 100)])
HABITAT = scr.Habitat.around(TRAPS, buffer=300, spacing=30)
TRUTH = {"density": 60, "p0": 0.3, "sigma": 60, "occasions": 4}
MEASURES = ["bias", "relative_bias", "rmse", "cv", "reported_cv", "coverage", "seconds"]


def scenario(**changes):
    return scr.Scenario(TRAPS, HABITAT, **TRUTH | changes)


def test_a_replicate_is_fit_mle_of_its_survey():
    table = scr.study(scenario(), 3, random_seed=5, **QUIET)
    model = scr.closed_model(table.survey("1", 2), HABITAT, detection=scr.Detection(p0="~ 1"))
    expected = scr.fit_mle(model)
    found = table.fits.query("replicate == 2").set_index("parameter")
    np.testing.assert_allclose(found[expected.columns], expected)
    np.testing.assert_allclose(found["truth"], [60 * HABITAT.area / 1e6, 60, 0.3, 60])


def test_a_rich_survey_is_unbiased_and_covered():
    table = scr.study(scenario(density=150), 100, **QUIET)
    assert list(table["parameter"]) == ["N", "D", "p0", "sigma"]
    assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    assert (table["coverage"] > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 100)).all()
    assert ((table["cv"] - table["reported_cv"]).abs() < 3.5 * table["cv_mcse"]).all()
    assert (table["seconds"] > 0).all()
    assert pickle.loads(pickle.dumps(table)).fits.equals(table.fits)


def made_up_fits(rng, n):
    estimate, se = rng.lognormal(np.log(10), 0.3, n), rng.uniform(1, 3, n)
    columns = {"estimate": estimate, "se": se, "lower": estimate - 2 * se, "upper": estimate + se}
    fixed = {"scenario": "a", "parameter": "D", "truth": 10.0, "failure": "", "warnings": ""}
    return pd.DataFrame({"replicate": range(n), "seconds": rng.random(n), **columns, **fixed})


def test_measures_are_their_definitions():
    fits = made_up_fits(np.random.default_rng(1), 50)
    estimate = fits["estimate"]
    expected = [
        estimate.mean() - 10,
        estimate.mean() / 10 - 1,
        ((estimate - 10) ** 2).mean() ** 0.5,
        estimate.std() / estimate.mean(),
        (fits["se"] / estimate).mean(),
        len(fits.query("lower <= 10 <= upper")) / 50,
        fits["seconds"].mean(),
    ]
    np.testing.assert_allclose(performance(fits).loc[0, MEASURES].astype(float), expected)


def test_monte_carlo_errors_are_the_spread_between_studies():
    rng = np.random.default_rng(2)
    fits = pd.concat([made_up_fits(rng, 400).assign(scenario=str(at)) for at in range(300)])
    table = performance(fits)
    for name in MEASURES:
        # The spread of 300 studies is itself known to 4%.
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.15), name


def test_failed_fits_are_counted_with_their_reasons():
    scenarios = {"sparse": scenario(density=6, p0=0.15), "empty": scenario(population=0)}
    with pytest.warns(scr.SCRWarning, match="Every fit of scenario 'empty' failed"):
        table = scr.study(scenarios, {"sparse": 20, "empty": 2}, **QUIET)
    sparse, empty = table.query("parameter == 'D'").itertuples()
    failures = table.fits.query("scenario == 'sparse' and failure != ''")
    assert 0 < sparse.failed == len(failures) < sparse.replicates == 20
    assert "recapture" in sparse.reasons
    assert len(table.fits.query("scenario == 'sparse'")) == 4 * 20 - 3 * sparse.failed
    assert (empty.failed, empty.replicates) == (2, 2)
    assert "2 × ModelError" in empty.reasons and "Nothing was detected" in empty.reasons


@pytest.mark.parametrize("method", ["marginal", "scdl", "augmentation"])
def test_sampling_aims_at_the_realised_population(method):
    sampling = {"draws": 100, "tune": 60, "chains": 1}
    bayes = scenario(fit="sample", model={"method": method}, sampling=sampling)
    table = scr.study({"bayes": bayes, "mle": scenario()}, 1, **QUIET)
    fits = table.fits.set_index(["scenario", "parameter"])
    assert fits.loc[("bayes", "N"), "truth"] == len(table.survey("bayes", 0).centres)
    assert fits["detections"].nunique() == 1
    gaps = fits.loc["bayes", "estimate"] - fits.loc["mle", "estimate"]
    assert (gaps.abs() < fits.loc["mle", "se"]).all()
    assert "too few effective draws" in fits.loc[("bayes", "N"), "warnings"]
    assert table.query("scenario == 'bayes'")["warned"].eq(1).all()


def test_truths_that_are_given_and_truths_that_are_unknown():
    density = 60 * np.exp(0.002 * (HABITAT.xy[:, 0] - 250))
    sloped = scenario(density=density, model={"density": "~ x"}, truth={"density_coef[x]": 0.002})
    wrong = scenario(model={"detection": scr.Detection("exponential", p0="~ 1")})
    table = scr.study({"sloped": sloped, "wrong": wrong}, 4, **QUIET)
    rows = table.set_index(["scenario", "parameter"])
    assert rows.loc[("sloped", "D"), "truth"] == pytest.approx(density.mean())
    assert abs(rows.loc[("sloped", "density_coef[x]"), "bias"]) < 0.001
    assert rows.loc[("wrong", "sigma"), ["bias", "coverage"]].isna().all()
    assert rows.loc[("wrong", "sigma"), "cv"] > 0
    with pytest.warns(scr.SCRWarning, match="truth for slope, which its fits do not report"):
        scr.study(sloped.replace(truth={"slope": 0.002}), 1, **QUIET)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": "bayes"}, "fit must be 'mle' or 'sample'"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"model": {"methods": "scdl"}}, "no keyword 'methods'"),
        ({"model": {"method": "scdl"}}, "need fit='sample'"),
        ({"model": {"density": "~ forest"}}, "forest"),
        ({"model": "scdl"}, "model must be a dict"),
        ({"fit": "sample", "model": {"priors": {"sgima": pm.Flat.dist()}}}, "mean 'sigma'"),
        ({"fit": "sample", "sampling": {"random_seed": 1}}, "sets random_seed itself"),
        ({"truth": {"sigma": [1, 2]}}, "one number"),
    ],
)
def test_a_bad_scenario_is_refused_at_once(changes, message):
    with pytest.raises(scr.ModelError, match=message):
        scenario(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": []}, "at least one"),
        ({"scenarios": {"a": TRUTH}}, "must be a scr.Scenario"),
        ({"replicates": 0}, "positive whole number"),
        ({"replicates": {"other": 3}}, "no scenario 'other'"),
        ({"replicates": 10**9}, "the limit is 1,000,000"),
        ({"workers": 0}, "workers must be"),
        ({"executor": "dask"}, "executor must be"),
        ({"random_seed": np.random.default_rng(0)}, "random_seed must be a whole number"),
        ({"folder": __file__}, "cannot be kept in"),
    ],
)
def test_a_bad_study_is_refused_at_once(changes, message):
    with pytest.raises(scr.ModelError, match=message):
        scr.study(**{"scenarios": scenario()} | changes)
