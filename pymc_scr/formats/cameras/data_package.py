"""Frictionless Data Packages: the tables that a folder or zip file holds, as it describes them."""

import csv
import io
import json
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, warn
from ...io.tables.cells import Table, as_text, cell_text, stacked
from ...io.tables.delimited import SEPARATORS
from ...io.tables.files import check_bytes, content, text_or_sheets
from ...io.tables.headers import find_column, header_key
from ...io.tables.table import raw_table

_REMEDY = "Pass the package's folder or zip file, or its deployments and observations tables."
_SUFFIX = re.compile(r"\.(csv|tsv|parquet)(\.gz)?$")
# With these values a file needs no more than the reader of every other table.
_USUAL_DIALECT: dict[str, Any] = {
    **{"delimiter": ",", "quoteChar": '"', "doubleQuote": True, "escapeChar": None},
    **{"header": True, "headerRows": [1], "commentChar": None, "commentRows": []},
}


class Package:
    """A folder, zip file or descriptor. Nothing outside of it is ever opened."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, str | os.PathLike):
            raise DataError(f"Camtrap DP: there is no observations table. {_REMEDY}")
        path, descriptor = Path(source).expanduser(), "datapackage.json"
        if path.name == descriptor or (path.suffix.lower() == ".json" and path.is_file()):
            path, descriptor = path.parent, path.name
        self.path, self.zipped = path, not path.is_dir()
        if not self.zipped:
            self.files = os.listdir(path)
        elif zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                self.files = archive.namelist()
        else:
            raise DataError(f"Camtrap DP: {source} is no folder or zip file here. {_REMEDY}")
        found = [name for name in self.files if posixpath.basename(name) == descriptor]
        if len(found) > 1:
            raise DataError(f"Camtrap DP: {path} holds {len(found)} packages. Unpack it, pass one.")
        self.root = posixpath.dirname(found[0]) if found else ""
        self.descriptor: dict[str, Any] = {}
        try:
            self.descriptor = self._json(found[0]) if found else {}
        except DataError as error:
            warn(f"{error} The tables are read without it.")

    def table(self, name: str, keys: set[str], missing: Sequence[str]) -> Table:
        """Give a resource's cells. `missing` are the missing values of a schema given by URL."""
        listed = self.descriptor.get("resources")
        named = (r for r in listed if isinstance(r, dict)) if isinstance(listed, list) else ()
        resource = next((r for r in named if r.get("name") == name), {})
        try:
            dialect, schema = (self._part(resource.get(key)) for key in ("dialect", "schema"))
            fields = schema.get("fields", [])
            layout = dialect | {
                "fields": [field["name"] for field in fields],
                "encoding": resource.get("encoding"),
            }
            if "data" in resource and not resource.get("path"):
                table = _inline(resource["data"], name, keys, layout)
            else:
                files = self._paths(name, resource.get("path"))
                table = _joined([(file, self._read(file)) for file in files], name, keys, layout)
            assumed = missing if isinstance(resource.get("schema"), str) else []
            own = {f["name"]: f["missingValues"] for f in fields if "missingValues" in f}
            null = [dialect["nullSequence"]] if "nullSequence" in dialect else []
            table.frame = table.frame.copy()
            for i, header in enumerate(table.frame):
                codes = [*own.get(header, schema.get("missingValues", assumed)), *null]
                if texts := {cell_text(c["value"] if isinstance(c, dict) else c) for c in codes}:
                    column = table.frame.iloc[:, i]
                    if (gaps := pd.Series(as_text(column)).isin(texts - {""}).to_numpy()).any():
                        table.frame.isetitem(i, column.astype(object).mask(gaps, ""))
        except (TypeError, LookupError, AttributeError, csv.Error) as error:
            raise DataError(
                f"{name}: it cannot be read as datapackage.json describes it ({error}). Correct "
                "that, or pass the deployments and observations tables."
            ) from None
        return table

    def _part(self, value: Any) -> dict[str, Any]:
        """A dialect or schema is given in place, or by a path or URL."""
        if isinstance(value, str):
            return self._json(file) if (file := self._inside(value)) else {}
        return value or {}

    def _inside(self, path: str) -> str | None:
        """Give the package's file at a path in the descriptor, if there is one."""
        path = path.replace("\\", "/")
        if re.match(r"[A-Za-z][\w+.-]*:|/", path) or ".." in path.split("/"):
            return None
        file = posixpath.normpath(posixpath.join(self.root, path))
        if self.zipped:
            return file if file in self.files else None
        target = (self.path / file).resolve()
        return file if target.is_relative_to(self.path.resolve()) and target.is_file() else None

    def _paths(self, name: str, stated: str | list[str] | None) -> list[str]:
        paths = [stated] if isinstance(stated, str) else stated or []
        files = [file for path in paths if (file := self._inside(path))]
        if paths and len(files) == len(paths):
            return files
        found = [f for f in self.files if _SUFFIX.sub("/", Path(f).name.lower()) == f"{name}/"]
        found = [file for file in found if ".csv" in file.lower()] or found
        if paths:
            lost = next(path for path in paths if not self._inside(path))
            problem = f"{name}: datapackage.json puts it at {lost!r}, which is not in the package"
            if len(found) != 1:
                raise DataError(
                    f"{problem}. Nothing is fetched or read from elsewhere: put the file in the "
                    "package and correct its path, or pass the deployments and observations tables."
                )
            warn(f"{problem}. The package's own {found[0]} is read instead.")
        elif len(found) != 1:
            raise DataError(f"Camtrap DP: {self.path} has {len(found)} files {name}.csv. {_REMEDY}")
        return found

    def _read(self, file: str) -> Any:
        if not self.zipped:
            return content(self.path / file, f"Camtrap DP: {file}")
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(file) as stream:
                check_bytes(archive.getinfo(file).file_size, f"Camtrap DP: {file}")
                return content(io.BytesIO(stream.read()), f"Camtrap DP: {file}")
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(
                f"Camtrap DP: cannot read {file} in {self.path} ({error}). Unpack or copy it again."
            ) from None

    def _json(self, file: str) -> dict[str, Any]:
        text = text_or_sheets(self._read(file), file)
        try:
            return dict(json.loads(str(text)))
        except (ValueError, TypeError) as error:
            raise DataError(f"Camtrap DP: {file} is no JSON object ({error}).") from None


