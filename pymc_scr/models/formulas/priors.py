"""Puts users' priors, and the default ones, into the model."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pytensor.graph import ancestors
from pytensor.tensor.random.basic import LogNormalRV, normal
from pytensor.tensor.random.op import RandomVariable

from ..._compat.linker import NUMPY_MODE
from ..._compat.pymc import (
    MeasurableOp,
    SymbolicRandomVariable,
    UnitContinuous,
    _default_transform,
    _support_point,
    normalize_rng_param,
)
from ..._compat.pytensor import normalize_size_param
from ...errors import ModelError, some
from ...ops.base import Tensor
from .links import IDENTITY, Link

type Priors = Mapping[str, Any]
type Starts = dict[str, Any]  # by variable, on its natural scale

# Variables that only serve the sampler end in this, and summaries leave them out.
RAW = "_raw"
_TRANSFORMS = {"log": transforms.log, "logit": transforms.logodds, "loglog": transforms.logodds}


class _WideLogNormalRV(LogNormalRV):
    """A log-normal whose chains start at its median: a wide one's mean is far in its tail."""

    _print_name = ("LogNormal", r"\operatorname{LogNormal}")


@_support_point.register(_WideLogNormalRV)
def _median(op: Any, variable: Tensor, rng: Any, size: Any, mu: Tensor, sigma: Tensor) -> Tensor:
    return pt.exp(mu) if rv_size_is_none(size) else pt.full(size, pt.exp(mu))


def wide_lognormal(mu: float, sigma: float) -> Tensor:
    rng = pt.random.shared_rng(seed=None)
    return _WideLogNormalRV()(float(mu), float(sigma), rng=rng, return_next_rng=True)[1]


class _LogitNormalRV(SymbolicRandomVariable):
    name = "logit_normal"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LogitNormal", r"\operatorname{LogitNormal}")

    @classmethod
    def rv_op(cls, mu: Any, sigma: Any, *, size: Any = None, rng: Any = None) -> Tensor:
        mu, sigma = pt.as_tensor(mu), pt.as_tensor(sigma)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        next_rng, logit = normal(mu, sigma, size=size, rng=rng, return_next_rng=True)
        inputs = [rng, size, mu, sigma]
        return cls(inputs=inputs, outputs=[next_rng, pt.sigmoid(logit)])(*inputs)


class LogitNormal(UnitContinuous):
    """PyMC's own is a derived graph, which is slower to build and has no transform."""

    rv_type, rv_op = _LogitNormalRV, _LogitNormalRV.rv_op

    @classmethod
    def dist(cls, mu: float, sigma: float, **options: Any) -> Tensor:
        return super().dist([np.float64(mu), np.float64(sigma)], **options)

    def support_point(variable: Tensor, size: Any, mu: Tensor, sigma: Tensor) -> Tensor:
        return pt.sigmoid(mu) if rv_size_is_none(size) else pt.full(size, pt.sigmoid(mu))

    def logp(value: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
        log_p, log_q = pt.log(value), pt.log1p(-value)
        inside = pm.logp(pm.Normal.dist(mu, sigma), log_p - log_q) - log_p - log_q
        return pt.switch((value > 0) & (value < 1), inside, -np.inf)


def _is_distribution(prior: Any) -> bool:
    op = getattr(getattr(prior, "owner", None), "op", None)
    return isinstance(op, RandomVariable | MeasurableOp)


def _no_such_prior(name: str, accepted: Collection[str]) -> str:
    whole, terms = [x for x in accepted if "[" not in x], [x for x in accepted if "[" in x]
    close = [x for x in terms if x.endswith(f"[{name}]")] or get_close_matches(name, accepted, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if name in ("N", "density", "density_coef[Intercept]") and "D" in accepted:
        hint = " The prior on abundance is 'D', in animals per km²."
    by_term = f" A single term goes by its label: {some(map(repr, terms), 12)}." if terms else ""
    return f"There is no prior named {name!r}.{hint} This model has {whole}.{by_term}"


def prior_problems(priors: Any, accepted: Collection[str]) -> list[str]:
    """What is wrong with the names and kinds of the priors given."""
    if not isinstance(priors, Mapping):
        return ["priors must be a dict from parameter names to distributions."]
    problems = []
    for name, prior in priors.items():
        if name not in accepted:
            problems.append(_no_such_prior(str(name), accepted))
        elif not hasattr(prior, "create_variable") and not _is_distribution(prior):
            problems.append(
                f"The prior for {name!r} must be a distribution such as pm.Uniform.dist(0, 50), "
                f"or have a create_variable method; it is {prior!r}."
            )
        elif _is_distribution(prior) and prior.name:
            problems.append(
                f"The prior for {name!r} is the model's own variable {prior.name!r}. Give a "
                ".dist(), or use the variable in an expression in place of the formula."
            )
    return problems


def normal_match(prior: Any, link: Link) -> tuple[float, float] | None:
    """The centre and width of a prior on the link scale, if it can be drawn from."""
    if not _is_distribution(prior):
        return None
    try:
        draws = pm.draw(change_dist_size(prior, 400, expand=True), random_seed=0, mode=NUMPY_MODE)
    except NotImplementedError:
        return None
    with np.errstate(all="ignore"):
        low, centre, high = np.nanquantile(link.forward(draws), [0.16, 0.5, 0.84])
    return (centre, (high - low) / 2) if 0 < high - low < np.inf else None


def stray_variables(expression: Tensor, model: pm.Model) -> bool:
    """Whether an expression draws on a random variable that is not one of this model's."""
    own = set(model.basic_RVs)
    return any(_is_distribution(x) and x not in own for x in ancestors([expression], blockers=own))


def add_prior(
    name: str, prior: Any, dim: str | None = None, link: Link = IDENTITY, label: str | None = None
) -> Tensor:
    """Add a named variable with this prior: one value, or one for each label of `dim`.

    A prior with no bounds of its own, such as a normal for σ, is kept to the range of the link.
    `label` is the prior's name in `priors=`, if that is not the variable's.
    """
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
            f"The prior for {label or name!r} has shape {prior.type.shape}, but it needs {wanted}."
        )
    # Resizing also copies, so that one distribution can serve several names and models.
    resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
    transform = _default_transform(resized.owner.op, resized) or _TRANSFORMS.get(link.name)
    return model.register_rv(resized, name, dims=dim and (dim,), default_transform=transform)


def add_dimension(name: str, labels: Any) -> str:
    """Add a dimension with text labels to the model, and return its name."""
    model, texts = pm.modelcontext(None), [str(label) for label in labels]
    # The user's own model may have it already, with years as numbers.
    if [str(label) for label in model.coords.get(name) or ()] != texts:
        model.add_coord(name, texts)
    return name
