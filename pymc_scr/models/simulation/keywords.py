"""A `Detection` as the keywords that simulation and design also take."""

from collections.abc import Mapping
from typing import Any

from pytensor.graph import Variable

from ...errors import ModelError, raise_problems, require_type
from ..specs import Detection


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and "~" in value


def spelt_out(given: Mapping[str, Any], takes_formulas: bool = False) -> dict[str, Any]:
    """These keywords, with any `detection` replaced by its function and values.

    Where it has only "~ 1", a keyword gives the value. In a design, its other formulas say what
    the analysis will estimate.
    """
    found = dict(given)
    if (detection := found.pop("detection", None)) is None:
        return found
    require_type(detection, Detection)
    problems = []
    if found.get("function") not in (None, "halfnormal", detection.function):
        problems.append("It names the function already. Leave out function=.")
    found["function"] = detection.function
    cost = vars(detection).get("cost")
    for name, value in (detection.formulas | ({} if cost is None else {"cost": cost})).items():
        is_constant = isinstance(value, str) and value.replace(" ", "") == "~1"
        if isinstance(value, Variable) or (
            _is_formula(value) and not (is_constant or takes_formulas)
        ):
            problems.append(
                f"{name} must be true values here: a number, an array, or a detector column's "
                f"name, not {value!r}."
            )
        elif not _is_formula(value):
            problems += [f"It has {name} already. Leave out {name}=."] * (
                found.get(name) is not None
            )
            found[name] = value
        elif found.get(name) is None:
            # With neither form stated, the default is lambda0, and a keyword may choose p0.
            if not (
                name == "lambda0" and detection.lambda0 is None and found.get("p0") is not None
            ):
                problems.append(f"Give {name} a value, in it or as {name}=.")
        elif not is_constant:
            found["formulas"] = {name: value, **(found.get("formulas") or {})}
    raise_problems(problems, "detection", ModelError)
    return found
