"""Several sources and collars in the Jolly-Seber model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests.jolly_seber.dense import CELL, DETECTIONS, RECOVERIES, SEXES, DenseSum, Tiny

SNAGS = np.array([[20.0, 30], [110, 90]])
HAIR = pd.DataFrame(
    [("a", 1, 1), ("a", 3, 2), ("b", 2, 2), ("e", 1, 1)],
    columns=["individual", "session", "detector"],
)
FIXES = pd.DataFrame(
    [
        (name, session, *(60 + np.random.default_rng([at, k]).normal(0, 40, 2)))
        for at, (name, session) in enumerate([("a", 1), ("z", 1), ("f", 2)])
        for k in range(3)
    ],
    columns=["individual", "session", "x", "y"],
)


class JointDenseSum(DenseSum):
    """With hair snags in all but the last session, and collars that were put on beforehand."""

    def lives(self, name=None):
        self.name = name
        found = super().lives(name)
        found[1:] *= name != "z"
        return found

    def session(self, t, records):
        hair, fixes = (each[each.individual == self.name] for each in (HAIR, FIXES))
        # Rows on no occasion, which tell only that the animal was recorded in that session.
        others = pd.concat([hair, fixes]).assign(occasion=0, detector=1, removed=0)
        chance = super().session(t, pd.concat([records, others]).astype({"detector": int}))
        if t < 3:
            counts = np.bincount(hair.detector[hair.session == t + 1] - 1, minlength=2)[:, None]
            hazards = self.values["lambda0_hair"] * np.array([self.g(snag) for snag in SNAGS])
            chance = chance * stats.poisson.pmf(counts, hazards).prod(axis=0)
        fixes = fixes[fixes.session == t + 1]
        for place in fixes[["x", "y"]].to_numpy():
            chance = chance * self.g(place) / (2 * np.pi * np.exp(2 * self.linear("sigma", 0)))
        share = self.values["tagged_share"]
        return chance * (1 if t else share if len(fixes) else 1 - share)


@pytest.mark.filterwarnings("ignore:Sources. the removal of animal d ends its history only")
def test_the_likelihood_is_the_dense_sum():
    tiny = Tiny(kind="proximity")
    hair = scr.Survey(scr.Detectors(SNAGS, "count"), HAIR)
    formulas = {"lambda0": "~ sex + caught_last_session", "sigma": "~ sex"}
    model = scr.jolly_seber_model(
        {"cameras": tiny.survey, "hair": hair},
        tiny.habitat,
        time="time",
        density="~ food",
        detection={"cameras": scr.Detection(**formulas), "hair": scr.Detection(sigma="~ sex")},
        telemetry=FIXES,
        tagged="before",
        **dict.fromkeys(["survival", "recruitment", "dispersal", "recovery"], "~ sex"),
        recoveries=RECOVERIES,
        method=scr.Marginal(CELL, tolerance=1e-13),
    )
    likelihood = Likelihood(frame_of(model).population)
    theta, step = np.random.default_rng(1).normal(0, 0.3, (2, likelihood.population.n_coefficients))
    quantities = likelihood.population.quantities(theta)
    values = {name.replace("_cameras", ""): link.inverse(x) for name, link, x in quantities}
    sexes = [JointDenseSum(tiny, values, sex) for sex in SEXES]
    names = [*pd.concat([DETECTIONS, RECOVERIES]).individual.unique(), "z"]
    expected = sum(np.log(sum(each.lives(name).sum() for each in sexes)) for name in names)
    expected -= sum(np.sum(each.arriving) - each.lives().sum() for each in sexes)
    assert likelihood(theta)[0] == pytest.approx(expected, abs=1e-7)
    rise = likelihood(theta + 1e-5 * step)[0] - likelihood(theta - 1e-5 * step)[0]
    assert likelihood(theta)[1] @ step == pytest.approx(rise / 2e-5, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The fixes of animal .* inform only the scale")
@pytest.mark.parametrize("tagged", ["before", "elsewhere"])
def test_a_simulated_study_gives_back_its_truth(tagged):
    grid = np.argwhere(np.ones((5, 5))) * 100.0
    layouts = {"cameras": scr.Detectors(grid), "snags": scr.Detectors(grid[::2] + 50, "count")}
    habitat = scr.Habitat.around(layouts, 300, 60)
    truth = {"survival": 0.7, "recruitment": 0.35, "dispersal": 70, "sigma": 60, "recovery": 0.3}
    rates = {"lambda0": {"cameras": 0.2, "snags": 0.6}, "occasions": {"cameras": 4}}
    collars = {"collars": 5, "fixes": 8, "tagged": tagged}
    survey = scr.simulate_jolly_seber(
        layouts, habitat, times=range(3), density=110, **truth, **rates, **collars, random_seed=0
    )
    detection = scr.Detection(lambda0="~ source + caught_last_session")
    model = scr.jolly_seber_model(
        survey, habitat, detection=detection, recoveries=survey.recoveries
    )
    found = scr.fit_mle(model)
    truth = pd.Series(truth | {"D[1]": 110, "lambda0_coef[source[snags]]": np.log(3)})
    assert ((found["estimate"] - truth).abs() / found["se"]).dropna().lt(3).sum() == len(truth)
    checks = scr.goodness_of_fit(found, model, draws=20)
    assert {("snags", "animal"), ("telemetry", "fix"), ("(all)", "return")} < set(checks.index)
