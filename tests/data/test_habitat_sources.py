import io
import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from shapely.geometry import mapping

import pymc_scr as scr
from pymc_scr.data.units import common_unit

TRIANGLE = shapely.Polygon([(1000, 2000), (1730, 2000), (1000, 2510)])


def lattice(nx, ny, degrees=0.0, side=250):
    points = (np.argwhere(np.ones((nx, ny))) @ [1, 1j]) * side * np.exp(1j * np.radians(degrees))
    return pd.DataFrame({"x": points.real + 412_000, "y": points.imag + 5_100_000}).round(1)


def three_sites():
    traps = {"session": [*"aabbcc"], "x": [0, 90, 7000, 7090, 0, 90], "y": 0}
    caught = {"session": [*"aabbcc"], "individual": [*"ppqqrr"], "occasion": 1}
    return scr.Survey(scr.Detectors(traps), caught | {"detector": [1, 2] * 3})


def test_polygon_alone(tmp_path):
    (path := tmp_path / "park.geojson").write_text(json.dumps(mapping(TRIANGLE)))
    for source in TRIANGLE, [TRIANGLE], mapping(TRIANGLE), path:
        habitat = scr.Habitat(source, spacing=100)
        assert habitat.area == pytest.approx(730 * 510 / 2)
    assert habitat.overlap(TRIANGLE)[1].toarray() == pytest.approx(1)
    assert habitat.clip(shapely.box(0, 0, 1365, 9000)).area == pytest.approx(0.75 * TRIANGLE.area)
    trap = scr.Detectors([(1200, 2150)])
    assert habitat.open_edge(trap).any()
    assert not scr.Habitat(path, spacing=100, closed=True).open_edge(trap).any()
    assert pickle.loads(pickle.dumps(habitat)).land.equals(TRIANGLE)


@pytest.mark.parametrize(
    ("shape", "spacing", "message"),
    [
        (TRIANGLE, None, "spacing="),
        (TRIANGLE, 0.01, "limit"),
        (shapely.box(11, 46, 11.2, 46.1), 200, "degrees"),
    ],
)
def test_polygon_mistakes(shape, spacing, message):
    with pytest.raises(scr.DataError, match=message):
        scr.Habitat(shape, spacing=spacing)


def test_exclude():
    lake, trap = shapely.box(1010, 2010, 1240, 2130), scr.Detectors([(1100, 2100)])
    for build in (
        lambda **more: scr.Habitat(TRIANGLE, spacing=100, **more),
        lambda **more: scr.Habitat(scr.Habitat.around(trap, 500, 50).xy, **more),
        lambda **more: scr.Habitat.around(trap, 900, 50, TRIANGLE, **more),
        lambda **more: scr.Habitat.around(trap, 500, 50, **more),
    ):
        whole, cut = build(), build(exclude=lake)
        assert whole.area - cut.area == pytest.approx(lake.area)
        assert cut.exclude(lake).area == pytest.approx(cut.area)
        assert len(cut.xy) == len(cut)
    assert np.array_equal(cut.xy[cut.open_edge(trap)], whole.xy[whole.open_edge(trap)])
    with pytest.warns(scr.SCRWarning, match="nothing is excluded"):
        whole.exclude(shapely.box(4e5, 5e6, 5e5, 6e6))
    with pytest.raises(scr.DataError, match="whole habitat"):
        whole.exclude(shapely.box(0, 0, 9000, 9000))


def test_by_session():
    survey = three_sites()
    habitats = scr.Habitat.by_session(survey, 300, 50)
    assert list(habitats) == ["a", "b", "c"]
    for session in survey.sessions:
        own = scr.Habitat.around(session.detectors, 300, 50)
        assert np.array_equal(habitats[session.name].xy, own.xy)
    with pytest.raises(scr.DataError, match=r"session b: .* do not overlap"):
        scr.Habitat.by_session(survey, 300, 50, shapely.box(-500, -500, 500, 500))


def test_outline_is_read_and_repaired_once(tmp_path, monkeypatch):
    calls = []
    for owner, name in (shapely, "make_valid"), (shapely, "union_all"), (json, "loads"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda a, f=real, n=name: calls.append(n) or f(a))
    path, survey = tmp_path / "shore.geojson", three_sites()
    path.write_text(json.dumps(mapping(shapely.box(-901, -901, 9001, 100))))
    first = scr.Habitat.by_session(survey, 300, 50, path)["b"]
    for session in survey.sessions:
        scr.Habitat.around(session.detectors, 400, 25, path)
    assert sorted(calls) == ["loads", "make_valid", "union_all"]
    before = path.stat()
    path.write_text(path.read_text().replace("100.0", "200.0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert scr.Habitat.by_session(survey, 300, 50, path)["b"].area > first.area


@pytest.mark.parametrize("spacing", [None, 250])
@pytest.mark.parametrize(("size", "degrees"), [(30, 0.4), (120, -1.7), (25, 6)])
def test_turned_grid(size, degrees, spacing):
    table = lattice(size, size - 7, degrees).assign(number=lambda t: t.index)
    table = table[table["number"] % 11 > 0].sample(frac=1, random_state=0)
    with pytest.warns(scr.SCRWarning, match=f"turned by {abs(degrees)} degrees"):
        habitat = scr.Habitat(table, spacing=spacing)
    assert habitat.area == pytest.approx(len(table) * 250**2, rel=1e-4)
    assert habitat.covariates["number"].tolist() == table["number"].tolist()
    assert np.abs(habitat.xy - table[["x", "y"]].to_numpy()).max() < 0.65 * 250


def test_grid_turned_too_far():
    with pytest.raises(scr.DataError, match="regular grid"):
        scr.Habitat(lattice(20, 20, 25))


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";", ", "])
def test_mask_without_header(separator):
    text = "# made today\n20 10 7 oak\n40 10 8 ash\n\n20 30 9 oak\n".replace("0 ", "0_")
    text = text.replace(" oak", "_oak").replace(" ash", "_ash").replace("_", separator)
    habitat = scr.Habitat(io.BytesIO(text.encode()))
    assert habitat.table.to_numpy().tolist() == [
        [20, 10, 7, "oak"],
        [40, 10, 8, "ash"],
        [20, 30, 9, "oak"],
    ]


