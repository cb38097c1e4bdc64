"""Polygons and transects from each of their sources, and the mistakes in them."""

import json
import pickle
from io import StringIO

import numpy as np
import pandas as pd
import pytest
import shapely
from pyogrio import raw

import pymc_scr as scr

TRACKS = {
    "A": shapely.LineString([(0, 0), (300, 400), (300, 900)]),
    "B": shapely.LineString([(500, 0), (500, 250)]),
}
RING = shapely.box(0, 0, 100, 100) - shapely.box(40, 40, 60, 70)
BLOCKS = {"A": RING, "B": shapely.Polygon([(90, 0), (200, 0), (130, 20), (90, 90)])}
UTM = np.array([500_000, 6_600_000])


def vertices(shapes):
    xy, row = shapely.get_coordinates(list(shapes.values()), return_index=True)
    return pd.DataFrame({"detector": np.array(list(shapes))[row], "x": xy[:, 0], "y": xy[:, 1]})


def assert_holds(layout, shapes, offset=0.0):
    assert list(layout.ids) == list(shapes)
    wanted = shapely.transform(list(shapes.values()), lambda xy: xy + offset)
    assert shapely.hausdorff_distance(layout.shapes, wanted).max() < 1e-3
    np.testing.assert_allclose(shapely.area(layout.shapes), shapely.area(wanted), 1e-6)


@pytest.mark.parametrize(("kind", "shapes"), [(scr.Transects, TRACKS), (scr.Polygons, BLOCKS)])
def test_every_source_gives_the_same_shapes(kind, shapes, tmp_path):
    table, names = vertices(shapes), list(shapes)
    table.to_csv(tmp_path / "plain.csv", index=False)
    numbered = table.assign(vertex=table.groupby("detector").cumcount())
    shuffled = pd.concat([numbered[:1], numbered[1:].sample(frac=1, random_state=1)])
    layout = kind(shapes)
    for source in (
        table,
        tmp_path / "plain.csv",
        StringIO(
            table.rename(columns={"detector": layout.noun.title()}).to_csv(sep=";", index=False)
        ),
        shuffled,
        layout.table,
        pd.DataFrame({"name": names, "geometry": shapes.values()}),
        StringIO(pd.DataFrame({"name": names, "WKT": shapes.values()}).to_csv(index=False)),
    ):
        assert_holds(kind(source), shapes)
    assert kind(list(shapes.values())).ids.tolist() == ["1", "2"]
    assert pickle.loads(pickle.dumps(layout)).equals(layout)
    assert_holds(layout.subset([1]), {"B": shapes["B"]})

    placed = shapely.transform(list(shapes.values()), lambda xy: xy + UTM)
    fields = [np.array(names, object), np.array([1.0, 3.0])], ["name", "passes"]
    for name in ("search.gpkg", "search.shp", "search.geojson"):
        given = {"geometry_type": placed[0].geom_type, "crs": "EPSG:32633"}
        raw.write(tmp_path / name, shapely.to_wkb(placed), *fields, **given)
        found = kind(tmp_path / name, effort="passes")
        assert_holds(found, shapes, UTM)
        assert found.effort.ravel().tolist() == [1, 3] and "32633" in str(found.crs)
    in_km = kind(tmp_path / "search.gpkg", unit="km")
    np.testing.assert_allclose(in_km.sizes * 1000**kind.dimensions, layout.sizes, 1e-6)


def test_a_gpx_track_is_projected_and_its_pauses_are_not_searched(tmp_path):
    def segment(*latitudes):
        return "".join(f'<trkpt lat="{each}" lon="15"/>' for each in latitudes).join(
            ["<trkseg>", "</trkseg>"]
        )

    for name in ("monday", "tuesday"):
        (tmp_path / f"{name}.gpx").write_text(
            '<?xml version="1.0"?><gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
            f"<trk>{segment(60, 60.01)}{segment(60.1, 60.105, 60.11)}</trk></gpx>"
        )
    tracks = scr.Transects(sorted(tmp_path.iterdir()))
    assert tracks.ids.tolist() == ["monday", "tuesday"] and "32633" in str(tracks.crs)
    np.testing.assert_allclose(tracks.length, 0.02 * 111_412 * 0.9996, 1e-4)
    line = {"type": "LineString", "coordinates": [[15, 60], [15, 60.02]]}
    (tmp_path / "line.geojson").write_text(json.dumps(line))
    assert scr.Transects(tmp_path / "line.geojson").length == pytest.approx(tracks.length[0], 1e-4)


