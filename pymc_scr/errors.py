"""The package's errors and warnings."""

import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_NOTES: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


class DataError(ValueError):
    """A table or file holds a mistake. The message lists each one with its remedy."""


class ModelError(ValueError):
    """A model cannot be built, fitted or used as it was asked for."""


class SCRWarning(UserWarning):
    """Something was accepted or finished, but deserves a look before the result is used."""


def warn(message: str) -> None:
    """Issue an `SCRWarning` that points at the user's own line."""
    for notes in _NOTES.get():
        notes += [message] * (message not in notes)
    warnings.warn(message, SCRWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Also keep the text of each warning that is issued meanwhile, for a report."""
    notes: list[str] = []
    token = _NOTES.set((*_NOTES.get(), notes))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def raise_problems(problems: list[str], subject: str, error: type[ValueError] = DataError) -> None:
    """Raise one error that lists every problem, if there are any."""
    if len(problems) == 1:
        raise error(f"{subject}: {problems[0]}")
    if problems:
        listed = "".join(f"\n- {problem}" for problem in problems)
        raise error(f"{subject}: {len(problems)} problems.{listed}")


def unknown_names(noun: str, given: Iterable[object], known: Collection[str]) -> list[str]:
    """Give a problem for each name that is not known, with the likeliest one meant."""
    return [
        f"There is no {noun} {name!r}. "
        + (f"Did you mean {close[0]!r}?" if close else f"Choose from {some(known, 40)}.")
        for name in given
        if name not in known
        for close in [get_close_matches(str(name), known, n=1)]
    ]


def some(values: Iterable[object], most: int = 8) -> str:
    """List the first few values for a message, and count the rest."""
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def not_positive(kind: type = Real, **values: Any) -> list[str]:
    """A message for each given value that is not a positive number."""
    noun = "whole number" if kind is Integral else "number"
    return [
        f"{name} must be a positive {noun}, not {value!r}."
        for name, value in values.items()
        if value is not None and not (isinstance(value, kind) and 0 < value < math.inf)  # type: ignore[operator]
    ]


def require_type(given: Any, kind: type) -> None:
    if not isinstance(given, kind):
        raise ModelError(f"Expected a scr.{kind.__name__} here, not {type(given).__name__}.")


def either(**spellings: Any) -> Any:
    """The value of an argument that has several names, of which at most one may be given."""
    given = {name: value for name, value in spellings.items() if value is not None}
    if len(given) > 1:
        raise ModelError(f"{'= and '.join(given)}= are names for one thing. Give only one.")
    return next(iter(given.values()), None)
