"""Capture histories at detectors and in windows, and the void probability."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE

CENTRE, TRAPS = np.array([30.0, 20.0]), np.array([(0.0, 0.0), (80.0, 10.0)])
EFFORT = np.array([[1.0, 0.5], [2.0, 1.0]])
# The kind, its options, and the largest count that is worth listing.
KINDS = {
    "proximity": ("proximity", {}, 1),
    "binomial": ("proximity", {"trials": 2}, 2),
    "count": ("count", {}, 6),
    "multi": ("multi", {}, 1),
}
DETECTIONS = [
    {"p0": 0.4, "sigma": 45.0},
    {"lambda0": [[0.5, 0.3], [0.2, 0.6]], "sigma": [40.0, 60.0], "function": "exponential"},
    {"lambda0": 0.4, "sigma": 55.0, "kappa": 1.4, "function": "power"},
]


def trap_survey(name):
    kind, options, _ = KINDS[name]
    traps = scr.Detectors(TRAPS, kind, effort=EFFORT, **options)
    return scr.Survey(traps, {"individual": ["a", "a"], "detector": [1, 2], "occasion": [1, 2]})


def every_history(name):
    """All padded histories of two occasions at two detectors, possible or not."""
    counts = np.array(list(product(range(KINDS[name][2] + 1), repeat=4)))
    occasion, detector = np.indices((2, 2)).reshape(2, -1)
    values = np.tile(np.c_[occasion, detector, np.zeros(4), TRAPS[detector]], (len(counts), 1, 1))
    values[..., 2] = counts
    return values


def tally(name, drawn):
    """How often each of `every_history` was drawn."""
    base = KINDS[name][2] + 1
    place = 3 - 2 * drawn[..., 0] - drawn[..., 1]
    return np.bincount((drawn[..., 2] * base**place).sum(axis=-1).astype(int), minlength=base**4)


@pytest.mark.parametrize("detection", DETECTIONS, ids=["halfnormal", "exponential", "power"])
@pytest.mark.parametrize("name", KINDS)
def test_histories_sum_to_one_and_match_their_draws(check, name, detection):
    def histories(n):
        centres = np.tile(CENTRE, (n, 1))
        return scr.CaptureHistories.dist(trap_survey(name), centres, slots=4, **detection)

    values = every_history(name)
    chances = check.density(histories(len(values)), values)
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    check.frequencies(tally(name, check.draws(histories(10_000))), chances)


@pytest.mark.parametrize("name", KINDS)
def test_histories_have_gradients_and_a_support_point(check, name):
    survey = trap_survey(name)

    def histories(at):
        given = {"p0": at[0], "sigma": at[1:3], "kappa": at[3], "function": "power"}
        return scr.CaptureHistories.dist(survey, at[4:].reshape((2, 2)), **given)

    at = np.array([0.3, 50, 60, 1.5, *CENTRE, 70, -40])
    check.gradient(lambda at: pm.logp(histories(at), scr.histories(survey, n=2)), at)
    assert check.density(histories(at), support_point(histories(at))).all()


def test_an_animal_outside_the_population_is_never_caught(check):
    survey = trap_survey("count")
    given = {"lambda0": 5.0, "sigma": 80.0}
    histories = scr.CaptureHistories.dist(survey, np.tile(CENTRE, (2, 1)), [0, 0], **given)
    np.testing.assert_array_equal(check.density(histories, scr.histories(survey, n=2)), [0, 1])
    assert not check.draws(histories, 20).any()


BOUNDS = np.array([(0.0, 40, 0, 60), (50, 120, 10, 30)])


def window_survey(kind):
    windows = scr.Windows(dict(zip(["xmin", "xmax", "ymin", "ymax"], BOUNDS.T, strict=True)), kind)
    return scr.Survey(windows, {"individual": ["a"], "x": [10.0], "y": [25.0]})


def quadrature(order):
    """Single finds at Gauss-Legendre points of each window's quarters, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(order)
    points, weights = np.r_[points + 1, points + 3] / 4, np.r_[weights, weights] / 4
    finds, areas = [], []
    for window, (left, right, bottom, top) in enumerate(BOUNDS):
        for (u, across), (v, up) in product(zip(points, weights, strict=True), repeat=2):
            finds.append((0, window, 1, left + u * (right - left), bottom + v * (top - bottom)))
            areas.append(across * up * (right - left) * (top - bottom))
    return np.array(finds), np.array(areas)


