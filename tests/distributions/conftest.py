from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_scr._compat.linker import NUMPY_MODE


def _density(variable, value):
    return np.exp(pm.logp(variable, value).eval(mode=NUMPY_MODE))


def _draws(variable, count=1):
    return pm.draw(variable, count, random_seed=1, mode=NUMPY_MODE)


def _assert_frequencies(counts, chances):
    """A χ² test, with rare outcomes pooled."""
    counts, expected = np.ravel(counts), np.ravel(chances) * np.sum(counts)
    is_rare = expected < 5
    assert counts[expected == 0].sum() == 0 and (~is_rare).sum() > 1
    counts, expected = (np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected))
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, len(counts) - 1) > 1e-3


def _assert_gradient(function, at):
    """The gradient of a tensor function of a vector, against central differences."""
    point = pt.tensor(dtype="float64", shape=(len(at),))
    value = function(point).sum()
    both = pytensor.function([point], [value, pt.grad(value, point)], mode=NUMPY_MODE)
    at = np.array(at, dtype=float)
    steps = np.diag(1e-5 * at)
    differences = [(both(at + h)[0] - both(at - h)[0]) / (2 * h.sum()) for h in steps]
    assert np.abs(differences).max() > 0
    np.testing.assert_allclose(both(at)[1] * at, differences * at, rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="session")
def check():
    """Ways to hold a distribution to its own logp, with no compiling."""
    return SimpleNamespace(
        density=_density, draws=_draws, frequencies=_assert_frequencies, gradient=_assert_gradient
    )
