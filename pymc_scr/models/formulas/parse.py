"""Formulas: what one may say, and which columns it reads."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import formulae
import numpy as np
from formulae.environment import Environment

from ...errors import ModelError

# All that a formula can call. It is parsed, never evaluated as Python.
_MATHS = {
    name: getattr(np, name)
    for name in ("log", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
_TRANSFORMS = (
    "I",
    "C",
    "T",
    "S",
    "center",
    "scale",
    "standardize",
    "poly",
    "bs",
    "cr",
    "cc",
    "offset",
)
_CALLABLE = (*_MATHS, *_TRANSFORMS)
NAMESPACE = Environment([_MATHS | {"np": SimpleNamespace(**_MATHS)}])
_FROM_R = {"factor": "C", "as.factor": "C", "s": "bs", "ns": "cr", "relevel": "T"}
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
# Quoted text is matched first, so that nothing inside it is taken for a random effect.
_RANDOM_EFFECT = re.compile(rf"({_QUOTED.pattern})|\+?\s*\(\s*1\s*\|\s*(?:`([^`]+)`|(\w+))\s*\)")


@dataclass(frozen=True)
class Formula:
    """A parsed formula."""

    fixed: str  # its fixed effects, as formulae reads them
    fixed_variables: tuple[str, ...]
    groups: tuple[str, ...]  # the columns with a random intercept
    # How it reads its columns: as they stand, as in C(x), as in I(x) or log(x), as in I(x > 2).
    bare: frozenset[str] = frozenset()
    factors: frozenset[str] = frozenset()
    numbers: frozenset[str] = frozenset()
    compared: frozenset[str] = frozenset()

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.fixed_variables + self.groups))


def _outside_brackets(text: str) -> str:
    """What is left of a formula with the insides of its brackets taken out."""
    inner = re.sub(r"[({][^(){}]*[)}]", "#", text)
    return text if inner == text else _outside_brackets(inner)


def _uses(description: Any) -> list[frozenset[str]]:
    """The last four fields of a `Formula`."""
    uses: list[set[str]] = [set(), set(), set(), set()]
    bare, factors, numbers, compared = uses
    for term in description.common_terms:
        for part in getattr(term, "components", ()):
            names, text = part.var_names - {""}, _QUOTED.sub("x", str(part.name))
            if not hasattr(part, "call"):
                bare |= names
            elif re.search(r"[<>]|[=!]=", text):
                compared |= names
                (factors if re.search("['\"]", part.name) else numbers).update(names)
            else:
                (factors if re.match(r"[CTS]\(", text) else numbers).update(names)
    return [frozenset(each) for each in uses]


@lru_cache(maxsize=256)
def parse(name: str, text: str) -> Formula:
    """Parse the formula for one parameter."""
    left = re.match(r"([^~`'\"]*)~", text)
    if left and left[1].strip() not in ("", name):
        raise ModelError(f"{name}={text!r}: write nothing before the ~.")
    body = text[left.end() :] if left else text
    named = (quoted or plain for _, quoted, plain in _RANDOM_EFFECT.findall(body))
    groups = tuple(dict.fromkeys(filter(None, named)))
    fixed = _RANDOM_EFFECT.sub(r"\1", body).strip().removeprefix("+").strip() or "1" * bool(groups)
    bare = _QUOTED.sub("", fixed)
    if "|" in bare:
        raise ModelError(
            f"{name}={text!r}: only random intercepts, such as (1|detector), are supported. "
            "For other random effects, pass a PyTensor expression."
        )
    for call in re.findall(r"([A-Za-z_][\w.]*)\s*\(", bare):
        if call not in _CALLABLE and call.removeprefix("np.") not in _MATHS:
            known = f"{_FROM_R[call]}()" if call in _FROM_R else ", ".join(_CALLABLE)
            raise ModelError(f"{name}={text!r}: {call}() is unknown. Use {known}.")
    if "^" in bare or re.search(r"(\w|^)\s*\*\*", _outside_brackets(bare)):
        raise ModelError(f"{name}={text!r}: write a power as I(x**2), or use poly(x, 2).")
    try:
        if mark := re.search(r"[~\[]", _outside_brackets(bare)):
            raise ValueError(f"{mark[0]} is out of place")
        description = formulae.model_description(fixed)
        if not description.common_terms:
            raise ValueError("it has no terms")
        if not all(isinstance(variable, str) for variable in description.var_names):
            raise ValueError("to fix a parameter, give a number without quotes")
        variables = sorted(description.var_names - {""})
    except Exception as error:
        raise ModelError(
            f"{name}={text!r} is not a formula ({error}). Write one such as '~ 1' or "
            "'~ sex + cover', with `backticks` around a name that has spaces."
        ) from None
    return Formula(fixed, tuple(variables), groups, *_uses(description))


def variables_in(given: Mapping[str, Any]) -> list[str]:
    """The columns read by those parameters that are given as formulas."""
    formulas = (parse(name, text) for name, text in given.items() if isinstance(text, str))
    return list(dict.fromkeys(name for formula in formulas for name in formula.variables))