def quarter_of(finds):
    window = finds[:, 1].astype(int)
    middles = (BOUNDS[window, ::2] + BOUNDS[window, 1::2]) / 2
    return 4 * window + (finds[:, 3:] > middles) @ [2, 1]


def at_centre(kind, windows, n, **given):
    return kind.dist(window_survey(windows), np.tile(CENTRE, (n, 1)), **given)


@pytest.mark.parametrize("function", ["halfnormal", "exponential"])
@pytest.mark.parametrize(
    ("kind", "windows"), [(scr.PoissonDetections, "count"), (scr.ExclusiveDetections, "exclusive")]
)
def test_finds_integrate_to_one_and_match_their_draws(check, kind, windows, function):
    given = {"lambda0": [4e-4, 1e-3], "sigma": 35.0, "function": function}
    finds, areas = quadrature(12)
    values = np.vstack([np.zeros(5), finds])[:, None]
    none, *one = check.density(at_centre(kind, windows, len(values), **given), values)
    by_quarter = np.bincount(quarter_of(finds), areas * one)
    # k finds of a Poisson process have the mass of one, to the power k, over k!.
    total = none * np.exp(by_quarter.sum() / none) if windows == "count" else none + areas @ one
    assert total == pytest.approx(1, abs=2e-4)
    drawn = check.draws(at_centre(kind, windows, 10_000, slots=3, **given))
    number = drawn[..., 2].sum(axis=1)
    counts = [(number == 0).sum(), *np.bincount(quarter_of(drawn[number == 1, 0]), minlength=8)]
    rest = max(1 - none - by_quarter.sum(), 0) * (windows == "count")
    check.frequencies([*counts, (number > 1).sum()], [none, *by_quarter, rest])


def test_poisson_finds_are_independent(check):
    finds = quadrature(1)[0][[0, 6]]
    values = np.array([finds, finds * [[1], [0]], finds * [[0], [1]], 0 * finds])
    histories = at_centre(scr.PoissonDetections, "count", 4, lambda0=1e-3, sigma=35.0)
    both, first, second, none = check.density(histories, values)
    assert both * none == pytest.approx(first * second)


@pytest.mark.parametrize("n_finds", [1, 2])
def test_a_fixed_number_of_finds(check, n_finds):
    def histories(n):
        given = {"lambda0": [1.0, 3.0], "sigma": 35.0}
        if n_finds == 1:
            return at_centre(scr.SingleFind, "count", n, **given)
        return at_centre(scr.FixedCountDetections, "count", n, n_finds=n_finds, **given)

    finds, areas = quadrature(3)
    index = np.array(list(product(range(len(finds)), repeat=n_finds)))
    chances = check.density(histories(len(index)), finds[index]) * areas[index].prod(axis=1)
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    drawn = check.draws(histories(5000))
    assert (drawn[..., 2].sum(axis=1) == n_finds).all()
    expected = np.bincount(quarter_of(finds[index[:, 0]]), chances)
    check.frequencies(np.bincount(quarter_of(drawn[drawn[..., 2] > 0])), expected)
    few = histories(3)
    assert not check.density(few, np.zeros((3, 2, 5))).any()
    assert check.density(few, support_point(few)).all()


@pytest.mark.parametrize(
    ("kind", "windows"),
    [
        (scr.PoissonDetections, "count"),
        (scr.ExclusiveDetections, "exclusive"),
        (scr.SingleFind, "count"),
    ],
)
def test_finds_have_gradients(check, kind, windows):
    survey = window_survey(windows)

    def logp(at):
        histories = kind.dist(survey, at[None, 3:], lambda0=at[:2], sigma=at[2])
        return pm.logp(histories, scr.histories(survey))

    check.gradient(logp, [4e-4, 1e-3, 35, *CENTRE])


