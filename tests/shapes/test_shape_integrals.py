"""Hazards of lines and polygons against brute force, at centres and on nodes, and their draws."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from scipy import integrate, stats

import pymc_scr as scr
from pymc_scr.distributions.encoding import cells_of, detector_array, empty_session
from pymc_scr.kernels.edges import on_grid
from pymc_scr.kernels.records import Detections
from pymc_scr.kernels.space.mesh import Nodes

SIGMA = 20.0
STUDENT = scr.DetectionFunction(
    "student", lambda r, nu: -nu * pt.log1p(r**2), nu=pm.Gamma.dist(4, 1)
)
# The function, its shape, and g of d/σ.
FUNCTIONS = [
    ("halfnormal", {}, lambda r: np.exp(-(r**2) / 2)),
    ("exponential", {}, lambda r: np.exp(-r)),
    *(("power", {"kappa": k}, partial(lambda k, r: np.exp(-(r**k)), k)) for k in (0.7, 1.5, 3, 8)),
    *(
        ("hazardrate", {"kappa": k}, partial(lambda k, r: -np.expm1(-((r + 1e-9) ** -k)), k))
        for k in (1.5, 2.5, 4, 9)
    ),
    (STUDENT, {"nu": 2.0}, lambda r: (1 + r**2) ** -2.0),
]
TURNS = np.linspace(0, 9, 150)
SHAPES = {
    "thin": shapely.Polygon([(0, 0), (150, 90), (150, 90.2), (0, 0.05)]),
    "concave": shapely.Polygon([(0, 0), (120, 0), (120, 90), (60, 8), (30, 90), (0, 40)]),
    "holed": shapely.Point(60, 40).buffer(60, 30) - shapely.box(30, 20, 70, 40),
    "tiny": shapely.Polygon([(30, 20), (32, 20), (30, 23)]),
    "straight": shapely.LineString([(0, 0), (600, 400)]),
    "short": shapely.LineString([(28, 20), (33, 20)]),
    "spiral": shapely.LineString(np.c_[60 + 7 * TURNS * np.cos(TURNS), 7 * TURNS * np.sin(TURNS)]),
}
# On vertices, on edges, level with them, inside, in the hole and outside.
CENTRES = np.array([(0, 0), (30, 20), (60, 0), (60, 8), (50, 40), (50, 30), (-20, 40), (121, 92.0)])
ONE_ROW = [np.zeros((1, 1, 1, 1), dtype=np.int64)]


def layout_of(shapes, **options):
    is_area = shapely.get_dimensions(shapes).max() == 2
    return (scr.Polygons if is_area else scr.Transects)(shapes, **options)


def brute_force(shape, g, centre):
    """Small steps along a line; or for a polygon, wedges from the centre to such steps."""
    paths = shapely.get_rings(shapely.orient_polygons(shape)) if shape.area else [shape]
    radii = np.append(0, np.geomspace(1e-4, 40, 8000))
    within, summed = integrate.cumulative_trapezoid(g(radii) * radii, radii, initial=0), 0.0
    for path in paths:
        z = (shapely.get_coordinates(shapely.segmentize(path, 0.02)) - centre) @ [1, 1j] / SIGMA
        middle, step = (z[1:] + z[:-1]) / 2, np.diff(z)
        r = np.abs(middle) + 1e-12
        wedges = np.interp(r, radii[1:], within[1:] / radii[1:] ** 2) * (middle.conj() * step).imag
        summed += SIGMA**2 * wedges.sum() if shape.area else SIGMA * g(r) @ np.abs(step)
    return summed


def laid_out(layout, function, own, by_detector=False):
    values = {"lambda0": 1e-3, "sigma": SIGMA} | own
    parameters = {name: np.log([value]) for name, value in values.items()}
    rows = dict.fromkeys(values, ONE_ROW)
    if by_detector:
        rows["lambda0"] = [np.arange(len(layout)).reshape(1, 1, -1, 1) % 2]
        parameters["lambda0"] = np.log([1e-3, 3e-3])
    observation = detector_array([empty_session(layout, 1)], function, rows)
    return observation, parameters | {"class_share": np.zeros(1)}


def at_centres(observation, parameters, centres):
    """Λ, and the gradient of its sum."""
    animals, ones = observation.unknown_animals(np.zeros(len(centres), int)), np.ones(len(centres))
    kernel = observation.at_centres(animals, Detections.none())
    values, gradient = kernel.evaluate(parameters, centres, ones, -ones)
    return -values, gradient


@pytest.mark.parametrize(("function", "own", "g"), FUNCTIONS)
def test_integrals_match_brute_force(function, own, g):
    for name, shape in SHAPES.items():
        found = at_centres(*laid_out(layout_of(shape), function, own), CENTRES)[0]
        wanted = 1e-3 * np.array([brute_force(shape, g, centre) for centre in CENTRES])
        np.testing.assert_allclose(found, wanted, 1e-3, 1e-5 * wanted.max(), err_msg=name)


@pytest.mark.parametrize("name", ["holed", "spiral"])
@pytest.mark.parametrize(("function", "own"), [("halfnormal", {}), ("hazardrate", {"kappa": 6.0})])
def test_gradients_match_differences(name, function, own):
    observation, parameters = laid_out(layout_of(SHAPES[name]), function, own)
    gradient, step = at_centres(observation, parameters, CENTRES)[1], 1e-3
    for each in ("lambda0", "sigma", *own):
        moved = (parameters | {each: parameters[each] + h} for h in (step, -step))
        ahead, behind = (at_centres(observation, at, CENTRES)[0].sum() for at in moved)
        assert gradient[each] == pytest.approx((ahead - behind) / (2 * step), rel=1e-4), each
    step = 0.01 * SIGMA  # several bins of the remainder's table
    for axis, h in enumerate(step * np.eye(2)):
        around = [at_centres(observation, parameters, CENTRES + k * h)[0] for k in (-2, -1, 1, 2)]
        wanted = np.dot([1, -8, 8, -1], around) / (12 * step)
        np.testing.assert_allclose(gradient["centres"][:, axis], wanted, 1e-4, 1e-5 * wanted.max())


@pytest.mark.parametrize("names", [["thin", "concave", "holed"], ["short", "spiral", "straight"]])
@pytest.mark.parametrize(("function", "own"), [("halfnormal", {}), ("hazardrate", {"kappa": 4.0})])
@pytest.mark.parametrize("way", ["edges", "lattice", "rings"])
def test_fields_on_nodes_equal_those_at_centres(names, function, own, way, monkeypatch):
    monkeypatch.setattr(on_grid, "_EDGE_TIME", (1e9 * (way == "lattice"),) * 2)
    monkeypatch.setattr(on_grid, "MOST_PAIRS", 1e9 * (way == "rings"))
    monkeypatch.setattr(on_grid, "MOST_POINTS", 30_000)
    layout = layout_of([SHAPES[name] for name in names], effort=[1, 2, 0.5])
    observation, parameters = laid_out(layout, function, own, by_detector=True)
    nodes = Nodes(cells_of(scr.Habitat(15.0 * np.argwhere(np.ones((17, 13))) - 60)), 15)
    histories = observation.on_nodes(
        nodes, observation.unknown_animals(np.zeros(0, int)), Detections.none()
    )
    emissions, is_real = histories.emissions(parameters), np.arange(nodes.size) >= 8
    wanted, gradient = at_centres(observation, parameters, nodes.xy[is_real])
    np.testing.assert_allclose(emissions.void().ravel()[is_real], wanted, 0, 2e-6 * wanted.max())
    assert bool(histories.pieces._lattices) == (way == "lattice")
    assert bool(histories.pieces.rings) == (way == "rings" and function != "halfnormal")
    adjoints = emissions._zero_adjoints((0, 0))
    adjoints.fields[0] = is_real * histories.encoded.strata["scale"]
    for name, found in emissions._gradient(adjoints).items():
        np.testing.assert_allclose(found, gradient[name], 1e-5, err_msg=name)


def test_cutting_reversing_turning_and_repeating():
    def hazards(shapes, centres=CENTRES):
        return at_centres(*laid_out(layout_of(shapes), "halfnormal", {}), centres)[0]

    def turned(xy):
        return xy @ [[0.6, 0.8], [-0.8, 0.6]] + (5e5, 66e5)

    knife = shapely.Polygon([(-99, -99), (200, -99), (-99, 200)])
    for name in ("concave", "holed", "straight", "spiral"):
        shape = SHAPES[name]
        for found in (
            hazards([shape & knife, shape - knife]),
            hazards(shape.reverse()),
            hazards(shapely.transform(shape, turned), turned(CENTRES)),
            hazards([shape, shape]) / 2,
        ):
            np.testing.assert_allclose(found, hazards(shape), 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize(("function", "own", "_"), FUNCTIONS[:4])
def test_a_rectangle_is_a_window(function, own, _):
    window = scr.Windows({"xmin": [0], "xmax": [60], "ymin": [0], "ymax": [40]})
    polygon = scr.Polygons(shapely.box(0, 0, 60, 40))
    found, wanted = (at_centres(*laid_out(x, function, own), CENTRES)[0] for x in (polygon, window))
    np.testing.assert_allclose(found, wanted, 1e-6, 1e-6)


@pytest.mark.parametrize("name", ["thin", "holed", "spiral"])
@pytest.mark.parametrize(("function", "own", "g"), FUNCTIONS[::7])
def test_simulated_finds_fall_where_the_hazard_is(name, function, own, g):
    shape, centre, zeros = SHAPES[name], np.array([35.0, 25.0]), np.zeros(1, int)
    observation, parameters = laid_out(layout_of(shape), function, own)
    rate = 1500 / brute_force(shape, g, centre)
    parameters["lambda0"] = np.log([rate])
    found = observation.simulator.draw(
        parameters, centre[None], zeros, zeros, np.random.default_rng(1)
    )
    assert shapely.dwithin(shape, shapely.points(found.xy), 1e-9).all()
    is_off = partial(observation.geometry.impossible, found.detector, is_repeat=None)
    assert not is_off(found.xy).any() and is_off(found.xy + 200).all()
    cuts = [-99, 15, 30, 45, 60, 200]
    boxes = [shapely.box(cuts[i], cuts[j], cuts[i + 1], cuts[j + 1]) for i, j in np.ndindex(5, 5)]
    parts = [[p for p in shapely.get_parts(shape & box) if p.length] for box in boxes]
    expected = rate * np.array([sum(brute_force(p, g, centre) for p in own) for own in parts])
    counts, is_common = np.histogram2d(*found.xy.T, [cuts, cuts])[0].ravel(), expected > 5
    statistic = ((counts - expected)[is_common] ** 2 / expected[is_common]).sum()
    assert is_common.sum() > 3 and stats.chi2.sf(statistic, is_common.sum()) > 1e-3


def test_each_step_of_a_track_may_be_a_detector():
    xy = shapely.get_coordinates(SHAPES["spiral"])
    steps, effort = (
        shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)),
        np.repeat([1, 0, 2], [60, 9, 80]),
    )
    observation, parameters = laid_out(scr.Transects(steps, effort=effort), "halfnormal", {})
    whole = scr.Transects([shapely.LineString(xy[:61]), shapely.LineString(xy[69:])], effort=[1, 2])
    wanted = at_centres(*laid_out(whole, "halfnormal", {}), CENTRES)[0]
    np.testing.assert_allclose(at_centres(observation, parameters, CENTRES)[0], wanted, 1e-7)
    kernel = observation.at_centres(
        observation.unknown_animals(np.zeros(1, int)), Detections.none()
    )
    assert len(kernel.encoded.sources.table) < 15


def test_a_slow_function_over_very_many_edges_gets_a_warning(monkeypatch):
    monkeypatch.setattr(on_grid, "SLOW_EDGES", 100)
    monkeypatch.setattr(on_grid, "MOST_PAIRS", 0)
    observation, parameters = laid_out(layout_of(SHAPES["spiral"]), "exponential", {})
    nodes, animals = (
        Nodes(cells_of(scr.Habitat([(0, 0), (9, 0)])), 9),
        observation.unknown_animals(np.zeros(0, int)),
    )
    with pytest.warns(scr.SCRWarning, match="'exponential' over 149 edges is slow"):
        observation.on_nodes(nodes, animals, Detections.none()).emissions(parameters)
