"""Functions, responses and least cost in open populations, among sources, and by other methods."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.brute_force import decay
from tests.detection.test_least_cost import CELL, HABITAT, SLOPED, TRAPS, TRUTH, path_costs
from tests.detection.test_own_functions import POWER
from tests.jolly_seber import dense
from tests.kernels.test_likelihood_kernels import differences

ON_CELLS = scr.Marginal(spacing=CELL)


def at_some_point(model):
    """The log-likelihood and the parameters there, once its gradient is known to be right."""
    likelihood = Likelihood(population := frame_of(model).population)
    theta = np.random.default_rng(1).normal(0, 0.2, population.n_coefficients)
    value, gradient = likelihood(theta)
    expected = differences(lambda at: likelihood(at)[0], theta)
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=0.02)
    return value, {name: link.inverse(x) for name, link, x in population.quantities(theta)}


class AlongPaths(dense.DenseSum):
    """Detection is by least cost, and recoveries are by straight distance at their own scale."""

    def linear(self, name, t, **more):
        if name == "sigma":
            return np.log(self.values["recovery_sigma"])
        return super().linear(name, t, **more)

    def g(self, place):
        if isinstance(place, tuple):
            return super().g(place)
        resistance = np.exp(super().linear("cost", 0))
        [costs] = path_costs(self.tiny.xy, dense.CELL, resistance, [place])
        return decay("halfnormal", costs, np.exp(super().linear("sigma", 0)), 1)


def test_least_cost_in_an_open_population_is_the_dense_sum(monkeypatch):
    monkeypatch.setattr(scr, "Detection", partial(scr.Detection, cost="~ food"))
    monkeypatch.setattr(dense, "DenseSum", AlongPaths)
    tiny = dense.Tiny()
    value, values = at_some_point(tiny.model())
    assert value == pytest.approx(dense.dense_loglik(tiny, values), abs=1e-8)


def test_a_users_function_in_an_open_population_is_the_built_in_one():
    power = scr.DetectionFunction("steep", lambda r: -(r**2) / 2)
    own, built_in = (dense.Tiny(function=each).model() for each in (power, "halfnormal"))
    assert at_some_point(own)[0] == pytest.approx(at_some_point(built_in)[0], abs=1e-5)


def test_a_detectors_response_in_an_open_population_is_a_covariate_by_occasion():
    tiny, seen = dense.Tiny(), dense.DETECTIONS.query("occasion == 1")
    layouts = {
        session.name: session.detectors.with_covariates(
            {
                "detector": range(1, 5),
                "primed1": 0,
                "primed2": np.isin(range(1, 5), seen.detector[seen.session == int(session.name)]),
            }
        )
        for session in tiny.survey.sessions
    }
    survey = scr.Survey(layouts, dense.DETECTIONS, 2, sessions={"session": [1, 2, 3, 4]})
    given, followed = (
        scr.jolly_seber_model(
            survey, tiny.habitat, detection=scr.Detection(lambda0=f"~ caught_last + {name}")
        )
        for name in ("primed", "detector_caught_last")
    )
    assert at_some_point(given)[0] == pytest.approx(at_some_point(followed)[0], abs=1e-9)


@pytest.fixture(scope="module")
def survey():
    return scr.simulate(TRAPS, HABITAT, **TRUTH, cost=np.exp(HABITAT.table.slope), random_seed=2)


@pytest.fixture(scope="module")
def halves(survey):
    layouts = {"odd": TRAPS.subset(range(0, 36, 2)), "even": TRAPS.subset(range(1, 36, 2))}
    return {
        name: scr.Survey(own, survey.table[survey.table.detector.isin(own.ids)], 5)
        for name, own in layouts.items()
    }


def test_two_sources_in_one_landscape_are_the_survey_that_they_make_up(survey, halves):
    detection = replace(SLOPED, lambda0="~ caught_here_last + detector_caught_before")
    whole, parts = (
        scr.closed_model(each, HABITAT, detection=detection, method=ON_CELLS)
        for each in (survey, halves)
    )
    ours, theirs = scr.fit_mle(parts), scr.fit_mle(whole)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=2e-3, atol=1e-3)
    maps = scr.connectivity(ours, parts), scr.connectivity(theirs, whole)
    np.testing.assert_allclose(*(each["connectivity"] for each in maps), rtol=0.01)
    with pytest.raises(scr.ModelError, match="every survey one cost"):
        scr.closed_model(halves, HABITAT, detection={"odd": SLOPED, "even": scr.Detection()})


def test_fixes_have_a_scale_of_their_own_under_least_cost(survey):
    name, [session] = survey.table.individual[0], survey.sessions
    xy = session.xy[0] + np.random.default_rng(0).normal(0, 30, (20, 2))
    fixes = pd.DataFrame({"individual": name, "x": xy[:, 0], "y": xy[:, 1]})
    model = scr.closed_model(survey, HABITAT, detection=SLOPED, telemetry=fixes, method=ON_CELLS)
    assert {"sigma", "sigma_telemetry", "cost_coef[slope]"} <= set(at_some_point(model)[1])


@pytest.mark.filterwarnings("ignore:There are too few effective draws", "ignore:.*R-hat")
def test_latent_centres_agree_with_the_marginal_likelihood(survey):
    detection = scr.Detection(POWER, lambda0="~ caught_here_last + detector_caught_last")
    table = scr.fit_mle(scr.closed_model(survey, HABITAT, detection=detection))
    model = scr.closed_model(survey, HABITAT, detection=detection, method="scdl")
    idata = scr.sample(model, 120, tune=80, chains=1, random_seed=1, progressbar=False)
    means = scr.summary(idata)["mean"][table.index]
    assert ((means - table.estimate).abs() < table.se).all()


def test_what_least_cost_cannot_do_is_refused(survey):
    with pytest.raises(scr.ModelError, match="Use jolly_seber_model"):
        scr.open_model(dense.Tiny().survey, time="time", detection=SLOPED)
    plots = scr.Windows({"xmin": [90], "xmax": [200], "ymin": [90], "ymax": [200]})
    with pytest.raises(scr.ModelError, match="to_counts"):
        scr.simulate(plots, HABITAT, **TRUTH | {"lambda0": 1e-4}, cost=1)
    straight = scr.closed_model(survey, HABITAT, method=ON_CELLS)
    with pytest.raises(scr.ModelError, match="needs a model with least-cost"):
        scr.connectivity(scr.fit_mle(straight), straight)
