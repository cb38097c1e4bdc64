"""A user's detection function: against the built-in ones and brute force, and its mistakes."""

import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.studies.digest import digest
from tests import brute_force
from tests.kernels.test_likelihood_kernels import differences, local_kernel

TRAPS = scr.Detectors(np.indices((6, 6)).reshape(2, -1).T * 80.0)
HABITAT = scr.Habitat.around(TRAPS, 400, 30)
TRUTH = {"density": 150, "sigma": 50, "lambda0": 0.3, "occasions": 5}
NORMAL = scr.DetectionFunction("normal", lambda r: -(r**2) / 2)
POWER = scr.DetectionFunction("stretched", lambda r, k: -(r**k), k=pm.LogNormal.dist(0.4, 0.3))
# One parameter on each link.
BLEND = scr.DetectionFunction(
    "blend",
    lambda r, nu, w, tilt: pt.logaddexp(
        pt.log(w) - nu * pt.log1p(r**2), pt.log1p(-w) - pt.exp(tilt) * r
    ),
    nu=pm.Gamma.dist(8, 2),
    w=pm.Beta.dist(2, 2),
    tilt=pm.Normal.dist(0, 0.5),
)


@pytest.fixture(scope="module")
def survey():
    return scr.simulate(TRAPS, HABITAT, **TRUTH, random_seed=1)


@pytest.mark.parametrize(("own", "built_in"), [(NORMAL, "halfnormal"), (POWER, "power")], ids=str)
def test_it_gives_the_fit_of_the_same_built_in_function(survey, own, built_in):
    ours, theirs = (
        scr.fit_mle(scr.closed_model(survey, HABITAT, detection=scr.Detection(each)))
        for each in (own, built_in)
    )
    assert list(ours.index) == [name.replace("kappa", "k") for name in theirs.index]
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-4)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=1e-3)


class Blended(brute_force.Design):
    def _rates(self, values, sex, occasion, at, earlier):
        nu = np.exp(values["nu_coef[Intercept]"] + values["nu_coef[sex[m]]"] * (sex == "m"))
        w = special.expit(values["w_coef[Intercept]"] + values["w_coef[cover]"] * self.cover[at])
        return *super()._rates(values, sex, occasion, at, earlier)[:2], (nu, w, values["tilt"])


@pytest.mark.parametrize(
    ("kind", "form", "is_area"),
    [("proximity", "p0", False), ("multi", "lambda0", False), ("count", "lambda0", True)],
)
def test_three_parameters_match_brute_force_and_differences(monkeypatch, kind, form, is_area):
    def decay(_, distance, sigma, shape):
        (nu, w, tilt), r = shape, distance / sigma
        return w * (1 + r**2) ** -nu + (1 - w) * np.exp(-np.exp(tilt) * r)

    monkeypatch.setattr(brute_force, "decay", decay)
    design = Blended(kind, "blend", form, seed=3, is_area=is_area)
    formulas = {form: "~ rain + caught_here_before", "sigma": "~ sex"}
    model = scr.closed_model(
        design.survey,
        design.habitat,
        density="~ food",
        detection=scr.Detection(BLEND, **formulas, nu="~ sex", w="~ cover"),
        method=scr.Marginal(spacing=brute_force.SPACING, tolerance=1e-12),
    )
    likelihood = Likelihood(population := frame_of(model).population)
    theta = np.random.default_rng(0).normal(0, 0.2, population.n_coefficients)
    values = {each.name: each.value for each in population.quantities(theta)}
    value, gradient = likelihood(theta)
    assert value == pytest.approx(design.loglik(values), abs=2e-3 if is_area else 1e-5)
    expected = differences(lambda at: likelihood(at)[0], theta)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-3)

    kernel, parameters = local_kernel(likelihood), likelihood.parameters(theta)
    centres = np.random.default_rng(1).uniform(0, 300, (7, 2))
    found = kernel.evaluate(parameters, centres, np.ones(7), np.ones(7))[1]
    for name in "nu", "w", "tilt":

        def total(rows, name=name):
            return kernel.evaluate(parameters | {name: rows}, centres, np.ones(7))[0].sum()

        np.testing.assert_allclose(found[name], differences(total, parameters[name]), 1e-4, 1e-3)


