import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import numpy_function
from pymc_scr.models.frame import frame_of
from pymc_scr.steps.flat import starting_point, without_compiling

TRAPS = scr.Detectors([(x, y) for x in (500, 510, 520) for y in (0, 10, 20)], kind="multi")
CAPTURES = pd.DataFrame(
    {
        "individual": list("aaaabbbcc"),
        "session": [1, 1, 2, 3, 1, 2, 2, 2, 2],
        "occasion": [1, 2, 1, 1, 1, 1, 2, 1, 2],
        "detector": [1, 2, 2, 5, 9, 8, 9, 4, 7],
        "sex": list("ffffmmmff"),
    }
)
SESSIONS = {
    "session": [1, 2, 3],
    "months": [0, 1, 3],
    "days": [0, 30, 90],
    "date": ["2024-01-01", "2024-01-31", "2024-03-31"],
}


def survey(captures=CAPTURES):
    return scr.Survey(TRAPS, captures, occasions=2, sessions=SESSIONS)


def logp_at(model, **values):
    point = starting_point(model, frame_of(model).starts | values)
    function = numpy_function(model.value_vars, [model.logp(jacobian=False)])
    return float(function(*(point[value.name] for value in model.value_vars))[0])


def test_conditioning_is_checked_and_tells_fits_apart():
    with pytest.raises(scr.ModelError, match=r"conditioning must be one of .*'first'"):
        scr.open_model(survey(), conditioning="first")
    usual, other = (
        scr.open_model(survey(), conditioning=c, first_reach=200) for c in ("session", "capture")
    )
    options = {"tune": 5, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with pytest.warns(scr.SCRWarning, match=r"1\.7 times each.*conditioning='capture'"):
        scr.sample(usual, 5, random_seed=1, **options)
    with pytest.raises(scr.ModelError, match="made with another model"):
        scr.alive_probability(scr.sample(other, 5, random_seed=1, **options), usual)


@pytest.mark.parametrize("time", ["days", "date", [0, 30, 90], pd.to_datetime(SESSIONS["date"])])
def test_posterior_of_survival_is_the_same_in_days_and_months(time):
    months, days = (scr.open_model(survey(), time=each) for each in ("months", time))
    for monthly in (0.3, 0.9):
        daily = monthly ** (1 / 30)
        jacobian = np.log(daily / (30 * monthly))
        in_days = logp_at(days, survival=daily) + jacobian
        assert in_days == pytest.approx(logp_at(months, survival=monthly), abs=1e-9)


def test_only_the_intercept_moves_with_the_unit_of_time():
    months, days = (scr.open_model(survey(), time=t, survival="~ sex") for t in ("months", "days"))
    raw = np.array([0.4, -1.1])
    assert logp_at(months, survival_raw=raw) == pytest.approx(logp_at(days, survival_raw=raw))
    monthly, daily = (frame_of(m).predictors["survival"].coefficients(raw) for m in (months, days))
    np.testing.assert_allclose(daily - monthly, [np.log(30), 0], atol=1e-12)


@pytest.mark.parametrize("formula", ["~ 1", "~ sex"])
def test_default_survival_is_close_to_uniform_over_the_typical_interval(formula):
    model = scr.open_model(survey(), time="days", survival=formula)
    with without_compiling():
        link = pm.draw(frame_of(model).rows["survival"], 4000, random_seed=1)[:, 0]
    over_interval = np.exp(-np.exp(-link)) ** 45
    shares = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(over_interval, shares), shares, atol=0.1)


def test_first_centres_keep_to_the_habitat_and_later_ones_need_not():
    habitat = scr.Habitat.around(TRAPS, buffer=12, spacing=2)
    model = scr.open_model(survey(), habitat=habitat)
    start = starting_point(model, {})["centres"]
    for stay, is_possible in (("1: a", False), ("2: a", True)):
        centres = start.copy()
        centres[model.coords["stay"].index(stay)] = (480, 0)
        assert np.isfinite(logp_at(model, centres=centres)) == is_possible


