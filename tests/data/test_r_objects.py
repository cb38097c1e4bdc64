"""The objects of secr and oSCR. r_files/make.R states what each one holds."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.formats.r.common import Converter
from pymc_scr.formats.r.read import load_r
from pymc_scr.io.r.stream import RObject

FILES = Path(__file__).parent / "r_files"
OBJECTS = FILES / "objects.RData"


def read(name, **options):
    return scr.read_r(OBJECTS, name, **options)[name]


def texts(*values):
    return RObject("character", list(values))


def rows(table, *columns):
    return sorted(map(tuple, table[list(columns)].to_numpy().tolist()))


@pytest.mark.parametrize("name", ["multi", "old"])
def test_a_capthist_keeps_deaths_usage_and_covariates(name):
    survey = read(name)
    assert rows(survey.table, "individual", "occasion", "detector", "removed", "sex") == [
        ("NA", 2, "B", False, "f"),
        ("b", 1, "A", False, "m"),
        ("b", 2, "C", True, "m"),
    ]
    assert (survey.kind, survey.unit) == ("multi", "m")
    assert survey.sessions[0].effort.tolist() == [[1, 2], [1, 1], [0, 1]]
    assert survey.detectors.equals(read("used"))
    assert survey.detectors.covariates.to_dict("list") == {
        "cover": ["wood", "bog", "wood"],
        "Session_original": [7, 8, 9],
    }
    np.testing.assert_array_equal(survey.sessions[0].individuals["count_original"], [np.nan, 5])


def test_counts():
    survey = read("counts")
    assert (survey.kind, rows(survey.table, "occasion", "count")) == ("count", [(2, 3)])


def test_sessions_keep_their_order_and_may_be_empty():
    survey = read("seasons")
    assert [(s.name, s.n_occasions, s.n_individuals) for s in survey.sessions] == [
        ("spring", 2, 2),
        ("autumn", 4, 0),
        ("winter", 2, 1),
    ]
    assert list(survey.sessions[2].individuals["sex"].cat.categories) == ["m", "f"]


def test_finds_are_matched_to_their_animals_in_rectangles():
    survey = read("searched")
    assert rows(survey.table, "x", "individual", "occasion", "window") == [
        (1, "b", 1, "w"),
        (2, "a", 2, "w"),
        (3, "a", 2, "w"),
        (24, "a", 1, "e"),
    ]
    windows = survey.detectors
    assert windows.bounds.tolist() == [[0, 10, 0, 10], [20, 40, 0, 10]]
    assert windows.effort.tolist() == [[1, 3], [2, 4]]
    assert windows.covariates["snow"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("name", "kind", "sizes"),
    [("skewed", scr.Polygons, [90, 200]), ("transect", scr.Transects, [30, 40])],
)
def test_other_polygons_and_transects(name, kind, sizes, monkeypatch):
    objects = load_r(OBJECTS, "objects")
    objects[name].attributes["detectedXY"] = places = objects["searched"]["detectedXY"]
    places.value[1].value = np.full(4, 10.0 if name == "transect" else 1.0)
    monkeypatch.setattr("pymc_scr.formats.r.read.load_r", lambda *_: objects)
    survey = read(name)
    assert rows(survey.table, "x", "individual", "detector")[::3] == [(1, "b", "w"), (24, "a", "e")]
    layout = survey.detectors
    assert type(layout) is kind and layout.sizes.tolist() == sizes
    assert layout.effort.tolist() == [[1, 3], [2, 4]]
    assert layout.covariates["snow"].tolist() == [0.5, 0.25]


def test_a_mask_has_its_own_spacing_even_where_cells_do_not_touch():
    masks = read("masks")
    assert {name: mask.area for name, mask in masks.items()} == {"spring": 7500, "autumn": 5000}
    assert read("cells").covariates["height"].tolist() == [1.5, 2, 3]


def test_a_scrframe():
    survey = read("frame", unit="km")
    assert (survey.kind, survey.unit, survey.n_individuals) == ("count", "km", 3)
    assert rows(survey.table, "individual", "detector", "occasion", "count", "removed") == [
        ("1-1", "3", 1, 2, True),
        ("1-2", "1", 2, 1, False),
        ("2-1", "2", 2, 1, False),
    ]
    first, second = survey.sessions
    assert first.effort.tolist() == [[1, 1], [0, 1], [1, 1]]
    assert first.detectors.covariates.to_dict("list") == {"road": [0, 1, 0]}
    assert second.occasions.to_dict("list") == {"occasion": [1, 2], "day": [10, 20], "rain": [4, 4]}
    np.testing.assert_array_equal(first.individuals["sex"], [1, np.nan])
    assert read("frame", unit="km", trials=3).kind == "proximity"


def test_a_state_space():
    first, second = read("space", unit="km")
    assert (first.area, second.area, second.unit) == (0.5, 3, "km")
    assert second.covariates["elev"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("single", {}, "'single' detectors are read as 'multi'"),
        ("capped", {}, "'capped' detectors are read as 'proximity'"),
        ("tracked", {}, "telemetry are left out"),
        ("unseen", {}, "animal z has a history without detections"),
        ("resized", {}, "1 ha, but .* 0.25 ha"),
        ("frame", {}, "unit='km'"),
    ],
)
def test_a_doubtful_reading_is_said(name, options, said):
    with pytest.warns(scr.SCRWarning, match=said):
        read(name, **options)


def test_a_covariate_of_trap_and_occasion_has_a_column_for_each_occasion():
    assert read("baited", unit="km").sessions[0].detectors.table["road_2"].tolist() == [1, 1, 0]


@pytest.mark.parametrize("chosen", [RObject("double", np.array([2.0, 1.0])), texts("wet", "dry")])
def test_secrs_time_varying_covariates_get_numbered_columns(chosen):
    layout = scr.Detectors({"x": [0, 50], "y": [0, 0], "dry": [1, 2], "wet": [3, 4]})
    attributes = {
        "covariates": RObject("list", [], {"names": texts("dry", "wet")}),
        "timevaryingcov": RObject("list", [chosen], {"names": texts("lure")}),
    }
    convert = Converter("traps", None, "error", None, None, None, (), None)
    table = convert.by_occasion(layout, RObject("list", [], attributes)).table
    assert table[["lure_1", "lure_2"]].to_numpy().tolist() == [[3, 1], [4, 2]]


def test_a_stated_kind_or_unit_needs_no_warning():
    assert read("single", kind="multi").kind == "multi"
    assert read("frame", unit="m").unit == "m"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("skewed", "lacks x and y"),
        ("transect", "lacks x and y"),
        ("signal", "type is signal"),
        ("telemetry", "proximity and telemetry"),
        ("resight", "sighting occasions"),
        ("twins", "two histories"),
        ("gaps", "hold NA"),
        ("river", "linear mask"),
        ("impostor", "Make it again"),
        ("vanished", "1-2 of session 1 is removed"),
        ("off", "effort is 0"),
        ("absent", "has no absent, only multi"),
    ],
)
def test_what_cannot_be_represented_is_refused(name, said):
    with pytest.raises(scr.DataError, match=said):
        scr.read_r(OBJECTS, ["multi", name])


@pytest.mark.parametrize(("when_off", "kept"), [("keep", 2), ("drop", 1)])
def test_when_off(when_off, kept):
    with pytest.warns(scr.SCRWarning):
        assert len(read("off", when_off=when_off).table) == kept


def test_a_mistake_in_one_object_does_not_stop_the_rest():
    with pytest.warns(scr.SCRWarning) as caught:
        objects = scr.read_r(OBJECTS)
    assert {"multi", "space"} <= set(objects) and "signal" not in objects
    assert "signal: its detector type is signal" in str(caught[-1].message)


@pytest.mark.parametrize("option", ["unit", "kind", "when_off"])
def test_a_wrong_option_is_an_error(option):
    with pytest.raises(scr.DataError, match=f"{option} must be"):
        scr.read_r(OBJECTS, **{option: "other"})


def test_any_table_argument_takes_an_r_file():
    with pytest.warns(scr.SCRWarning, match="usage"):
        traps = scr.Detectors(FILES / "traps.rds")
    assert traps.ids.tolist() == ["A", "B", "C"]
    traps = scr.Detectors(traps.table, effort=FILES / "effort.rds")
    assert traps.effort.tolist() == [[1, 4], [2, 5], [3, 6]]
    table = scr.Survey(traps, FILES / "captures.rds").table
    assert rows(table, "individual", "detector") == [("NA", "B"), ("b", "A"), ("b", "C")]
    assert scr.Habitat(FILES / "mask.rds", spacing=50).table.equals(read("cells").table)


def assert_covariates(table, truth):
    for header, column in (truth or {}).items():
        ours = table["sex" if header == "Sex" else header].astype(object)
        expected = pd.Series(column["values"], dtype=object).replace({"NA": None, "": None})
        assert ours.isna().tolist() == expected.isna().tolist()
        assert ours.dropna().tolist() == pytest.approx(expected.dropna().tolist())


@pytest.mark.parametrize(
    "name", ["polygon", "proximity", "sessions", "sessions_usage", "single", "skinks", "usage"]
)
def test_secrs_own_objects_match_what_secr_says_of_them(field_data, name):
    path = field_data / "peers" / "r_objects" / f"capthist_{name}.rds"
    truth = json.loads(path.with_suffix(".json").read_text())
    with pytest.warns(scr.SCRWarning, match="16.7 km") if name == "proximity" else nullcontext():
        survey = scr.read_r(path)
    parts = truth.get("sessions", {"": truth}).values()
    for session, own in zip(survey.sessions, parts, strict=True):
        columns = ["individual", "occasion", *(["x", "y"] if survey.is_area else ["detector"])]
        ours, theirs = session.table.round(6), pd.DataFrame(own["detections"]).round(6)
        assert rows(ours, *columns) == rows(theirs, *columns)
        assert (session.removed_on >= 0).sum() == own["n_deaths"]
        assert session.n_occasions == own["dim_animal_occasion_detector"][1]
        animals = session.individuals.set_index("individual").loc[own["individuals"]]
        assert_covariates(animals, own["covariates"])
        assert_covariates(session.detectors.covariates, own["traps"]["covariates"])
        np.testing.assert_allclose(session.effort, own["traps"]["usage_detector_by_occasion"] or 1)
        if not survey.is_area:
            assert survey.kind == own["traps"]["kind"]
            np.testing.assert_allclose(session.detectors.xy.T, [own["traps"][a] for a in "xy"])
