import numpy as np
import pytest
from scipy import stats

import pymc_scr as scr

TRAPS = scr.Detectors([(500, 0), (520, 0)], kind="count")
HABITAT = scr.Habitat.around(TRAPS, buffer=40, spacing=5)
TRUTH = {"times": [0, 1, 3], "density": 1, "survival": 0.7, "lambda0": 0.5, "sigma": 8}


def simulate(**changes):
    settings = TRUTH | {"dispersal": 6, "population": 4000, "random_seed": 1} | changes
    return scr.simulate_open(TRAPS, HABITAT, **settings)


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        ("exponential", stats.expon(scale=6)),
        ("normal", stats.rayleigh(scale=6 * (2 / np.pi) ** 0.5)),
    ],
)
def test_deaths_moves_and_recruits_follow_the_parameters(kernel, law):
    survey = simulate(kernel=kernel)
    for at, chance in enumerate([0.7, 0.49]):
        lived = survey.alive[survey.alive[:, at], at + 1]
        assert stats.binomtest(lived.sum(), len(lived), chance).pvalue > 0.001
    np.testing.assert_allclose(survey.alive.sum(axis=0), 4000, rtol=0.05)
    distance = np.linalg.norm(np.diff(survey.centres, axis=1), axis=2)
    assert stats.kstest(distance[np.isfinite(distance)], law.cdf).pvalue > 0.001


def test_only_the_living_are_caught_and_at_the_right_rate():
    survey = simulate(recruitment=False)
    assert len(survey.alive) == 4000
    for at, session in enumerate(survey.sessions):
        assert survey.alive[session.individuals["individual"].astype(int) - 1, at].all()
        square = ((survey.centres[:, at, None] - TRAPS.xy) ** 2).sum(axis=2)
        expected = np.nansum(0.5 * np.exp(-square / 128))
        assert abs(session.count.sum() - expected) < 3.5 * expected**0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0]}, "two or more"),
        ({"times": [0, 2, 1]}, "increase"),
        ({"survival": 70}, "between 0 and 1"),
        ({"dispersal": [1, 2, 3]}, "2 intervals"),
        ({"kernel": "none"}, "or else"),
        ({"population": 10**8}, "limit"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(scr.ModelError, match=message):
        simulate(**changes)
