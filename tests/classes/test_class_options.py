"""What a user can ask of classes, what each request is taken for, and what is refused."""

import numpy as np
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from tests.classes.written_out import HABITAT, OCCASIONS, TRAPS, records


def build(columns=None, **given):
    own = {key: given.pop(key) for key in ("lambda0", "sigma") if key in given}
    table = records().assign(**columns or {})
    survey = scr.Survey(scr.Detectors(TRAPS), table, occasions=OCCASIONS)
    return scr.closed_model(survey, HABITAT, detection=scr.Detection(**own), **given)


def number(table):
    return table.individual.str[1:].astype(int)


def test_codes_are_classes_and_say_so():
    with pytest.warns(scr.SCRWarning, match=r"1, 2, 4, and is taken as 3 classes.*I\(age\)"):
        assert build(sigma="~ age").coords["sigma_term"] == ("Intercept", "age[2]", "age[4]")
    assert build(sigma="~ C(age)").coords["sigma_term"] == ("Intercept", "C(age)[2]", "C(age)[4]")
    assert build(sigma="~ I(age)").coords["sigma_term"] == ("Intercept", "I(age)")
    assert build(sigma="~ I(age > 1)").coords["class"] == ("1", "2", "4")
    assert build({"age": lambda t: t.age % 2}, sigma="~ age").coords["class"] == ("0", "1")


def test_more_whole_numbers_are_a_slope_and_say_so():
    columns = {"age": lambda t: number(t) % 7}
    with pytest.warns(scr.SCRWarning, match=r"is taken as a slope. Write C\(age\)"):
        assert {"age_mean", "age_sd"} <= set(build(columns, sigma="~ age").named_vars)
    assert len(build(columns, sigma="~ C(age)").coords["class"]) == 7


def test_a_few_fractions_are_a_slope_over_classes():
    model = build({"dose": lambda t: t.age / 4}, sigma="~ dose")
    assert model.coords["sigma_term"] == ("Intercept", "dose") and len(model.coords["class"]) == 3


def test_an_open_model_says_that_codes_are_a_slope():
    table = records().assign(individual=lambda t: number(t) // 2, age=lambda t: t.individual % 3)
    survey = scr.Survey(scr.Detectors(TRAPS), table.drop(columns=["sex", "mass", "fat"]), OCCASIONS)
    with pytest.warns(scr.SCRWarning, match="'age' holds .* is taken as a slope"):
        scr.open_model(survey, survival="~ age")
    assert len(scr.open_model(survey, survival="~ C(age)").coords["survival_term"]) == 3


def test_transforms_are_fitted_to_the_detected_animals():
    model = build(sigma="~ scale(mass) + sex + mixture", mixture=2)
    predictor = frame_of(model).predictors["sigma"]
    mass = records().groupby("individual").mass.first().dropna()
    spread = predictor.design.covariates[predictor.design.formula.variables.index("mass")].std()
    assert spread == pytest.approx(mass.std(ddof=0))
    new = predictor.design.new_frame({"mass": [mass.mean() + mass.std(ddof=0)]}, 1)
    assert predictor.new_rows(new)[0][0, predictor.terms.index("scale(mass)")] == pytest.approx(1)


def test_a_column_named_mixture_keeps_its_meaning():
    assert build({"mixture": lambda t: t.sex}, sigma="~ mixture").coords["class"] == ("F", "M")


def test_a_measurement_that_changes_keeps_its_first_value():
    grown = {"mass": lambda t: t.mass + t.groupby("individual").cumcount()}
    with pytest.warns(scr.SCRWarning, match="first value is used"):
        changing = frame_of(build(grown, sigma="~ mass")).population.classes.measured["mass"]
    assert np.isnan(changing).sum() == 3


def test_fingerprints_tell_the_options_apart():
    options = [{}, {"class_share": [0.5, 0.5]}, {"class_share": [0.4, 0.6]}]
    options += [{"class_share": "~ forest"}, {"class_share": "~ session"}]
    options += [{"lambda0": "~ (1|individual)", "class_spacing": x} for x in (0.5, 1.0)]
    found = {frame_of(build(sigma="~ sex", **each)).fingerprint for each in options}
    assert len(found) == len(options)
    assert frame_of(build(sigma="~ sex", class_share="sex ~ 1")).fingerprint in found


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma": "~ mixture"}, "with mixture=2 among"),
        ({"mixture": 2}, "No formula says how the 2 hidden classes differ"),
        ({"mixture": 9, "sigma": "~ mixture"}, "from 2 to 4, not 9"),
        ({"mixture": True, "sigma": "~ mixture"}, "from 2 to 4, not True"),
        ({"mixture": 2, "sigma": "~ mixture", "columns": {"mixture": "a"}}, "Rename it"),
        ({"class_share": "~ session"}, "the model has no classes"),
        ({"class_share": "colour ~ session"}, "'colour' is no column of the animals"),
        ({"class_share": "sex ~ mass"}, "'mass' is not a column that it can use"),
        ({"class_share": "sex ~ (1|session)"}, "takes no random effect"),
        ({"class_share": 0.5, "sigma": "~ sex"}, "must be a formula such as"),
        ({"class_share": {"F": 0.5, "m": 0.5}, "sigma": "~ sex"}, "each class: 'F', 'M'"),
        ({"class_share": [0.5, 0.6], "sigma": "~ sex"}, "sum to 1"),
        ({"class_share": [0.5, np.nan], "sigma": "~ sex"}, "must be positive"),
        ({"class_spacing": 3, "sigma": "~ mass"}, "at most 1.5"),
        ({"class_spacing": 1e-4, "sigma": "~ mass"}, "more than 5,000 classes"),
        ({"sigma": "~ I(mass > 20)"}, "a step in it cannot be summed"),
        ({"sigma": "~ log(mass - 10)"}, "undefined at values that undetected animals may have"),
        ({"sigma": "~ mass + fat + ear", "columns": {"ear": lambda t: t.fat**2}}, "limit is 2"),
        ({"sigma": "~ mass + ear", "columns": {"ear": lambda t: 2 * t.mass}}, "nearly the same"),
        ({"density": "~ (1|individual)"}, "in a formula for detection"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(scr.ModelError, match=message):
        build(**given)


def test_a_fixed_share_takes_no_prior():
    priors = {"class_share": pm.Dirichlet.dist([1, 1])}
    with pytest.raises(scr.ModelError, match="no prior named 'class_share'"):
        build(sigma="~ sex", class_share=[0.5, 0.5], priors=priors)


def test_the_description_says_how_animals_differ():
    text = " ".join(str(scr.describe(build(sigma="~ sex + mass + (1|individual)"))).split())
    assert "sex (F, M) and mass (continuous, and log-normal) and a normal random effect" in text


def test_a_study_can_fit_hidden_classes():
    model = {"detection": scr.Detection(lambda0="~ mixture"), "mixture": 2}
    truth = {"density": 200, "lambda0": 0.4, "sigma": 60, "occasions": 3}
    scenario = scr.Scenario(scr.Detectors(TRAPS), HABITAT, **truth, model=model)
    survey = scenario.simulate(1)
    assert (
        frame_of(scenario._model(survey)).fingerprint == scenario._population(survey).fingerprint()
    )
