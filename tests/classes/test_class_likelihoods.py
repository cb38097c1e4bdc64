"""Each way for animals to differ, against a likelihood that is written out."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.kernels.population.closed import MarginalKernel
from pymc_scr.models.classes.checks import memberships
from pymc_scr.models.classes.find import ClassOptions
from pymc_scr.models.closed.population import ClosedPopulation
from pymc_scr.models.likelihood import Likelihood
from tests.classes import written_out
from tests.classes.written_out import CELL, CELLS, EXACT, FOREST, HABITAT

SEX, HIDDEN = {"sex": ["F", "M"]}, {"mixture": ["1", "2"]}


def free(values, kinds, year, name="class_share", columns=("sex", "mixture", "age")):
    labels = kinds[[x for x in columns if x in kinds]].astype(str).to_numpy()
    return np.array([[values.get(f"{name}[{', '.join(each)}]", 1.0)] for each in labels])


def fixed(values, kinds, year):
    hidden = free(values, kinds, year, "mixture_share", ["mixture"])
    return np.where(kinds[["sex"]] == "F", 0.7, 0.3) * hidden


def by_formula(values, kinds, year):
    terms = {"Intercept": 1, "forest": FOREST, "session[2024]": year == "2024"}
    male = expit(sum(values.get(f"class_share_coef[M:{key}]", 0) * x for key, x in terms.items()))
    return np.where(kinds[["sex"]] == "M", male, 1 - male)


# By name: detection, the options, and for the written-out likelihood what varies and how often.
CASES = {
    "hidden and known": (
        {"lambda0": "~ mixture", "sigma": "~ mixture + sex"},
        {"mixture": 2},
        (SEX | HIDDEN, [], free),
    ),
    "fixed shares": (
        {"sigma": "~ mixture + sex"},
        {"mixture": 2, "share": {"F": 0.7, "M": 0.3}},
        (SEX | HIDDEN, [], fixed),
    ),
    "shares by session": ({"sigma": "~ sex"}, {"share": "~ session"}, (SEX, [], by_formula)),
    "a surface for each sex": (
        {"lambda0": "~ log(mass)"},
        {"share": "sex ~ forest + session"},
        (SEX, ["mass"], by_formula),
    ),
    "a covariate": ({"lambda0": "~ mass", "sigma": "~ mass + sex"}, {}, (SEX, ["mass"], free)),
    "two covariates": (
        {"lambda0": "~ fat", "sigma": "~ log(mass)"},
        {},
        ({}, ["mass", "fat"], free),
    ),
    "random effects": (
        {"lambda0": "~ (1|individual)", "sigma": "~ (1|individual)"},
        {},
        ({}, ["lambda0", "sigma"], free),
    ),
    "a covariate and an effect": (
        {"lambda0": "~ mass + (1|individual)"},
        {},
        ({}, ["mass", "lambda0"], free),
    ),
    "a slope on codes": ({"sigma": "~ I(age)"}, {}, ({"age": [1, 2, 4]}, [], free)),
}


@cache
def case(name, n_sources=1):
    """The likelihood, and a point at which every coefficient matters."""
    formulas, options, _ = CASES[name]
    population = ClosedPopulation(
        written_out.survey() if n_sources == 1 else written_out.sources(),
        HABITAT,
        "~ forest",
        scr.Detection(**formulas),
        scr.Marginal(**EXACT),
        ClassOptions(**options),
    )
    steps = np.random.default_rng(1).uniform(0.05, 0.15, population.n_coefficients)
    return Likelihood(population), steps * (-1) ** np.arange(len(steps))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("n_sources", [1, 2])
def test_likelihood(name, n_sources):
    (likelihood, theta), (levels, continuous, share) = case(name, n_sources), CASES[name][2]
    values = {x.name: x.link.inverse(x.value) for x in likelihood.population.quantities(theta)}
    expected = written_out.loglik(values, levels, continuous, lambda *x: share(values, *x))
    # The default nodes are meant to give each animal's integral to about 0.1%.
    assert likelihood(theta)[0] == pytest.approx(expected, abs=0.005 if continuous else 1e-8)


@pytest.mark.parametrize("name", CASES)
def test_gradient(name):
    likelihood, theta = case(name)
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(likelihood(theta + h)[0] - likelihood(theta - h)[0]) / 2e-5 for h in steps]
    assert likelihood(theta)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_graph_has_the_same_rows(name):
    (likelihood, theta), starts = case(name), {}
    population, names = likelihood.population, ("lambda0", "sigma", "class_share")
    with pm.Model() as model:
        rows = [population.terms[x].build({}, population.split(theta)[x], starts) for x in names]
    function = pm.compile(model.free_RVs, rows, mode=NUMPY_MODE)
    for x, found in zip(names, function(*(starts[rv.name] for rv in model.free_RVs)), strict=True):
        assert found == pytest.approx(likelihood.parameters(theta)[x], abs=1e-9)


@pytest.mark.parametrize("name", ["a surface for each sex", "hidden and known"])
@pytest.mark.parametrize("n_sources", [1, 2])
def test_latent_centres_sum_to_the_marginal_likelihood(name, n_sources):
    likelihood, theta = case(name, n_sources)
    population, parameters = likelihood.population, likelihood.parameters(theta)
    kernel = population.observation.at_centres(population.animals, population.detections)
    ones = np.ones(len(population.animal_names))
    logs = [kernel.evaluate(parameters, np.outer(ones, cell), ones)[0] for cell in CELLS]
    by_cell = np.exp(parameters["density"])[population.density.masks[0].density_row] * CELL**2
    integrals = np.log(by_cell @ np.exp(logs))
    assert integrals == pytest.approx(population.kernel.evaluate(parameters)[0], abs=1e-8)

    centres, rng = CELLS[np.argmax(logs, axis=0)] + 7.0, np.random.default_rng(0)
    step = 1e-6 * rng.standard_normal(len(parameters["class_share"]))
    ends = [parameters | {"class_share": parameters["class_share"] + h} for h in (step, -step)]
    up, down = (kernel.evaluate(each, centres, ones)[0].sum() for each in ends)
    gradient = kernel.evaluate(parameters, centres, ones, ones)[1]["class_share"]
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_each_class_is_simulated_and_missed_on_its_own_surface():
    likelihood, theta = case("a surface for each sex")
    population, theta = likelihood.population, theta.copy()
    places = population.split(np.arange(len(theta)))
    theta[places["class_share"][:3]], theta[places["density"][0]] = (0.3, 2.0, -1.5), 2.0
    parameters, is_male = likelihood.parameters(theta), population.classes.table.sex == "M"
    simulated = population.simulate(parameters, np.random.default_rng(0))
    missed = MarginalKernel(population.observation, population.mesh).posteriors(parameters)
    for at, session in enumerate(simulated.sessions):
        values = {x.name: x.value for x in population.quantities(theta)}
        male = by_formula(values, population.classes.table[is_male][:1], session.name)[0]
        assert population.classes.by_cell(parameters, at) @ is_male == pytest.approx(male)
        density = np.exp(parameters["density"])[population.density.masks[at].density_row]
        seen = density @ male * CELL**2 - missed[at].missed[is_male].sum()
        assert seen > 500 and abs((session.individuals.sex == "M").sum() - seen) < 4 * seen**0.5
    assert list(session.individuals) == ["individual", "sex", "mass"]


def test_memberships_are_the_gradient_by_the_shares():
    likelihood, theta = case("hidden and known")
    population, parameters = likelihood.population, likelihood.parameters(theta)
    for animal, chances in zip(np.eye(14), memberships(population, parameters), strict=True):
        gradient = population.kernel.evaluate(parameters, (animal, np.zeros(2)))[2]
        assert chances == pytest.approx(gradient["class_share"], abs=1e-6)
