"""The simulated surveys and fits that rank finalists, against `fit_mle` and exact means."""

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.design.assumptions import Assumptions
from pymc_scr.design.counts import counts_of
from pymc_scr.design.search.fitting import Fitter, TrialSurvey
from pymc_scr.design.search.trials import scenario_of

XY = np.array([(x, y) for x in range(0, 500, 110) for y in range(0, 400, 110)], dtype=float)
SHADE = np.sin(np.arange(len(XY)))
EFFORT = np.tile([1, 1, 0.5, 1], (len(XY), 1))
CASES = {
    "count": {"lambda0": 0.3 * np.exp(SHADE / 2), "function": "power", "kappa": 2.5},
    "proximity": {"p0": 0.3, "function": "exponential"},
    "multi": {"lambda0": 0.4, "sigma": 60 * np.exp(SHADE / 5), "population": 900},
}


def guess_of(kind):
    detectors = scr.Detectors(XY, kind, effort=EFFORT)
    # Cells this wide are the nodes, so that both fits sum over the same points.
    habitat = scr.Habitat.around(detectors, buffer=300, spacing=25 if kind != "multi" else 35)
    density = 600 * np.exp(habitat.xy[:, 0] / 500)
    return Assumptions.of(detectors, habitat, {"density": density, "sigma": 60} | CASES[kind])


def as_survey(found, guess):
    """Occasions 1, 2 and 4 are the first group. Which of them a record gets does not matter."""
    site, group, animal = np.repeat(found.records[[0, 1, 3]], found.records[2], axis=1)
    table = pd.DataFrame({"individual": animal, "detector": guess.detectors.ids[site], "g": group})
    kind = guess.detectors.kind
    turn = table.groupby(["individual", "g", *["detector"] * (kind != "multi")]).cumcount() % 3
    table["occasion"] = np.where(group, 3, np.array([1, 2, 4])[turn])
    return table.drop(columns="g")


@pytest.mark.parametrize("kind", CASES)
def test_a_trial_gives_the_estimate_of_a_study(kind):
    guess, rng = guess_of(kind), np.random.default_rng(1)
    fitter, scenario = Fitter(guess), scenario_of(guess)
    method = scr.Marginal(spacing=fitter.information.field.spacing)
    scenario = scenario.replace(model=scenario.model | {"method": method})
    for _ in range(3):
        found = fitter.simulate(rng)
        survey = scr.Survey(scenario.detectors, as_survey(found, guess))
        fitted = scenario._estimates(survey, rng).loc["N", "estimate"]
        assert fitter.estimate(found) == pytest.approx(fitted / guess.cell_animals.sum(), rel=2e-3)


@pytest.mark.parametrize("kind", CASES)
def test_trials_have_the_expected_animals_and_recaptures(kind):
    guess, rng = guess_of(kind), np.random.default_rng(2)
    fitter, expected = Fitter(guess), counts_of(guess)
    surveys = [fitter.simulate(rng) for _ in range(400)]
    n, captures = np.array([(len(each.homes), each.records[2].sum()) for each in surveys]).T
    assert n.mean() == pytest.approx(expected.n, abs=4 * n.std() / 20)
    assert captures.mean() == pytest.approx(expected.n + expected.r, abs=4 * captures.std() / 20)
    assert n.var() == pytest.approx(n.mean() * (1 - n.mean() / (guess.population or np.inf)), 0.25)


def test_a_trial_with_no_recapture_apart_or_no_animals_fails():
    fitter = Fitter(guess_of("count"))
    found = fitter.simulate(np.random.default_rng(3))
    at_one_place = found.records[:, found.starts[:-1]].copy()
    at_one_place[2] = 2
    starts = np.arange(len(found.starts))
    assert np.isnan(fitter.estimate(TrialSurvey(at_one_place, starts, found.homes)))
    assert np.isnan(fitter.estimate(TrialSurvey(at_one_place[:, :0], starts[:1], found.homes[:0])))
