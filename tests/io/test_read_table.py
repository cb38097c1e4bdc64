import gzip

import numpy as np
import pandas as pd
import pytest

from pymc_scr import DataError, SCRWarning
from pymc_scr.io.tables.table import load_table

CLEAN = "detector,x,y,cover\n01,1.5,2,forêt\nNA,1234.25,-3,NA\n1,0.125,4,open\n"
EXPECTED = pd.DataFrame(
    {
        "detector": ["01", "NA", "1"],
        "x": [1.5, 1234.25, 0.125],
        "y": [2.0, -3.0, 4.0],
        "cover": ["forêt", np.nan, "open"],
    }
)
SAVED = {
    "plain": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "thousands": CLEAN.replace("1234.25", '"1,234.25"').encode(),
    "spaced thousands": CLEAN.replace("1234", "1\u00a0234").replace("-", "\u2212").encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "aliases": CLEAN.replace("detector,x,y", "Trap ID, EASTING ,Northing").encode(),
    "title and gaps": ("Cameras, 2024\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
    "comments": ("# note\n" + CLEAN + "# end\n").encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
}


def read(source, **options):
    table = load_table(source, "detectors", required=["x", "y"], optional=["detector"], **options)
    table.check()
    return table.frame


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_gives_the_same_table(saved, form):
    pd.testing.assert_frame_equal(read(saved(SAVED[form])), EXPECTED)


def test_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["hello"]}).to_excel(book, sheet_name="notes", index=False)
        EXPECTED.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(read(tmp_path / "book.xlsx"), EXPECTED)


@pytest.mark.parametrize("ids", [[7, 8], [7.0, 8.0], ["7", " 8"], pd.Categorical([7, 8])])
def test_ids_become_the_same_text(ids):
    assert read({"detector": ids, "x": [0, 1], "y": [0, 1]})["detector"].tolist() == ["7", "8"]


def test_covariates_are_numbers_only_if_every_value_is():
    table = read({"x": [0, 1], "y": [0, 1], "a": ["1", "NA"], "b": ["1", "c"], "c": ["1_1", "1_2"]})
    np.testing.assert_array_equal(table["a"], [1, np.nan])
    assert table["b"].tolist() == ["1", "c"]
    assert table["c"].tolist() == ["1_1", "1_2"]


@pytest.mark.parametrize("columns", [{"x": "E", "y": "n"}, {"E": "x", "N": "y"}])
def test_columns_maps_either_way_round(columns):
    assert read({"E": [1], "N": [2]}, columns=columns).to_dict("list") == {"x": [1], "y": [2]}


def test_result_shares_no_memory_with_the_source():
    xy = np.zeros((2, 2))
    table = read(xy)
    xy += 1
    assert table["x"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n1o,3\n", r"x is not a number in line 4 \(1o\)"),
        ("x,y\n1,inf\n", r"y is not a number in line 2"),
        ('x,y\n"1,234",2\n', "decimal mark or a thousands separator"),
        ("x;y\n1.234;2,5\n", "decimal mark or a thousands separator"),
        ("x,y\n1,5,2,5\n", "line 2 has more values"),
        ("x y a\n1 2\n", "line 2 does not have"),
        ("x,y,x\n1,2,3\n", "two columns are named x"),
        ("trap,station,x,y\n1,1,2,3\n", "could be 'detector'"),
        ("lon,lat\n1,2\n", "Project longitude"),
        ('x,y\n"1,2\n3,4\n', "quotation mark"),
        ("detector,x,y\n,1,2\n", "detector is empty in line 2"),
        ("", "empty"),
        ("detector,x,y\na,1,2\nb,1,2\nTotal,2,4\n", "totals in line 4"),
        ("detector,x,y\n#REF!,1,2\n", "detector is missing in line 2"),
        (b"PK\x03\x04junk", "no readable workbook"),
    ],
)
def test_mistakes_are_named(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(content))


def test_a_missing_file_and_a_wrong_array(tmp_path):
    with pytest.raises(DataError, match="cannot read"):
        read(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="needs the 2 columns"):
        read(np.zeros((2, 3)))


def test_a_name_stays_one_name_in_a_file_of_mixed_encodings(saved):
    content = "detector,x,y\nZoë,1,2\n".encode() + "Zoë,3,4\n".encode("cp1252")
    assert read(saved(content))["detector"].tolist() == ["Zoë", "Zoë"]


def test_another_code_page_is_not_garbled_in_silence(saved):
    with pytest.warns(SCRWarning, match="another code page"):
        read(saved("detector,x,y\nМедведь,1,2\n".encode("cp1251")))


@pytest.mark.parametrize(
    ("values", "message"),
    [([*range(19), "1O"], r"except in row 20 \(1O\)"), (["F", "f"] * 10, "differ only in case")],
)
def test_slips_in_covariates_are_pointed_out(values, message):
    with pytest.warns(SCRWarning, match=message):
        read({"x": range(20), "y": 0, "a": values})