def _inline(data: Any, name: str, keys: set[str], layout: dict[str, Any]) -> Table:
    if isinstance(data, str):
        return _delimited(data, name, keys, layout)
    if data and isinstance(data[0], list):
        return _from_rows(list(enumerate(data, 1)), name, layout, "")
    # JSON leaves a missing value out, so a column may be absent from every row.
    headers = dict.fromkeys([*layout["fields"], *(key for row in data for key in row)])
    return raw_table(pd.DataFrame(data, columns=list(headers), dtype=object), name, keys)


def _joined(
    files: list[tuple[str, bytes]], name: str, keys: set[str], layout: dict[str, Any]
) -> Table:
    """Stack a resource's files. The later ones may repeat the header or not."""
    parts: list[Table] = []
    for file, data in files:
        label = f"{name} ({posixpath.basename(file)})"
        if data.startswith(b"PAR1"):
            parts.append(raw_table(io.BytesIO(data), label, keys))
            continue
        text = _text(data, label, layout["encoding"])
        words = re.findall(r"\w+", text.partition("\n")[0])
        if parts and len(keys & set(map(header_key, words))) < 2:
            bare = {"header": False, "fields": list(parts[0].frame), "commentRows": []}
            delimiter = {"delimiter": parts[0].separator or ","}
            parts.append(_delimited(text, label, keys, layout | delimiter | bare))
        else:
            parts.append(_delimited(text, label, keys, layout))
    first = parts[0].frame
    for part in parts[1:]:
        part.frame = part.frame.rename(columns=lambda header: find_column(first, header) or header)
        if sorted(part.frame) != sorted(first):
            raise DataError(f"{name}: its files have different columns. Give them all the same.")
    return stacked(parts, [file for file, _ in files], name)


def _text(data: bytes, name: str, encoding: str | None) -> str:
    decoded: bytes | str = data
    if encoding and header_key(encoding) != "utf8":
        try:
            decoded = data.decode(encoding)
        except (UnicodeError, LookupError):
            warn(f"{name}: it is not in {encoding}, as datapackage.json says. That is ignored.")
    if not isinstance(text := text_or_sheets(decoded, name), str):
        raise DataError(f"{name}: it is a workbook. Pass the deployments and observations tables.")
    return text


def _delimited(text: str, name: str, keys: set[str], layout: dict[str, Any]) -> Table:
    dialect: dict[str, Any] = {key: layout.get(key, usual) for key, usual in _USUAL_DIALECT.items()}
    if dialect["delimiter"] in SEPARATORS[:-1] and dialect | {"delimiter": ","} == _USUAL_DIALECT:
        return raw_table(io.StringIO(text), name, keys)
    comment = dialect["commentChar"]
    reader = csv.reader(
        ("" if comment and line.startswith(comment) else line for line in io.StringIO(text)),
        delimiter=dialect["delimiter"],
        quotechar=dialect["quoteChar"],
        doublequote=dialect["doubleQuote"],
        escapechar=dialect["escapeChar"],
        skipinitialspace=True,
        strict=True,
    )
    rows = [(reader.line_num, row) for row in reader]
    return _from_rows(rows, name, layout, dialect["delimiter"])


def _from_rows(
    rows: list[tuple[int, list[Any]]], name: str, layout: dict[str, Any], separator: str
) -> Table:
    skipped = set(layout.get("commentRows", ()))
    rows = [(i, row) for i, row in rows if i not in skipped and any(row)]
    header = layout["fields"]
    if layout.get("header", True):
        numbers = layout.get("headerRows", [1])
        numbers = [rows[0][0]] if numbers == [1] else numbers
        titles = zip(*(row for i, row in rows if i in numbers), strict=False)
        header = [layout.get("headerJoin", " ").join(filter(None, cells)) for cells in titles]
        rows = [(i, row) for i, row in rows if i > max(numbers)]
    if not header:
        raise DataError(f"{name}: it has no header, and the package has no schema. Add a header.")
    table = Table(pd.DataFrame(), name, np.array([i for i, _ in rows], int), separator)
    ragged = [len(row) != len(header) for _, row in rows]
    table.flag(ragged, f"there are not {len(header)} values", "Correct it, or the dialect.")
    table.check()
    table.frame = pd.DataFrame([row for _, row in rows], columns=header, dtype=object)
    return table
