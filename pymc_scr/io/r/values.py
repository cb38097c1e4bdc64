"""R's data frames, matrices, masks and traps as tables."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from .stream import NA_INTEGER, RObject

POINTS = ("single", "multi", "proximity", "count", "capped")
_VECTORS = ("logical", "integer", "double", "character")


def only_table(content: RObject | dict[str, RObject], name: str) -> pd.DataFrame:
    """Return the one data frame, matrix, mask or traps object of an .rds or .RData file."""
    objects = content if isinstance(content, dict) else {"its object": content}
    tables = list(_tables(objects))
    if len(tables) != 1:
        listed = some(f"{key} ({description(value)})" for key, value in objects.items())
        raise DataError(
            f"{name}: one table is needed, but it holds {len(tables)}, in {listed or 'nothing'}. "
            "Read it with scr.read_r and pick one, or save one data frame with saveRDS()."
        )
    (table,) = tables
    if "traps" in table.classes and (others := set(table["detector"].texts) - set(POINTS)):
        raise DataError(f"{name}: these are {some(others)} detectors. Read them with scr.read_r.")
    if "traps" in table.classes and table["usage"] and (array(table["usage"]) != 1).any():
        warn(f"{name}: a table leaves out these traps' usage. To keep it, use scr.read_r.")
    return data_frame(table, name)


def _tables(objects: dict[str, RObject]) -> Iterator[RObject]:
    for value in objects.values():
        if is_table(value):
            yield value
        elif set(value.classes) <= {"list", "mask", "traps", "ssDF"}:
            yield from _tables(value.items())


def is_table(value: RObject) -> bool:
    """Tell whether an object is a data frame, or a matrix other than a capture history."""
    if value.type == "list":
        return "data.frame" in value.classes
    is_matrix = value.type in _VECTORS and len(value["dim"].texts) == 2
    return is_matrix and "capthist" not in value.classes


def description(value: RObject) -> str:
    """Say what an object is, as R's class() would."""
    return next(iter(value.classes), "matrix" if is_table(value) else value.type)


def array(value: RObject) -> np.ndarray:
    """Return a vector or array in its own shape, with NaN or None for NA."""
    if value.type not in _VECTORS:
        raise DataError(f"an R {description(value)} is where numbers should be.")
    if value.type == "character":
        values = np.array(value.value, dtype=object)
    elif value.type == "double":
        values = np.where(np.isnan(value.value), np.nan, value.value)  # NA is a signalling NaN
    elif (gaps := value.value == NA_INTEGER).any():
        values = np.where(gaps, np.nan, value.value)
    else:
        values = value.value.astype(bool if value.type == "logical" else np.int64)
    return values.reshape(value["dim"].value, order="F") if value["dim"] else values


def dimnames(value: RObject, axis: int) -> list[str]:
    """Return the names along one axis of a matrix, array or data frame, if it has any."""
    if value.type != "list":
        return value["dimnames"].value[axis].texts if value["dimnames"] else []
    names = value["names" if axis else "row.names"]
    is_automatic = names.type == "integer" and NA_INTEGER in names.value[:1]
    return [] if is_automatic else names.texts


def data_frame(value: RObject, name: str) -> pd.DataFrame:
    """Convert a data frame or matrix. Row names that are text become the index.

    secr's traps and masks bring their covariates, and traps their names as `detector`.
    """
    columns = list(_columns(value, "", name))
    if {"traps", "mask"} & {*value.classes} and value["covariates"]:
        own = {"x", "y", "detector", "session", "usable"}
        extra = _columns(value["covariates"], "", name)
        columns += [(f"{h}_original" if h.lower() in own else h, column) for h, column in extra]
    if len({len(column) for _, column in columns}) > 1:
        raise DataError(f"{name}: its columns and covariates differ in length. Correct them in R.")
    frame = pd.DataFrame(dict(enumerate(column for _, column in columns)))
    if value.type == "list" or dimnames(value, 1):
        frame.columns = pd.Index([header for header, _ in columns])
    else:
        frame.columns = pd.RangeIndex(len(columns))
    rows = dimnames(value, 0) if is_table(value) else []
    if "traps" in value.classes:
        frame.insert(0, "detector", rows or (frame.index + 1).astype(str), allow_duplicates=True)
    elif rows and columns and value["row.names"].type != "integer" and "mask" not in value.classes:
        frame.index = pd.Index(rows)
    return frame


def _columns(value: RObject, header: str, name: str) -> Iterator[tuple[str, Any]]:
    """Give a column, or the columns of a data frame or matrix, which may itself be a column."""
    if is_table(value):
        parts = value.value if value.type == "list" else list(array(value).T)
        titles = dimnames(value, 1) or [str(i + 1) for i in range(len(parts))]
        for title, part in zip(titles, parts, strict=True):
            if header:
                title = header if len(parts) == 1 else f"{header}.{title}"
            yield from _columns(part, title, name) if value.type == "list" else [(title, part)]
    elif "POSIXlt" in value.classes:
        second, minute, hour, day, month, year = map(array, value.value[:6])
        days = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
        clock = pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")
        yield header, pd.to_datetime(days, errors="coerce") + clock
    elif value.type in _VECTORS and len(value["dim"].texts) < 2:
        yield header, _column(value)
    else:
        warn(f"{name}: the column {header} ({description(value)}) is left out of the table.")


def _column(value: RObject) -> Any:
    values, classes = array(value), value.classes
    if "factor" in classes:
        levels = value["levels"].value
        labels = np.array([None, *levels], dtype=object)[np.nan_to_num(values).astype(int)]
        return pd.Categorical(labels, [own for own in dict.fromkeys(levels) if own is not None])
    if "integer64" in classes:  # long tag numbers, stored in the bits of a double
        whole = value.value.astype("f8").view("i8")
        return pd.arrays.IntegerArray(whole, whole == -(2**63))
    if {"Date", "POSIXct"} & {*classes}:
        seconds = values * (86400.0 if "Date" in classes else 1.0)
        micro = np.where(np.abs(seconds) < 1e11, np.round(seconds * 1e6), np.nan)
        times = pd.DatetimeIndex(micro.astype("datetime64[us]"))
        if "Date" in classes:
            return times
        with suppress(LookupError, ValueError):
            return times.tz_localize("UTC").tz_convert("".join(value["tzone"].texts[:1]) or "UTC")
        return times.tz_localize("UTC")
    if value.type == "logical" and values.dtype != bool:
        return pd.array(values, dtype="boolean")
    return values


def whole_numbers(value: RObject) -> np.ndarray:
    """Give an array of capture histories."""
    counts = array(value)
    if counts.dtype == object or not (np.abs(counts) < 1e9).all() or (counts % 1).any():
        raise DataError("its histories hold NA or other values that are no counts. Correct them.")
    return counts.astype(np.int32)
