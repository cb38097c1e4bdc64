"""Simulation, results and stored fits, for several sources and collars."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.kernels.histories.simulate import Given
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.sources.study import Study

BLOCKS = {"xmin": [0, 300], "xmax": [200, 500], "ymin": [0, 100], "ymax": [400, 500]}
LAYOUTS = {
    "cameras": scr.Detectors(np.argwhere(np.ones((6, 6))) * 100.0),
    "scats": scr.Windows(BLOCKS),
}
HABITAT = scr.Habitat.around(LAYOUTS, buffer=300, spacing=50)
TRUTH = {"density": 150, "sigma": 60, "lambda0": {"cameras": 0.15, "scats": 8e-5}}


def simulated(tagged="before", **options):
    options = TRUTH | {"collars": 12, "fixes": 15, "occasions": {"cameras": 5}} | options
    return scr.simulate(LAYOUTS, HABITAT, **options, tagged=tagged, random_seed=0)


@pytest.fixture(scope="module")
def fit():
    model = scr.closed_model(simulated(), HABITAT)
    return scr.fit_mle(model), model


@pytest.mark.parametrize("tagged", ["caught", "before", "elsewhere"])
def test_a_simulated_study_gives_back_its_truth(tagged):
    survey = simulated(tagged, function="exponential", sigma=35)
    names, seen = set(survey.telemetry.table["individual"]), set(survey.table["individual"])
    assert len(names) == 12 and len(survey.telemetry) == 180
    assert {"caught": names <= seen, "before": names - seen, "elsewhere": not names & seen}[tagged]
    found = scr.fit_mle(scr.closed_model(survey, HABITAT, detection=scr.Detection("exponential")))
    truth = pd.Series({"D": 150, "sigma": 35, "lambda0_cameras": 0.15, "lambda0_scats": 8e-5})
    assert ((found["estimate"] - truth).abs() / found["se"]).dropna().lt(3).sum() == 4


def test_replicates_have_the_expected_numbers():
    population = frame_of(Study(tagged="caught").model()).population
    parameters = Likelihood(population).parameters(np.zeros(population.n_coefficients))
    expected, rng = population.kernel.evaluate(parameters)[1], np.random.default_rng(0)
    surveys = [population.simulate(parameters, rng) for _ in range(60)]
    counts = np.mean([[s.n_individuals for s in each.sessions] for each in surveys], axis=0)
    assert (np.abs(counts - expected) < 3.5 * np.sqrt(expected / 60)).all()
    assert [list(s.sources.parts) for s in surveys[0].sessions] == [
        ["cameras", "traps"],
        ["cameras", "scats"],
    ]


def test_sources_are_simulated_under_least_cost():
    traps = {name: LAYOUTS["cameras"].subset(slice(at, None, 2)) for at, name in enumerate("ab")}
    truth = {"density": 80, "sigma": 60, "lambda0": 0.5, "occasions": 3, "collars": 2, "fixes": 5}
    survey = scr.simulate(traps, HABITAT, **truth, random_seed=0)
    model = scr.closed_model(survey, HABITAT, detection=scr.Detection(cost="~ scale(x)"))
    population, rng = frame_of(model).population, np.random.default_rng(0)
    parameters = Likelihood(population).parameters(np.zeros(population.n_coefficients))
    assert (
        "sigma_telemetry" in parameters and len(population.simulate(parameters, rng).sources) == 2
    )
    given = np.full((20, 2), 250.0), np.zeros(20, int), np.zeros(20, int), rng
    found = population.observation.simulator.draw(parameters, *given, given=Given.DETECTED)
    assert len(set(found.animal)) == 20


def test_an_animal_known_to_be_recorded_is_drawn_as_rejection_would():
    population = frame_of(Study(tagged="before").model()).population
    parameters = Likelihood(population).parameters(np.zeros(population.n_coefficients))
    size, rng, shares = 3000, np.random.default_rng(0), []
    given = np.tile([230.0, 100.0], (size, 1)), np.zeros(size, int), np.zeros(size, int), rng
    for how in Given.DETECTED, Given.NOTHING:
        found = population.observation.simulator.draw(parameters, *given, given=how)
        shares.append(np.bincount(found.occasion, minlength=6) / len(set(found.animal)))
        assert how is Given.NOTHING or len(set(found.animal)) == size
    np.testing.assert_allclose(*shares, atol=0.06)


def test_checks_show_each_source_apart(fit):
    checks = scr.goodness_of_fit(*fit, draws=40)
    assert list(checks.index.unique("source")) == ["cameras", "scats", "telemetry", "(all)"]
    assert checks["p"].min() > 0.02
    titles = [ax.get_title() for ax in checks.plot().flat if ax.get_visible()]
    assert len(titles) == len(checks) and titles[4].startswith("scats, by animal")


def test_checks_find_names_that_were_not_matched_and_fixes_of_another_shape():
    survey = simulated("elsewhere", density=300)
    cameras, scats = survey.sources.values()
    table, fixes = scats.table.drop(columns="window"), survey.telemetry.table
    table["individual"] += np.where(table["individual"].astype(int) % 4, "x", "")
    means = fixes.groupby("individual")[["x", "y"]].transform("mean")
    offsets = fixes[["x", "y"]] - means
    fixes[["x", "y"]] = means + offsets.div(np.hypot(offsets.x, offsets.y), axis=0) * 85
    surveys = {"cameras": cameras, "scats": scr.Survey(LAYOUTS["scats"], table)}
    model = scr.closed_model(surveys, HABITAT, telemetry=fixes, tagged="elsewhere")
    p = scr.goodness_of_fit(scr.fit_mle(model), model, draws=30)["p"]
    assert p["(all)", "sources"] == p["telemetry", "fix"] == 1 / 31


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_maps_and_plots_tell_the_sources_apart(fit):
    survey = frame_of(fit[1]).survey
    assert legend(survey.plot()) == ["cameras", "scats", "telemetry"]
    assert legend(scr.plot_density(*fit, draws=4)) == ["cameras", "scats"]
    assert legend(scr.plot_centres(*fit, draws=4)) == ["cameras", "scats"]
    use = scr.space_use(*fit, draws=4)
    assert 0.8 < float((use.space_use * use.area).sum()) / fit[0].estimate["N"] < 1.1
    assert 150 < scr.suggest_buffer(*fit) < 280


def test_answers_are_by_source(fit):
    axes = scr.plot_detection(*fit)
    assert [(ax.get_title(), ax.get_ylabel()) for ax in axes] == [
        ("cameras", "encounter rate"),
        ("scats", "finds per m²"),
    ]
    both, cameras, scats = (
        float(scr.effective_area(*fit, source=name, draws=6).mean()) for name in (None, *LAYOUTS)
    )
    assert max(cameras, scats) < both < cameras + scats
    detected = frame_of(fit[1]).survey.sources["cameras"].n_individuals
    assert cameras * fit[0].estimate["D"] == pytest.approx(detected, rel=0.15)
    with pytest.raises(scr.ModelError, match="Did you mean 'scats'"):
        scr.effective_area(*fit, source="scat")
    text = " ".join(scr.describe(fit[1]).text.split())
    assert "sigma is shared by cameras, scats and telemetry" in text
    assert "lambda0_scats belongs to scats alone" in text
    assert scr.describe(fit[1]).parameters.loc["lambda0_scats", "unit"] == "per m²"


def test_each_source_has_its_own_range_where_sigma_differs():
    truth = {"sigma": {"cameras": 70, "scats": 35}, "lambda0": {"cameras": 0.15, "scats": 1e-3}}
    survey = simulated(**truth, collars=None, fixes=None)
    model = scr.closed_model(survey, HABITAT, detection=scr.Detection(sigma="~ source"))
    table = scr.fit_mle(model)
    radii = [scr.home_range(table, model, source=x, draws=20)["radius"].mean() for x in LAYOUTS]
    assert radii == pytest.approx([2.448 * 70, 2.448 * 35], rel=0.2)
    ends = [ax.get_xlim()[1] for ax in scr.plot_detection(table, model)]
    assert ends[0] / ends[1] == pytest.approx(float(radii[0] / radii[1]), rel=0.05)


def test_a_summary_is_by_source(fit):
    survey = frame_of(fit[1]).survey
    summary, (cameras, scats) = survey.summary(), survey.sources.values()
    assert summary.overlap.sum() == survey.n_individuals
    assert summary.overlap.filter(like="scats").sum() == scats.n_individuals
    assert summary.occasions.loc["cameras"].equals(cameras.summary().occasions)
    assert "Source scats" in str(summary) and "180 fixes of 12 animals" in repr(survey)
    assert survey.table["source"].value_counts()["cameras"] == len(cameras.table)
    for refused in survey.subset, survey.to_counts, lambda: scr.write_secr(survey, "a", "b"):
        with pytest.raises(scr.DataError, match=r"survey\.sources"):
            refused()


def test_a_study_refuses_sources():
    with pytest.raises(scr.ModelError, match="one layout"):
        scr.Scenario(LAYOUTS, HABITAT, **TRUTH)


def test_a_fit_is_saved_with_its_sources(fit, tmp_path):
    table, model = scr.load(scr.save(tmp_path / "joined.nc", *fit))
    assert frame_of(model).fingerprint == frame_of(fit[1]).fingerprint
    survey = frame_of(model).survey
    survey.telemetry.table.to_csv(path := tmp_path / "fixes.csv", index=False)
    model = scr.closed_model(survey.sources, HABITAT, telemetry=path, tagged="elsewhere")
    with pytest.raises(scr.ModelError, match="another model"):
        scr.predict(table, model)
    scr.save(tmp_path / "apart.nc", table := scr.fit_mle(model), model)
    path.unlink()
    assert scr.load(tmp_path / "apart.nc")[0].equals(table)


def test_pymc_draws_histories_that_the_model_can_have(fit):
    model = fit[1]
    with pm.do(
        model,
        {name: fit[0].estimate[name] for name in frame_of(model).predictors if name in model}
        | {"D": 150.0},
    ) as fixed:
        drawn = pm.draw(fixed["histories"], mode=NUMPY_MODE, random_seed=0)
        is_whole = drawn[:, -1, 1] >= 0  # else it overflowed its slots
        assert np.isfinite(pm.logp(fixed["histories"], drawn).eval(mode=NUMPY_MODE)[is_whole]).all()
    assert drawn[:, 0, 2].all()


@pytest.mark.parametrize(
    "options",
    [
        {"mixture": 2, "detection": scr.Detection(sigma="~ mixture")},
        {"detection": scr.Detection(lambda0="~ (1|individual)"), "class_spacing": 1.5},
        {"class_share": "sex ~ food"},
    ],
    ids=["mixture", "random effect", "shares"],
)
@pytest.mark.parametrize("tagged", ["before", "elsewhere"])
def test_animals_may_differ_in_every_way(options, tagged):
    likelihood = Likelihood(frame_of(Study(tagged=tagged).model(**options)).population)
    theta, step = np.random.default_rng(0).normal(0, 0.2, (2, likelihood.population.n_coefficients))
    rise = likelihood(theta + 1e-5 * step)[0] - likelihood(theta - 1e-5 * step)[0]
    assert likelihood(theta)[1] @ step == pytest.approx(rise / 2e-5, rel=1e-5)