def test_covariates_sessions_and_occasions_belong_to_detectors():
    table = vertices(TRACKS)
    snow = {"transect": ["B", "A"], "snow": [2.0, 1.0]}
    assert scr.Transects(table, covariates=snow).covariates["snow"].tolist() == [1, 2]
    days = scr.Transects(table.assign(occasion=[1, 1, 1, 3, 3]), effort=2)
    assert days.effort.tolist() == [[2, 0, 0], [0, 0, 2]]
    parts = scr.Transects(table.assign(session=[2020] * 3 + [2021] * 2)).by_session()
    assert {name: each.length.item() for name, each in parts.items()} == {"2020": 1000, "2021": 250}
    with pytest.warns(scr.SCRWarning, match="snow changes within a detector"):
        scr.Transects(table.assign(snow=np.arange(5.0)))


@pytest.mark.parametrize(
    ("kind", "source", "message"),
    [
        (scr.Polygons, [(0, 0), (9, 9), (9, 0), (0, 9)], "outline crosses itself"),
        (scr.Polygons, shapely.Polygon([(0, 0), (20, 9), (20, 0), (0, 5)]), "crosses itself"),
        (scr.Polygons, [(0, 0), (5, 5), (9, 9)], "has no area"),
        (scr.Polygons, 2 * [(0, 0), (9, 0), (9, 9), (0, 9)], "crosses itself"),
        (scr.Polygons, [(0, 0), (5, 5)], "has no area"),
        (scr.Polygons, TRACKS, "Lines are scr.Transects"),
        (scr.Transects, BLOCKS, "Areas are scr.Polygons"),
        (scr.Transects, [(3, 3), (3, 3)], "has no length"),
        (scr.Transects, {"detector": ["A", "A", "B"], "x": [0, 9, 5], "y": 0}, r"no length.*\(B\)"),
        (scr.Transects, {"x": [0, np.nan], "y": [0, 1]}, "row 2"),
        (scr.Transects, {"x": [], "y": []}, "empty"),
        (scr.Transects, [TRACKS["A"], None], "missing or unreadable in row 2"),
        (scr.Transects, {"leg": [1, 1, 2, 2], "x": [0, 1, 5, 9], "y": 0}, "'detector': 'leg'"),
    ],
)
def test_mistakes_are_named(kind, source, message):
    with pytest.raises(scr.DataError, match=message):
        kind(source)


def test_repairs_and_doubts_are_stated():
    with pytest.warns(scr.SCRWarning, match="crosses itself slightly"):
        mended = scr.Polygons([(0, 0), (100, 0), (100, 101), (101, 100), (0, 100)])
    assert mended.area == pytest.approx(10_000, rel=1e-3)
    with pytest.warns(scr.SCRWarning, match="a step far longer"):
        scr.Transects({"x": np.append(np.arange(40.0), 9000), "y": 0})
    degrees = scr.Transects({"x": [15.0, 15.01, 15.02], "y": [60.0, 60.01, 60.0]})
    with pytest.raises(scr.DataError, match="look like degrees"):
        scr.Survey(degrees, {"individual": ["a"], "x": [15.0], "y": [60.0]})


@pytest.mark.parametrize("kind", ["count", "exclusive"])
@pytest.mark.parametrize("shapes", [scr.Transects, scr.Polygons])
def test_secr_files_hold_a_search(shapes, kind, tmp_path):
    triangle = shapely.Polygon([(0, 0), (60, 80), (0, 70)])
    given = TRACKS if shapes is scr.Transects else BLOCKS | {"A": triangle}
    layout = shapes(given, kind, effort=[[1, 1], [0, 2.5]], covariates={"snow": [1.5, 2.5]})
    survey = scr.Survey(layout, {"individual": "a", "occasion": [1, 2], "x": [3, 6], "y": [4, 8]})
    with pytest.warns(scr.SCRWarning, match="binary.usage"):
        arguments = scr.write_secr(survey, tmp_path / "capt.txt", tmp_path / "trap.txt")
    back = scr.read_secr(**arguments)
    assert_holds(back.detectors, given)
    assert type(back.detectors) is shapes and back.kind == kind and back.table.equals(survey.table)
    assert (back.detectors.effort == layout.effort).all()
    assert back.detectors.covariates["snow"].tolist() == [1.5, 2.5]


def test_lines_that_are_read_as_polygons_are_noticed():
    captures = "".join(f"1 a 1 {3 * k} {4 * k}\n" for k in range(1, 7))
    with pytest.warns(scr.SCRWarning, match="kind='transect'"):
        scr.read_secr(StringIO(captures), StringIO("A 0 0\nA 300 400\nA 300 900"), "count")
