"""What a factory leaves in its model's graph, so that fits and results need no more arguments.

PyMC's own tools rebuild a model from its graph, and drop its attributes. So the frame rides on
an Op that marks each parameter's rows, and is found again from there.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, ancestors, node_rewriter

from .._compat.pytensor import TypeCastingOp, register_canonicalize, register_useless
from ..data.survey import Survey
from ..errors import ModelError, raise_problems
from ..kernels.arrays import Floats, Parameters
from ..kernels.joint.observation import fixes_elsewhere
from ..kernels.records import RECORD_COLUMNS
from ..ops.base import Tensor
from ..ops.likelihoods import FixesLikelihood
from .fingerprint import fingerprint
from .formulas.predictor import Predictor, Starts
from .formulas.priors import Priors, add_dimension, prior_problems, stray_variables
from .population import Population
from .recipe import BUILDING, Recipe

FIXES = "fixes_elsewhere"  # the term for tagged animals that are no members of the population
type Check = Callable[[Any], list[str]]  # from a posterior to warnings in plain words


@dataclass(eq=False)
class ModelFrame:
    """A population, with what was settled as its model was built."""

    population: Population
    priors: Priors
    starts: Starts = field(default_factory=dict)  # natural-scale values, near the posterior
    checks: list[Check] = field(default_factory=list)
    histories: Floats | None = None  # as observed
    built_from: dict[str, list[str]] = field(default_factory=dict)  # each parameter's variables
    recipe: Recipe | None = field(default_factory=BUILDING.get)  # from a `recorded` factory
    # These describe the model in which it was found: see `find_frame`.
    rows: Parameters = field(default_factory=dict)
    is_as_built: bool = True

    @property
    def survey(self) -> Survey:
        return self.population.survey

    @property
    def predictors(self) -> dict[str, Predictor]:
        return self.population.predictors

    @property
    def is_formulas(self) -> bool:
        """Whether the fingerprint tells all that the parameters are made of."""
        return self.is_as_built and all(p.expression is None for p in self.predictors.values())

    @property
    def fingerprint(self) -> str:
        own = self.population.fingerprint()
        return own if self.is_as_built else fingerprint(self.survey, [], own, "changed")

    def marked(self, parameters: Parameters) -> Parameters:
        """These tensors, marked as this frame's. The likelihood must be built on the result."""
        rows = {name: pt.as_tensor_variable(tensor) for name, tensor in parameters.items()}
        self.built_from = _sources(pm.modelcontext(None), rows)
        return {name: _Rows(self, name)(tensor) for name, tensor in rows.items()}

    def dimensions(self, n_animals: int) -> str:
        """Add the dimension of so many animals: the detected, then any augmented."""
        names = self.population.animal_names
        spare = [f"(augmented {index + 1})" for index in range(n_animals - len(names))]
        return add_dimension("individual", names + spare)

    def observe(self, variable: Tensor, histories: Floats) -> None:
        """Add the variable for these padded histories to the model."""
        model, self.histories = pm.modelcontext(None), histories
        model.add_coord("slot", range(histories.shape[1]))
        dims = self.dimensions(len(histories)), "slot", add_dimension("record", RECORD_COLUMNS)
        model.register_rv(variable, "histories", observed=histories, dims=dims)


class _Rows(TypeCastingOp):
    """The identity, which says whose rows these are. Compiling removes it."""

    def __init__(self, frame: ModelFrame, parameter: str) -> None:
        self.frame, self.parameter = frame, parameter

    def __str__(self) -> str:
        return f"Rows{{{self.parameter}}}"

    def make_node(self, rows: Tensor) -> Apply:
        return Apply(self, [rows], [rows.type()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return cotangents


@register_useless
@register_canonicalize
@node_rewriter([_Rows])
def _unmark(fgraph: Any, node: Apply) -> list[Tensor]:
    return node.inputs


def free_ancestors(model: pm.Model, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The free variables whose values the tensors are worked out from."""
    needed = set(ancestors(tensors, blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in needed]


def _sources(model: pm.Model, rows: Parameters) -> dict[str, list[str]]:
    return {name: sorted(rv.name for rv in free_ancestors(model, [x])) for name, x in rows.items()}


def _marks(model: Any) -> list[Tensor]:
    if not isinstance(model, pm.Model):
        raise ModelError(
            f"Expected a pm.Model, such as scr.closed_model returns, not {type(model).__name__}."
        )
    terms = ancestors(model.basic_RVs + model.potentials)
    return [x for x in terms if x.owner and isinstance(x.owner.op, _Rows)]


def find_frame(model: Any) -> ModelFrame | None:
    """The frame in a model, with that model's own tensors; None if it has none that fits it."""
    if not (marks := _marks(model)):
        return None
    frame, rows = marks[0].owner.op.frame, {x.owner.op.parameter: x for x in marks}
    if frame.histories is not None:
        variable = model.named_vars.get("histories")
        observed = getattr(model.rvs_to_values.get(variable), "data", [])
        if not np.array_equal(observed, frame.histories):
            return None
    return replace(frame, rows=rows, is_as_built=_sources(model, rows) == frame.built_from)


def frame_of(model: Any) -> ModelFrame:
    if (frame := find_frame(model)) is not None:
        return frame
    if _marks(model):
        raise ModelError(
            "This model's histories are no longer those of its survey, which this needs. "
            "Make a scr.Survey of the new detections, and build the model from that."
        )
    raise ModelError("This needs the model that a factory such as scr.closed_model returned.")


@contextmanager
def building(
    factory: str, population: Population, priors: Any
) -> Iterator[tuple[pm.Model, ModelFrame]]:
    """Refuse what cannot be built; then enter the user's own model, or a new one."""
    priors = {} if priors is None else priors
    found = prior_problems(priors, population.prior_names) or population.unestimable(priors)
    model = pm.Model.get_context(error_if_none=False) or pm.Model()
    found += [
        f"{predictor.name} uses a random variable from outside the model. Call this inside the "
        "`with pm.Model():` that holds an expression's variables, and give a .dist() in priors=."
        for predictor in population.predictors.values()
        if predictor.expression is not None and stray_variables(predictor.expression, model)
    ]
    if _marks(model):
        found.append("This pm.Model already holds a survey. Start a new one, or use sessions.")
    elif model.name:
        found.append("Results are found by their plain names, so give the pm.Model no name.")
    raise_problems(found, factory, ModelError)
    with model:
        yield model, ModelFrame(population, priors)
        if fixes := fixes_elsewhere(population.observation):
            rows = {x.owner.op.parameter: x for x in _marks(model)}
            likelihood = FixesLikelihood(fixes, population.observation.parameter_rows)
            pm.Potential(FIXES, likelihood.of(rows).sum())
