import json

import numpy as np
import pytest
import shapely
import xarray as xr
from shapely.geometry import mapping

import pymc_scr as scr
from pymc_scr.io.gis import rasters

pyproj = pytest.importorskip("pyproj")
rasterio = pytest.importorskip("rasterio")
raw = pytest.importorskip("pyogrio.raw")

UTM, X, Y = "EPSG:32632", 480_000, 5_200_000
NORTH_UP = rasterio.Affine(100, 0, X, 0, -100, Y + 200)
COORDS = {"y": [Y + 150, Y + 50], "x": [X + 50, X + 150]}
CELLS = [(x, y) for y in COORDS["y"] for x in COORDS["x"]]
WEST = shapely.box(X, Y, X + 100, Y + 200)


def moved(xy, source, target):
    mover = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(mover.transform(*np.transpose(xy)))


def tiff(path, values, transform=NORTH_UP, crs=UTM, mask=None, tags=None, scale=1, **options):
    ny, nx = values.shape
    with rasterio.open(path, "w", "GTiff", nx, ny, 1, crs, transform, values.dtype, **options) as f:
        f.write(values, 1)
        f.scales = [scale]
        f.update_tags(**tags or {})
        if mask is not None:
            f.write_mask(np.array(mask, bool))
    return path


def shapefile(path, shapes, crs, **fields):
    columns = [np.array(values) for values in fields.values()]
    raw.write(path, shapely.to_wkb(shapes), columns, list(fields), crs=crs, geometry_type="Polygon")
    return path


def sampled(source):
    return scr.Habitat(CELLS, crs=UTM).with_covariates(v=source).covariates["v"].tolist()


def around(crs, longitude, latitude):
    return moved([(longitude, latitude)], 4326, crs) + np.array([(0, 0), (1, 0)])


@pytest.mark.parametrize(
    ("crs", "place", "message"),
    [
        (2227, (-122, 37.5), "foot"),
        (4326, (9, 47), "degrees"),
        (3857, (9, 47), r"areas by 2\.15"),
        (32632, (42, 30), "distorts"),
    ],
)
def test_crs_that_is_not_ground_metres(crs, place, message):
    with pytest.raises(scr.DataError, match=message):
        scr.Habitat(around(crs, *place), crs=crs)


def test_slight_distortion_warns_and_usual_systems_do_not():
    with pytest.warns(scr.SCRWarning, match="distorts"):
        scr.Habitat(around(32632, 25, 40), crs=32632)
    for crs, *place in (32633, 5, 60), (3035, 25, 69), (5070, -100, 38), (2053, 29, -26):
        scr.Habitat(around(crs, *place), crs=crs, unit="m")
        scr.Habitat(around(crs, *place) / 1000, crs=crs)


def test_files_in_feet(tmp_path):
    feet, foot = "+proj=utm +zone=32 +datum=WGS84 +units=ft", 0.3048
    outline = shapely.transform(WEST, lambda xy: xy / foot)
    layer = shapefile(tmp_path / "west.shp", [outline], feet, v=[4])
    raster = tiff(
        tmp_path / "west.tif",
        np.array([[1, 0], [1, 0]], "uint8"),
        rasterio.Affine(*np.array(NORTH_UP[:6]) / foot),
        feet,
    )
    for path in layer, raster:
        assert scr.Habitat(path, spacing=100, crs=UTM).area == pytest.approx(20_000)
        assert scr.Habitat(path, spacing=0.1, unit="km").area == pytest.approx(0.02)
        with pytest.raises(scr.DataError, match="foot"):
            scr.Habitat(path, spacing=100)
        with pytest.raises(scr.DataError, match="foot"):
            scr.Habitat(np.array(CELLS) / foot).with_covariates(v=path)


def test_edges_are_straight_in_their_own_system(tmp_path):
    reserve = shapely.box(7.5, 47, 10.5, 48).difference(shapely.box(8, 47.005, 10, 47.5))
    trap = scr.Detectors(moved([(9, 47)], 4326, UTM), crs=UTM)
    fine = scr.Habitat.around(trap, 1500, 10)
    latitude = moved(fine.xy, UTM, 4326)[:, 1]
    expected = 100 * np.count_nonzero((latitude > 47) & (latitude < 47.005))
    for source in mapping(reserve), shapefile(tmp_path / "r.gpkg", [reserve], "EPSG:4326"):
        assert fine.clip(source).area == pytest.approx(expected, rel=0.01)


def test_short_edges_gain_no_corners():
    plot = shapely.box(8.99, 46.99, 9.01, 47.01)
    habitat = scr.Habitat(mapping(plot), spacing=100, crs=UTM)
    assert habitat.land.equals(shapely.transform(plot, lambda xy: moved(xy, 4326, UTM)))


def test_geojson_forms():
    ring = [[*corner, 5, 6][: 2 + i % 3] for i, corner in enumerate(WEST.exterior.coords)]
    nested = {"type": "MultiPolygon", "coordinates": [[ring]]}
    for _ in range(3):
        point = {"type": "Point", "coordinates": [X, Y]}
        nested = {"type": "GeometryCollection", "geometries": [nested, point]}
    features = [
        {"type": "Feature", "geometry": shape, "properties": {"name": name}}
        for name, shape in {"lost": None, "west": nested}.items()
    ]
    document, habitat = {"type": "FeatureCollection", "features": features}, scr.Habitat(CELLS)
    assert habitat.clip(document).area == 20_000
    with pytest.warns(scr.SCRWarning, match="lost have no geometry"):
        assert habitat.overlap(document)[0] == ["west"]