def test_it_simulates_and_designs_as_the_same_built_in_function():
    own, built_in = TRUTH | {"function": POWER, "k": 1.4}, TRUTH | {"function": "power"}
    built_in["kappa"] = 1.4
    ours, theirs = (scr.design.expected_counts(TRAPS, HABITAT, **x) for x in (own, built_in))
    np.testing.assert_allclose([ours.n, ours.r], [theirs.n, theirs.r], rtol=1e-5)
    crowd = scr.simulate(TRAPS, HABITAT, **own | {"density": 150 * 200}, random_seed=2)
    assert crowd.n_individuals == pytest.approx(200 * theirs.n, abs=4 * np.sqrt(200 * theirs.n))
    ours, theirs = (scr.design.precision(TRAPS, HABITAT, **x) for x in (own, built_in))
    assert ours.cv == pytest.approx(theirs.cv, rel=1e-3)


def test_a_study_knows_the_true_value_of_its_parameter():
    scenario = scr.Scenario(TRAPS, HABITAT, **TRUTH, function=POWER, k=1.6, fit="mle")
    copied = pickle.loads(pickle.dumps(scenario))
    assert digest(copied) == digest(scenario)
    table = scr.study({"own": copied}, 2, workers=1, random_seed=1, progressbar=False)
    assert table.set_index("parameter").truth["k"] == 1.6


@pytest.mark.filterwarnings("ignore:There are too few effective draws")
def test_sampling_uses_its_prior_and_a_saved_fit_needs_the_same_function(survey, tmp_path):
    def build(function):
        return scr.closed_model(survey, HABITAT, detection=scr.Detection(function))

    tight = scr.DetectionFunction("tight", lambda r, k: -(r**k), k=pm.Uniform.dist(1.5, 1.6))
    model = build(tight)
    idata = scr.sample(model, 150, tune=100, chains=1, random_seed=1, progressbar=False)
    assert 1.5 < idata.posterior["k"].min() < idata.posterior["k"].max() < 1.6
    path = scr.save(tmp_path / "fit.nc", idata, model)
    with pytest.raises(scr.ModelError, match=r"code of your own.*detection="):
        scr.load(path)
    with pytest.raises(scr.ModelError, match="another model"):
        scr.load(path, build(POWER))
    assert scr.load(path, build(tight))[0].posterior["k"].equals(idata.posterior["k"])


def test_different_functions_of_one_name_share_no_fingerprint_or_digest(survey):
    functions = [scr.DetectionFunction("f", lambda r, a=a: -a * r**2) for a in (1, 1 + 1e-9, 1)]
    specs = [scr.Detection(each) for each in functions]
    prints = [frame_of(scr.closed_model(survey, HABITAT, detection=x)).fingerprint for x in specs]
    for first, second, again in prints, map(digest, specs):
        assert first == again != second
    assert digest(lambda x: x + 1) != digest(lambda x: x + 2)
    assert replace(scr.Detection(POWER, k=2), sigma=3).formulas["k"] == 2


@pytest.mark.parametrize(
    ("log_g", "priors", "message"),
    [
        (lambda r: r**2, {}, "rises"),
        (lambda r: -r + pt.sin(3 * r), {}, "rises"),
        (lambda r: pt.exp(-r), {}, "Return log g"),
        (lambda r: -r - 1, {}, "must be 1 at no distance"),
        (lambda r: 0 * r, {}, "never falls"),
        (lambda r: -pt.tanh(r), {}, "never falls"),
        (lambda r: pt.log1p(-(r**2)), {}, "undefined"),
        (lambda r: -r - 3 * (r > 1), {}, "jump"),
        (lambda r, a: -a * r, {"a": pm.Normal.dist(0.5, 1)}, "rises.*priors"),
        (lambda r, a: -a * r, {}, "Give a prior"),
        (lambda r, a: -r, {"a": pm.HalfNormal.dist()}, "does not use a"),
        (lambda r, a: -a * r, {"a": 3}, "must be the prior"),
        (lambda r, D: -D * r, {"D": pm.HalfNormal.dist()}, "another use"),
    ],
)
def test_what_is_no_detection_function_is_refused(log_g, priors, message):
    with pytest.raises(scr.ModelError, match=message):
        scr.DetectionFunction("wrong", log_g, **priors)


def test_a_long_tail_is_named_when_the_buffer_is_too_narrow():
    truth = TRUTH | {"function": "hazardrate", "kappa": 2.6}
    survey = scr.simulate(TRAPS, HABITAT, **truth, random_seed=1)
    with pytest.warns(scr.SCRWarning, match="long tail of 'hazardrate'"):
        scr.fit_mle(scr.closed_model(survey, HABITAT, detection=scr.Detection("hazardrate")))
