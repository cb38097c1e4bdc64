import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

from pymc_scr import DataError, Detectors, Survey, Windows

TABLE = {"detector": ["b", "a"], "x": [0, 100], "y": [5, 5], "d1": [1, 3], "d2": [2, 0]}
EFFORT = [[1, 2], [3, 0]]


def test_detectors_keep_the_tables_order():
    detectors = Detectors(TABLE)
    assert detectors.ids.tolist() == ["b", "a"]
    assert detectors.bounds.tolist() == [[0, 0, 5, 5], [100, 100, 5, 5]]
    assert list(detectors.covariates) == ["d1", "d2"]
    assert detectors.effort.tolist() == [[1], [1]]
    assert Detectors(np.eye(2)).ids.tolist() == ["1", "2"]


@pytest.mark.parametrize(
    "effort",
    [
        EFFORT,
        ["d1", "D2"],
        pd.DataFrame(EFFORT),
        pd.DataFrame(EFFORT[::-1], index=["a", "b"]),
        {"trap": ["a", "b"], "2": [0, 2], "1": [3, 1]},
        {"detector": list("aabb"), "occasion": [2, 1, 1, 2], "effort": [0, 3, 1, 2]},
    ],
)
def test_forms_of_effort(effort):
    assert Detectors(TABLE, effort=effort).effort.tolist() == EFFORT


def test_effort_from_a_file(tmp_path):
    (tmp_path / "effort.csv").write_text("Station;1;2\na;3;0\nb;0,5;2\n")
    effort = Detectors(TABLE, effort=str(tmp_path / "effort.csv")).effort
    assert effort.tolist() == [[0.5, 2], [3, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "single"}, "kind must be"),
        ({"effort": [1, -1]}, r"effort is negative in row 2 \(a\)"),
        ({"effort": [1, np.nan]}, "effort is missing"),
        ({"effort": [1, 1, 1]}, "one row for each of the 2"),
        ({"effort": "days"}, "neither a column nor a file"),
        ({"effort": {"trap": ["a"], "1": [1]}}, "missing for detector b"),
        ({"trials": 1.5}, "whole number"),
        ({"trials": 2, "kind": "count"}, "for proximity"),
        ({"trials": np.ones((2, 3)), "effort": EFFORT}, "same number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DataError, match=message):
        Detectors(TABLE, **options)


def test_all_problems_come_at_once():
    with pytest.raises(DataError, match=r"(?s)3 problems.*'y'.*row 2 \(\?\).*repeated"):
        Detectors({"detector": [1, 1], "x": [0, "?"]})


def test_immutable_even_after_pickling_and_subsetting():
    effort = np.array(EFFORT, dtype=float)
    original = Detectors(TABLE, effort=effort, trials="d1")
    effort[:] = 9
    part = pickle.loads(pickle.dumps(original.subset([1])))
    assert (part.ids.tolist(), part.effort.tolist(), part.trials.tolist()) == (
        ["a"],
        [[3, 0]],
        [[3]],
    )
    table = part.table
    table.loc[0, "d1"] = 99
    assert part.covariates.loc[0, "d1"] == 3
    with pytest.raises(ValueError, match="read-only"):
        part.xy[0, 0] = 1
    with pytest.raises(AttributeError):
        part.kind = "count"
    with pytest.raises(DataError, match="none twice"):
        original.subset([0, 0])


def test_users_text_is_escaped():
    html = Detectors({"x": [0], "y": [0], "<script>": [1]})._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html


def test_shared_edges_belong_to_the_window_east_or_north():
    windows = Windows([[10, 20, 0, 10], [0, 10, 0, 10], [0, 10, 10, 20]])
    points = [[10, 5], [5, 10], [20, 10], [0, 0], [15, 15], [20.01, 5], [np.nan, 0]]
    assert windows.locate(points).tolist() == [0, 2, 0, 1, -1, -1, -1]
    assert windows.locate(np.empty((0, 2))).shape == (0,)


def test_locate_agrees_with_arithmetic_on_a_rounded_grid():
    x, y = (axis.ravel() * 100 / 3 for axis in np.indices((60, 60)))
    windows = Windows(np.c_[x.round(3), x.round(3) + 33.334, y.round(3), y.round(3) + 33.333])
    cells = np.random.default_rng(1).integers(60, size=(500, 2))
    np.testing.assert_array_equal(windows.locate((cells + 0.5) * 100 / 3), cells @ [60, 1])
    assert windows.locate([[5, 66.6665]])[0] >= 0  # in a gap left by rounding


def test_overlapping_and_flat_windows():
    with pytest.raises(DataError, match=r"(?s)no area in row 3.*overlap, among them 1 and 2"):
        Windows([[0, 10, 0, 10], [9, 20, 9, 20], [30, 30, 0, 1]])


def test_larger_windows_become_detectors_with_more_effort():
    detectors = Windows([[0, 10, 0, 10], [10, 40, 0, 10]], effort=2).to_detectors()
    assert detectors.kind == "count"
    assert detectors.xy.tolist() == [[5, 5], [25, 5]]
    assert detectors.effort.tolist() == [[1], [3]]


@pytest.mark.parametrize("layout_type", [Detectors, Windows])
def test_every_layout_answers_for_its_own_ground(layout_type):
    x, y = np.array([[0, 30, 70, 30], [0, 0, 10, 50]])
    table = {"x": x, "y": y}
    if layout_type.find_columns:
        table = {"xmin": x, "xmax": x + 20, "ymin": y, "ymax": y + 10}
    layout, rows = layout_type(table), np.arange(4)
    shapes = [shapely.MultiPoint(layout.vertices(row)).convex_hull for row in rows]
    assert np.array_equal(shapely.bounds(shapes)[:, [0, 2, 1, 3]], layout.bounds)
    points = np.random.default_rng(1).uniform(-50, 150, (200, 2))
    nearest = shapely.distance(shapely.union_all(shapes), shapely.points(points))
    assert layout.distance(points) == pytest.approx(nearest)
    assert layout.locate([*layout.xy, [-40, 90]]).tolist() == [*rows, -1]
    assert layout.holds(rows, layout.xy).all()
    survey = Survey(layout, {"individual": "a", "x": layout.xy[:, 0], "y": layout.xy[:, 1]})
    assert survey.sessions[0].detector.tolist() == [*rows]
    assert set(layout.place_columns) <= set(survey.table)
