"""Each step alone, at fixed parameters, against its exact conditional distribution."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.steps.flat import starting_point

SIGMA, SPACING = 120.0, 100
TRAPS = np.array([[0.0, 0.0], [500.0, 0.0], [250.0, 400.0], [550.0, 100.0]])


@pytest.fixture(scope="module")
def survey():
    records = {"individual": ["split", "split", "near", "near"], "detector": [1, 2, 2, 4]}
    return scr.Survey(scr.Detectors(TRAPS, "count"), records)


@pytest.fixture(scope="module")
def habitat():
    """A lake lies between the first two traps, so an animal seen at both lives on either shore."""
    x, y = (SPACING * np.argwhere(np.ones((11, 10))) - (250, 450)).T
    land = (np.abs(x - 250) > 200) | (np.abs(y) > 300)
    return scr.Habitat({"x": x[land], "y": y[land], "usable": np.where(x < 0, 0.5, 1.0)[land]})


def fine_points(habitat, parts=10):
    """Points that cover the habitat evenly, with their cells, their hazards and their weights."""
    offsets = SPACING * ((np.argwhere(np.ones((parts, parts))) + 0.5) / parts - 0.5)
    points = (habitat.xy[:, None] + offsets).reshape(-1, 2)
    hazards = 1.5 * np.exp(-((points[:, None] - TRAPS) ** 2).sum(axis=2) / (2 * SIGMA**2))
    cell = np.repeat(np.arange(len(habitat)), parts**2)
    return cell, hazards, habitat.usable[cell] / habitat.usable[cell].sum()


def chain(model, step, size):
    step.setup_chain(np.random.default_rng(1), 200, size)
    point, points = starting_point(model, {}), []
    for index in range(200 + size):
        step.tune = index < 200
        point = step.step(point)[0]
        points.append(point)
    return {name: np.array([point[name] for point in points[200:]]) for name in point}


def observe(survey, *latents, n=2):
    histories = scr.histories(survey, n=n)
    scr.CaptureHistories("y", survey, *latents, lambda0=1.5, sigma=SIGMA, observed=histories)


def distance_from(exact, habitat, points):
    """The total variation distance between exact chances by cell and the points' shares."""
    shares = np.bincount(habitat.locate(points), minlength=len(habitat)) / len(points)
    return np.abs(shares - exact / exact.sum()).sum() / 2


@pytest.mark.parametrize(
    ("kind", "parts"), [(scr.BernoulliPointProcess, 10), (scr.CategoricalCentres, 1)]
)
def test_centres_follow_their_exact_posterior_across_distant_modes(survey, habitat, kind, parts):
    with pm.Model() as model:
        centres = kind("s", habitat, n=3)
        observe(survey, centres, n=3)
        draws = chain(model, scr.ActivityCentreStep([centres], sweeps=40), 4000)["s"]
    cell, hazards, weights = fine_points(habitat, parts)
    names = survey.sessions[0].individuals["individual"].tolist()
    for animal, traps in ((names.index("split"), [0, 1]), (names.index("near"), [1, 3]), (2, [])):
        exact = np.bincount(cell, weights * np.exp(-hazards.sum(1)) * hazards[:, traps].prod(1))
        # Twice what 4,000 independent draws would give.
        allowed = np.sqrt(2 * exact / exact.sum() / np.pi / 4000).sum()
        assert distance_from(exact, habitat, draws[:, animal]) < allowed
        if traps == [0, 1]:
            assert 0.2 < exact[habitat.xy[:, 0] < 250].sum() / exact.sum() < 0.8


@pytest.mark.parametrize(("kind", "size"), [("psi", 14), ("poisson", 40), ("poisson", 9)])
def test_inclusion_follows_its_exact_posterior(survey, habitat, kind, size):
    with pm.Model() as model:
        centres = scr.BernoulliPointProcess("s", habitat, n=size)
        if kind == "psi":
            z = scr.BernoulliInclusion("z", 0.4, n=size)
        else:
            z = scr.PoissonInclusion("z", 10.0, n=size)
        observe(survey, centres, z, n=size)
        draws = chain(model, scr.InclusionStep([z]), 4000)
    cell, hazards, weights = fine_points(habitat)
    escaped, counts = weights * np.exp(-hazards.sum(axis=1)), np.arange(size - 1)
    void = escaped.sum()
    if kind == "psi":
        exact = stats.binom.pmf(counts, size - 2, 0.4 * void / (0.4 * void + 0.6))
    else:
        exact = stats.poisson.pmf(counts, 10 * void)
    is_missed = draws["z"][:, 2:] == 1
    shares = np.bincount(is_missed.sum(axis=1), minlength=size - 1) / 4000
    assert draws["z"][:, :2].all()
    assert np.abs(shares - exact / exact.sum()).sum() / 2 < 0.04
    assert distance_from(np.bincount(cell, escaped), habitat, draws["s"][:, 2:][is_missed]) < 0.05


def test_a_general_step_takes_over_where_other_terms_read_the_centres(survey, habitat):
    with pm.Model():
        centres = scr.BernoulliPointProcess("s", habitat, n=2)
        observe(survey, centres)
        pm.Normal("collar", centres[0], 50, observed=[0.0, 0.0])
        with pytest.warns(scr.SCRWarning, match="very slow"):
            step = scr.ActivityCentreStep([centres], compile_kwargs={"mode": NUMPY_MODE})
    assert not isinstance(step, scr.ActivityCentreStep)