@pytest.mark.parametrize(
    ("comment", "covariate"), [("# x y z", "z"), ("# x y", "cov1"), ("# x is east", "cov1")]
)
def test_a_comment_is_a_masks_header_only_if_it_names_every_column(comment, covariate):
    habitat = scr.Habitat(io.StringIO(f"{comment}\n20,5 100,5 7\n40,5 100,5 9\n"))
    assert habitat.table.to_dict("list") == {"x": [20.5, 40.5], "y": [100.5] * 2, covariate: [7, 9]}


def test_row_numbers_without_header():
    with pytest.warns(scr.SCRWarning, match="row numbers"):
        habitat = scr.Habitat(io.StringIO("1 20 10\n2 40 10\n3 20 30\n"))
    assert habitat.area == 1200


@pytest.mark.parametrize("flag", [[1, 0, 1, 1], [True, False, True, True]])
def test_flag_points_to_usable(flag):
    table = lattice(2, 2).assign(Habitat=flag)
    with pytest.warns(scr.SCRWarning, match="columns={'usable': 'Habitat'}"):
        assert scr.Habitat(table).area == 4 * 250**2
    assert scr.Habitat(table, columns={"usable": "Habitat"}).area == 3 * 250**2
    assert len(scr.Habitat(table.assign(Habitat=[1, 2, 3, 0], forest=flag))) == 4


def test_wild_cell_is_named():
    table = lattice(8, 8)
    table.loc[20, "x"] += 1_000_000
    with pytest.warns(scr.SCRWarning, match="row 21 .* far from all"):
        scr.Habitat(table)
    table.loc[20, "y"] += 45_000_000
    with pytest.raises(scr.DataError, match=r"limit .* row 21 "):
        scr.Habitat(table)
    assert len(scr.Habitat(pd.concat([lattice(8, 8), lattice(2, 2) + 100_000]))) == 68


def test_raster_as_habitat():
    wet = xr.DataArray([[1, 0, 1, 1], [1, np.nan, 0, 1]], {"y": [30, 10], "x": [10, 30, 50, 70]})
    cells = scr.Habitat(wet).xy.tolist()
    assert cells == [[10, 10], [70, 10], [10, 30], [50, 30], [70, 30]]
    assert scr.Habitat(wet, spacing=40).usable.tolist() == [0.5, 0.75]
    assert scr.Habitat(wet.assign_coords(y=[120, 40])).area == 5 * 20 * 80
    with pytest.warns(scr.SCRWarning, match="share"):
        assert scr.Habitat(wet / 2).area == 1000
    with pytest.raises(scr.DataError, match="-9999"):
        scr.Habitat(wet.fillna(-9999))
    with pytest.raises(scr.DataError, match="no usable"):
        scr.Habitat(wet * 0)


def layer(*rows):
    features = [
        {"type": "Feature", "geometry": mapping(shapely.box(*box)), "properties": fields}
        for box, fields in rows
    ]
    return {"type": "FeatureCollection", "features": features}


def test_covariates_from_polygons():
    stands = layer(
        ((0, 0, 14, 10), {"Deer": 2, "tree": "oak"}), ((14, 0, 23, 10), {"Deer": 7, "tree": "ash"})
    )
    habitat = scr.Habitat({"x": [5, 15, 25], "y": 5})
    found = habitat.with_covariates(deer=stands, wood=(stands, "tree")).covariates
    assert found.to_dict("list") == {"deer": [2, 7, 7], "wood": ["oak", "ash", "ash"]}
    mean = habitat.with_covariates(deer=stands, resample="mean").covariates["deer"]
    assert mean.tolist() == pytest.approx([2, 0.4 * 2 + 0.6 * 7, 7])
    with pytest.raises(scr.DataError, match="Deer, tree"):
        habitat.with_covariates(elk=stands)
    with pytest.raises(scr.DataError, match="no mean"):
        habitat.with_covariates(tree=stands, resample="mean")
    with pytest.warns(scr.SCRWarning, match="no value in 2 of 3"):
        gaps = layer(((0, 0, 10, 10), {"a": "bog"}), ((10, 0, 20, 10), {"a": None}))
        assert habitat.with_covariates(a=gaps).covariates["a"].isna().tolist() == [0, 1, 1]
    with pytest.warns(scr.SCRWarning, match="overlap in 1 cells"):
        habitat.with_covariates(a=layer(((0, 0, 20, 10), {"a": 1}), ((10, 0, 30, 10), {"a": 2})))


def test_units_agree():
    survey, cells = three_sites(), [(0, 0), (50, 0)]
    traps, in_km = survey.sessions[0].detectors, scr.Habitat(cells, unit="km")
    assert common_unit(traps, {"a": in_km}) == "km"
    assert common_unit(traps, scr.Habitat(cells)) == "m"
    for clash in lambda: in_km.check_near(survey), lambda: common_unit(traps, in_km, "m"):
        with pytest.raises(scr.DataError, match="units disagree"):
            clash()
