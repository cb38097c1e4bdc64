"""What every detection function and every geometry must hold to."""

import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.distributions.encoding import geometry_of
from pymc_scr.kernels.edges.geometry import EdgedGeometry
from pymc_scr.kernels.functions import FUNCTIONS
from pymc_scr.kernels.geometry import Geometry

SHAPES = [
    (function, shape)
    for function in FUNCTIONS.values()
    for shape in (function.shapes[0].test_values if function.shapes else [1.0])
]
LAYOUTS = [
    scr.Detectors([(x, y) for x in (0, 90, 200) for y in (0, 120)], "count"),
    scr.Windows({"xmin": [0, 120], "xmax": [100, 150], "ymin": [0, 20], "ymax": [60, 200]}),
    scr.Polygons([(0, 0), (150, 20), (60, 50), (20, 200)]),
    scr.Transects([(0, 0), (150, 20), (60, 50), (20, 200)]),
]


@pytest.mark.parametrize(("function", "shape"), SHAPES, ids=str)
def test_a_function_falls_from_one_with_the_slopes_and_reach_that_it_states(function, shape):
    squares, step = np.geomspace(1e-2, 20, 50), 1e-6
    log_g, by_sigma, by_shape, *_ = *function.at(squares, shape), 0.0
    assert function.at(np.array([1e-60]), shape)[0] == pytest.approx(0, abs=1e-9)
    assert (np.diff(log_g) <= 0).all() and log_g[-1] < log_g[0]
    for slope, moved in (
        (by_sigma, lambda h: function.at(squares * np.exp(-2 * h), shape)[0]),
        (by_shape, lambda h: function.at(squares, shape * np.exp(h))[0]),
    ):
        np.testing.assert_allclose(slope, (moved(step) - moved(-step)) / (2 * step), 1e-5, 1e-7)
    for depth in (1.0, 5.0, 14.0):
        at_reach = np.array([function.reach_at(depth, shape) ** 2])
        assert function.at(at_reach, shape)[0] == pytest.approx(-depth, rel=1e-6)
    log_volume, by_shape = function.log_volume(shape)
    assert np.exp(log_volume) == pytest.approx(function.volume(shape, 90.0), rel=1e-5)
    ahead, behind = (function.log_volume(shape * np.exp(h))[0] for h in (step, -step))
    assert by_shape.sum() == pytest.approx((ahead - behind) / (2 * step), abs=1e-7)
    if function.is_separable:
        np.testing.assert_allclose(function.at(squares + 1, shape)[0] - log_g, log_g[0] / 1e-2)


def test_every_geometry_has_a_layout_here():
    kinds = {*Geometry.__subclasses__(), *EdgedGeometry.__subclasses__()} - {EdgedGeometry}
    assert {type(geometry_of(each)) for each in LAYOUTS} == kinds


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=str)
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: type(layout).__name__)
def test_a_geometry_simulates_the_records_that_its_likelihood_expects(layout, function):
    habitat, geometry = scr.Habitat.around(layout, 500, 10), geometry_of(layout)
    truth = {"sigma": 30, "lambda0": 1 / 50**geometry.dimensions, "function": function.name}
    truth |= {each.name: 6.0 for each in function.shapes}
    survey = scr.simulate(layout, habitat, density=1, population=100_000, random_seed=1, **truth)
    [session] = survey.sessions
    assert not geometry.impossible(session.detector, session.xy, session.count < 0).any()

    expected = 100_000 * (
        1 - scr.void_probability(survey, habitat, spacing=5, **truth).eval(mode=NUMPY_MODE)
    )
    assert session.n_individuals == pytest.approx(expected, abs=4 * np.sqrt(expected))
    rates, volume = np.full(len(layout), truth["lambda0"]), 30**2 * function.volume(6.0)
    records = 100_000 * geometry.expected_records(rates, volume, habitat.area, 1)
    assert session.count.sum() == pytest.approx(records, rel=0.15)
