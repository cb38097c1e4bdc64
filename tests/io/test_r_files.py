"""R's serialisation. tests/data/r_files/make.R states what each file holds."""

import gzip
import io
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.io.r.stream import is_r_file
from pymc_scr.io.tables.files import content
from pymc_scr.io.tables.table import raw_table

FILES = Path(__file__).parents[1] / "data" / "r_files"
WORKSPACES = sorted(FILES.glob("workspace*"))
START = b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300)


def assert_is_the_table(table):
    times = pd.to_datetime(["2020-06-01 23:30", None, "2020-01-01 00:00"])
    expected = {
        "n": [1, 2, 3],
        "whole": [1, None, 3],
        "real": [0.1, None, -np.inf],
        "flag": [True, None, False],
        "text": ["NA", None, ' a\\?"\n'],
        "accent": ["Ås", "é", "熊"],
        "class": ["z", None, "a"],
        "spelled": ["1e+05", "2.5", None],
        "sorted": [1, 2, 3],
        "day": [pd.Timestamp("2020-02-29"), None, pd.Timestamp("1969-12-31")],
        "time": [None if t is pd.NaT else t.tz_localize("Europe/Oslo") for t in times],
        "scaled": [-1, 0, 1],
        "clock": [times[0], None, times[2]],
        "tag": [2**53 + 1, None, 7],
    }
    assert {h: [None if pd.isna(v) else v for v in c] for h, c in table.items()} == expected
    assert table["time"].iloc[0].hour == 23
    assert list(table["class"].cat.categories) == ["z", "a"]
    assert list(table.index) == ["p", "q", "r"]


@pytest.mark.parametrize("name", ["3_gzip", "2_bzip2", "text_xz"])
def test_a_workspace_is_read_past_what_cannot_be_used(name):
    with pytest.warns(scr.SCRWarning) as caught:
        objects = scr.read_r(FILES / f"workspace_{name}.RData")
    assert list(objects) == ["nested", "table"]
    assert objects["nested"]["site"]["survey"].kind == "count"
    assert_is_the_table(objects["table"])
    assert (
        "compiled (function), place (environment), formal (Thing), pointer (external pointer), "
        "fit (secr), sundry (list), nested$site$note (character)"
    ) in str(caught.pop().message)


def test_an_rds_gives_the_object_itself_from_an_open_file():
    with (FILES / "table_native.rds").open("rb") as file:
        assert_is_the_table(scr.read_r(file))


def test_a_table_argument_needs_exactly_one_table():
    assert len(raw_table(WORKSPACES[0], "table", set()).frame) == 3
    with pytest.raises(scr.DataError, match=r"multi \(capthist\).*scr.read_r"):
        scr.Detectors(FILES / "objects.RData")


def test_r_files_are_known_by_their_contents():
    assert all(is_r_file(content(path, "")) for path in FILES.glob("*.[rR][dD]*"))
    texts = [b"X\n1\n2\n", b"A\n2\n3\n", gzip.compress(b"x,y\n1,2\n"), b""]
    assert not any(is_r_file(content(io.BytesIO(text), "")) for text in texts)


@pytest.mark.parametrize("name", ["table_native.rds", "mask.rds", "workspace_text_xz.RData"])
def test_a_file_cut_short_is_an_error(name):
    data = (FILES / name).read_bytes()
    for end in range(8, len(data), 41):
        with pytest.raises(scr.DataError, match="cut short"):
            scr.read_r(io.BytesIO(data[:end]))


@pytest.mark.parametrize("code", [13, 14, 16, 19, 24])
def test_a_huge_vector_is_refused_before_memory_is_taken(code):
    file = io.BytesIO(gzip.compress(START + struct.pack(">2i", code, 2**31 - 1) + bytes(10**6)))
    read = scr.read_r
    tracemalloc.start()
    with pytest.raises(scr.DataError, match="limit of 2 GB"):
        read(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"x,y\n1,2\n", "not a file from R"),
        (b"RDX1\n", "before 1.4"),
        (START + struct.pack(">2i", 19, 1) * 5000, "nested too deeply"),
        (START + struct.pack(">3i", 13, 1, 7), r"\(integer\): no survey"),
    ],
    ids=["text", "version 1", "deep", "vector"],
)
def test_other_contents_are_named(data, said):
    with pytest.raises(scr.DataError, match=said):
        scr.read_r(io.BytesIO(data))


def test_a_missing_file(tmp_path):
    with pytest.raises(scr.DataError, match="Check the path"):
        scr.read_r(tmp_path / "absent.rds")
