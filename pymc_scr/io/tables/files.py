"""Bytes to text, and workbooks to cells: the only code that opens a table's file."""

import codecs
import importlib
import io
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import DataError, some, warn
from .cells import cell_text

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\xfd7zXZ": "lzma",
    rb"\x28\xb5\x2f\xfd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
_AS_CSV = "Export the table as CSV or xlsx."
_AS_FRAME = "Read it with {}, and pass the DataFrame."
_AS_OUTLINE = "For a habitat's outline, pass it to Habitat.clip. For points, export them as CSV."
_AS_RASTER = "For a habitat's covariate, pass it to Habitat.with_covariates."
# Other formats, by their first bytes.
_FORMATS = {
    rb"RD[XAB][23]\n|[XB]\n\0\0\0": ("an R object", "Read it with scr.read_r."),
    rb"\0\0\x27\x0a": ("a shapefile", _AS_OUTLINE),
    rb"SQLite format 3\0": ("a GeoPackage or SQLite database", _AS_OUTLINE),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF raster", _AS_RASTER),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("a netCDF or HDF5 file", _AS_RASTER),
    rb"%PDF-": ("a PDF document", _AS_CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image", _AS_CSV),
    rb"....Standard (Jet|ACE) DB": ("an Access database", _AS_CSV),
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f]...\0": ("a dBASE (.dbf) table", _AS_CSV),
    rb"\$FL[23]@|<stata_dta>|\0{12}\xc2\xea|MATLAB \d": (
        "SPSS, Stata, SAS or MATLAB data",
        _AS_CSV,
    ),
    rb"PAR1\x15": ("a Parquet table", _AS_FRAME.format("pandas.read_parquet")),
    rb"ARROW1|FEA1\0": ("a Feather table", _AS_FRAME.format("pandas.read_feather")),
    rb"\x93NUMPY": ("a NumPy array", "Read it with numpy.load, and pass the array."),
    rb"\x80[\x02-\x05]": ("a Python pickle", _AS_CSV),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": ("an archive", "Unpack it."),
}
MAX_BYTES = 2 * 10**9  # of one file, unpacked
MAX_TABLE_CELLS = 200_000_000

type Lines = list[list[str]]  # each cut into its cells
type Sheets = dict[str, Lines]


def is_file(source: Any) -> bool:
    """Tell whether `source` is a path or an open file."""
    return isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None))


def is_workbook(source: Any) -> bool:
    """Tell whether `source` is the path of a workbook."""
    return isinstance(source, str | os.PathLike) and content(source, "workbook")[:4] in _WORKBOOKS


def file_label(source: Any, name: str) -> str:
    """Return what messages call a table that comes from `source`."""
    return f"{name} ({Path(source).name})" if isinstance(source, str | os.PathLike) else name


def text_or_sheets(data: bytes | str, name: str) -> str | Sheets:
    """Return a file's text with plain line ends, or a workbook's sheets as rows of text."""
    if isinstance(data, bytes):
        if data.startswith(_WORKBOOKS):
            return _sheets(data, name)
        for start, (what, remedy) in _FORMATS.items():
            if re.match(start, data, re.DOTALL):
                raise DataError(f"{name}: the file is {what}, not text or a workbook. {remedy}")
    text = data if isinstance(data, str) else _decode(data, name)
    if "\0" in text:
        raise DataError(f"{name}: the file is binary, not text or a workbook. {_AS_CSV}")
    text = re.sub("\r+\n?", "\n", text) if "\r" in text else text
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def content(source: Any, name: str) -> bytes | str:
    """Return all that a path or an open file holds, decompressed."""
    try:
        if hasattr(source, "read"):
            data = source.read()
        else:
            path = Path(source).expanduser()
            check_bytes(path.stat().st_size, name)
            data = path.read_bytes()
    except OSError as error:
        reason = error.strerror or error
        raise DataError(f"{name}: cannot read {str(source)!r}: {reason}. Check the path.") from None
    except UnicodeDecodeError:
        raise DataError(
            f"{name}: the file was opened as text that it is not. Pass its path."
        ) from None
    if isinstance(data, str) or not any(re.match(start, data) for start in _PACKED):
        return data
    stream, unpacked = decompressed(io.BytesIO(data), name), io.BytesIO()
    while unpacked.tell() <= MAX_BYTES:
        try:
            if not unpacked.write(stream.read(2**24)):
                break
        except Exception as error:  # each decompressor has errors of its own
            raise DataError(
                f"{name}: the compressed file is damaged ({error}). Copy it again."
            ) from None
    check_bytes(unpacked.tell(), name)
    return unpacked.getvalue()