HABITAT = scr.Habitat.around(trap_survey("count"), buffer=160, spacing=20)
DENSITY = 30 * np.exp(HABITAT.xy[:, 0] / 150)


@pytest.mark.parametrize("name", ["proximity", "multi"])
def test_marginal_histories_sum_to_the_chance_of_their_number(check, name):
    survey, detection = trap_survey(name), DETECTIONS[0]
    histories = scr.MarginalHistories.dist(survey, HABITAT, DENSITY, slots=4, **detection)
    value = pt.tensor3()
    logp = pm.compile([value], pm.logp(histories, value), mode=NUMPY_MODE)
    chances = np.exp([logp(each[None])[0] for each in every_history(name)])
    void = scr.void_probability(survey, HABITAT, DENSITY, **detection).eval(mode=NUMPY_MODE)
    expected = DENSITY.sum() * 0.02**2 * (1 - void)
    assert chances.sum() == pytest.approx(expected * np.exp(-expected), rel=1e-4)
    check.frequencies(tally(name, check.draws(histories, 1000)[:, 0]), chances / chances.sum())
    assert check.density(histories, support_point(histories)).all()


def test_the_void_probability_is_the_share_never_caught(check):
    survey, detection = trap_survey("count"), DETECTIONS[1]
    centres = scr.BernoulliPointProcess.dist(HABITAT, 20_000, DENSITY)
    missed = ~check.draws(scr.CaptureHistories.dist(survey, centres, **detection)).any(axis=(1, 2))
    void = scr.void_probability(survey, HABITAT, DENSITY, **detection).eval(mode=NUMPY_MODE)
    check.frequencies(np.bincount(missed), [1 - void, void])


def test_marginal_gradients(check):
    survey, east = trap_survey("multi"), HABITAT.xy[:, 0] / 150

    def given(at):
        return {"density": at[0] * pt.exp(at[1] * east), "lambda0": at[2], "sigma": at[3]}

    at, value = [30, 0.7, 0.4, 45], scr.histories(survey)
    check.gradient(lambda at: scr.void_probability(survey, HABITAT, **given(at)), at)
    check.gradient(
        lambda at: pm.logp(scr.MarginalHistories.dist(survey, HABITAT, **given(at)), value), at
    )


def test_mistakes_in_arguments(check):
    survey, given = trap_survey("count"), {"lambda0": 1.0, "sigma": 40.0}
    for make, message in [
        (lambda: scr.CaptureHistories.dist(survey, [CENTRE], sigma=40), "Give lambda0 or p0"),
        (lambda: scr.CaptureHistories.dist(survey, CENTRE, **given), r"shape \(n, 2\)"),
        (lambda: scr.CaptureHistories.dist(survey, [CENTRE], [1, 1], **given), "z has"),
        (lambda: scr.CaptureHistories.dist(survey.detectors, [CENTRE], **given), "scr.Survey"),
        (lambda: scr.CaptureHistories.dist(survey, [CENTRE], p0=[0.1] * 3, sigma=4), "2 detectors"),
        (lambda: scr.PoissonDetections.dist(survey, [CENTRE], **given), "survey of Windows"),
        (lambda: at_centre(scr.FixedCountDetections, "count", 1, sigma=9), "needs n_finds"),
        (lambda: at_centre(scr.PoissonDetections, "count", 1, p0=0.1, sigma=9), "in place of p0"),
        (lambda: scr.void_probability(survey, survey, **given), "scr.Habitat"),
        (lambda: scr.void_probability(survey, HABITAT, spacing=-1, **given), "spacing must be"),
        (lambda: scr.BernoulliPointProcess.dist(HABITAT, -1), "n must be"),
        (lambda: scr.histories(survey, n=0), "has 1 animals"),
    ]:
        with pytest.raises(scr.ModelError, match=message):
            make()
    for bad in {"p0": 1.5, "sigma": 40.0}, {"lambda0": 1.0, "sigma": -40.0}:
        with pytest.raises(ParameterValueError):
            check.density(scr.CaptureHistories.dist(survey, [CENTRE], **bad), scr.histories(survey))
