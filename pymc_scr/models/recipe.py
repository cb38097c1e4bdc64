"""How a model was asked for, so that it can be described, saved and built again."""

import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field, is_dataclass
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ..errors import noting_warnings
from ..io.progress import shows_progress
from ..io.tables.files import MAX_BYTES

FACTORIES: dict[str, Callable[..., pm.Model]] = {}


@dataclass(frozen=True)
class FileCopy:
    """What a file that was given as an argument held at the time."""

    name: str
    content: bytes = field(repr=False)


@dataclass(eq=False)
class Recipe:
    """A factory's name and every argument of it, with what came of the call."""

    factory: str
    arguments: dict[str, Any]
    variables: frozenset[str] = frozenset()  # the names that it added to the model
    warnings: tuple[str, ...] = ()


BUILDING: ContextVar[Recipe | None] = ContextVar("building", default=None)


def _file_copy(value: Any) -> Any:
    if hasattr(value, "read"):
        if not (hasattr(value, "seekable") and value.seekable()):
            return object()  # reading would use it up, and `save` reports what it cannot store
        place, content = value.tell(), value.read()
        value.seek(place)
        return FileCopy("table", content.encode() if isinstance(content, str) else content)
    path = Path(os.path.expanduser(value))
    # A word such as "marginal" is no path, whatever files lie about.
    is_path = (path.suffix or len(path.parts) > 1 or not isinstance(value, str)) and os.path.isfile(
        path
    )
    if is_path and os.access(path, os.R_OK) and path.stat().st_size <= MAX_BYTES:
        return FileCopy(path.name, path.read_bytes())
    return value


def _as_given(value: Any) -> Any:
    """An argument as it is now, whatever the caller does to it or its file later."""
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: _as_given(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_as_given, value))
    if isinstance(value, str | os.PathLike) or callable(getattr(value, "read", None)):
        return _file_copy(value)
    if is_dataclass(value) and type(value).__module__ == f"{__package__}.specs":
        value = copy(value)
        vars(value).update(_as_given(vars(value)))
    return value


def recorded[**P](factory: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """Make a factory leave its `Recipe` in the model's frame. Every factory takes this."""

    @shows_progress
    @wraps(factory)
    def build(*arguments: P.args, **options: P.kwargs) -> pm.Model:
        try:
            given = signature(factory).bind(*arguments, **options)
        except TypeError:
            return factory(*arguments, **options)  # Python's own message names the function
        given.apply_defaults()
        outer = pm.Model.get_context(error_if_none=False)
        before = set(outer.named_vars if outer else ())
        token = BUILDING.set(recipe := Recipe(factory.__name__, _as_given(given.arguments)))
        try:
            with noting_warnings() as noted:
                model = factory(*arguments, **options)
        finally:
            BUILDING.reset(token)
        recipe.variables, recipe.warnings = frozenset(model.named_vars) - before, tuple(noted)
        return model

    FACTORIES[factory.__name__] = build
    return build