def decompressed(file: Any, name: str) -> Any:
    """Wrap a binary file, at its start, so that it decompresses only what is read from it."""
    head = file.read(8)
    file.seek(0)
    module = next((module for start, module in _PACKED.items() if re.match(start, head)), None)
    try:
        return importlib.import_module(module).open(file) if module else file
    except ImportError:
        raise DataError(f"{name}: it is compressed. Run `pip install {module}`.") from None


def check_bytes(size: int, name: str) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise DataError(
            f"{name}: the file holds more than the limit of {MAX_BYTES:,} bytes. "
            "Keep only the rows and columns that you need."
        )


def check_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a table that is too large, before it is laid out in memory."""
    if rows * columns > MAX_TABLE_CELLS:
        raise DataError(
            f"{name}: {rows:,} rows by {columns:,} columns is more than the limit of "
            f"{MAX_TABLE_CELLS:,} cells. Look for a stray value far below the table, or beside it."
        )


def _decode(data: bytes, name: str) -> str:
    """Return the text, or a null character for bytes that are text in no encoding."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    head = data[:4096]
    if not encodings and 0 in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if even + odd <= len(head) / 4 or min(even, odd) > (even + odd) / 20:
            return "\0"
        encodings = ["utf-16-le" if odd > even else "utf-16-be"]
    try:
        return data.decode(encodings[0]) if encodings else _utf8_or_windows(data, name)
    except UnicodeDecodeError:
        if not encodings and len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 2:
            return "\0"
        raise DataError(
            f"{name}: the file is not UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        ) from None


def _utf8_or_windows(data: bytes, name: str) -> str:
    """Decode byte by byte, so that a name stays one name in a file pasted from both."""
    text = data.decode("utf-8", "surrogateescape")
    if text.isascii():
        return text
    stray = "[\udc80-\udcff]+"
    if max(map(len, re.findall(stray, text)), default=0) > 3:  # no Western word has such a run
        warn(
            f"{name}: the file was read as Windows-1252, but looks like another code page, so "
            "names may be garbled. Save it as UTF-8."
        )
    return re.sub(stray, lambda m: m[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)


def _sheets(data: bytes, name: str) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_zip(zipfile.ZipFile(io.BytesIO(data)), name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"{name}: the file is no readable workbook ({error}). Save it as xlsx or CSV."
        ) from None
    cells = {t: [[cell_text(cell) for cell in row] for row in rows] for t, rows in sheets.items()}
    return {title: rows for title, rows in cells.items() if any(any(row) for row in rows)}


def _check_zip(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse what is no workbook, or one with a sheet too large to lay out."""
    members = archive.namelist()
    if not any(member.startswith(("xl/", "content.xml")) for member in members):
        if "word/document.xml" in members:
            raise DataError(f"{name}: the file is a Word document. {_AS_CSV}")
        raise DataError(
            f"{name}: the file is a zip archive of {some(members)}. Unpack it, and pass the table."
        )
    check_bytes(sum(member.file_size for member in archive.infolist()), name)
    for member in members:
        if re.fullmatch(r"xl/worksheets/\w+\.xml", member):
            height = width = 0
            for cell in re.finditer(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[vif]', archive.read(member)):
                height, width = max(height, int(cell[2])), max(width, _column_number(cell[1]))
            check_cells(height, width, name)


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
