"""A detection function that the user writes as a PyTensor expression."""

import keyword
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Constant, Variable, ancestors, vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from .._compat.linker import NUMPY_MODE, numpy_function
from .._compat.pymc import MeasurableOp, _default_transform
from .._compat.pytensor import DimShuffle, OpFromGraph
from ..errors import ModelError, raise_problems, some
from ..kernels.arrays import Floats, digest
from ..kernels.functions import FUNCTIONS, ShapeParameter, Tabulated
from ..kernels.hazard.tabulated import KNOTS
from ..ops.base import Tensor

# Parameters, results and keywords that stand beside a function's own.
_TAKEN = (
    "sigma lambda0 p0 cost density D D_mean N class_share psi z centres histories survival growth "
    "recruitment recovery dispersal function shapes occasions population unit random_seed fit "
    "model sampling truth formulas spacing tolerance slots shape size rng survey habitat "
    "detectors times kernel session individual chain draw"
)
_LIMITS = {"log": 30.0, "logit": 30.0, "identity": 1e12}
_FORWARD: dict[str, Any] = {"log": np.log, "logit": special.logit, "identity": np.asarray}
_RADII = np.sqrt(KNOTS[:, 1:-2].ravel())
_LARGEST_ERROR = 2e-3  # of g, between the knots of its table
_MOST_CHECKED = 50


def _is_random(variable: Any) -> bool:
    op = getattr(getattr(variable, "owner", None), "op", None)
    return isinstance(op, RandomVariable | MeasurableOp)


def _keyword_problems(name: str, prior: Any) -> list[str]:
    is_result = name.endswith(("_raw", "_coef")) or name.startswith("_")
    if name in _TAKEN.split() or is_result or keyword.iskeyword(name) or not name.isidentifier():
        return [f"A parameter cannot be called {name!r}, which has another use. Rename it."]
    if not _is_random(prior) or prior.name or prior.ndim or not prior.dtype.startswith("float"):
        return [
            f"{name}= must be the prior of one continuous number, such as pm.Gamma.dist(4, 1). "
            f"To fix it, give it a prior here and a number in scr.Detection(..., {name}=3)."
        ]
    return []


def _parameter(name: str, prior: Tensor) -> ShapeParameter:
    """A parameter whose link spans its prior's support, and whose default prior is close to it."""
    transform, ends = _default_transform(prior.owner.op, prior), pt.as_tensor([-1e300, 1e300])
    ends = ends if transform is None else transform.backward(ends, *prior.owner.inputs)
    try:
        wanted = [change_dist_size(prior, 2000), ends]
        draws, ends = pm.draw(wanted, random_seed=0, mode=NUMPY_MODE)
    except NotImplementedError:
        raise ModelError(
            f"The prior for {name!r} must be a proper distribution, as it also gives the start."
        ) from None
    link = "identity" if ends.min() < 0 else "logit" if ends.max() <= 1 else "log"
    parameter = ShapeParameter(name, 0.0, 0.0, 0.0, (), link, _LIMITS[link], prior)
    with np.errstate(all="ignore"):
        linked = np.clip(_FORWARD[link](draws), -parameter.limit, parameter.limit)
    low, centre, high = np.quantile(linked, [0.16, 0.5, 0.84])
    # Rounded, so that every machine has the same. A vague prior must not make the steps wild.
    width = float(f"{min((high - low) / 2, 2.0 if link != 'identity' else np.inf):.2g}")
    if not width > 0:
        raise ModelError(f"The prior for {name!r} is nearly all at one value. Give a wider one.")
    values = parameter.natural(round(centre / width, 1) * width + width * np.array([0, -1.3, 1.3]))
    return parameter._replace(
        median=float(values[0]), width=width, slope_width=width, test_values=tuple(values)
    )


def _outline(variable: Variable, inputs: Sequence[Variable], known: dict[Variable, str]) -> str:
    """A hash of an expression's operations and constants."""
    if variable not in known:
        if variable in inputs:
            parts: Any = inputs.index(variable)
        elif isinstance(variable, Constant):
            parts = np.asarray(variable.data).tolist()
        elif variable.owner is None:  # a random state
            parts = None
        else:
            op = variable.owner.op
            inner = [_outline(each, inputs, known) for each in variable.owner.inputs]
            parts = op.new_order if isinstance(op, DimShuffle) else str(op), inner
        known[variable] = digest(parts)
    return known[variable]