def test_expressions_and_fixed_values_stand_for_formulas():
    by_formula = scr.open_model(survey(), survival="~ 0 + session", dispersal=4.0)
    coefficients = frame_of(by_formula).predictors["survival"].coefficients(np.array([1, -1.0]))
    with pm.Model() as own:
        raw = pm.Normal("own", shape=2)
        link = frame_of(by_formula).predictors["survival"].coefficients(raw)
        scr.open_model(survey(), survival=link, dispersal=np.full((3, 1), 4.0))
    assert coefficients[0] != coefficients[1]
    assert logp_at(own, own=np.array([1, -1.0])) == pytest.approx(
        logp_at(by_formula, survival_raw=np.array([1, -1.0]))
    )


def test_a_changing_measurement_is_held_at_its_first_value():
    with pytest.warns(scr.SCRWarning, match="first value"):
        model = scr.open_model(survey(CAPTURES.assign(mass=np.arange(9.0))), survival="~ I(mass)")
    assert sorted(frame_of(model).predictors["survival"].matrix[:, 1]) == [0, 4, 7]


def test_fingerprint_follows_what_defines_the_model():
    choices = [{}, {"time": "months"}, {"kernel": "normal"}, {"first_reach": 20}]
    marks = [frame_of(scr.open_model(survey(), **each)).fingerprint for each in choices]
    assert len(set(marks)) == len(marks)
    assert frame_of(scr.open_model(survey(CAPTURES[::-1]))).fingerprint == marks[0]


def changed(row, **values):
    captures = CAPTURES.assign(removed=0)
    captures.loc[row, list(values)] = list(values.values())
    return captures


@pytest.mark.parametrize(
    ("captures", "options", "message"),
    [
        (CAPTURES, {"time": [0, 2, 2]}, "must increase.*session 2 is at 2 and session 3 at 2"),
        (CAPTURES, {"time": [1, 2]}, "one time for each of the 3 sessions"),
        (CAPTURES, {"time": [0, None, 2]}, "missing or unreadable for session 2"),
        (CAPTURES, {"time": "weeks"}, "not a column.*months"),
        (changed(1, removed=1), {}, r"after its death.*a \(removed in session 1, caught in .* 2"),
        (changed([7, 8], sex=None), {"survival": "~ sex"}, "never recorded for animal c"),
        (changed(3, sex="m"), {"dispersal": "~ sex"}, "Animal a has two values of 'sex'"),
        (CAPTURES, {"survival": "~ cover"}, "'cover' is not a column"),
        (CAPTURES, {"survival": 1.2}, "between 0 and 1"),
        (CAPTURES, {"survival": [0.5] * 3}, "each of the 2 intervals"),
        (CAPTURES, {"kernel": "cauchy"}, "no dispersal kernel"),
        (CAPTURES, {"kernel": "none", "dispersal": "~ sex"}, "do not move"),
        (CAPTURES, {"first_reach": -1}, "first_reach must be a positive"),
        (CAPTURES, {"priors": {"D": pm.HalfFlat.dist()}}, "no prior named 'D'"),
        (CAPTURES.assign(individual=list("aabcdeeff")), {}, "same name in two sessions"),
        (CAPTURES.assign(detector=1), {}, "sigma cannot be estimated"),
        (CAPTURES[:0], {}, "Nothing was detected"),
    ],
)
def test_mistakes_are_named(captures, options, message):
    with pytest.raises(scr.ModelError, match=message):
        scr.open_model(survey(captures), **options)


def test_one_session_is_refused():
    with pytest.raises(scr.ModelError, match="two or more sessions"):
        scr.open_model(scr.Survey(TRAPS, CAPTURES[:2], occasions=2))


def test_too_many_hazards_are_refused(monkeypatch):
    monkeypatch.setattr("pymc_scr.models.cjs.population.MOST_HAZARDS", 50)
    with pytest.raises(scr.ModelError, match=r"2 kinds of animal.*the limit is 1"):
        scr.open_model(survey(), detection=scr.Detection(sigma="~ sex"))


def test_fit_mle_says_that_it_does_not_apply():
    with pytest.raises(scr.ModelError, match=r"fit it with scr\.sample"):
        scr.fit_mle(scr.open_model(survey()))
