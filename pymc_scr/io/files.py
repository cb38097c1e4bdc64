"""Bytes to text, and workbooks to cells: the only code that opens a table's file."""

import codecs
import gzip
import io
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from ..errors import DataError, warn
from .cells import cell_text

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

type Sheets = dict[str, list[list[str]]]


def is_file(source: Any) -> bool:
    """Tell whether `source` is a path or an open file."""
    return isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None))


def is_workbook(source: Any) -> bool:
    """Tell whether `source` is the path of a workbook."""
    return isinstance(source, str | os.PathLike) and _content(source, "workbook")[:4] in _WORKBOOKS


def file_label(source: Any, name: str) -> str:
    """Return what messages call a table that comes from `source`."""
    return f"{name} ({Path(source).name})" if isinstance(source, str | os.PathLike) else name


def read_file(source: Any, name: str) -> str | Sheets:
    """Return a text file with plain line ends, or a workbook's sheets as rows of text."""
    data = _content(source, name)
    if isinstance(data, bytes) and data.startswith(_WORKBOOKS):
        return _sheets(data, name)
    text = data if isinstance(data, str) else _decode(data, name)
    if "\0" in text:
        raise DataError(f"{name}: the file is not text. Save it as CSV (UTF-8) or xlsx.")
    text = re.sub("\r+\n?", "\n", text) if "\r" in text else text
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def _content(source: Any, name: str) -> bytes | str:
    if hasattr(source, "read"):
        return source.read()
    path = Path(source).expanduser()
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{name}: cannot read {str(path)!r}: {reason}. Check the path.") from None


def _decode(data: bytes, name: str) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    head = data[:4096]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        return data.decode(encodings[0]) if encodings else _utf8_or_windows(data, name)
    except UnicodeDecodeError:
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
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in book.sheet_names
        }
    except CalamineError as error:
        raise DataError(
            f"{name}: the file is no readable workbook ({error}). Save it as xlsx or CSV."
        ) from None
    cells = {t: [[cell_text(cell) for cell in row] for row in rows] for t, rows in sheets.items()}
    return {title: rows for title, rows in cells.items() if any(any(row) for row in rows)}