@pytest.mark.parametrize(
    "member",
    [
        {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}},
        {"type": "EPSG", "properties": {"code": 3857}},
        {"type": "link", "properties": {"href": "ref/epsg/3857/proj4/"}},
    ],
)
def test_old_crs_members(member, tmp_path):
    shape = mapping(shapely.transform(WEST, lambda xy: moved(xy, UTM, 3857))) | {"crs": member}
    (path := tmp_path / "west.json").write_text(json.dumps({"type": "Feature", "geometry": shape}))
    for source in shape, path:
        assert scr.Habitat(CELLS, crs=UTM).clip(source).area == pytest.approx(20_000, rel=1e-4)


def test_covariates_from_a_shapefile(tmp_path):
    shapes = [WEST, shapely.box(X + 100, Y, X + 200, Y + 200)]
    path = shapefile(tmp_path / "stands.shp", shapes, UTM, v=[1.5, 4], tree=np.array([*"ab"], "O"))
    assert sampled(path) == [1.5, 4, 1.5, 4]
    assert sampled((path, "tree")) == [*"abab"]
    shapefile(path, shapes, UTM, v=[2.5, 4], tree=np.array([*"ab"], "O"))
    assert sampled(path) == [2.5, 4, 2.5, 4]


def test_geotiff_as_habitat(tmp_path):
    values = np.array([[1, 0], [255, 1]], "uint8")
    habitat = scr.Habitat(tiff(tmp_path / "a.tif", values, nodata=255))
    assert habitat.xy.tolist() == [[X + 150, Y + 50], [X + 50, Y + 150]]
    assert (habitat.crs, habitat.unit, habitat.area) == (UTM, "m", 20_000)
    half = np.tri(40, dtype="uint8")
    turned = tiff(tmp_path / "b.tif", half, rasterio.Affine(80, 60, X, 60, -80, Y))
    assert scr.Habitat(turned).area == pytest.approx(820 * 100**2, rel=0.005)
    degrees = tiff(tmp_path / "c.tif", half | 1, rasterio.Affine(1e-3, 0, 9, 0, -1e-3, 47), 4326)
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(9, 46.96, 9.04, 47))[0]
    assert scr.Habitat(degrees, crs=UTM).area == pytest.approx(true, rel=0.01)
    with pytest.raises(scr.DataError, match="crs="):
        scr.Habitat(degrees)


def test_geotiff_attributes(tmp_path):
    values = np.array([[10, 20], [30, -1]], "int16")
    path = tiff(tmp_path / "a.tif", values, mask=[[0, 1], [1, 1]], nodata=-1, scale=0.5)
    with pytest.warns(scr.SCRWarning, match="2 of 4"):
        np.testing.assert_equal(sampled(path), [np.nan, 10, 15, np.nan])
    point = tiff(tmp_path / "b.tif", values, tags={"AREA_OR_POINT": "Point"})
    swapped = tiff(tmp_path / "c.tif", values.T, rasterio.Affine(0, 100, X, -100, 0, Y + 200))
    assert sampled(point) == sampled(swapped) == [10, 20, 30, -1]


@pytest.mark.parametrize(
    "marks",
    [
        {"_FillValue": np.int16(900)},
        {"missing_value": np.int16(900)},
        {"valid_range": np.array([0, 30], "int16")},
        {"valid_max": np.int16(30)},
    ],
)
def test_cf_attributes(marks, tmp_path):
    attrs = marks | {"scale_factor": 0.1, "add_offset": 200.0}
    array = xr.DataArray(np.array([[10, 20], [30, 900]], "int16"), COORDS, attrs=attrs)
    for axis in "xy":
        array[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "m"}
    xr.Dataset({"heat": array, "rain": array}).to_netcdf(path := tmp_path / "a.nc", engine="scipy")
    for source in array, xr.load_dataset(path, engine="scipy")["heat"], (path, "heat"):
        with pytest.warns(scr.SCRWarning, match="1 of 4"):
            np.testing.assert_allclose(sampled(source), [201, 202, 203, np.nan])
    with pytest.raises(scr.DataError, match="heat, rain"):
        sampled(path)


@pytest.mark.parametrize("code", [-9999, -3.4e38, 65535])
def test_undeclared_no_data(code, tmp_path):
    values = np.array([[310, 420], [code, 550]], "float32")
    for source in tiff(tmp_path / "a.tif", values), xr.DataArray(values, COORDS), values.ravel():
        with pytest.warns(scr.SCRWarning, match="1 cells .* code for no data"):
            sampled(source)
    beside = scr.Habitat(CELLS[:2]).with_covariates(v=xr.DataArray(values, COORDS))
    assert beside.covariates["v"].tolist() == [310, 420]
    assert sampled(np.array([0, 90, 200, 255]))[-1] == 255


def test_longitudes_from_0_to_360():
    array = xr.DataArray([[1, 2], [3, 4]], {"lat": [40, 41], "lon": [260, 261]})
    habitat = scr.Habitat(moved([(-99, 40)], 4326, 32614), spacing=100, crs=32614)
    assert habitat.with_covariates(v=array).covariates["v"].tolist() == [2]


def test_pixel_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(rasters, "MAX_PIXELS", 3)
    values = np.ones((2, 2))
    for source in tiff(tmp_path / "a.tif", values), xr.DataArray(values, COORDS):
        for call in sampled, scr.Habitat:
            with pytest.raises(scr.DataError, match="limit of 3"):
                call(source)
