import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

import pymc_scr as scr

TRAPS = scr.Detectors([(x, y) for x in range(0, 900, 100) for y in range(0, 900, 100)], "count")
HABITAT = scr.Habitat.around(TRAPS, buffer=400, spacing=40)


def records(seed=1, **truth):
    truth = {"density": 100, "lambda0": 1.0, "sigma": 70, "random_seed": seed} | truth
    rows = scr.simulate(TRAPS, HABITAT, **truth).table
    return rows.assign(individual=f"{seed}-" + rows["individual"])


def test_replicates_detect_as_many_as_expected(sexed, exact):
    surveys = scr.posterior_surveys(*sexed, draws=120, random_seed=1)
    expected = (exact.density * (1 - exact.void)) @ exact.area
    errors = ([survey.n_individuals for survey in surveys] - expected) / np.sqrt(expected)
    assert abs(errors.mean()) < 3 / np.sqrt(120)
    assert errors.std() == pytest.approx(1, abs=0.2)
    first = surveys[0]
    assert set(first.table["sex"]) == {"female", "male"}
    assert scr.Survey(first.detectors, first.table, 3).n_individuals == first.n_individuals
    assert len(scr.posterior_surveys(*sexed, draws=3)) == 3


def test_replicates_remove_animals_as_the_survey_did(quick_fit):
    rows = records(lambda0=0.4, occasions=4)
    rows["removed"] = np.random.default_rng(1).random(len(rows)) < 0.25
    last = rows["occasion"].where(rows["removed"]).groupby(rows["individual"]).transform("min")
    rows = rows[~(rows["occasion"] > last)]
    model = scr.closed_model(scr.Survey(TRAPS, rows, 4), HABITAT)
    surveys = scr.posterior_surveys(quick_fit(model, draws=20), model, 40, random_seed=1)
    removed = [(survey.sessions[0].removed_on >= 0).sum() for survey in surveys]
    assert np.mean(removed) == pytest.approx(rows["removed"].sum(), rel=0.15)
    scr.Survey(TRAPS, surveys[0].table, 4)  # refuses a detection after a removal


def trap_happy():
    rows = records()
    return rows.assign(count=rows["count"] * np.where(np.arange(len(rows)) % 3, 1, 4))


@pytest.mark.parametrize(
    ("check", "make"),
    [
        ("animal", lambda: pd.concat([records(1, lambda0=0.3), records(2, density=20, lambda0=6)])),
        ("detector", lambda: records(lambda0=np.where(np.arange(81) % 2, 0.1, 2))),
        ("animal and detector", trap_happy),
        ("movement", lambda: records(function="exponential", density=200, lambda0=6, sigma=35)),
    ],
)
def test_each_check_finds_its_own_misfit(quick_fit, check, make):
    model = scr.closed_model(scr.Survey(TRAPS, make().reset_index(drop=True)), HABITAT)
    table = scr.goodness_of_fit(quick_fit(model, draws=50), model, 100)
    assert table.loc[check, "p"] < 0.025
    assert table.loc[check, "observed"] > table.loc[check, "replicated"]


def test_sparse_detectors_are_checked_by_their_frequencies(quick_fit):
    sites = scr.Detectors([(x, y) for x in range(0, 800, 40) for y in range(0, 800, 40)])
    p0 = np.where(np.arange(400) % 17, 0.02, 0.9)
    survey = scr.simulate(sites, HABITAT, density=150, p0=p0, sigma=60, random_seed=1)
    model = scr.closed_model(survey, HABITAT)
    table = scr.goodness_of_fit(quick_fit(model, draws=50), model, 100)
    assert table.counts["detector"].iloc[0].sum() == survey.table["detector"].nunique()
    assert table.loc["detector", "p"] < 0.025
    assert table.plot()[0, 1].get_ylabel() == "detectors"


