"""Puts users' priors, and the default ones, into the model."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor.random.basic import LogNormalRV
from pytensor.tensor.random.op import RandomVariable

from ..errors import ModelError
from ..ops.base import Tensor

type Priors = Mapping[str, Any]

# Variables that only serve the sampler end in this, and summaries leave them out.
RAW = "_raw"


class _WideLogNormalRV(LogNormalRV):
    """A log-normal whose chains start at its median: a wide one's mean is far in its tail."""

    _print_name = ("LogNormal", r"\operatorname{LogNormal}")


@_support_point.register(_WideLogNormalRV)
def _median(op: Any, variable: Tensor, rng: Any, size: Any, mu: Tensor, sigma: Tensor) -> Tensor:
    return pt.exp(mu) if rv_size_is_none(size) else pt.full(size, pt.exp(mu))


def wide_lognormal(mu: float, sigma: float) -> Tensor:
    rng = pt.random.shared_rng(seed=None)
    return _WideLogNormalRV()(float(mu), float(sigma), rng=rng, return_next_rng=True)[1]


def _is_distribution(prior: Any) -> bool:
    op = getattr(getattr(prior, "owner", None), "op", None)
    return isinstance(op, RandomVariable | MeasurableOp)


def prior_problems(priors: Any, accepted: Collection[str]) -> list[str]:
    """What is wrong with the names and kinds of the priors given."""
    if not isinstance(priors, Mapping):
        return ["priors must be a dict from parameter names to distributions."]
    problems = []
    for name, prior in priors.items():
        if name not in accepted:
            close = get_close_matches(str(name), list(accepted), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            problems.append(
                f"There is no prior named {name!r}.{hint} This model has {list(accepted)}."
            )
        elif not hasattr(prior, "create_variable") and not _is_distribution(prior):
            problems.append(
                f"The prior for {name!r} must be a distribution such as pm.Uniform.dist(0, 50), "
                f"or have a create_variable method; it is {prior!r}."
            )
    return problems


def add_prior(name: str, prior: Any, dim: str | None = None) -> Tensor:
    """Add a named variable with this prior: one value, or one for each label of `dim`."""
    model = pm.modelcontext(None)
    shape: tuple[int, ...] = () if dim is None else (len(model.coords[dim]),)
    if hasattr(prior, "create_variable"):
        if not shape:
            return prior.create_variable(name)
        variable = prior.create_variable(f"{name}_0{RAW}")
        if variable.ndim == 0:
            others = (prior.create_variable(f"{name}_{at}{RAW}") for at in range(1, shape[0]))
            variable = pt.stack([variable, *others])
        return pm.Deterministic(name, pt.specify_shape(variable, shape), dims=dim)
    if prior.ndim > len(shape) or prior.type.shape not in ((), (None,), (1,), shape):
        wanted = "one value" if dim is None else f"one value for each of {list(model.coords[dim])}"
        raise ModelError(
            f"The prior for {name!r} has shape {prior.type.shape}, but it needs {wanted}."
        )
    # Resizing also copies, so that one distribution can serve several names and models.
    resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
    return model.register_rv(resized, name, dims=dim and (dim,))


def add_dimension(name: str, labels: Any) -> str:
    """Add a dimension with text labels to the model, and return its name."""
    pm.modelcontext(None).add_coord(name, [str(label) for label in labels])
    return name
