import numpy as np
import pytest

from pymc_scr.inference.transport import Transport


def skewed(x):
    """A log-gamma, with a normal that curves around it: log density and gradient."""
    gap = x[1] - 0.3 * x[0] - 0.8 * x[0] ** 2
    value = 40 * (x[0] - np.exp(x[0])) - 2 * gap**2
    return value, np.array([40 * (1 - np.exp(x[0])) + 4 * gap * (0.3 + 1.6 * x[0]), -4 * gap])


PLAIN = Transport(np.zeros(2), np.array([[40**-0.5, 0.0], [0.3 * 40**-0.5, 0.5]]))
DEVIATES = np.random.default_rng(1).standard_normal((400, 2))


@pytest.fixture(scope="module")
def fitted():
    return PLAIN.refitted([lambda x: skewed(x)[1]], np.random.default_rng(0))


def test_the_jacobian_and_the_inverse_hold_far_into_the_tails(fitted):
    for z in 2 * DEVIATES:
        slopes = [(fitted(z + h)[0] - fitted(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        expected = np.log(np.linalg.det(slopes) / np.linalg.det(fitted.scale))
        assert fitted(z)[1] == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(fitted.deviate(fitted(z)[0]), z, atol=1e-7)


def test_the_bend_evens_out_the_weights(fitted):
    def unevenness(transport):
        weights = [skewed(transport(z)[0])[0] + transport(z)[1] + z @ z / 2 for z in DEVIATES]
        return np.ptp(np.percentile(weights, [10, 90]))

    assert unevenness(fitted) < unevenness(PLAIN) / 2


def test_a_saddle_gets_no_map():
    assert PLAIN.refitted([lambda x: x * (-12, 4)], np.random.default_rng(0)) is None
