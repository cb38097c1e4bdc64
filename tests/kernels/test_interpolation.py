"""Fields from rungs and sites' terms from polynomials, against sums that use neither."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logit, xlog1py, xlogy

import pymc_scr as scr
from pymc_scr.kernels.hazard.ladder import LadderFields
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood

RNG = np.random.default_rng(5)
XY, OCCASIONS, SPACING = RNG.uniform(0, 400, (300, 2)), 3, 16
EFFORT = RNG.choice([0.0, 0.5, 1.0, 2.0], (len(XY), OCCASIONS))
DETECTORS = scr.Detectors(XY, "proximity", effort=EFFORT)
HABITAT = scr.Habitat(SPACING * np.argwhere(np.ones((41, 39))) - 120.0, closed=True)
SURVEY = scr.simulate(
    DETECTORS, HABITAT, density=40, lambda0=0.03, sigma=30, occasions=OCCASIONS, random_seed=1
)
DECAYS = {"halfnormal": lambda r: np.exp(-(r**2) / 2), "exponential": lambda r: np.exp(-r)}


def population(function, form, tolerance=1e-6):
    detection = scr.Detection(function, **{form: "~ caught_here_before"})
    method = scr.Marginal(SPACING, tolerance=tolerance)
    return frame_of(
        scr.closed_model(SURVEY, HABITAT, detection=detection, method=method)
    ).population


def parameters(form, levels, sigma):
    linked = logit(levels) if form == "p0" else np.log(levels)
    return {
        form: linked,
        "sigma": np.log([sigma]),
        "density": np.log([4e-5]),
        "class_share": np.zeros(1),
    }


def dense_loglik(function, form, levels, sigma):
    g = DECAYS[function](cdist(HABITAT.xy, XY) / sigma)
    naive, wary = (-np.log1p(-x * g) if form == "p0" else x * g for x in levels)
    [session], weight = SURVEY.sessions, 4e-5 * SPACING**2
    void = naive @ EFFORT.sum(axis=1)
    summed = weight * np.expm1(-void).sum() - gammaln(session.n_individuals + 1)
    for animal in range(session.n_individuals):
        own, logs = session.animal == animal, -void
        for detector in np.unique(session.detector[own]):
            y = np.isin(range(OCCASIONS), session.occasion[own & (session.detector == detector)])
            hazards = np.where(np.cumsum(y) - y, wary[:, [detector]], naive[:, [detector]])
            chances = -np.expm1(-EFFORT[detector] * hazards)
            logs = logs + EFFORT[detector].sum() * naive[:, detector]
            logs += (xlogy(y, chances) + xlog1py(~y, -chances)).sum(axis=1)
        summed += np.log(weight * np.exp(logs).sum())
    return summed


def is_interpolated(own, given):
    [(_, emissions, _)] = own.kernel._at(given)
    return isinstance(emissions._fields, LadderFields)


@pytest.mark.parametrize("form", ["p0", "lambda0"])
@pytest.mark.parametrize("function", DECAYS)
def test_the_likelihood_and_its_gradient_are_those_of_a_dense_sum(function, form):
    own = population(function, form)
    for levels, sigma in ((0.03, 0.06), 30.0), ((0.01, 0.9), 47.3), ((0.25, 0.02), 11.1):
        given, point = parameters(form, levels, sigma), np.array([*levels, sigma])
        assert is_interpolated(own, given)
        value, gradient = own.kernel.loglik_and_gradient(given)
        assert value == pytest.approx(dense_loglik(function, form, levels, sigma), abs=1e-4)
        slopes = point * np.append(1 - point[:2] * (form == "p0"), 1)
        for step, found in zip(
            1e-5 * np.diag(slopes), [*gradient[form], *gradient["sigma"]], strict=True
        ):
            ahead, behind = (
                dense_loglik(function, form, x[:2], x[2]) for x in (point + step, point - step)
            )
            assert found == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize(
    ("level", "sigma", "tolerance", "error"),
    [(0.95, 12.0, 1e-6, 1e-3), (0.03, 900.0, 1e-6, 1e-3), (0.03, 30.0, 1e-13, 1e-9)],
    ids=["p0 near 1", "sigma past the rungs", "a tight tolerance"],
)
def test_what_they_would_get_wrong_is_summed_directly(level, sigma, tolerance, error):
    own, given = population("halfnormal", "p0", tolerance), parameters("p0", (level, 0.6), sigma)
    assert not is_interpolated(own, given)
    wanted = dense_loglik("halfnormal", "p0", (level, 0.6), sigma)
    assert own.kernel.loglik(given) == pytest.approx(wanted, abs=error)


def test_a_value_does_not_depend_on_what_was_asked_before():
    used, given = population("halfnormal", "p0").kernel, parameters("p0", (0.03, 0.06), 30.0)
    size = len(pickle.dumps(used))
    for sigma in (14.0, 60.0, 33.0):
        used.loglik(parameters("p0", (0.03, 0.06), sigma))
    sent = pickle.dumps(used)
    assert len(sent) < 2 * size  # the rungs stay behind
    wanted = population("halfnormal", "p0").kernel.loglik(given)
    assert used.loglik(given) == pickle.loads(sent).loglik(given) == wanted


@pytest.mark.parametrize("form", ["p0", "lambda0"])
@pytest.mark.parametrize("kind", ["proximity", "trials", "count", "multi"])
def test_every_kind_and_response_gives_what_a_tight_tolerance_does(kind, form):
    """That one sums directly, and test_likelihood_kernels.py holds it to brute force."""
    options = {"kind": "proximity", "trials": 4} if kind == "trials" else {"kind": kind}
    detectors = scr.Detectors(XY[:40], effort=EFFORT[:40], **options)
    truth = {"density": 60, "lambda0": 0.3, "sigma": 40, "occasions": OCCASIONS}
    survey, rng = scr.simulate(detectors, HABITAT, **truth, random_seed=1), np.random.default_rng(1)
    for formula in "~ caught_here_before", "~ caught_before + caught_here_last", "~ C(occasion)":
        given = {"detection": scr.Detection(**{form: formula})}
        usual, tight = (
            Likelihood(frame_of(scr.closed_model(survey, HABITAT, method=x, **given)).population)
            for x in (scr.Marginal(SPACING), scr.Marginal(SPACING, tolerance=1e-14))
        )
        for theta in rng.normal(0, 1, (12, usual.population.n_coefficients)):
            theta[[0, -1]] *= 0.2  # density and sigma
            (value, gradient), (wanted, slopes) = usual(theta), tight(theta)
            assert value == pytest.approx(wanted, abs=5e-4)
            assert np.linalg.norm(gradient - slopes) < 1e-4 * np.linalg.norm(slopes)
