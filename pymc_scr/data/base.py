"""Immutability for the data objects, kept across pickling."""

import copy
from collections.abc import Callable
from functools import wraps
from html import escape
from typing import Any, Self

import numpy as np

from ..errors import noting_warnings
from ..io.progress import shows_progress


def read_only(value: Any) -> Any:
    """Return a read-only view of an array, and anything else as it is."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def keeps_warnings[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a constructor or reader leave its warnings on the data objects that it makes."""

    @shows_progress
    @wraps(function)
    def make(*arguments: P.args, **options: P.kwargs) -> R:
        with noting_warnings() as noted:
            result = function(*arguments, **options)
        made: Any = arguments[0] if result is None else result
        made = made.values() if isinstance(made, dict) else made if type(made) is tuple else [made]
        for each in made if noted else ():
            if isinstance(each, Frozen):
                each._set(warnings=tuple(dict.fromkeys([*each.warnings, *noted])))
        return result

    return make


class Frozen:
    """Refuses assignment. Constructors set attributes through `_set`."""

    warnings: tuple[str, ...] = ()  # given as it was made, and kept for a report

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = keeps_warnings(cls.__init__)  # type: ignore[method-assign]

    def _set(self, **values: Any) -> None:
        self.__dict__.update({name: read_only(value) for name, value in values.items()})

    def _with(self, **changes: Any) -> Self:
        """Return a copy with other attributes, which are not checked."""
        other = copy.copy(self)
        other._set(**changes)
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Summarised:
    """Gives a class its repr and HTML repr from the one method `_summary`."""

    def _summary(self) -> dict[str, object]:
        """Return the facts to show, by label. Those that are None or "" are left out."""
        raise NotImplementedError

    def _facts(self) -> list[tuple[str, str]]:
        facts = self._summary().items()
        return [(k, str(v)) for k, v in facts if v is not None and str(v) != ""]

    def __repr__(self) -> str:
        facts = self._facts()
        width = max((len(label) for label, _ in facts), default=0)
        lines = (f"  {label:<{width}}  {value}" for label, value in facts)
        text = "\n".join([type(self).__name__, *lines])
        # Redirected output on Windows is cp1252, where print fails on any other character.
        return text.encode("cp1252", "backslashreplace").decode("cp1252")

    def _repr_html_(self) -> str:
        left = ' style="text-align: left"'
        rows = "".join(
            f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(value)}</td></tr>"
            for label, value in self._facts()
        )
        # These classes stop MathJax from reading a user's $ signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption{left}><b>{escape(type(self).__name__)}</b></caption>{rows}</table>"
        )


def plain(text: object) -> str:
    """Escape a user's text for a Matplotlib label, where $ would start mathematics."""
    return str(text).replace("$", r"\$")


def span(values: Any) -> str:
    """Show the range of some numbers, or the one value that they share."""
    low, high = (f"{value:,.8g}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def map_axes(ax: Any = None, unit: str | None = None) -> Any:
    """Return `ax`, or new Axes, set up as a map."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    suffix = f" ({unit})" if unit else ""
    ax.set(aspect="equal", xlabel=f"x{suffix}", ylabel=f"y{suffix}")
    ax.ticklabel_format(style="plain", useOffset=False)
    return ax
