"""Data objects, specs and priors as JSON and one run of bytes.

Nothing here unpickles, evaluates or imports what a file names. A class is found by its name among
the package's data classes and specs, so a new one of those needs no line here.
"""

import datetime
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pytensor.graph import Variable

from .. import data
from ..data.base import Frozen
from ..models import specs
from ..models.formulas.families import Family
from ..models.recipe import FileCopy

_PLAIN_KINDS = "biufMmU"


class Unsavable(Exception):
    """A value that is not plain data, such as an expression or a function."""


@cache
def _classes() -> dict[str, type]:
    found = pkgutil.walk_packages(data.__path__, f"{data.__name__}.")
    modules = [specs, *(import_module(each.name) for each in found)]
    own = [
        each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, type) and each.__module__ == module.__name__
    ]
    kinds = [each for each in own if issubclass(each, Frozen) or is_dataclass(each)]
    return {each.__name__: each for each in [*kinds, Family, FileCopy]}


def _state(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value) if each.init}
    return {
        name: each
        for name, each in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def _object(name: str, state: dict[str, Any]) -> Any:
    kind: Any = _classes()[name]
    if is_dataclass(kind):
        return kind(**state)  # type: ignore[operator]
    made = kind.__new__(kind)
    made.__setstate__(state)
    return made


def _column_parts(column: pd.Series) -> list[Any]:
    """Its type's name, its distinct values, and each row's place among them or else its value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "category"
        return [kind, column.cat.categories.tolist(), column.cat.codes.to_numpy()]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return ["array", None, column.to_numpy()]
    codes, values = pd.factorize(column)
    return [str(column.dtype), values.tolist(), codes]


def _column(kind: str, values: Any, codes: np.ndarray) -> pd.Series:
    if kind == "array":
        return pd.Series(codes)
    if kind in ("ordered", "category"):
        return pd.Series(pd.Categorical.from_codes(codes, values, kind == "ordered"))
    column = pd.Series([*values, np.nan], dtype=object).iloc[codes].reset_index(drop=True)
    return column.astype(kind).where(codes >= 0)


def _index(labels: Any, name: Any) -> pd.Index:
    return pd.Index(labels, name=name)


def _index_parts(index: pd.Index) -> list[Any]:
    is_count = index.equals(pd.RangeIndex(len(index)))
    return [range(len(index)) if is_count else index.tolist(), index.name]


def _table(index: Any, names: Any, columns: list[pd.Series], attrs: dict) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(columns)), index=range(len(index)))
    table.index, table.columns, table.attrs = index, names, attrs
    return table


def _objects(shape: list[int], column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=object, copy=True).reshape(shape)


type _Kind = tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]
# By tag: the types that it takes, how a value comes apart, and how the parts go together again.
_KINDS: dict[str, _Kind] = {
    "dict": (Mapping, lambda d: [list(d), list(d.values())], lambda *p: dict(zip(*p, strict=True))),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set | frozenset, list, lambda *items: frozenset(items)),
    "range": (range, lambda r: [r.start, r.stop, r.step], range),
    "bytes": (bytes, lambda b: [np.frombuffer(b, np.uint8)], lambda a: a.tobytes()),
    "path": (PurePath, lambda p: [str(p)], str),
    "geometry": (shapely.Geometry, lambda g: [shapely.to_wkb(g)], shapely.from_wkb),
    "time": (datetime.date | np.datetime64, lambda t: [str(t)], pd.Timestamp),
    "duration": (datetime.timedelta | np.timedelta64, lambda t: [str(t)], pd.Timedelta),
    "clock": (datetime.time, lambda t: [t.isoformat()], datetime.time.fromisoformat),
    "interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
    "index": (pd.Index, _index_parts, _index),
    "column": (pd.Series, _column_parts, _column),
    "table": (
        pd.DataFrame,
        lambda t: [t.index, t.columns, [column for _, column in t.items()], t.attrs],
        _table,
    ),
    "objects": (
        np.ndarray,
        lambda a: [list(a.shape), pd.Series(a.ravel(), dtype=object)],
        _objects,
    ),
    "prior": (Variable, lambda prior: [Family.of(prior)], lambda family: family.dist()),
}


class Encoder:
    """Turns values into JSON's types. Arrays go to `content`, and each object once to `objects`."""

    def __init__(self) -> None:
        self.content = bytearray()
        self.objects: list[Any] = []
        self._places: dict[int, tuple[int, Any]] = {}  # holds the object, so that its id stays

    def _array(self, array: np.ndarray) -> list[Any]:
        # Effort is often one column, broadcast over the occasions.
        kept = array[tuple(slice(None) if step else slice(1) for step in array.strides)]
        kept = np.asarray(kept, array.dtype.newbyteorder("<"))
        start = len(self.content)
        self.content += kept.tobytes()
        return [kept.dtype.str, start, list(kept.shape), list(array.shape)]

    def _object(self, value: Any, kind: type) -> int:
        """Sessions share their detectors and habitats by identity, which must last."""
        if id(value) not in self._places:
            state = {name: self(each) for name, each in _state(value).items()}
            self._places[id(value)] = len(self.objects), value
            self.objects.append([kind.__name__, state])
        return self._places[id(value)][0]

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self(each) for each in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
            return {"array": self._array(value)}
        for kind in type(value).__mro__:
            if _classes().get(kind.__name__) is kind:
                return {"object": self._object(value, kind)}
        for tag, (types, parts, _) in _KINDS.items():
            if isinstance(value, types):
                try:
                    return {tag: self(parts(value))}
                except LookupError as error:
                    raise Unsavable(str(error)) from None
        if hasattr(value, "to_wkt"):  # a projection, of pyproj or rasterio
            return value.to_string()
        raise Unsavable(f"it holds a {type(value).__name__}")


class Decoder:
    """The reverse of `Encoder`."""

    def __init__(self, content: bytes, objects: list[Any]) -> None:
        self._content = content
        self._objects: list[Any] = []
        for name, state in objects:
            self._objects.append(_object(name, {key: self(each) for key, each in state.items()}))

    def _array(self, kind: str, start: int, kept: list[int], shape: list[int]) -> np.ndarray:
        if np.dtype(kind).kind not in _PLAIN_KINDS:
            raise ValueError(f"an array has the type {kind}")
        count = int(np.prod(kept))
        array = np.frombuffer(self._content, kind, count, start).reshape(kept).copy()
        return array if kept == shape else np.broadcast_to(array, shape)

    def __call__(self, encoded: Any) -> Any:
        if isinstance(encoded, list):
            return [self(each) for each in encoded]
        if not isinstance(encoded, dict):
            return encoded
        [(tag, parts)] = encoded.items()
        if tag == "object":
            return self._objects[parts]
        return self._array(*parts) if tag == "array" else _KINDS[tag][2](*self(parts))
