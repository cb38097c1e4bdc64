"""Files that are not text: read, or named as what they are."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_scr import DataError, Detectors
from pymc_scr.io.tables import files

TEXT = b"x,y\n400,900\n500,950\n"


def zipped(name):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(name, TEXT)
    return data.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table a (x)")
    data = connection.serialize()
    connection.close()
    return data


def rds(columns):
    """Serialise a data frame of doubles as R Internals, section 1.8, lays it out."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(value):
        return ints(0x40009, len(value)) + value.encode()

    def attribute(name, value):
        return ints(0x402, 1) + text(name) + value

    n = len(next(iter(columns.values())))
    return b"".join(
        [
            b"X\n" + ints(2, 0x40300, 0x20300, 0x313, len(columns)),
            *(ints(14, n) + struct.pack(f">{n}d", *values) for values in columns.values()),
            attribute("names", ints(16, len(columns)) + b"".join(map(text, columns))),
            attribute("class", ints(16, 1) + text("data.frame")),
            attribute("row.names", ints(13, 2, -(2**31), -n)),
            ints(254),
        ]
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("data", [TEXT, rds({"X": [1, 2], "x": [400, 500], "y": [900, 950]})])
def test_text_and_r_files_however_compressed(tmp_path, pack, data):
    (tmp_path / "traps").write_bytes(pack(data))
    for source in (tmp_path / "traps", io.BytesIO(pack(data))):
        assert Detectors(source).xy.tolist() == [[400, 900], [500, 950]]


def test_parquet():
    data = pd.read_csv(io.BytesIO(TEXT)).to_parquet()
    assert Detectors(io.BytesIO(data)).xy.tolist() == [[400, 900], [500, 950]]


def test_effort_from_an_r_file():
    effort = io.BytesIO(rds({"X": [1, 2], "X1": [1, 0], "X2": [3, 1]}))
    assert Detectors(io.BytesIO(TEXT), effort=effort).effort.tolist() == [[1, 3], [0, 1]]


@pytest.mark.parametrize(
    ("data", "what"),
    [
        (struct.pack(">i", 9994) + bytes(96), "a shapefile"),
        (b"II*\0\x08\0\0\0\x81", "a TIFF raster"),
        (database(), "GeoPackage"),
        (b"%PDF-1.7\n\x81\x8d", "a PDF"),
        (b"PAR1\x15\x04\x81", "read_parquet"),
        (b"\0\1\0\0Standard Jet DB\0", "Access"),
        (pickle.dumps([1.5]), "pickle"),
        (zipped("traps.csv"), "zip archive of traps.csv"),
        (zipped("word/document.xml"), "Word"),
        (gzip.compress(TEXT)[:-9], "damaged"),
        (np.random.default_rng(1).bytes(5000), "binary"),
        (np.arange(99.0).tobytes(), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(data, what):
    with pytest.raises(DataError, match=what) as caught:
        Detectors(io.BytesIO(data))
    assert "UTF" not in str(caught.value)


def test_too_many_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    for data in (TEXT * 100, gzip.compress(TEXT * 100)):
        (tmp_path / "traps").write_bytes(data)
        with pytest.raises(DataError, match="limit of 1,000 bytes"):
            Detectors(tmp_path / "traps")


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    book.active["XFD1000000"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="1,000,000 rows by 16,384 columns"):
        Detectors(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="limit of 200,000,000 cells"):
        Detectors(io.BytesIO(TEXT + b"1,2\n" * 20_000 + b"," * 20_000))