def test_the_true_model_passes_every_check(sexed, sexed_survey):
    table = scr.goodness_of_fit(*sexed)
    assert (table["p"] > 0.02).all()
    assert table.counts["animal"].iloc[0].sum() == sexed_survey.n_individuals
    assert table.counts["detector"].iloc[0].sum() == sexed_survey.table["count"].sum()
    recaptures = sexed_survey.table["count"].sum() - sexed_survey.n_individuals
    assert table.counts["movement"].iloc[0].sum() == pytest.approx(recaptures)
    axes, lows = table.plot(), table.counts["movement"].columns
    # Each class of distances is drawn within its own limits, and the first not at 0.
    ends = np.array([bar.get_bbox().intervalx for bar in axes[1, 1].patches])[:-1]
    assert axes.shape == (2, 2) and (ends[:, 0] > lows[:-1]).all() and (ends[:, 1] < lows[1:]).all()
    with pytest.raises(scr.ModelError, match="at least 20"):
        scr.goodness_of_fit(*sexed, 5)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_is_of_the_history_and_a_share_of_the_count(sexed, sexed_survey, exact):
    [session], n = sexed_survey.sessions, sexed_survey.n_individuals
    expected = (exact.density * (1 - exact.void)) @ exact.area
    given_seen = np.log(exact.integrals / expected[:, None])
    given_seen -= np.bincount(session.animal, gammaln(session.count + 1))
    entries = given_seen + (n * np.log(expected) - expected - gammaln(n + 1))[:, None] / n
    by_importance = np.log(len(entries)) - logsumexp(-entries, axis=0)
    found = scr.loo(*sexed)
    # One animal's weights may have a long tail, so its entry is held to the smoothed ones.
    smoothed = array_stats.psislw(entries.T)[0].T
    assert_allclose(found.elpd_i, logsumexp(smoothed + entries, axis=0), atol=0.01)
    assert found.elpd == pytest.approx(by_importance.sum(), abs=0.2)
    with pytest.raises(scr.ModelError, match="at least 30"):
        scr.loo(*sexed, draws=10)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_a_model_without_sex_is_charged_for_the_recorded_sexes(
    sexed, sexed_survey, plot, quick_fit
):
    plain = scr.closed_model(sexed_survey, plot[1], density="~ cover", method=scr.Marginal(30))
    counts = sexed_survey.sessions[0].individuals["sex"].value_counts().to_numpy()
    estimates = {"plain": scr.fit_mle(plain), "sexed": scr.fit_mle(sexed[1])}
    table = scr.compare_models({"plain": plain, "sexed": sexed[1]})
    assert table["n_parameters"].to_dict() == {"sexed": 6, "plain": 5}
    labels = counts @ np.log(counts / counts.sum())
    assert table.loc["plain", "loglik"] == pytest.approx(
        estimates["plain"].attrs["loglik"] + labels
    )
    assert table.loc["sexed", "aic"] == pytest.approx(estimates["sexed"].attrs["aic"])
    with pytest.raises(scr.ModelError, match="give the models"):
        scr.compare_models(estimates)

    idata = quick_fit(plain)
    by_loo = scr.compare_models({"plain": (idata, plain), "sexed": sexed})
    labels = counts @ np.log(counts / (counts.sum() + 1))
    assert by_loo.loc["plain", "elpd"] == pytest.approx(scr.loo(idata, plain).elpd + labels)
    assert by_loo.index.tolist() == table.index.tolist() == ["sexed", "plain"]
    assert -2 * by_loo.loc["plain", "elpd_diff"] == pytest.approx(
        table.loc["plain", "delta"], abs=4
    )


def test_aic_ranks_tables_and_refuses_other_data():
    survey = scr.Survey(TRAPS, records(density=30 * np.exp(HABITAT.xy[:, 0] / 400)))
    models = {text: scr.closed_model(survey, HABITAT, density=text) for text in ("~ 1", "~ x")}
    tables = {name: scr.fit_mle(model) for name, model in models.items()}
    ranked = scr.compare_models(tables)
    gap = tables["~ 1"].attrs["aic"] - tables["~ x"].attrs["aic"]
    assert ranked["delta"].to_dict() == pytest.approx({"~ x": 0, "~ 1": gap})
    assert ranked["weight"].iloc[1] == pytest.approx(1 / (1 + np.exp(gap / 2)))
    other = scr.closed_model(scr.Survey(TRAPS, records(2)), HABITAT)
    for fits in (models | {"other": other}, tables | {"other": scr.fit_mle(other)}):
        with pytest.raises(scr.ModelError, match="not fits of the same data"):
            scr.compare_models(fits)
    with pytest.raises(scr.ModelError, match="two or more"):
        scr.compare_models({"one": other})


def test_methods_agree_and_a_different_model_does_not(plot, sexed_survey):
    coarse = scr.Habitat(scr.Habitat.around(plot[0], buffer=400, spacing=200).table, closed=True)
    methods = {
        "marginal": "marginal",
        "scdl": "scdl",
        "cells": scr.SemiComplete(centres="categorical"),
    }
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    table = scr.compare_methods(
        sexed_survey, coarse, methods=methods, draws=300, chains=1, random_seed=1, **quiet
    )
    assert table.loc["scdl", "agrees"].all()
    assert not table.loc[("cells", "sigma"), "agrees"]
    assert table.loc[("scdl", "N"), "mean"] == pytest.approx(
        table.fits["scdl"][0].posterior["N"].mean()
    )
    ess = np.minimum(table["ess_bulk"], table["ess_tail"])
    assert_allclose(table["ess_per_second"] * table["cpu_seconds"], ess)
    assert table.plot("N")[0, 0].get_title() == "N"
    with pytest.raises(scr.ModelError, match="is no method"):
        scr.compare_methods(sexed_survey, coarse, methods=["marginal", "gibbs"])
