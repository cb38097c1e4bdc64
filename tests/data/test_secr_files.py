from io import StringIO

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr

TRAPS = "A 0 0\nB 30 0\n"
CAPTURES = "1 a 1 A\n1 a 2 B\n"
SQUARE = "p 0 0\np 0 50\np 50 50\np 50 0\n"


def read(captures=CAPTURES, traps=TRAPS, **options):
    files = [StringIO(t) for t in traps] if isinstance(traps, list) else StringIO(traps)
    return scr.read_secr(StringIO(captures), files, **options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table)
    assert (first.kind, first.unit) == (second.kind, second.unit)
    for a, b in zip(first.sessions, second.sessions, strict=True):
        assert a.name == b.name
        np.testing.assert_array_equal(a.effort, b.effort)
        pd.testing.assert_frame_equal(a.detectors.table, b.detectors.table)


@pytest.mark.parametrize(
    "captures",
    [
        "# note\n1\ta\t1\tA # first\n\n1 a 2 B",
        "Session ID Occasion Detector\n" + CAPTURES,
        "Voles in 2024\nSession,ID,Occasion,Trap\n1,a,1,A,,\n,,,\n1,a,2,B\n",
        '"1";"a";1;"A"\n1;a;2;B\n',
        "1 a 1 0 0\n1 a 2 30.0 0.1\n",
    ],
)
def test_forms_of_captures(captures):
    assert_same(read(captures), read())


@pytest.mark.parametrize(
    ("a", "b", "options", "effort"),
    [
        ("101", "011", {}, [[1, 0, 1], [0, 1, 1]]),
        ("1 0 1", "0 1 1", {}, [[1, 0, 1], [0, 1, 1]]),
        ("2.5 10", "0 1", {}, [[2.5, 10], [0, 1]]),
        ("45", "10", {}, [[45], [10]]),
        ("10", "10", {"usage": "effort"}, [[10], [10]]),
        ("10", "10", {"occasions": 1}, [[10], [10]]),
        ("10", "10", {"usage": "binary"}, [[1, 0], [1, 0]]),
    ],
)
def test_usage(a, b, options, effort):
    survey = read("1 a 1 A", f"A 0 0 {a}\nB 30 0 {b}", **options)
    assert survey.sessions[0].effort.tolist() == effort


@pytest.mark.parametrize(
    "traps",
    [
        "A 0 0 11 / wood 1.5\nB 30 0 11 / open 2",
        "A 0 0 11/wood, 1.5\nB 30 0 11/open,2",
        "A,0,0,11 / wood,1.5\nB,30,0,11,/,open,2",
        "A;0;0;1;1;/;wood;1,5\nB;30;0;1;1;/;open;2",
    ],
)
def test_trap_covariates(traps):
    covariates = read(traps=traps, trap_covariates=["cover"]).detectors.covariates
    assert covariates.to_dict("list") == {"cover": ["wood", "open"], "trap_cov2": [1.5, 2]}


def test_sessions_removals_and_covariates():
    captures = "10 a 1 A NA 3\n10 a -2 B F 3\n9 NONE 4 0\n"
    survey = read(captures, ["Z 5 5\nY 50 5", TRAPS], covariates=["sex"])
    empty, full = survey.sessions
    assert (empty.name, empty.n_occasions, empty.detectors.ids[0]) == ("9", 4, "Z")
    assert full.individuals.to_dict("list") == {"individual": ["a"], "sex": ["F"], "cov2": [3]}
    assert full.removed_on.tolist() == [1]


def test_fewer_occasions_than_usage_is_not_silent():
    with pytest.warns(scr.SCRWarning, match="only the first 2"):
        assert read(traps="A 0 0 111\nB 30 0 111", occasions=2).sessions[0].n_occasions == 2


def test_an_ambiguous_place_needs_fmt():
    files = "1 a 1 1 2", "1 5 5\n2 1 2"
    with pytest.raises(scr.DataError, match="fmt="):
        read(*files)
    assert [read(*files, fmt=f).table["detector"][0] for f in ("trap", "XY")] == ["1", "2"]


