"""What sources share, and the three methods' agreement on them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import starting_point
from pymc_scr.steps.sweep import latent_steps, settled
from tests.sources.study import Study

D = scr.Detection
BASES = ["lambda0_cameras_traps", "lambda0_scats"]


@pytest.mark.parametrize(
    ("detection", "names"),
    [
        (D(), [*BASES, "sigma"]),
        (D(sigma="~ source"), [*BASES, "sigma", "sigma_telemetry"]),
        (D(sigma="~ sex"), [*BASES, "sigma"]),
        (
            {"cameras": D(p0="~ caught_before"), "traps": D(), "scats": D("exponential")},
            [
                "p0",
                "lambda0_traps",
                "lambda0_scats",
                "sigma_cameras_traps",
                "sigma_scats",
                "sigma_telemetry",
            ],
        ),
        (
            {"cameras": D(), "traps": D(), "scats": D(), "telemetry": D("exponential")},
            [*BASES, "sigma", "sigma_telemetry"],
        ),
    ],
)
def test_sources_share_what_means_the_same(detection, names):
    model = Study(tagged="caught").model(detection=detection)
    assert list(frame_of(model).predictors) == ["density", *names]


@pytest.mark.parametrize(
    ("detection", "tagged", "message"),
    [
        (D(p0="~ 1"), None, "In 'scats'.*lambda0 in place of p0.*Give each source its own"),
        (D(lambda0="~ caught_before"), None, "In 'scats'.*more than one occasion"),
        ({"cameras": D(), "trap": D()}, None, "Did you mean 'traps'"),
        (D(lambda0=0.1), None, "one value, but the sources measure it in different units"),
        (D(sigma="~ source"), "elsewhere", "cannot share the surveys'"),
        (D("hazardrate", kappa=1.5), "caught", "diverges"),
    ],
)
def test_detection_that_cannot_be_laid_out_is_refused(detection, tagged, message):
    with pytest.raises(scr.ModelError, match=message):
        Study(tagged=tagged).model(detection=detection)


def test_the_open_model_of_marked_animals_refuses_sources():
    with pytest.raises(scr.ModelError, match="takes one survey"):
        scr.open_model(scr.combine(Study().surveys))


def test_default_nodes_are_never_too_far_apart_to_split_a_narrow_peak():
    traps = scr.Detectors(np.argwhere(np.ones((4, 4))) * 50.0)
    truth = {"density": 250, "lambda0": 0.3, "sigma": 30, "occasions": 4, "collars": 3, "fixes": 60}
    survey = scr.simulate(traps, scr.Habitat.around(traps, 150, 20), **truth, random_seed=0)
    for cell in np.arange(9.0, 16.0, 0.5):
        population = frame_of(
            scr.closed_model(survey, scr.Habitat.around(traps, 170, cell))
        ).population
        collars = population.kernel._parts[0].histories.sources[-1].histories
        assert (collars.splits > 1).all(), cell


def test_one_survey_cut_in_two_is_the_same_fit():
    survey, habitat = scr.examples.survey()
    table, size = survey.table, survey.sessions[0].n_occasions
    late = table[table.occasion > 2].assign(occasion=lambda t: t.occasion - 2)
    halves = {
        "early": scr.Survey(survey.detectors, table[table.occasion <= 2], 2),
        "late": scr.Survey(survey.detectors, late, size - 2),
    }
    whole, cut = (scr.fit_mle(scr.closed_model(each, habitat)) for each in (survey, halves))
    np.testing.assert_allclose(cut, whole, rtol=1e-3)
    assert cut.attrs["loglik"] == pytest.approx(whole.attrs["loglik"], abs=1e-3)


def test_the_graph_holds_the_fixes_from_elsewhere():
    model = Study(tagged="elsewhere").model()
    population, point = frame_of(model).population, model.initial_point()
    theta = np.random.default_rng(0).normal(0, 0.2, population.n_coefficients)
    frame = frame_of(model)
    rows = model.replace_rvs_by_values(list(frame.rows.values()))
    logp = model.logp(model.observed_RVs + model.potentials)
    slope = pm.pytensorf.gradient(logp, [model.rvs_to_values[model["sigma_raw"]]])
    evaluate = model.compile_fn(
        [logp, slope, *rows], inputs=model.value_vars, mode=NUMPY_MODE, on_unused_input="ignore"
    )
    point["sigma_raw"] = population.split(theta)["sigma"]
    value, gradient, *rows = evaluate(point)
    likelihood = Likelihood(population)
    likelihood.parameters = lambda _: dict(zip(frame.rows, rows, strict=True))
    expected, slopes = likelihood(theta)
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(gradient, population.split(slopes)["sigma"])


@pytest.mark.parametrize(
    "method",
    [
        scr.SemiComplete(),
        scr.Augmentation(size=150),
        scr.Augmentation(size=150, centres="categorical"),
        scr.Augmentation(less=scr.LESS(ac_width=1200, layers=60)),
    ],
    ids=["scdl", "augmentation", "categorical", "less"],
)
def test_latent_steps_keep_the_exact_conditional(method):
    """Given the parameters, the centres and the number missed are known from the nodes."""
    model = Study(tagged="before", seed=1).model(method=method)
    frame, rng = frame_of(model), np.random.default_rng(0)
    steps = latent_steps(model)[0]
    point = settled(steps, starting_point(model, frame.starts), rng)
    population, size, centres, missed = frame.population, len(frame.population.animal_names), [], []
    for _ in range(300):
        for step in steps:
            point = step.step(point)[0]
        centres.append(point["centres"][:size].copy())
        missed.append(np.sum(point.get("z", 0)) - size)
    rows = model.replace_rvs_by_values(list(frame.rows.values()))
    rows = model.compile_fn(
        rows, inputs=model.value_vars, mode=NUMPY_MODE, on_unused_input="ignore"
    )(point)
    mesh = population.mesh if method.is_categorical else population.mesh.refined()
    exact = population.kernel_on(mesh).posteriors(dict(zip(frame.rows, rows, strict=True)))
    means, squares = (
        np.vstack([each.anywhere @ each.nodes.xy**k for each in exact]) for k in (1, 2)
    )
    spreads = np.sqrt(squares - means**2)
    assert np.abs((np.mean(centres, axis=0) - means) / spreads).max() < 0.4
    assert np.mean(np.std(centres, axis=0) / spreads) == pytest.approx(1, abs=0.04)
    if "z" in point and method.less is None:
        expected = sum(each.missed.sum() for each in exact)
        assert np.mean(missed) == pytest.approx(expected, abs=4 * np.sqrt(expected / 300))


def test_animals_that_were_tagged_for_their_class_are_warned_of():
    study = Study(tagged="before")
    fixes = study.fixes[study.fixes.individual == "a7"]
    study.fixes = pd.concat(fixes.assign(individual=f"t{at}", sex="f") for at in range(6))
    with pytest.warns(scr.SCRWarning) as caught:
        study.model()
    assert any("every tagged animal of known sex is f" in str(each.message) for each in caught)
