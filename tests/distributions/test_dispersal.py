import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr.steps.flat import without_compiling

LAWS = {"exponential": stats.expon(scale=4), "normal": stats.rayleigh(scale=4 * (2 / np.pi) ** 0.5)}


@pytest.fixture(autouse=True)
def no_compiling():
    with without_compiling():
        yield


@pytest.mark.parametrize("kernel", LAWS)
def test_draws_and_density_agree_with_the_law_of_the_distance(kernel):
    origin, law = np.array([100.0, -50.0]), LAWS[kernel]
    moved = scr.Dispersal.dist(origin, 4, kernel, shape=(3000, 2))
    values = pm.draw(moved, random_seed=1)
    x, y = (values - origin).T
    assert law.mean() == pytest.approx(4)
    assert stats.kstest(np.hypot(x, y), law.cdf).pvalue > 0.001
    assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    expected = law.logpdf(np.hypot(x, y)) - np.log(2 * np.pi * np.hypot(x, y))
    np.testing.assert_allclose(pm.logp(moved, values).eval(), expected, rtol=1e-10)


def test_none_is_a_point_mass():
    still = scr.Dispersal.dist([[1.0, 2.0], [3.0, 4.0]], kernel="none")
    np.testing.assert_array_equal(pm.draw(still), [[1, 2], [3, 4]])
    np.testing.assert_array_equal(pm.logp(still, [[1, 2], [3, 5]]).eval(), [0, -np.inf])


def test_it_broadcasts_and_starts_where_its_density_is_finite():
    with pm.Model() as model:
        first = pm.Normal("first", shape=(3, 2))
        scr.Dispersal("second", first, pm.HalfNormal("mean", shape=3))
    point = model.initial_point()
    assert point["second"].shape == (3, 2)
    assert np.isfinite(model.compile_logp()(point))


def test_mistakes_are_named():
    with pytest.raises(scr.ModelError, match="last axis"):
        scr.Dispersal.dist([0.0, 0.0, 0.0], 1)
    with pytest.raises(scr.ModelError, match="needs mean"):
        scr.Dispersal.dist([0.0, 0.0])
    with pytest.raises(ValueError, match="mean > 0"):
        pm.logp(scr.Dispersal.dist([0.0, 0.0], -1), [1, 1]).eval()
