"""What every factory, simulator and design tool checks before it starts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr

TRAPS = scr.Detectors(300 + 2.0 * np.argwhere(np.ones((5, 5))), "count")
CELLS = scr.Habitat.around(TRAPS, buffer=6, spacing=1).table
IN_KM = scr.Habitat(CELLS, unit="km")
TRUTH = {"density": 0.5, "lambda0": 1.0, "sigma": 1.2}
OPEN = {"times": [0, 1, 2], "survival": 0.8, "dispersal": 0.5}
RATES = {"lambda0": 1.0, "sigma": 1.2}


@pytest.fixture(scope="module")
def years():
    return scr.simulate_open(TRAPS, IN_KM, **OPEN, **TRUTH, random_seed=1)


@pytest.fixture(scope="module")
def survey():
    return scr.simulate(TRAPS, IN_KM, **TRUTH, random_seed=1)


def test_a_unit_stated_once_holds_everywhere(survey, years):
    stated = scr.simulate(TRAPS, scr.Habitat(CELLS), **TRUTH, unit="km", random_seed=1)
    assert survey.table.equals(stated.table)
    assert survey.unit == years.unit == scr.Scenario(TRAPS, IN_KM, **TRUTH).simulate(1).unit == "km"
    points = scr.PoissonPointProcess.dist(IN_KM, density=0.5, slots=1)
    assert pm.logp(points, [[0.0, 0.0, 0.0]]).eval() == pytest.approx(-0.5 * len(CELLS))


def test_units_that_disagree_are_refused(survey, years):
    metres, in_m = scr.Survey(TRAPS, survey.table), TRUTH | {"unit": "m"}
    for call in (
        lambda: scr.closed_model(metres, IN_KM),
        lambda: scr.closed_model(survey, [scr.Habitat(CELLS, unit="m")]),
        lambda: scr.open_model(scr.Survey(TRAPS, years.table), habitat=IN_KM),
        lambda: scr.simulate(TRAPS, IN_KM, **in_m),
        lambda: scr.simulate_open(TRAPS, IN_KM, **OPEN, **in_m),
        lambda: scr.Scenario(TRAPS, IN_KM, **in_m),
        lambda: scr.Scenario(TRAPS, scr.Habitat(CELLS), **TRUTH, model={"habitat": IN_KM}),
        lambda: scr.MarginalHistories.dist(metres, IN_KM, 0.5, **RATES),
        lambda: scr.void_probability(metres, IN_KM, **RATES),
        lambda: scr.PoissonPointProcess.dist(IN_KM, 0.5, 1, unit="m"),
        lambda: scr.design.expected_counts(TRAPS, IN_KM, **in_m),
        lambda: scr.design.precision(TRAPS, IN_KM, **in_m),
        lambda: scr.design.evaluate(TRAPS, IN_KM, **in_m),
        lambda: scr.design.grid(TRAPS, IN_KM, 4, **in_m),
        lambda: scr.design.optimize(TRAPS, IN_KM, 4, **in_m),
    ):
        with pytest.raises(scr.DataError, match="units disagree"):
            call()


def test_an_order_guessed_from_names_is_questioned_where_it_matters(years):
    names = {"1": "Y9", "2": "Y10", "3": "Y11"}
    table = years.table.assign(session=years.table["session"].map(names))
    survey = scr.Survey(TRAPS, table, unit="km")
    for build in (
        scr.open_model,
        lambda survey: scr.open_model(survey, time=[0, 1, 3]),
        lambda survey: scr.closed_model(survey, IN_KM, density="~ trend"),
        lambda survey: scr.closed_model(survey, IN_KM, detection=scr.Detection(sigma="~ trend")),
    ):
        with pytest.warns(scr.SCRWarning, match=r"Y9, Y10, Y11.*survey\.reorder"):
            build(survey)
        build(survey.reorder(names.values()))
    scr.closed_model(survey, IN_KM, density="~ session")
    own = pd.DataFrame({"session": list(names.values()), "trend": [0, 1, 2]})
    scr.closed_model(scr.Survey(TRAPS, table, unit="km", sessions=own), IN_KM, density="~ trend")


def test_sizes_are_refused_before_memory_is_taken(survey):
    model, huge = scr.closed_model(survey, IN_KM), 10**11
    latent = scr.closed_model(survey, IN_KM, method=scr.Augmentation(size=2000))
    window = scr.Windows({"xmin": [300], "xmax": 308, "ymin": 300, "ymax": 308})
    for call in (
        lambda: scr.simulate(TRAPS, IN_KM, **TRUTH, occasions=huge),
        lambda: scr.simulate(TRAPS, IN_KM, **TRUTH, occasions=10**5, population=10**6),
        lambda: scr.simulate(window, IN_KM, **TRUTH | {"lambda0": 1e9}),
        lambda: scr.simulate_open(window, IN_KM, **OPEN, **TRUTH | {"lambda0": 1e9}),
        lambda: scr.simulate_open(TRAPS, IN_KM, **OPEN, **TRUTH, occasions=huge),
        lambda: scr.simulate_open(TRAPS, IN_KM, **OPEN | {"times": range(huge)}, **TRUTH),
        lambda: scr.suggest_buffer(TRAPS, **RATES, occasions=huge),
        lambda: scr.Scenario(TRAPS, IN_KM, **TRUTH, occasions=huge),
        lambda: scr.study(scr.Scenario(TRAPS, IN_KM, **TRUTH), huge),
        lambda: scr.design.expected_counts(TRAPS, IN_KM, **TRUTH, occasions=huge),
        lambda: scr.design.expected_counts(TRAPS, IN_KM, **TRUTH, spacing=1e-6),
        lambda: scr.design.cv_curve(TRAPS, IN_KM, range(1, huge), **TRUTH),
        lambda: scr.sample(model, huge),
        lambda: scr.sample(model, tune=huge),
        lambda: scr.sample(model, 1, chains=10**6),
        lambda: scr.sample(latent, 10**6, var_names=["centres"]),
        lambda: scr.histories(survey, n=huge),
        lambda: scr.histories(survey, slots=huge),
        lambda: scr.MarginalHistories.dist(survey, IN_KM, 0.5, **RATES, slots=huge),
        lambda: scr.BernoulliPointProcess.dist(IN_KM, huge),
        lambda: scr.PoissonPointProcess.dist(IN_KM, 0.5, huge),
        lambda: scr.PoissonInclusion.dist(5.0, huge),
    ):
        with pytest.raises(scr.ModelError, match="limit"):
            call()


@pytest.mark.parametrize("function", ["halfnormal", "exponential"])
def test_the_records_expected_are_about_those_simulated(function, monkeypatch):
    window = scr.Windows({"xmin": [300], "xmax": 308, "ymin": 300, "ymax": 308})

    def finds():
        truth = {"density": 20, "lambda0": 0.5, "sigma": 0.8, "function": function}
        return len(scr.simulate(window, IN_KM, **truth, random_seed=1).table)

    count = finds()
    monkeypatch.setattr("pymc_scr.models.simulation.closed.MOST_RECORDS", 1.15 * count)
    finds()
    monkeypatch.setattr("pymc_scr.models.simulation.closed.MOST_RECORDS", 0.85 * count)
    with pytest.raises(scr.ModelError, match="records; the limit"):
        finds()


def test_unknown_names_are_errors(survey, years):
    model, scenario = scr.closed_model(survey, IN_KM), scr.Scenario(TRAPS, IN_KM, **TRUTH)
    for name, call in (
        ("'target_accept'", lambda: scr.sample(model, target_acept=0.9)),
        ("'seed'", lambda: scr.sample(model, seed=1, nuts_sampler="nutpie")),
        ("'sigma'", lambda: scr.sample(model, initvals={"sgima": 1.0})),
        ("'N'", lambda: scr.sample(model, initvals={"N": 100})),
        ("'Sigma'", lambda: scr.sample(model, chains=2, initvals=[None, {"Sigma": 1.0}])),
        ("'sweeps'", lambda: scr.sample(scr.open_model(years), step_options={"sweep": 1})),
        ("'occasions'", lambda: scr.simulate_open(TRAPS, IN_KM, **OPEN, **TRUTH, occasion=2)),
        ("'density'", lambda: scr.suggest_buffer(TRAPS, **TRUTH)),
        (
            "'draws'",
            lambda: scr.Scenario(TRAPS, IN_KM, **TRUTH, fit="sample", sampling={"draw": 9}),
        ),
        ("'b'", lambda: scr.study({"a": scenario}, {"a": 1, "b": 1})),
    ):
        with pytest.raises(scr.ModelError, match=name):
            call()
