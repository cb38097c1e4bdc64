"""Activity centres and inclusion."""

import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import stats
from scipy.special import factorial

import pymc_scr as scr

# A ring of cells 10 wide around a hole, one of them half usable.
CELLS = np.array([(x, y) for x in (5, 15, 25) for y in (5, 15, 25) if (x, y) != (15, 15)], float)
HABITAT = scr.Habitat({"x": CELLS[:, 0], "y": CELLS[:, 1], "usable": [0.5] + [1] * 7})
DENSITY = np.array([4.0, 1, 2, 0.5, 3, 1, 0.1, 2])
SHARES = DENSITY * HABITAT.usable / (DENSITY @ HABITAT.usable)
# The centres of squares 5 wide, over the ring and beyond it.
SQUARES = np.indices((8, 8)).reshape(2, -1).T * 5 - 2.5


def test_a_centre_has_a_density_that_its_draws_follow(check):
    chances = 25 * check.density(scr.BernoulliPointProcess.dist(HABITAT, 64, DENSITY), SQUARES)
    assert chances.sum() == pytest.approx(1)
    cell = HABITAT.locate(SQUARES)
    np.testing.assert_allclose(chances, np.where(cell < 0, 0, SHARES[cell] / 4))
    points = check.draws(scr.BernoulliPointProcess.dist(HABITAT, 20_000, DENSITY))
    check.frequencies(np.histogram2d(*points.T, bins=8, range=[(-5, 35)] * 2)[0], chances)


def test_a_categorical_centre_sits_at_a_cell_centre(check):
    centres = scr.CategoricalCentres.dist(HABITAT, 8, DENSITY)
    np.testing.assert_allclose(check.density(centres, CELLS), SHARES)
    assert not check.density(centres, CELLS + 1).any()
    points = check.draws(scr.CategoricalCentres.dist(HABITAT, 20_000, DENSITY))
    np.testing.assert_array_equal(points, CELLS[HABITAT.locate(points)])
    check.frequencies(np.bincount(HABITAT.locate(points)), SHARES)


@pytest.mark.parametrize("kind", [scr.BernoulliPointProcess, scr.CategoricalCentres])
def test_centres_start_in_the_habitat_near_their_animals(check, kind):
    traps = scr.Detectors([(15, 14), (26, 24)])  # the first stands in the hole
    survey = scr.Survey(traps, {"individual": ["a", "b"], "detector": [1, 2]})
    centres = kind.dist(HABITAT, 5, DENSITY, near=survey)
    start = support_point(centres).eval()
    assert check.density(centres, start).all()
    assert np.linalg.norm(start[:2] - traps.xy, axis=1).max() < 12
    check.gradient(lambda density: pm.logp(kind.dist(HABITAT, 5, density), start), DENSITY)


def test_a_poisson_process_sums_to_one_over_all_populations(check):
    habitat, density, slots = scr.Habitat({"x": [5, 15], "y": [5, 5]}), [0.002, 0.005], 9
    points = scr.PoissonPointProcess.dist(habitat, density, slots, unit="km")
    value = points.type()
    logp = pm.compile([value], pm.logp(points, value), mode="FAST_COMPILE")
    chances = np.zeros((slots + 1, slots + 1))
    for west, east in product(range(slots + 1), repeat=2):
        if west + east <= slots:
            rows = [(3, 4, 1)] * west + [(12, 8, 1)] * east + [(0, 0, 0)] * (slots - west - east)
            # The unordered sets with these numbers of points have this volume.
            volume = 100.0 ** (west + east) / (factorial(west) * factorial(east))
            chances[west, east] = np.exp(logp(np.array(rows, float))) * volume
    assert chances.sum() == pytest.approx(1, abs=1e-7)
    drawn = check.draws(points, 2000)
    east = (drawn[..., 0] >= 10).sum(axis=1)
    counts = np.histogram2d(drawn[..., 2].sum(axis=1) - east, east, bins=np.arange(slots + 2))[0]
    check.frequencies(counts, chances)
    assert check.density(points, support_point(points)) == pytest.approx(np.exp(-0.7))
    seen = drawn[drawn[..., 2].sum(axis=1).argmax()]
    check.gradient(
        lambda d: pm.logp(scr.PoissonPointProcess.dist(habitat, d, slots, "km"), seen), density
    )
    with pytest.raises(ValueError, match="slots is 2"):
        check.draws(scr.PoissonPointProcess.dist(habitat, 5.0, 2, unit="km"))


@pytest.mark.parametrize(
    ("kind", "parameter", "total"),
    [
        (scr.BernoulliInclusion, [0.2, 0.5, 0.9, 0.4], 1.0),
        (scr.PoissonInclusion, [0.4], stats.poisson.cdf(4, 0.4)),
    ],
)
def test_inclusion(check, kind, parameter, total):
    z = kind.dist(parameter, 4)
    value = z.type()
    logp = pm.compile([value], pm.logp(z, value).sum(), mode="FAST_COMPILE")
    chances = np.exp([logp(np.array(each, np.int8)) for each in product((0, 1), repeat=4)])
    assert chances.sum() == pytest.approx(total)
    check.frequencies(np.bincount(check.draws(z, 3000) @ [8, 4, 2, 1], minlength=16), chances)
    assert np.isfinite(logp(support_point(z).eval())) and logp([2, 0, 0, 0]) == -np.inf
    check.gradient(lambda p: pm.logp(kind.dist(p, 4), [1, 0, 1, 0]), parameter)


def test_impossible_parameters_are_refused(check):
    for variable, value in [
        (scr.BernoulliPointProcess.dist(HABITAT, 8, -DENSITY), CELLS),
        (scr.BernoulliInclusion.dist(1.2, 2), [1, 0]),
        (scr.PoissonInclusion.dist(-1.0, 2), [1, 0]),
    ]:
        with pytest.raises(ParameterValueError):
            check.density(variable, value)
    with pytest.raises(scr.ModelError, match="one for each of the 8 habitat cells"):
        scr.BernoulliPointProcess.dist(HABITAT, 8, [1.0, 2.0])


def test_compiled_draws_are_the_same_and_give_no_warning(check):
    centres = scr.BernoulliPointProcess.dist(HABITAT, 3, DENSITY)
    with warnings.catch_warnings(action="error"):
        compiled = pm.draw(centres, 4, random_seed=1)
    np.testing.assert_array_equal(compiled, check.draws(centres, 4))
    assert len(np.unique(compiled)) == compiled.size
