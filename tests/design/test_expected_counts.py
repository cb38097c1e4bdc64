import numpy as np
import pytest
from scipy.spatial.distance import cdist

import pymc_scr as scr
from pymc_scr.design import expected_counts

DECAY = {
    "halfnormal": lambda d: np.exp(-(d**2) / 2),
    "exponential": lambda d: np.exp(-d),
    "power": lambda d: np.exp(-(d**1.5)),
}


@pytest.mark.parametrize(
    ("size", "n", "r"), [(20, 11.3098, 11.3096), (40, 22.6195, 22.6194), (60, 33.9292, 33.9291)]
)
def test_published_designs(tost, size, n, r):
    counts = expected_counts(tost.published[size], tost.habitat, **tost.guess)
    assert (counts.n, counts.r) == pytest.approx((n, r), abs=1e-4)
    assert counts.cv == pytest.approx(r**-0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "r"), [("count", 23.6853), ("proximity", 21.5202), ("multi", 15.5597)]
)
def test_cameras_of_2012(tost, kind, r):
    cameras = scr.Detectors(tost.folder / "cameras_2012.csv", kind=kind)
    counts = expected_counts(cameras, tost.habitat, **tost.guess | {"lambda0": 0.2}, occasions=5)
    assert (counts.n, counts.r) == pytest.approx((21.5536, r), abs=1e-4)


def uneven(kind):
    rng = np.random.default_rng(1)
    effort = rng.choice([0, 0.5, 2], (12, 3))[:, [0, 1, 1, 2]]
    trials = rng.integers(1, 4, (12, 4)) if kind == "proximity" else None
    detectors = scr.Detectors(rng.uniform(0, 400, (12, 2)), kind, effort=effort, trials=trials)
    cells = scr.Habitat.around(detectors, buffer=250, spacing=20).table
    habitat = scr.Habitat(cells.assign(usable=rng.choice([0, 0.4, 1, 1], len(cells))))
    density = 90 * np.exp(habitat.xy[:, 0] / 400) * (habitat.xy[:, 1] > -100)
    return detectors, habitat, density, rng.uniform(0.05, 0.6, 12), rng.uniform(50, 70, 12)


@pytest.mark.parametrize("kind", ["count", "proximity", "multi"])
@pytest.mark.parametrize("function", DECAY)
@pytest.mark.parametrize("form", ["lambda0", "p0"])
def test_against_dense_sums(kind, function, form):
    detectors, habitat, density, base, sigma = uneven(kind)
    unit = base * DECAY[function](cdist(habitat.xy, detectors.xy) / sigma)
    hazard = (-np.log1p(-unit) if form == "p0" else unit)[:, :, None] * detectors.effort
    trials = 1 if detectors.trials is None else detectors.trials
    captures = {
        "count": hazard.sum(axis=(1, 2)),
        "proximity": (trials * -np.expm1(-hazard)).sum(axis=(1, 2)),
        "multi": -np.expm1(-hazard.sum(axis=1)).sum(axis=1),
    }[kind]
    animals = density * habitat.usable * 0.02**2
    n = animals @ -np.expm1(-(hazard * trials).sum(axis=(1, 2)))
    shape = {"function": function, "kappa": 1.5 if function == "power" else None, form: base}
    counts = expected_counts(detectors, habitat, density=density, sigma=sigma, **shape)
    assert (counts.n, counts.r) == pytest.approx((n, animals @ captures - n), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "population"), [("count", None), ("proximity", None), ("multi", 70)]
)
def test_against_the_means_of_simulate(kind, population):
    detectors, habitat, density, base, sigma = uneven(kind)
    guess = {"density": density, "lambda0": base, "sigma": sigma, "population": population}
    counts = expected_counts(detectors, habitat, **guess)
    # Animals are independent, so one survey of many is as good as many surveys.
    many = guess | {"density": density * 400, "population": population and population * 400}
    [session] = scr.simulate(detectors, habitat, random_seed=1, **many).sessions
    recaptures = np.bincount(session.animal, session.count) - 1
    assert session.n_individuals == pytest.approx(400 * counts.n, abs=4 * (400 * counts.n) ** 0.5)
    assert recaptures.sum() == pytest.approx(400 * counts.r, abs=4 * np.linalg.norm(recaptures))


def test_a_fixed_population_takes_its_own_variance_off(valley):
    cameras = valley.sites.subset(slice(None, None, 7))
    counts = expected_counts(cameras, valley.habitat, population=200, **valley.guess)
    density = 200 / (valley.habitat.area / 1e6)
    poisson = expected_counts(cameras, valley.habitat, **valley.guess | {"density": density})
    assert counts.n == pytest.approx(poisson.n)
    assert counts.cv**2 == pytest.approx(poisson.cv**2 - 1 / 200)


def test_coarse_cells_are_split_and_units_do_not_matter():
    camera = scr.Detectors([(1.13, 0.97)], kind="count")
    habitat = scr.Habitat([(x, y) for x in (0, 1, 2) for y in (0, 1, 2)], unit="km")
    counts = expected_counts(camera, habitat, density=10, lambda0=2, sigma=0.1)
    assert counts.n + counts.r == pytest.approx(10 * 2 * 2 * np.pi * 0.1**2, rel=1e-5)


def test_traps_set_once_recapture_nothing(valley):
    traps = scr.Detectors(valley.sites.xy, kind="multi")
    counts = expected_counts(traps, valley.habitat, **valley.guess)
    assert (counts.r, counts.cv) == (0, np.inf)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"density": None}, "Give density="),
        ({"density": 0}, "0 everywhere"),
        ({"lambda0": 0}, "nothing is detected"),
        ({"lambda0": [[1, 2]], "occasions": 2}, "effort="),
        ({"sigma": -1}, "positive"),
        ({"sigmma": 1}, "sigmma= is unknown"),
        ({"population": 2.5}, "whole number"),
        ({"formulas": {"kappa": "~ 1"}}, "formulas must be"),
        ({"formulas": {"density": "~ height"}}, "'height' is not a column"),
        ({"spacing": 0}, "spacing must be"),
        ({"sigma": 0.01}, "limits are"),
    ],
)
def test_bad_values_are_named(valley, change, message):
    with pytest.raises(scr.ModelError, match=message):
        expected_counts(*valley.given, **valley.guess | change)


def test_a_detector_far_outside_the_habitat_is_named(valley):
    cameras = scr.Detectors([(0, 0), (100, 0), (-320, 0), (-600, 0)], kind="count")
    with pytest.raises(scr.DataError, match=r"detectors: 4 lie outside the habitat"):
        expected_counts(cameras, valley.habitat, **valley.guess)
