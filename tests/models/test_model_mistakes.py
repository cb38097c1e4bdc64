"""Every mistake that the factory catches, and what it says."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"p0": "~ covr"}, "'covr' is not a column.*cover, height"),
        ({"density": "~ cover"}, "density: 'cover' is not a column.*forest"),
        ({"p0": "~ a", "sigma": "~ z", "density": "~ c"}, "(?s)3 problems.*'c'.*'a'.*'z'"),
        ({"p0": "~ height + I(2 * height)"}, r"I\(2 \* height\) is collinear"),
        ({"p0": "~ cover + C(detector)"}, "collinear"),
        ({"density": "~ 0 + I(0 * forest)"}, "collinear"),
        ({"p0": "~ session"}, "'session' is 1 everywhere"),
        ({"p0": "~ (1|session)"}, "'session' is 1 everywhere"),
        ({"p0": "~ log(x)"}, r"log\(x\) is infinite"),
        ({"p0": "~ log(cover)"}, "cannot be built"),
        ({"p0": "~ bk"}, "Use caught_here_before"),
        ({"p0": "~ Session"}, "trend in secr"),
        ({"p0": "~ individual"}, r"Use \(1\|individual\)"),
        ({"p0": "~ factor(code)"}, r"Use C\(\)"),
        ({"p0": "~ height^2"}, r"I\(x\*\*2\)"),
        ({"p0": "~ height**2"}, r"I\(x\*\*2\)"),
        ({"p0": "~ (height|cover)"}, "only random intercepts"),
        ({"p0": "y ~ cover"}, "nothing before the ~"),
        ({"p0": "~ cover ~ x"}, "~ is out of place"),
        ({"p0": "~ cover[wood]"}, "out of place"),
        ({"p0": "~ cover +"}, "not a formula"),
        ({"p0": "~ 0"}, "no terms"),
        ({"sigma": "60"}, "number without quotes"),
        ({"p0": "~ C(detector) * C(occasion) * C(code)"}, "'detector' has 49 levels"),
        ({"p0": "~ __import__('os')"}, r"__import__\(\) is unknown"),
        ({"p0": 1.5}, "between 0 and 1"),
        ({"sigma": -3}, "must be positive"),
        ({"sigma": [50, 60]}, "one for each of the 49 detectors"),
        ({"sigma": {"F": 50}}, "must be a formula"),
        ({"sigma": pm.HalfNormal.dist(100)}, "priors="),
        ({"density": 3.0}, "density must be a formula"),
        ({"function": "hazard"}, "no detection function"),
        ({"p0": "~ 1", "lambda0": "~ 1"}, "Give only one"),
        ({"kappa": "~ 1"}, "has no kappa"),
        ({"method": "da"}, "'da' is no method"),
        ({"habitat": "mask.csv"}, "must be a scr.Habitat"),
        ({"survey": pd.DataFrame()}, "must be a scr.Survey"),
        ({"priors": {"sigam": pm.Flat.dist()}}, "Did you mean 'sigma'"),
        ({"priors": {"N": pm.Flat.dist()}}, "prior on abundance is 'D'"),
        ({"priors": {"p0": pm.Flat.dist()}}, "no prior named 'p0'"),
        ({"priors": {"sigma": 60}}, "must be a distribution"),
        ({"priors": [pm.Flat.dist()]}, "must be a dict"),
        ({"priors": {"sigma": pm.HalfNormal.dist([1, 2])}}, "needs one value"),
        ({"sigma": "~ height", "priors": {"sigma": pm.Flat.dist()}}, "'sigma_coef'"),
        (
            {"sigma": "~ cover", "priors": dict.fromkeys(["sigma", "sigma_coef"], pm.Flat.dist())},
            "for the same thing",
        ),
        ({"method": scr.Marginal(spacing=0.01)}, "limits are 20,000,000"),
        ({"method": scr.SemiComplete(spacing=0.01)}, "limits are 20,000,000"),
        ({"method": scr.Augmentation(size=20)}, "size is 20, but .* animals were detected"),
        ({"method": scr.Augmentation(size=10**30)}, "limit is 200,000"),
        ({"method": scr.Augmentation(less=scr.LESS(1, 1))}, "cannot hold the detections of animal"),
        ({"method": scr.Augmentation(less=scr.LESS(400, layers=10**6))}, "limit is 200,000"),
    ],
)
def test_a_mistake_in_the_call(build, given, message):
    with pytest.raises(scr.ModelError, match=message):
        build(**given)


@pytest.mark.parametrize(
    ("spec", "given", "message"),
    [
        (scr.Marginal, {"spacing": 0}, "spacing must be a positive number"),
        (scr.Marginal, {"tolerance": 2}, "tolerance must be between"),
        (scr.SemiComplete, {"centres": "cells"}, "'continuous' or 'categorical'"),
        (scr.SemiComplete, {"centres": "categorical", "spacing": 5}, "Leave spacing out"),
        (scr.Augmentation, {"size": 50.5}, "whole number"),
        (scr.Augmentation, {"less": True}, "must be a scr.LESS"),
        (scr.Augmentation, {"size": 500, "less": scr.LESS(layers=3)}, "Give one"),
        (scr.LESS, {"ac_width": np.nan, "layers": 0}, "2 problems"),
    ],
)
def test_a_mistake_in_a_method(spec, given, message):
    with pytest.raises(scr.ModelError, match=message):
        spec(**given)


def test_a_covariate_missing_at_some_traps_names_them(grid_study, build, resurvey):
    table = grid_study.traps.table
    table.loc[[3, 17], "height"] = np.nan
    survey = resurvey(traps=scr.Detectors(table))
    with pytest.raises(scr.ModelError, match="'height' is missing for detector T3, T17"):
        build(survey, p0="~ height")
    assert "p0_coef" in build(survey, p0="~ cover").named_vars


def test_a_habitat_in_another_unit(grid_study, build):
    with pytest.raises(scr.DataError, match="another unit or projection"):
        build(habitat=scr.Habitat(grid_study.habitat.xy + 5e5))


def test_individual_columns_that_make_no_classes(grid_study, build, resurvey):
    table = grid_study.table
    number, repeats = table.individual.astype(int), table.individual.duplicated()
    table = table.assign(
        sex=np.where(repeats & (table.individual == table.individual[repeats].iloc[0]), "M", "F"),
        ring="red",
        height=number % 2,
        family=number.astype(str) + "th",
    )
    for column, message in {
        "sex": f"Animal {table.individual[repeats].iloc[0]} has two values of 'sex'",
        "ring": "fewer than two known classes",
        "height": "both the individual and the detector tables",
        "family": "more than 32 classes",
    }.items():
        with pytest.raises(scr.ModelError, match=message):
            build(resurvey(table), sigma=f"~ {column}")
    assert "class_share" not in build(resurvey(table)).named_vars


def test_a_class_that_looks_like_a_code_for_unknown(grid_study, build, resurvey):
    sex = np.array(["F", "M", "U"])[grid_study.table.individual.astype(int) % 3]
    table = grid_study.table.assign(sex=sex)
    with pytest.warns(scr.SCRWarning, match="pass unknown='U'"):
        build(resurvey(table), sigma="~ sex")
    assert build(resurvey(table, unknown="U"), sigma="~ sex").coords["class"] == ("F", "M")


@pytest.mark.parametrize("method", ["marginal", "scdl", "augmentation"])
def test_too_little_data_needs_priors(grid_study, build, resurvey, method):
    table = grid_study.table
    once = table.drop_duplicates("individual").assign(occasion=1)
    priors = {"sigma": pm.Gamma.dist(mu=60, sigma=5), "lambda0": pm.Gamma.dist(mu=0.3, sigma=0.03)}
    for rows, message, needed in [
        (table[:0], "Nothing was detected, so lambda0 and sigma cannot", priors),
        (once, "no recaptures, so lambda0 and sigma cannot", priors),
        (pd.concat([once, once.assign(occasion=2)]), "second place, so sigma cannot", ["sigma"]),
    ]:
        with pytest.raises(scr.ModelError, match=message):
            build(resurvey(rows), method=method)
        model = build(resurvey(rows), method=method, priors={name: priors[name] for name in needed})
        assert "N" in model.named_vars


def test_behaviour_needs_occasions(grid_study, build, resurvey):
    table = grid_study.table.assign(occasion=1).drop_duplicates()
    with pytest.raises(scr.ModelError, match="needs more than one occasion"):
        build(resurvey(table, occasions=1), p0="~ caught_before")


def test_windows_have_no_p0(grid_study, build):
    plot = scr.Windows({"xmin": [0], "xmax": [600], "ymin": [0], "ymax": [600]})
    survey = scr.Survey(plot, {"individual": [1, 1], "x": [10, 50], "y": [10, 80]})
    with pytest.raises(scr.ModelError, match="give lambda0 in place of p0"):
        build(survey, p0="~ 1")


def test_mistakes_with_a_model_of_your_own(build):
    with pm.Model():
        foreign = pm.Normal("foreign")
        with pytest.raises(scr.ModelError, match="model's own variable 'foreign'"):
            build(priors={"sigma": foreign})
        with pytest.raises(scr.ModelError, match="relative log density, for each of the"):
            build(density=foreign)
        build()
        with pytest.raises(scr.ModelError, match="already holds a survey"):
            build()
    with pytest.raises(scr.ModelError, match="from outside the model"):
        build(sigma=foreign)
    with pm.Model(name="bears"), pytest.raises(scr.ModelError, match="no name"):
        build()


def test_histories_too_long_to_hold(grid_study, build, resurvey):
    everywhere = [("busy", k, trap) for k in range(1, 6) for trap in grid_study.traps.ids]
    busy = pd.DataFrame(everywhere, columns=["individual", "occasion", "detector"])
    with pytest.raises(scr.ModelError, match="limit is 10,000,000"):
        build(resurvey(busy), method=scr.Augmentation(size=100_000))


@pytest.mark.parametrize("method", ["scdl", "augmentation"])
def test_fit_mle_names_the_method_that_it_needs(build, method):
    with pytest.raises(scr.ModelError, match="method='marginal'"):
        scr.fit_mle(build(method=method))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lambda0": None}, "Give lambda0 or p0"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"density": [1, 2]}, "one for each of the"),
        ({"density": "trees"}, "not among the columns"),
        ({"density": 1e9}, "density is per km²"),
        ({"function": "power"}, "needs kappa"),
        ({"occasions": 0}, "positive whole number"),
        ({"population": 2.5}, "whole number"),
    ],
)
def test_a_mistake_in_a_simulation(grid_study, given, message):
    truth = {"density": 50, "lambda0": 0.3, "sigma": 60} | given
    with pytest.raises(scr.ModelError, match=message):
        scr.simulate(grid_study.traps, grid_study.habitat, **truth)
