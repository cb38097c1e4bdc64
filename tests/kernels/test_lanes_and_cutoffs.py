import numba
import numpy as np
import pytest
from scipy import special, stats

import pymc_scr as scr
from pymc_scr.kernels import simd
from pymc_scr.kernels.optimise import find_mode
from pymc_scr.kernels.population.closed import poisson_quantile
from pymc_scr.kernels.simd import WIDTH, load, store
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood

SMALL = np.geomspace(1e-200, 0.999, 400)


@pytest.mark.parametrize(
    ("function", "expected", "values"),
    [
        (simd.exp, np.exp, np.linspace(-600, 600, 400)),
        (simd.log, np.log, np.append(SMALL, 1 / SMALL)),
        (simd.one_minus_exp, lambda x: -np.expm1(-x), 50 * SMALL),
        (simd.hazard_of, lambda p: -np.log1p(-p), SMALL),
    ],
)
def test_lane_functions_keep_their_relative_precision(function, expected, values):
    @numba.njit
    def apply(row):
        for at in range(0, row.shape[1], WIDTH):
            store(row, 0, at, function(load(row, 0, at)))
        return row[0]

    np.testing.assert_allclose(apply(values[None].copy()), expected(values), rtol=1e-12)


@pytest.mark.parametrize("mean", [0.01, 3.0, 200.0, 4e6])
def test_poisson_quantile_is_scipys(mean):
    deviates = np.linspace(-4, 4, 57)
    expected = stats.poisson.ppf(special.ndtr(deviates), mean)
    assert (poisson_quantile(deviates, np.full(57, mean)) == expected).all()


def test_find_peak_tells_a_peak_from_a_ridge():
    def objective(precision):
        return lambda x: (-(x - 1) @ precision @ (x - 1) / 2, -precision @ (x - 1))

    precision = np.array([[40.0, 9.0], [9.0, 3.0]])
    peak = find_mode(objective(precision), np.zeros(2))
    assert peak.is_converged
    np.testing.assert_allclose(peak.position, 1, atol=1e-8)
    np.testing.assert_allclose(peak.precision, precision, rtol=1e-6)
    assert not find_mode(objective(np.ones((2, 2))), np.zeros(2)).is_converged


@pytest.fixture(scope="module")
def awkward():
    """One animal recaptured 17 km away, and another detected 300 times."""
    traps = scr.Detectors([(x, y) for x in range(0, 20_000, 500) for y in (0, 500)], "count")
    records = {
        "individual": ["far", "far", "often", "often", "usual", "usual"],
        "detector": [1, 69, 20, 21, 40, 42],
        "count": [1, 1, 200, 100, 1, 2],
    }
    with pytest.warns(scr.SCRWarning, match="moved 17.0 km"):
        survey = scr.Survey(traps, records)
    return survey, scr.Habitat.around(traps, buffer=1500, spacing=100)


@pytest.mark.parametrize("sigma", [30.0, 300.0, 3000.0])
@pytest.mark.parametrize("form", ["lambda0", "p0"])
@pytest.mark.parametrize("function", ["halfnormal", "exponential"])
def test_the_default_cutoff_follows_sigma_and_leaves_detections_exact(
    awkward, function, form, sigma
):
    survey, habitat = awkward
    detection = scr.Detection(function, sigma=sigma, **{form: 0.4})
    model = scr.closed_model(survey, habitat, detection=detection, method=scr.Marginal(100))
    likelihood = Likelihood(frame_of(model).population)
    animals = np.exp(likelihood.parameters(np.zeros(1))["density"][0]) * 100**2

    scaled = np.linalg.norm(habitat.xy[:, None] - survey.detectors.xy, axis=2) / sigma
    log_hazard = np.log(0.4) - (scaled**2 / 2 if function == "halfnormal" else scaled)
    if form == "p0":
        chance = np.exp(np.maximum(log_hazard, -500))
        log_hazard += np.log(-np.log1p(-chance) / chance)
    field, session = np.exp(log_hazard).sum(axis=1), survey.sessions[0]
    expected = animals * np.expm1(-field).sum() - special.gammaln([4, *session.count + 1]).sum()
    for animal in range(3):
        own = session.animal == animal
        history = log_hazard[:, session.detector[own]] @ session.count[own] - field
        expected += np.log(animals) + special.logsumexp(history)
    assert likelihood(np.zeros(1))[0] == pytest.approx(expected, abs=1e-3)
