"""Columns and cells that are not what their name or place suggests."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from pymc_scr import DataError, Detectors, SCRWarning
from pymc_scr.io.tables.names import fold, means_unidentified
from pymc_scr.io.tables.table import load_table

EAST, NORTH = [4100, 4300, 4200], [9000, 9100, 9250]
TRAPS = {"trap": ["p", "q", "r"], "x": EAST, "y": NORTH}
EFFORT = [[1, 0, 2], [0, 3, 1], [4, 1, 0]]


def read(source, required=("x", "y"), **options):
    table = load_table(source, "table", required=required, **{"columns": None} | options)
    table.check()
    return table.frame


def covariate(values):
    return read({"x": range(len(values)), "y": 0, "a": values})["a"]


def effort(text, traps=TRAPS):
    return Detectors(traps, effort=StringIO(text)).effort.tolist()


def wide(header, row, separator=","):
    """Write EFFORT under `header`. `row` may use i, id, x, y, total and the days a, b and c."""
    rows = [
        row.format(i=i + 1, id="pqr"[i], x=EAST[i], y=NORTH[i], total=a + b + c, a=a, b=b, c=c)
        for i, (a, b, c) in enumerate(EFFORT)
    ]
    return "\n".join([header, *rows]).lstrip().replace(",", separator)


@pytest.mark.parametrize("rows", [[1, 2, 3], [0, 1, 2], [3, 1, 2]])
@pytest.mark.parametrize(("x", "y"), [("utm_x", "utm_y"), ("Easting", "Northing"), ("x", "y")])
def test_row_numbers_are_not_x(rows, x, y):
    assert read({"X": rows, x: EAST, y: NORTH})["x"].tolist() == EAST


@pytest.mark.parametrize(
    "table",
    [
        {"X": [4, 17, 90], "utm_x": EAST, "utm_y": NORTH},
        {"X": [1, 2, 3], "X.1": EAST, "Y": NORTH},
        {"X": [1, 2, 3], "easting": EAST, "Y": NORTH},
        {"x": EAST, "y": NORTH, "utm_x": NORTH, "utm_y": EAST},
    ],
)
def test_the_choice_of_x_is_stated(table):
    header = next(name for name, values in table.items() if values is EAST)
    with pytest.warns(SCRWarning, match=f"x is read from '{header}', not"):
        assert read(table)["x"].tolist() == EAST
    other = next(name for name, values in table.items() if values is NORTH)
    assert read(table, columns={"x": header, "y": other})["x"].tolist() == EAST


def test_row_numbers_as_the_only_x():
    with pytest.warns(SCRWarning, match="looks like R's row numbers"):
        read({"X": [1, 2, 3], "Ost": EAST, "Y": NORTH})
    assert read({"X": [1, 2, 3], "Y": 0})["x"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("role", "table"),
    [
        ("individual", {"animal": "lynx", "id": ["a", "b", "a"]}),
        ("detector", {"trap": [2, 3, 1], "id": [1, 2, 3]}),
        ("detector", {"detector": [1, 2, 1], "station": ["a", "a", "b"]}),
        ("session", {"session": [1, 1, 2], "sess": [1, 2, 2]}),
    ],
)
def test_the_choice_of_id_is_stated(role, table):
    with pytest.warns(SCRWarning, match="is read from '{}', not '{}'".format(*table)):
        read(table, [role])


@pytest.mark.parametrize(
    ("role", "table"),
    [
        ("individual", {"animal": ["a", "b", "a"], "id": [1, 2, 3]}),
        ("individual", {"animal": ["a", "b", "a"], "name": ["Ada", "Bo", "Ada"]}),
        ("detector", {"trap": [1, 2, 3], "site": [1, 1, 2]}),
    ],
)
def test_a_harmless_second_column_is_not_remarked_on(role, table):
    assert read(table, [role])[role].tolist() == list(map(str, next(iter(table.values()))))


@pytest.mark.parametrize("table", [{"a": [1]}, {"trap": [1], "station": [2]}])
def test_columns_is_advised_only_to_callers_that_take_it(table):
    assert "columns=" in load_table(table, "t", required=["detector"], columns=None).problems[0]
    assert "columns=" not in load_table(table, "t", required=["detector"]).problems[0]


@pytest.mark.parametrize("separator", [",", "\t", " ", ";"])
def test_row_names_without_a_header(separator):
    quoted = wide('"x","y"', '"{i}",{x},{y}', separator)
    assert read(StringIO(quoted))["x"].tolist() == EAST
    with pytest.warns(SCRWarning, match="one name short"):
        assert read(StringIO(quoted.replace('"', "")))["x"].tolist() == EAST


def test_bare_coordinates():
    assert read(StringIO(wide("", "{x},{y}", " "))).to_dict("list") == {"x": EAST, "y": NORTH}


@pytest.mark.parametrize(
    "index", ["", "X", "X.1", "...1", "Unnamed: 0", "index", "FID", "OBJECTID", "id", "row.names"]
)
def test_row_numbers_are_no_occasion(index):
    assert effort(wide(f"{index},trap,X1,X2,X3", "{i},{id},{a},{b},{c}")) == EFFORT
    assert effort(wide(f"{index},d1,d2,d3", "{id},{a},{b},{c}")) == EFFORT


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("trap,x,y,1,2,3", "{id},{x},{y},{a},{b},{c}"),
        ("x,y,1,2,3", "{x},{y},{a},{b},{c}"),
        ("trap,Easting,lat,1,2,3", "{id},{x},60.1,{a},{b},{c}"),
        ("trap,1,2,3,Total nights,notes,crew", "{id},{a},{b},{c},{total},,AB"),
        ("trap,X_UTM33,Y_UTM33,d1,d2,d3", "{id},{x},{y},{a},{b},{c}"),
        ("...1,...2,...3", "{a},{b},{c}"),
        ("trap,3,1,2", "{id},{c},{a},{b}"),
        ("trap,Mon,Tue,Wed", "{id},{a},{b},{c}"),
        ("trap,31/12/2023,01/01/2024,02/01/2024", "{id},{a},{b},{c}"),
        ("trap,30-May,31-May,1-Jun", "{id},{a},{b},{c}"),
        ('"d1","d2","d3"', '"{id}",{a},{b},{c}'),
        ('"V1","V2","V3"', '"{i}",{a},{b},{c}'),
        ("1,2,3", "{a},{b},{c}"),
        ("", "{a},{b},{c}"),
        ("", "{id},{a},{b},{c}"),
    ],
)
@pytest.mark.parametrize("separator", [",", "\t"])
def test_only_occasions_are_effort(header, row, separator):
    assert effort(wide(header, row, separator)) == EFFORT


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("trap,day3,day1,day2", "{id},{c},{a},{b}", "read as day1, day2, day3"),
        ("trap,week51,week52,week1", "{id},{a},{b},{c}", "read as week51, week52, week1"),
        ("trap,2024-05-03,2024-05-01,2024-05-02", "{id},{a},{b},{c}", "not in the order"),
        ("trap,d1,d2,d4", "{id},{a},{b},{c}", "have gaps"),
        ("trap,height,d1,d2,d3", "{id},55,{a},{b},{c}", "Left out: height"),
        ("trap,d1,d2,cov1", "{id},{a},{b},{c}", "each of the columns"),
        ("trap,nights,slope,bait", "{id},{a},{b},{c}", "each of the columns"),
    ],
)
def test_doubtful_occasions_are_stated(header, row, message):
    with pytest.warns(SCRWarning, match=message):
        assert effort(wide(header, row)) == EFFORT


@pytest.mark.parametrize(
    ("row", "message"),
    [("{a},{b},{c},{total}", "total"), ("{x},{y},{a}", "coordinates"), ("{i},1,0", "row numbers")],
)
def test_a_bare_matrix_with_other_columns(row, message):
    with pytest.warns(SCRWarning, match=message):
        Detectors(TRAPS, effort=np.loadtxt(StringIO(wide("", row, " "))))


def test_row_names_match_effort_to_detectors():
    backwards = {name: values[::-1] for name, values in TRAPS.items()}
    assert effort(wide('"",d1,d2,d3', "{id},{a},{b},{c}"), backwards) == EFFORT[::-1]
    assert effort(wide("", "{id},{a},{b},{c}"), backwards) == EFFORT[::-1]
    with pytest.raises(DataError, match="x and y are not the detector's"):
        effort(wide("x,y,1,2,3", "{x},{y},{a},{b},{c}"), backwards)


def test_months_that_run_into_a_new_year_keep_their_order():
    table = {f"month{k}": [k] * 3 for k in [*range(7, 13), *range(1, 7)]}
    with pytest.warns(SCRWarning, match="read as month7, month8"):
        assert Detectors(TRAPS, effort=table).effort[0, :2].tolist() == [7, 8]


def test_one_column_of_effort():
    assert effort("30\n28\n30\n") == effort("trap,total\np,30\nq,28\nr,30") == [[30], [28], [30]]


def test_a_long_table_with_further_columns():
    rows = [(j, "pqr"[j], k + 1, EFFORT[j][k], 7) for j in range(3) for k in range(3)]
    table = pd.DataFrame(rows, columns=["X", "trap", "occasion", "trials", "rain"])
    assert Detectors(TRAPS, trials=table).trials.tolist() == EFFORT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,0\n0,1,1\n", "2 rows and no header"),
        ("1,1,NA\n0,1,1\n1,1,1\n", r"3 is not a number in line 1 \(NA\)"),
        ("p,q,r\n1,0,1\n1,1,1\n0,1,1\n", "a column for each detector"),
        (",d1,d2\np,1,1\nq,1,1\nz,1,0\n", r"unknown detector in line 4 \(z\)"),
        ("trap,d1,d2\np,1,#REF!\nq,1,1\nr,1,0\n", r"d2 is not a number in line 2"),
        ("trap,occasion,effort\np,100000,1\n", "rows are missing"),
    ],
)
def test_mistakes_in_effort(text, message):
    with pytest.raises(DataError, match=message):
        effort(text)


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NV", "#¡VALOR!", "Err:502", "n/a"])
@pytest.mark.parametrize("kind", [list, pd.Categorical])
def test_an_error_cell_is_missing(error, kind):
    np.testing.assert_array_equal(covariate(kind(["0.5", error, "2"])), [0.5, np.nan, 2])


def test_an_error_cell_of_a_workbook_is_missing(tmp_path):
    table = pd.DataFrame({"x": EAST, "y": NORTH, "a": [0.5, "#DIV/0!", 2]})
    table.to_excel(tmp_path / "book.xlsx", index=False)  # openpyxl stores it as an error
    np.testing.assert_array_equal(read(tmp_path / "book.xlsx")["a"], [0.5, np.nan, 2])


@pytest.mark.parametrize(
    "values",
    [[0, 1, 1, "yes"], [0.5, 0.2, "low", "<0.1"], [1, "?", "unknown"], [0, 1] * 50 + ["o"]],
)
def test_a_few_words_among_numbers(values):
    with pytest.warns(SCRWarning, match="holds numbers except"):
        covariate(values)


@pytest.mark.parametrize(
    "values", [[1200, 4000, -9999], [-1.5, 2, -99], [3, 9999, 5], [0.1, 0.2, -3.4e38]]
)
def test_a_code_among_numbers(values):
    with pytest.warns(SCRWarning, match="code for a missing value"):
        assert covariate(values).tolist() == values


@pytest.mark.parametrize("values", [[950, 999, 1200], [-120, -99, 40], ["1", "2", "3+", "3+"]])
def test_ordinary_values_are_not_remarked_on(values):
    assert covariate(values).tolist() == values


@pytest.mark.parametrize(
    "other", ["Old oak", "old\u00a0oak", "old  oak", "old\u200d oak", "old_oak.", "\uff4fld oak"]
)
@pytest.mark.parametrize("kind", [list, pd.Categorical])
def test_classes_that_look_alike(other, kind):
    with pytest.warns(SCRWarning, match="in a, the classes .* differ only") as caught:
        covariate(kind(["old oak", other, *(f"class {i}" for i in range(30))]))
    str(caught[0].message).encode("cp1252")


def test_folding_keeps_different_names_apart():
    names = ["1-11", "11-1", "111", "1", "-1", "01", ".1", "?", "-", "<5", ">5", "A+", "A"]
    assert len(set(map(fold, names))) == len(names)
    assert fold("Zoe\u0308") == fold("ZO\u00cb")
    assert fold("F-1 ") == fold("f1?")


def test_words_for_no_name():
    words = ["Unidentifiable", "UNK", "not identified", "No ID", "??", "-", "-9999", "unknown_2"]
    assert all(map(means_unidentified, [*words, "#N/A", "n/a", "n.d.", "inconnu", ""]))
    assert not any(map(means_unidentified, ["NA", "U", "999", "Una", "Nora", "F1", "0", "Indy"]))
