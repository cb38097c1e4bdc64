"""What a factory leaves on its model, so that fitting and results need no further arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pymc as pm

from ..data.survey import Survey
from ..errors import ModelError
from ..kernels.tables import Parameters
from .closed.population import Structure
from .formulas.predictor import Predictor, Starts
from .formulas.priors import stray_variables


@dataclass(eq=False, kw_only=True)
class Blueprint:
    """What closed and open models have in common."""

    survey: Survey
    function: str
    predictors: dict[str, Predictor]
    starts: Starts  # natural-scale values of free variables, near the posterior
    fingerprint: str
    # Each takes the posterior and returns warnings in plain words.
    checks: list[Callable[[Any], list[str]]] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class ClosedBlueprint(Blueprint):
    structure: Structure
    parameters: Parameters  # as tensors


def context_problems(predictors: Sequence[Predictor], model: pm.Model | None) -> list[str]:
    """What stops these predictors from joining the user's own model, or a new one."""
    problems = [
        f"{predictor.name} uses a random variable from outside the model. Call this inside the "
        "`with pm.Model():` that holds an expression's variables, and give a .dist() in priors=."
        for predictor in predictors
        if predictor.expression is not None
        and stray_variables(predictor.expression, model or pm.Model(model=None))
    ]
    if hasattr(model, "scr_blueprint"):
        problems.append("This pm.Model already holds a survey. Start a new one, or use sessions.")
    elif model is not None and model.name:
        problems.append("Results are found by their plain names, so give the pm.Model no name.")
    return problems


def attach(model: pm.Model, blueprint: Blueprint) -> pm.Model:
    model.scr_blueprint = blueprint
    return model


def find_blueprint(model: Any) -> Blueprint | None:
    if not isinstance(model, pm.Model):
        raise ModelError(
            f"Expected a pm.Model, such as scr.closed_model returns, not {type(model).__name__}."
        )
    return getattr(model, "scr_blueprint", None)


def blueprint_of(model: Any) -> Blueprint:
    blueprint = find_blueprint(model)
    if blueprint is None:
        raise ModelError("This needs the model that scr.closed_model or scr.open_model returned.")
    return blueprint


def closed_blueprint_of(model: Any) -> ClosedBlueprint:
    blueprint = blueprint_of(model)
    if not isinstance(blueprint, ClosedBlueprint):
        raise ModelError(
            "This needs a closed model: an open one estimates no abundance or density."
        )
    return blueprint
