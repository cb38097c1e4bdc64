from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import pymc_scr as scr
from pymc_scr.design import precision

XY = np.array([(0, 0), (150, 20), (60, 170)], dtype=float)
EFFORT = np.array([[1, 0.5, 0.5], [1, 1, 1], [0, 1.5, 1.5]])
SHADE = np.array([-1.0, 0.2, 0.8])


@pytest.mark.parametrize(("size", "cv"), [(40, 0.255), (60, 0.200)])
def test_published_designs(tost, size, cv):
    assert precision(tost.published[size], tost.habitat, **tost.guess).cv == pytest.approx(
        cv, rel=0.01
    )


def test_few_recaptures_bring_a_warning(tost):
    with pytest.warns(scr.SCRWarning, match="11.3 recaptures.*optimistic"):
        found = precision(tost.published[20], tost.habitat, **tost.guess)
    assert found.cv == pytest.approx(0.399, rel=0.01)


def every_history(kind, unit):
    """The chance of each possible history by cell, with the empty history first."""
    hazard = unit[:, :, None] * EFFORT
    if kind == "count":
        outcomes = [stats.poisson.pmf(np.arange(11)[:, None], mean) for mean in hazard.sum(2).T]
    elif kind == "proximity":
        outcomes = [np.array([np.exp(-h), -np.expm1(-h)]) for h in hazard.reshape(len(unit), -1).T]
    else:
        outcomes = [
            np.vstack([np.exp(-h.sum(0)), -np.expm1(-h.sum(0)) * h / h.sum(0)]) for h in hazard.T
        ]
    return np.array([np.prod(each, axis=0) for each in product(*outcomes)])


@pytest.mark.parametrize(
    ("kind", "function", "form"),
    [
        ("count", "halfnormal", "lambda0"),
        ("proximity", "halfnormal", "p0"),
        ("multi", "halfnormal", "lambda0"),
        ("proximity", "exponential", "lambda0"),
        ("count", "power", "lambda0"),
    ],
)
def test_against_the_information_of_every_history(kind, function, form):
    detectors = scr.Detectors(XY, kind, effort=EFFORT)
    habitat = scr.Habitat.around(detectors, buffer=300, spacing=40)
    east, distance = habitat.xy[:, 0] / 300, cdist(habitat.xy, XY)

    def values(theta):
        density = np.exp(theta[0] + theta[1] * east) / np.exp(theta[1] * east).mean()
        base = (expit if form == "p0" else np.exp)(theta[2] + theta[3] * SHADE)
        return density, base, np.exp(theta[4]), np.exp(theta[5]) if function == "power" else None

    def intensities(theta):
        density, base, sigma, kappa = values(theta)
        power = {"halfnormal": 2, "exponential": 1}.get(function, kappa)
        unit = base * np.exp(-((distance / sigma) ** power) / (1 + (function == "halfnormal")))
        unit = -np.log1p(-unit) if form == "p0" else unit
        return every_history(kind, unit)[1:] @ density * 0.04**2

    theta = np.array([np.log(3000), 0.5, -0.7, 0.4, np.log(100), 0.4])
    steps = 1e-5 * np.eye(6)[: 5 + (function == "power")]
    slopes = np.array([intensities(theta + h) - intensities(theta - h) for h in steps]) / 2e-5
    exact = np.linalg.inv(slopes / np.maximum(intensities(theta), 1e-300) @ slopes.T)
    density, base, sigma, kappa = values(theta)
    guess = {"density": density, form: base, "sigma": sigma, "kappa": kappa, "function": function}
    found = precision(detectors, habitat, histories=300_000, **guess)
    assert found.cv_mcse < 0.005 * found.cv
    assert found.cv == pytest.approx(exact[0, 0] ** 0.5, rel=0.015)
    assert found.cv_sigma == pytest.approx(exact[4, 4] ** 0.5, rel=0.015)


def test_the_monte_carlo_error_is_the_spread_over_seeds(valley):
    cameras = valley.sites.subset(slice(None, None, 7))
    found = [
        precision(cameras, valley.habitat, histories=10_000, random_seed=seed, **valley.guess)
        for seed in range(20)
    ]
    spread = np.std([each.cv for each in found], ddof=1)
    assert np.mean([each.cv_mcse for each in found]) == pytest.approx(spread, rel=0.5)


def test_the_order_of_the_table_does_not_matter(valley):
    rows = np.arange(0, 300, 7)
    first, second = (
        precision(valley.sites.subset(each), valley.habitat, **valley.guess)
        for each in (rows, rows[::-1])
    )
    assert first.cv == pytest.approx(second.cv, rel=1e-6)


def test_a_slope_costs_precision_unless_the_pattern_is_known(valley):
    western = valley.sites.subset(np.flatnonzero(valley.sites.xy[:, 0] < 400)[::4])
    guess = valley.guess | {"density": 80 * np.exp(valley.habitat.covariates["east"])}
    default, named, known = (
        precision(western, valley.habitat, formulas=formulas, **guess).cv
        for formulas in (None, {"density": "~ east"}, {"density": "~ 1"})
    )
    assert default == pytest.approx(named, rel=1e-6)
    assert default > 1.5 * known


def test_very_frequent_detection_leaves_only_the_luck_of_n(valley):
    cameras = valley.sites.subset(slice(None, None, 7))
    found = precision(cameras, valley.habitat, histories=2000, **valley.guess | {"lambda0": 2000})
    assert found.cv == pytest.approx(found.n**-0.5, rel=0.01)


def test_a_layout_that_cannot_estimate_density_says_so(valley):
    traps = scr.Detectors(valley.sites.xy, kind="multi")
    with pytest.warns(scr.SCRWarning, match="cannot be estimated"):
        assert precision(traps, valley.habitat, **valley.guess).cv == np.inf
    camera = scr.Detectors([(200, 200)], kind="count")
    with pytest.warns(scr.SCRWarning, match="cannot be estimated"):
        assert precision(camera, valley.habitat, **valley.guess).cv == np.inf


def test_histories_have_limits(valley):
    with pytest.raises(scr.ModelError, match="from 1,000 to 100,000,000"):
        precision(*valley.given, histories=10**12, **valley.guess)
