"""Models of polygons and transects: against secr and brute force, and through every result."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import gammaln, logsumexp

import pymc_scr as scr
from benchmarks.speed.searches import PARAMETERS, SECR, peer_model
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.distributions.encoding import detections_of
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import starting_point

TURNS = np.linspace(0, 12, 40)
SPIRAL = shapely.LineString(np.c_[20 * TURNS * np.cos(TURNS), 20 * TURNS * np.sin(TURNS)])
LINES = [SPIRAL, shapely.LineString([(-200, -150), (220, 30)])]
AREAS = [
    shapely.box(-200, -200, 100, 50) - shapely.Point(-50, -80).buffer(60, 3),
    shapely.Polygon([(0, 0), (220, 0), (200, 200), (150, 60), (-100, 180)]),
]
HABITAT = scr.Habitat(20.0 * np.argwhere(np.ones((40, 40))) - 390)
CELLS = scr.Marginal(spacing=20)


def simulated(shapes, kind, effort=((1, 2, 0.5), (1, 0, 1))):
    is_area = shapes is AREAS
    layout = (scr.Polygons if is_area else scr.Transects)(
        shapes, kind, effort=effort, covariates={"snow": [0.0, 1.0]}
    )
    truth = {"density": 200, "lambda0": 1e-4 if is_area else 8e-3, "sigma": 30}
    return scr.simulate(layout, HABITAT, **truth, random_seed=1)


@pytest.mark.parametrize("name", SECR)
def test_secrs_fits(field_data, name):
    found = scr.fit_mle(peer_model(field_data, name)).estimate[PARAMETERS]
    np.testing.assert_allclose(found, SECR[name][:3], 0.005)


def half_normal_sums(shape, sigma):
    """By cell, over points 0.5 m apart along a line or on a fine grid within a polygon."""
    if shape.area:
        x, y = np.arange(-199.8, 220, 0.4), np.arange(-199.875, 200, 0.25)
        inside = shapely.contains_xy(shape, x[:, None], y)
        across, up = (
            np.exp(-0.5 * ((np.arange(-390, 400, 20)[:, None] - v) / sigma) ** 2) for v in (x, y)
        )
        at = np.rint((HABITAT.xy + 390) / 20).astype(int)
        return (0.1 * across @ inside @ up.T)[*at.T]
    z = shapely.get_coordinates(shapely.segmentize(shape, 0.5)) @ [1, 1j]
    apart = np.abs((HABITAT.xy @ [1, 1j])[:, None] - (z[1:] + z[:-1]) / 2)
    return np.exp(-0.5 * (apart / sigma) ** 2) @ np.abs(np.diff(z))


@pytest.mark.parametrize("kind", ["count", "exclusive"])
@pytest.mark.parametrize("shapes", [LINES, AREAS], ids=["lines", "areas"])
def test_the_likelihood_with_effort_a_covariate_and_a_local_response(shapes, kind):
    survey = simulated(shapes, kind)
    detection = scr.Detection(lambda0="~ snow + caught_here_before")
    model = scr.closed_model(survey, HABITAT, detection=detection, method=CELLS)
    population, [session] = frame_of(model).population, survey.sessions
    likelihood, theta = Likelihood(population), np.array([0.1, 0.2, -0.3, 0.4, 0.1])
    parameters, observation = likelihood.parameters(theta), population.observation
    rows = observation.sessions[0].rows_at(0, np.array([[0], [2]]), np.arange(2), 0)[0]
    rates, sigma = np.exp(parameters["lambda0"])[rows], np.exp(parameters["sigma"]).item()
    assert len(np.unique(rates)) == 4
    integrals = np.array([half_normal_sums(shape, sigma) for shape in shapes])

    wanted = np.zeros((session.n_individuals, len(HABITAT)))
    for animal, own in enumerate(wanted):
        state = np.zeros(2, int)
        for occasion, effort in enumerate(session.effort.T):
            rate = effort * rates[state, [0, 1]]
            hazard = np.maximum(rate @ integrals, 1e-200)
            finds = np.flatnonzero((session.animal == animal) & (session.occasion == occasion))
            own += (
                np.log(-np.expm1(-hazard) / hazard)
                if kind == "exclusive" and len(finds)
                else -hazard
            )
            for at in finds:
                square = ((HABITAT.xy - session.xy[at]) ** 2).sum(axis=1)
                own += np.log(rate[session.detector[at]]) - square / (2 * sigma**2)
            state[session.detector[finds]] = 1

    best = wanted.argmax(axis=1)
    kernel = observation.at_centres(population.animals, detections_of([session]))
    found = kernel.evaluate(parameters, HABITAT.xy[best], np.ones(len(best)))[0]
    np.testing.assert_allclose(found, wanted.max(axis=1), atol=0.005)
    void = (session.effort.sum(axis=1) * rates[0]) @ integrals
    animals = 400 * np.exp(parameters["density"]).item()
    total = (logsumexp(wanted, axis=1) + np.log(animals)).sum() + animals * np.expm1(-void).sum()
    value, gradient = likelihood(theta)
    assert value == pytest.approx(total - gammaln(len(wanted) + 1), abs=0.05)
    differences = [
        (likelihood(theta + h)[0] - likelihood(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(5)
    ]
    np.testing.assert_allclose(gradient, differences, 1e-4, 1e-3)


def test_a_rectangle_as_a_polygon_gives_the_fit_of_windows():
    window = scr.Windows({"xmin": [-200], "xmax": [200], "ymin": [-100], "ymax": [150]})
    truth = {"density": 300, "lambda0": 4e-4, "sigma": 30, "random_seed": 1}
    finds = scr.simulate(window, HABITAT, **truth).table[["individual", "x", "y"]]
    halves = [
        shapely.Polygon([(-200, -100), (200, 150), far]) for far in ((200, -100), (-200, 150))
    ]
    wanted, *others = (
        scr.fit_mle(scr.closed_model(scr.Survey(layout, finds), HABITAT))
        for layout in (window, scr.Polygons(shapely.union_all(halves)), scr.Polygons(halves))
    )
    for found in others:
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(wanted), rtol=1e-4)


@pytest.mark.parametrize("shapes", [LINES, AREAS], ids=["lines", "areas"])
def test_a_fit_is_saved_mapped_checked_and_close_to_that_of_counts(shapes, tmp_path):
    survey = simulated(shapes, "count")
    model = scr.closed_model(survey, HABITAT)
    fit = scr.fit_mle(model)
    counts = scr.fit_mle(scr.closed_model(survey.to_counts(), HABITAT))
    np.testing.assert_allclose(counts.estimate[PARAMETERS], fit.estimate[PARAMETERS], 0.05)
    with pytest.raises(scr.ModelError, match=r"rate per unit (area|length), so give lambda0"):
        scr.closed_model(survey, HABITAT, detection=scr.Detection(p0="~ 1"))

    scr.save(tmp_path / "fit.nc", fit, model)
    fit, model = scr.load(tmp_path / "fit.nc")
    assert frame_of(model).population.survey.detectors.equals(survey.detectors)
    replicates = scr.posterior_surveys(fit, model, draws=20, random_seed=1)
    sizes = [each.n_individuals for each in replicates]
    assert np.mean(sizes) == pytest.approx(survey.n_individuals, rel=0.15)
    scr.Survey(survey.detectors, replicates[0].table, snap=0)
    assert 80 < scr.suggest_buffer(fit, model) < 150


def twin_surveys(simulate, **truth):
    """The finds in a window, also as those in a polygon and on a line too near to tell apart."""
    window = scr.Windows({"xmin": [-200], "xmax": [200], "ymin": [-0.5], "ymax": [0.5]})
    table = simulate(window, HABITAT, lambda0=0.03, sigma=40, random_seed=1, **truth).table
    table = table.drop(columns="window").assign(y=0.0)
    layouts = scr.Polygons(shapely.box(-200, -0.5, 200, 0.5)), scr.Transects([(-200, 0), (200, 0)])
    return [scr.Survey(layout, table) for layout in (window, *layouts)]


@pytest.mark.parametrize(
    "method",
    [scr.SemiComplete(), scr.Augmentation(size=400), scr.Augmentation(less=scr.LESS(320, 400, 60))],
    ids=["semi-complete", "augmentation", "less"],
)
def test_latent_methods_agree_with_a_thin_window(method):
    found, point, known = [], None, scr.Detection(lambda0=0.03, sigma=40.0)
    for survey in twin_surveys(scr.simulate, density=200):
        model = scr.closed_model(survey, HABITAT, detection=known, method=method)
        point = point or starting_point(model, frame_of(model).starts)
        inputs = {variable: point[variable.name] for variable in model.value_vars}
        logp = model.logp(model["histories"])
        found.append(logp.eval(inputs, mode=NUMPY_MODE, on_unused_input="ignore"))
    np.testing.assert_allclose(found[1:], found[0], atol=0.005)


def test_jolly_seber_agrees_with_a_thin_window():
    truth = {
        "density": 400,
        "survival": 0.7,
        "recruitment": 0.3,
        "dispersal": 30,
        "times": [0, 1, 2],
    }
    wanted, *others = (
        scr.fit_mle(scr.jolly_seber_model(survey, HABITAT, method=CELLS)).estimate
        for survey in twin_surveys(scr.simulate_jolly_seber, **truth)
    )
    for found in others:
        np.testing.assert_allclose(found, wanted, 1e-3)
    tracks = scr.Transects(LINES, "exclusive")
    survey = scr.simulate_jolly_seber(
        tracks, HABITAT, lambda0=0.01, sigma=30, occasions=3, random_seed=1, **truth
    )
    fit = scr.fit_mle(scr.jolly_seber_model(survey, HABITAT))
    for name, value in {"sigma": 30, "lambda0": 0.01, "survival": 0.7, "dispersal": 30}.items():
        assert abs(fit.estimate[name] - value) < 3.5 * fit.se[name], name
