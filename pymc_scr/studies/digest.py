"""A short text that stands for a setting, and is the same in every process."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import Constant, Variable

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..distributions.user_function import DetectionFunction
from ..models.specs import NEWER


def _contents(value: Any) -> Any:
    """What defines an object, without its caches, addresses and random states."""
    if isinstance(value, Layout):
        return [value.kind, value.table, value.effort, value.trials]
    if isinstance(value, Habitat):
        return [value.xy, value.spacing, value.usable, value.closed, value.covariates]
    if isinstance(value, pd.DataFrame):
        return {name: column.to_numpy() for name, column in value.items()}
    if isinstance(value, Constant):
        return value.data
    if isinstance(value, Variable):
        if value.owner:
            inner = getattr(value.owner.op, "inner_outputs", None)
            return [str(value.owner.op), value.index, value.owner.inputs, inner]
        return value.get_value() if hasattr(value, "get_value") else str(value.type)
    if isinstance(value, np.random.Generator):
        return None
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, DetectionFunction):
        return value.key
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, value.co_consts]
    if isinstance(value, FunctionType) and "<" in value.__qualname__:
        # Lambdas share a name, and so do the functions that one function makes.
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [each for each in held if each is not value]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, held]
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if dataclasses.is_dataclass(value):
        state = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not (field.metadata == NEWER and getattr(value, field.name) is None)
        }
    else:
        state = getattr(value, "__dict__", None) or repr(value)  # type: ignore[assignment]
    return [type(value).__name__, state]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray | pd.Series | Real):
        array = np.asarray(value)
        yield str(array.shape).encode()
        if array.dtype.kind in "biuf":
            # The last digits are dropped: another machine could round them differently.
            fraction, exponent = np.frexp(array.astype(np.float64))
            yield np.ldexp(np.round(fraction * 2**32), exponent - 32).astype("<f8").tobytes()
        else:
            yield repr(array.tolist()).encode()
    elif value is None or isinstance(value, str):
        yield repr(value).encode()
    elif isinstance(value, Mapping):
        yield from _pieces([(str(key), value[key]) for key in sorted(value, key=str)])
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        yield from _pieces(_contents(value))


def digest(value: Any) -> str:
    """Hash data objects, specs, priors, numbers, and containers of them."""
    return hashlib.sha256(b";".join(_pieces(value))).hexdigest()[:16]