def _inlined(variable: Any, known: dict[Variable, Any]) -> Any:
    """An expression with its inner graphs written out. Those would be run a distance at a time."""
    if (node := variable.owner) is not None and variable not in known:
        inputs = [_inlined(each, known) for each in node.inputs]
        if isinstance(node.op, OpFromGraph):
            given = dict(zip(node.op.inner_inputs, inputs, strict=True))
            outputs = [_inlined(each, given) for each in node.op.inner_outputs]
        else:
            outputs = node.op.make_node(*inputs).outputs
        known |= dict(zip(node.outputs, outputs, strict=True))
    return known.get(variable, variable)


class DetectionFunction(Tabulated):
    """A detection function of your own. Give it wherever the name of a built-in one goes.

    It must be 1 at no distance and fall smoothly toward 0. Nothing is compiled for it.

    Parameters
    ----------
    name : str
        For messages and reports.
    log_g : callable
        Takes r = d/σ, a PyTensor scalar, and then the parameters by name. It returns log g.
    **priors
        Each keyword is a parameter, with its prior as a ``.dist()``. Fits report it by that name.
        `Detection` takes a formula or a number for it, and simulations and designs its value. Its
        link is logit if the prior lies within 0 and 1, log if it is positive, else the identity.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr, pytensor.tensor as pt
    >>> student = scr.DetectionFunction(
    ...     "student", lambda r, nu: -nu * pt.log1p(r**2), nu=pm.Gamma.dist(4, 1)
    ... )
    >>> scr.Detection(student, nu="~ sex").formulas
    {'lambda0': '~ 1', 'sigma': '~ 1', 'nu': '~ sex'}
    """

    def __init__(self, name: str, log_g: Callable[..., Any], /, **priors: Any) -> None:
        if not (isinstance(name, str) and name and callable(log_g)):
            raise ModelError(
                "DetectionFunction takes a name and then a function for log g, as in "
                "DetectionFunction('student', lambda r: -4 * pt.log1p(r**2))."
            )
        self.name, subject = name, f"DetectionFunction {name!r}"
        problems = [text for pair in priors.items() for text in _keyword_problems(*pair)]
        raise_problems(problems, subject, ModelError)
        self.shapes = tuple(_parameter(*pair) for pair in priors.items())
        # The graph is kept, not the callable: it can be pickled, and cannot change afterwards.
        self._inputs = [pt.dscalar(each) for each in ("r", *priors)]
        self._log_g = self._expression(log_g, subject)
        median = np.array([each.median for each in self.shapes])
        probes = np.tile(median[:, None], 1 + 2 * len(median))
        for at, each in enumerate(self.shapes):
            probes[at, 1 + 2 * at : 3 + 2 * at] = each.test_values[1:]
        problems = self.problems(median) or self._form_problems(probes)
        raise_problems(problems, "DetectionFunction", ModelError)

        log_gs = self.evaluate(np.tile(_RADII**2, (probes.shape[1], 1)), probes)[0]
        near = _RADII < 8
        self.has_cusp = not np.allclose(log_gs[:, near], -(_RADII[near] ** 2) / 2, 1e-6, 1e-9)
        ratio = _median_distance(-(_RADII**2) / 2) / _median_distance(log_gs[0])
        self.sigma_per_rpsv = float(f"{ratio:.2g}")
        known: dict[Variable, str] = {}
        graphs = [_outline(each, self._inputs, known) for each in (self._log_g, *priors.values())]
        # Values too, for an Op whose name does not tell what it does.
        values = [f"{value:.5g}" for value in np.fmax(log_gs[:, 613:1000:47], -20.0).ravel()]
        self._hash = digest(list(priors), graphs, values)[:16]

    def _expression(self, log_g: Callable[..., Any], subject: str) -> Tensor:
        r, *others = self._inputs
        try:
            result = pt.as_tensor_variable(log_g(r, **{each.name: each for each in others}))
        except Exception as error:
            raise ModelError(
                f"{subject} cannot be called with r and {some(self.parameters[1:]) or 'no more'} "
                f"({error}). Give a prior for each of its arguments after r, and write it with "
                "pytensor.tensor, with pt.switch in place of if."
            ) from error
        used = set(ancestors([result]))
        leaves = (x for x in used if x.owner is None and not isinstance(x, Constant))
        problems = [f"It does not use {x.name}. Leave that out." for x in others if x not in used]
        if not isinstance(result, TensorVariable) or result.ndim:
            problems.append("It must return one number for one distance.")
        if any(leaf not in self._inputs for leaf in leaves):
            problems.append("It uses a variable from outside. Make that a keyword, with its prior.")
        raise_problems(problems, subject, ModelError)
        return result.astype("float64")

    @cached_property
    def _compiled(self) -> Callable[..., list[Floats]]:
        r, *others = self._inputs
        by_r, *slopes = pt.grad(self._log_g, self._inputs, disconnected_inputs="ignore")
        linked = (
            slope * each.slope(x)
            for slope, each, x in zip(slopes, self.shapes, others, strict=True)
        )
        inputs = [pt.dmatrix(), *(pt.dcol() for _ in others)]
        known: dict[Variable, Any] = {}
        outputs = [_inlined(each, known) for each in (self._log_g, -r * by_r, *linked)]
        given = dict(zip(self._inputs, inputs, strict=True))
        return numpy_function(inputs, vectorize_graph(outputs, given))

    def evaluate(self, squares: Floats, shapes: Floats) -> Floats:
        found = np.empty((2 + len(shapes), *squares.shape))
        for row, values in enumerate(self._compiled(np.sqrt(squares), *shapes[:, :, None])):
            found[row] = values
        return found

    def _curves(self, shapes: Floats, squares: Floats) -> Iterator[tuple[str, Floats]]:
        """For some of these shapes: how a message names the function there, and its log g."""
        shapes = self._columns(shapes)
        for shape in shapes.T[:: 1 + shapes.shape[1] // _MOST_CHECKED]:
            at = some(f"{k} = {x:.3g}" for k, x in zip(self.parameters[1:], shape, strict=True))
            log_g = self.evaluate(squares.reshape(1, -1), shape[:, None])[0, 0]
            yield repr(self.name) + f" with {at}" * bool(at), log_g.reshape(squares.shape)

    def _form_problems(self, shapes: Floats) -> list[str]:
        radii, remedy = np.append([0.0, 1e-30], _RADII), ", or its priors" * bool(self.shapes)
        for subject, log_g in self._curves(shapes, radii**2):
            top = log_g[0] if np.isfinite(log_g[0]) else log_g[1]
            g = np.exp(np.minimum(np.append(0.0, log_g[2:]), 50.0))
            if abs(top) > 1e-6:
                hint = "Return log g, not g." if top == 1 else "Subtract its value at r = 0."
                return [f"{subject} must be 1 at no distance, so log g is 0, not {top:.3g}. {hint}"]
            if len(rises := np.flatnonzero(np.diff(g) > 1e-11)):
                return [
                    f"{subject} rises with distance, at r = {_RADII[rises[0]]:.3g}. It must only "
                    f"fall: check its signs{remedy}."
                ]
            if len(ends := np.flatnonzero(~np.isfinite(log_g[2:]) & (g[:-1] > 1e-10))):
                return [
                    f"{subject} is 0 or undefined at r = {_RADII[ends[0]]:.3g}. log g must be "
                    f"finite at every distance: change its tail{remedy}."
                ]
        return []

    def problems(self, shapes: Floats) -> list[str]:
        if found := self._form_problems(shapes):
            return found
        for subject, (far, farther) in self._curves(shapes, np.array([1e20, 1e30])):
            if farther > -20 and farther > far - 0.5:
                return [
                    f"{subject} never falls to 0: g is still {math.exp(min(farther, 0)):.3g} at "
                    "any distance, so an animal could be detected from anywhere. Give it a tail."
                ]
        for subject, log_g in self._curves(shapes, KNOTS):
            with np.errstate(all="ignore"):
                errors = np.abs(np.diff(log_g, 4)) * np.exp(log_g[:, 2:-2]) * 3 / 128
            if (is_rough := np.isfinite(errors) & (errors > _LARGEST_ERROR)).any():
                return [
                    f"{subject} has a jump or a sharp corner at r = "
                    f"{math.sqrt(KNOTS[:, 2:-2][is_rough][0]):.2g}. Smooth it, as with pt.sigmoid."
                ]
        return []

    @property
    def key(self) -> str:
        return f"DetectionFunction({self.name!r}, {self._hash})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DetectionFunction) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


def _median_distance(log_g: Floats) -> float:
    """From the centre, of the detections within the reach at which g is e^−8."""
    rings = np.exp(np.where(log_g > -8, log_g, -np.inf)) * np.gradient(_RADII**2)
    return float(np.interp(0.5, np.cumsum(rings) / max(rings.sum(), 1e-300), _RADII))


def function_of(given: Any) -> Any:
    """The function that a name or a `DetectionFunction` stands for, or None."""
    if isinstance(given, DetectionFunction):
        return given
    return FUNCTIONS.get(given) if isinstance(given, str) else None