@pytest.mark.parametrize("kind", ["count", "polygon", "exclusive", "polygonX"])
def test_rectangles_become_windows(kind):
    survey = read("1 a 1 10 20", SQUARE.replace("\n", " 101\n", 1), kind=kind)
    assert survey.detectors.bounds.tolist() == [[0, 50, 0, 50]]
    assert survey.detectors.effort.tolist() == [[1, 0, 1]]
    assert survey.kind == ("count" if kind in ("count", "polygon") else "exclusive")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"captures": "# x\n1 a 1 Q"}, r"unknown detector in line 2 \(Q\)"),
        ({"captures": "1 a one A\n" + CAPTURES}, "occasion is not a number in line 1"),
        ({"captures": CAPTURES + "1 b 1 A B"}, "not 4 values in line 3"),
        ({"captures": "Animal Session Occasion Trap\n" + CAPTURES}, "in that order"),
        ({"captures": CAPTURES + "1 NONE 2 0"}, "NONE marks"),
        ({"captures": "# nothing"}, "no rows"),
        ({"traps": "C NA NA\n" + TRAPS}, "x is not a number in line 1"),
        ({"traps": "A 0 0 10\nB 30 0 10"}, "usage='binary'"),
        ({"traps": "A 0 0 1111\nB 30 0 111"}, "leading zeros"),
        ({"traps": "A 0 0 1 1\nB 30 0 1 1\nC 9 9"}, "2 occasions in line 3"),
        ({"traps": "A 0 0 wood\nB 30 0 open"}, "needs a /"),
        ({"traps": [TRAPS, TRAPS]}, "2 trap files for 1 sessions"),
        ({"traps": SQUARE}, "corners of polygons"),
        ({"traps": "p 0 0\np 50 50\np 50 0\np 0 50", "kind": "polygon"}, "crosses itself"),
        ({"covariates": ["sex"]}, "has 0 covariate columns"),
        ({"kind": "single"}, "analysed as 'multi'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(scr.DataError, match=message):
        read(**options)


@pytest.mark.parametrize("suffix", ["txt", "csv"])
def test_awkward_names_and_effort_survive_a_round_trip(tmp_path, suffix):
    table = {"trap": ["a b", "#2"], "x": [0.1, 1e6 / 3], "y": 0, "cover": ["x, y/z", None]}
    detections = {
        "session": "wet season",
        "animal": ['O"Neil', "NA"],
        "trap": ["a b", "#2"],
        "count": [3, 1],
        "removed": [1, 0],
        "sex": [None, "F"],
    }
    layouts = {
        "wet season": scr.Detectors(table, "count", effort=10),
        "dry": scr.Detectors(table, "count", effort=[[1, 0.5], [0, 1]]),
    }
    survey = scr.Survey(layouts, detections)
    with pytest.warns(scr.SCRWarning) as said:
        arguments = scr.write_secr(survey, tmp_path / f"c.{suffix}", tmp_path / f"t.{suffix}")
    effort, names = (str(warning.message) for warning in said)
    assert "binary.usage = FALSE" in effort
    assert "misread 'NA', " in names and "'x, y/z'" in names
    assert ("Neil" in names) == (suffix == "txt")
    assert_same(scr.read_secr(**arguments), survey)


def test_what_the_files_cannot_hold_is_reported(tmp_path):
    detectors = scr.Detectors([[0, 0], [50, 0]], trials=3)
    survey = scr.Survey(detectors, {"id": [1, 1], "trap": 1}, {"occasion": [1], "rain": [2]})
    with pytest.warns(scr.SCRWarning, match="covariates, trials"):
        arguments = scr.write_secr(survey, tmp_path / "c.txt", tmp_path / "t.txt")
    assert_same(scr.read_secr(**arguments), survey)


@pytest.mark.parametrize(
    ("stem", "kind", "detectors", "occasions", "animals", "detections"),
    [
        ("", "multi", 100, [5], 76, 235),
        ("stoat", "proximity", 94, [7], 20, 30),
        ("blackbear", "proximity", 65, [10], 139, 282),
        ("ovenbird", "multi", 44, [9, 10, 10, 10, 10], 70, 192),
        ("lizard", "exclusive", 1, [14], 68, 134),
    ],
)
@pytest.mark.filterwarnings("ignore:.*moved 16.7 km")
def test_secrs_examples(
    field_data, tmp_path, stem, kind, detectors, occasions, animals, detections
):
    folder = field_data / "secr"
    survey = scr.read_secr(folder / f"{stem}capt.txt", folder / f"{stem}trap.txt", kind)
    assert len(survey.detectors) == detectors
    assert [session.n_occasions for session in survey.sessions] == occasions
    assert (survey.n_individuals, survey.table["count"].sum()) == (animals, detections)
    arguments = scr.write_secr(survey, tmp_path / "capt.txt", tmp_path / "trap.txt")
    assert_same(scr.read_secr(**arguments), survey)


def test_secrs_workbook_which_has_its_traps_first(field_data):
    folder = field_data / "secr"
    text = scr.read_secr(folder / "stoatcapt.txt", folder / "stoattrap.txt", "proximity")
    assert_same(scr.read_secr(folder / "stoat.xlsx", kind="proximity"), text)


def test_a_workbook_whose_headers_say_nothing_is_read_by_position(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for title, text in {"one": "p q r s\n" + CAPTURES, "two": "p q r\n" + TRAPS}.items():
            pd.read_csv(StringIO(text), sep=" ").to_excel(book, sheet_name=title, index=False)
    assert_same(scr.read_secr(tmp_path / "book.xlsx"), read())
