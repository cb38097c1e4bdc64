import json
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import pymc_scr as scr

pyproj = pytest.importorskip("pyproj")
rasterio = pytest.importorskip("rasterio")
raw = pytest.importorskip("pyogrio.raw")

UTM, X, Y = "EPSG:32633", 500_000, 6_650_000
BOXES = [shapely.box(X, Y, X + 150, Y + 300), shapely.box(X + 150, Y, X + 220, Y + 300)]


def cells(scale=1, **options):
    x, y = np.meshgrid(X + 50 + 100 * np.arange(4), Y + 50 + 100 * np.arange(3))
    return scr.Habitat(np.c_[x.ravel(), y.ravel()] / scale, **options)


def write_polygons(path, crs=UTM, **options):
    move = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    shapes = shapely.to_wkb(shapely.transform(BOXES, lambda xy: np.column_stack(move(*xy.T))))
    names = [np.array(["vest", "øst"], dtype=object)]
    raw.write(path, shapes, names, ["fylke"], crs=crs, geometry_type="Polygon", **options)
    return path


def write_raster(path, values, pixel=10, corner=(X, Y + 300), crs=UTM):
    transform = rasterio.Affine(pixel, 0, corner[0], 0, -pixel, corner[1])
    count, height, width = np.shape(values)
    profile = {"dtype": "float64", "nodata": -9999, "crs": crs, "transform": transform}
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(np.asarray(values, float))
    return path


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
def test_polygon_files(tmp_path, suffix, crs):
    path = write_polygons(tmp_path / f"area.{suffix}", crs)
    assert cells(crs=UTM).clip(path).area == pytest.approx(220 * 300, rel=1e-4)
    assert cells(1000, crs=UTM, unit="km").clip(path).area == pytest.approx(0.066, rel=1e-4)
    names, shares = cells(crs=UTM).overlap(path, name="Fylke")
    assert names == ["vest", "øst"]
    np.testing.assert_allclose(shares.sum(axis=1), [4.5, 2.1], rtol=1e-4)


def test_polygon_mistakes(tmp_path):
    degrees = write_polygons(tmp_path / "degrees.geojson", "EPSG:4326")
    layers = write_polygons(tmp_path / "two.gpkg", layer="land")
    write_polygons(layers, layer="lakes")
    (tmp_path / "bad.shp").write_text("not a shapefile")
    for source, message in [
        (degrees, "in degrees.*crs="),
        (layers, "layer=: land, lakes"),
        (tmp_path / "bad.shp", "cannot read"),
        (tmp_path / "absent.shp", "no such file"),
        (shapely.Point(X, Y), "polygons only"),
        ({"type": "Polygon"}, "not valid GeoJSON"),
        ([(0, 0), (1, 1), (0, 1)], "shapely.Polygon"),
        ([], "no polygons"),
    ]:
        with pytest.raises(scr.DataError, match=message):
            cells().clip(source)
    assert cells().clip(layers, layer="land").area == pytest.approx(66_000)
    with pytest.raises(scr.DataError, match="fylke"):
        cells().overlap(layers, layer="land", name="county")
    bow_tie = shapely.Polygon([(X, Y), (X + 200, Y + 200), (X + 200, Y), (X, Y + 200)])
    with pytest.warns(scr.SCRWarning, match="cross"):
        assert cells().clip(bow_tie).area == pytest.approx(20_000)


def test_projected_geojson_needs_no_extra(tmp_path, monkeypatch):
    shapefile = write_polygons(tmp_path / "area.shp")
    for name in ("pyogrio", "pyproj", "rasterio"):
        monkeypatch.setitem(sys.modules, name, None)
    features = [
        {"type": "Feature", "geometry": box.__geo_interface__, "properties": {"name": "park"}}
        for box in BOXES
    ]
    document = {"type": "FeatureCollection", "features": features}
    (tmp_path / "area.geojson").write_text(json.dumps(document), encoding="utf-16")
    for source in (document, tmp_path / "area.geojson", {"park": BOXES}):
        names, shares = cells().overlap(source)
        assert (names, shares.sum()) == (["park"], pytest.approx(6.6))
    for call in (
        lambda: cells().clip(shapefile),
        lambda: cells().with_covariates(wet="wet.tif"),
        lambda: scr.project({"lon": [15], "lat": [60]}),
    ):
        with pytest.raises(ImportError, match=r'pip install "\.\[gis\]"'):
            call()


@pytest.mark.parametrize("crs", [None, "EPSG:26917"])
def test_shapefile_whose_projection_names_no_unit(field_data, crs):
    path = field_data / "secr/GSMboundary.shp"
    traps = scr.Detectors(np.loadtxt(field_data / "secr/blackbeartrap.txt")[:, 1:], crs=crs)
    habitat = scr.Habitat.around(traps, 6000, 400, within=path)
    mask = scr.Habitat(field_data / "secr/blackbearmask.csv")
    assert habitat.area == pytest.approx(mask.area, rel=0.01)
    distance = np.linalg.norm(habitat.xy[:, None] - traps.xy, axis=2).min(axis=1)
    assert distance[habitat.open_edge(traps)].min() > 5600
    assert distance[habitat.edge].min() < 2000


def test_raster_covariates(tmp_path):
    x, y = 5 + 10 * np.arange(40), 295 - 10 * np.arange(30)
    values = x + 1000.0 * y[:, None]
    expected = (cells().xy - [X, Y]) @ [1, 1000]
    path = write_raster(tmp_path / "fine.tif", [values, -values])
    array = xr.DataArray(values, {"y": Y + y, "x": X + x})
    sources = {
        "a": (path, 1),
        "b": array,
        "c": array.T,
        "d": cells().to_grid(expected),
        "e": expected,
    }
    for column in cells().with_covariates(**sources, resample="mean").covariates.to_numpy().T:
        np.testing.assert_allclose(column, expected)
    in_km = cells(1000, unit="km").with_covariates(a=(path, 2), resample="mean")
    np.testing.assert_allclose(in_km.covariates.a, -expected)
    for source, message in [
        (path, "2 bands"),
        ([1, 2, 3], "shape"),
        (array.rename(x="u"), "y and x"),
    ]:
        with pytest.raises(scr.DataError, match=message):
            cells().with_covariates(a=source)
    with pytest.raises(scr.DataError, match="no value in any cell"):
        cells(2).with_covariates(a=(path, 1))


def test_raster_gaps_and_degrees(tmp_path):
    values = np.full((1, 30, 40), 7.0)
    values[:, :, 22:] = -9999
    with pytest.warns(scr.SCRWarning, match="3 of 12 cells"):
        habitat = cells().with_covariates(a=write_raster(tmp_path / "coast.tif", values))
    np.testing.assert_array_equal(habitat.covariates.a, [7, 7, 7, np.nan] * 3)
    # 15°E is the zone's meridian, and at 60°N 0.004° of longitude is 223 m.
    path = write_raster(tmp_path / "wgs.tif", np.tile([1, 2], (1, 9, 1)), 0.004, (15, 60), 4326)
    assert cells(crs=UTM).with_covariates(a=path).covariates.a.tolist() == [1, 1, 2, 2] * 3


@pytest.mark.parametrize(("scale", "unit"), [(1, "m"), (1000, "km")])
def test_geotiff_round_trip(tmp_path, scale, unit):
    habitat = cells(scale).clip(shapely.box(*np.array([X, Y, X + 400, Y + 300]) / scale))
    values = np.arange(24.0).reshape(2, 12)
    surface = xr.Dataset(
        {"mean": (("session", "y", "x"), habitat.to_grid(values)), "total": ("session", [1, 2])},
        {"session": ["a", "b"], "y": habitat.y, "x": habitat.x},
        {"crs": UTM, "unit": unit},
    )
    path = scr.write_geotiff(surface, tmp_path / "density.tif")
    with rasterio.open(path) as file:
        assert (file.descriptions, file.crs.to_epsg()) == (("mean[a]", "mean[b]"), 32633)
        np.testing.assert_allclose(file.bounds, (X, Y, X + 400, Y + 300), rtol=0, atol=1e-4)
    np.testing.assert_array_equal(cells().with_covariates(d=(path, 2)).covariates.d, values[1])
    with pytest.raises(scr.DataError, match="evenly"):
        scr.write_geotiff(surface.isel(x=[0, 1, 3]), path)


def test_project(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("Station;Lat;Long;wet\n01;60,0;15,0;2\n1;60,01;15,0;3\n")
    sites = scr.project(path)
    assert (sites.Station.tolist(), sites.attrs["crs"]) == (["01", "1"], UTM)
    np.testing.assert_allclose(sites[["x", "y"]].diff().iloc[1], [0, 1113.68], atol=0.01)
    assert scr.Habitat(sites).crs == scr.Detectors(sites).crs == UTM
    with pytest.raises(scr.DataError, match=r"scr\.project"):
        scr.Detectors(path)
    with pytest.raises(scr.DataError, match=r"scr\.project"):
        scr.Survey(scr.Detectors([(15, 60), (15, 60.01)]), {"individual": [1], "detector": [1]})
    fiji = scr.project(pd.DataFrame({"x": [179.98, -179.99], "y": -17}))
    assert fiji.attrs["crs"] == "EPSG:32760" and np.ptp(fiji.x) == pytest.approx(3197, abs=5)
    named = scr.project({"e": [15], "n": [60]}, columns={"longitude": "e", "latitude": "n"})
    assert named.x[0] == pytest.approx(X)
    with pytest.warns(scr.SCRWarning, match="distorts"):
        scr.project(path, "EPSG:3857")
    for table, crs, message in [
        ({"lon": [45], "lat": [100]}, None, "latitude is beyond"),
        ({"a": [1]}, None, "no column 'longitude'"),
        (path, "EPSG:4326", "in metres"),
        (path, "nowhere", "not a coordinate reference system"),
    ]:
        with pytest.raises(scr.DataError, match=message):
            scr.project(table, crs)
