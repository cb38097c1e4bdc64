"""The prior that each term really has, read from the model's own graph."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from scipy.special import ndtri

from .._compat.linker import NUMPY_MODE
from ..errors import some
from ..inference.draws import evaluate_draws
from ..inference.estimates import covariate_spreads, labels_of
from ..io.display import rounded
from ..kernels.arrays import Floats
from ..models.formulas.families import Family
from ..models.formulas.priors import RAW
from ..models.frame import ModelFrame, free_ancestors
from ..ops.base import Tensor
from ..results.answers.sensitivity import prior_variables

_ENDS, _VALUES_DRAWN = np.array([0.025, 0.975]), 1_000_000
_MOST_ELEMENTS, _MOST_PROBED = 30, 2_000
_RANGES = {transforms.log.name: (0, np.inf), transforms.logodds.name: (0, 1)}
# PyMC's Ops take the reciprocal of what its users give.
_RECIPROCALS = {("Gamma", "scale"): "beta", ("Exponential", "mu"): "lam"}


class _Prior(NamedTuple):
    text: str
    lower: float = np.nan
    upper: float = np.nan


def _numbers(values: Any) -> str:
    texts = [f"{value:z.4g}" if abs(value) < 1e3 else f"{value:.6g}" for value in np.ravel(values)]
    return texts[0] if len(texts) == 1 else f"[{some(texts)}]"


def _family_text(family: Family, element: int | None = None) -> str:
    parts = []
    for name, value in zip(family.parameter_names, family.parameters, strict=False):
        if isinstance(value, Family):
            parts.append(_family_text(value, element))
            continue
        if element is not None and np.size(value) == np.prod(family.shape) > 1:
            value = np.ravel(value)[element]
        if (family.name, name) in _RECIPROCALS:
            name, value = _RECIPROCALS[family.name, name], 1 / value
        if not np.isinf(value).all() and not (name == "loc" and not np.any(value)):
            parts.append(f"{name}={_numbers(value)}")
    return f"{family.name}({', '.join(parts)})"


def _family(prior: Tensor) -> Family | None:
    try:
        return Family.of(prior)
    except LookupError:
        return None


def _shape(model: pm.Model, variable: Tensor) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(variable.shape.eval(mode=NUMPY_MODE))


def _limits(prior: Tensor, size: int, within: tuple[float, float]) -> tuple[Floats, bool]:
    """By element: the central 95% of a prior's part within a range; and whether it goes past."""
    many = change_dist_size(prior, max(_VALUES_DRAWN // size, 1000), expand=True)
    try:
        draws = pm.draw(many, random_seed=0, mode=NUMPY_MODE).reshape(-1, size)
    except NotImplementedError:  # an improper prior
        return np.full((size, 2), np.nan), False
    is_past = (draws < within[0]) | (draws > within[1])
    kept = (each[~past] for each, past in zip(draws.T, is_past.T, strict=True))
    limits = [np.quantile(each, _ENDS) if len(each) > 100 else _ENDS * np.nan for each in kept]
    return np.array(limits), bool(is_past.any())


def _stated(model: pm.Model, prior: Tensor) -> list[_Prior]:
    """By element: a free variable's own distribution. One stands for all if they are alike."""
    if (family := _family(prior)) is None:
        return [_Prior(pm.printing.str_for_dist(prior).rpartition(" ~ ")[2])]
    size = int(np.prod(_shape(model, prior)))
    if prior.owner.op.ndim_supp:
        return [_Prior(_family_text(family))]
    texts = [_family_text(family, at) for at in range(min(size, _MOST_ELEMENTS + 1))]
    if size > _MOST_ELEMENTS and _family_text(family) != texts[0]:
        return [_Prior(_family_text(family))]
    if len(set(texts)) == 1:
        texts = texts[:1]
    name = getattr(model.rvs_to_transforms.get(prior), "name", "")
    within = _RANGES.get(name, (-np.inf, np.inf))
    limits, is_cut = _limits(prior, len(texts), within)
    cut = (", above 0" if np.isinf(within[1]) else ", within 0 to 1") * is_cut
    return [_Prior(text + cut, *ends) for text, ends in zip(texts, limits, strict=True)]


def _responses(model: pm.Model, variable: Tensor, sources: list[Tensor]) -> tuple[Floats, ...]:
    """A variable's value at zero and its slopes, were it linear; and by element, whether it is."""
    shapes = [_shape(model, each) for each in sources]
    sizes = [int(np.prod(shape)) for shape in shapes]
    start, other = np.random.default_rng(0).uniform(0.2, 0.4, (2, sum(sizes)))
    points = np.vstack([start, other, start + 0.5 * np.eye(len(start))])
    parts = zip(sources, shapes, np.split(points, np.cumsum(sizes)[:-1], axis=1), strict=True)
    probe = xr.Dataset(
        {
            rv.name: (
                ["chain", "draw", *(f"{rv.name}_{at}" for at in range(len(shape)))],
                part.reshape(1, len(points), *shape),
            )
            for rv, shape, part in parts
        }
    )
    with np.errstate(all="ignore"):
        first, second, *rest = (np.ravel(x) for [x] in evaluate_draws(model, [variable], probe))
    slopes = 2 * (np.array(rest) - first)
    miss = np.abs(first + (other - start) @ slopes - second)
    return first - start @ slopes, slopes, miss <= 1e-8 * np.abs(slopes).sum(axis=0)


def _implied(model: pm.Model, variable: Tensor, stated: dict[Tensor, Any]) -> list[_Prior]:
    """By element: the prior of coefficients that are worked out from free variables."""
    sources = free_ancestors(model, [variable])
    sizes = [int(np.prod(_shape(model, each))) for each in sources]
    names = " and ".join(dict.fromkeys("the slopes" if RAW in x.name else x.name for x in sources))
    follows = _Prior(f"follows from {names or 'fixed values'}")
    if not 0 < sum(sizes) <= _MOST_PROBED or not set(sources) <= stated.keys():
        return [follows]
    own, normals = [], []
    for source, size in zip(sources, sizes, strict=True):
        family = _family(source)
        is_normal = family and family.name == "Normal" and not model.rvs_to_transforms.get(source)
        given = family.parameters if family and is_normal else [np.nan, np.nan]
        normals.append([np.broadcast_to(x, _shape(model, source)).ravel() for x in given])
        own += stated[source] * (size // len(stated[source]))
    (means, sds), found = np.hstack(normals), []
    levels, slopes, is_linear = _responses(model, variable, sources)
    for level, slope, linear in zip(levels, slopes.T, is_linear, strict=True):
        used = np.flatnonzero(np.abs(slope) > 1e-9 * np.abs(slope).max())
        if linear and np.isfinite(sds[used]).all():
            mean, sd = level + slope[used] @ means[used], np.linalg.norm(slope[used] * sds[used])
            mean *= abs(mean) > 1e-9 * sd
            text = f"Normal(mu={_numbers(mean)}, sigma={_numbers(sd)})"
            found.append(_Prior(text, *(mean + sd * ndtri(_ENDS))))
        elif linear and len(used) == 1 and np.allclose([slope[used[0]], level], [1, 0]):
            found.append(own[used[0]])
        else:
            found.append(follows)
    return found


def _labels(model: pm.Model, name: str, count: int) -> list[str]:
    dims = list(model.named_vars_to_dims.get(name) or ())
    labels = (model.coords.get(dims[0]) if len(dims) == 1 else None) or range(count)
    return (
        [f"{name}[{each}]" for each in labels] if len(labels) == count and dims else [name] * count
    )


def _terms(model: pm.Model, frame: ModelFrame) -> Iterator[tuple[str, str, _Prior]]:
    """Each term's variable, its label and its prior, in the model's order."""
    stated = {rv: _stated(model, rv) for rv in prior_variables(model, frame)}
    own = frame.recipe.variables if frame.recipe else ()
    for name, variable in model.named_vars.items():
        is_own, found = name in own, []
        parameter, _, group = name.partition("_by_")
        if name == "D_prior" and (family := _family(frame.priors["D"])):
            limits = _limits(frame.priors["D"], 1, (0, np.inf))[0][0]
            name, found = "D", [_Prior(f"{_family_text(family)}, times that of psi", *limits)]
        elif is_own and name.endswith(RAW):
            continue
        elif variable in stated:
            found = stated[variable]
            is_many = len(found) == 1 and variable.ndim and not variable.owner.op.ndim_supp
            if is_many and name.endswith("_coef"):
                found = found * int(np.prod(_shape(model, variable)))
        elif is_own and f"{parameter}_sd_{group}" in model.named_vars:
            found = [_Prior(f"Normal(mu=0, sigma={parameter}_sd_{group})")]
        elif is_own and (name.endswith("_coef") or f"{name}_0{RAW}" in model.named_vars):
            found = _implied(model, variable, stated)
        elif variable in model.potentials and not is_own:
            found = [_Prior("a pm.Potential")]
        labels = _labels(model, name, len(found))
        yield from ((name, *each) for each in zip(labels, found, strict=True))


def _is_given(name: str, label: str, frame: ModelFrame) -> bool:
    if frame.recipe and name not in frame.recipe.variables and name != "D":
        return True
    plain = name.removesuffix("_by_level").removesuffix("_coef")
    return bool({name, label, "D" if name.startswith("D_") else plain} & {*frame.priors})


def prior_table(model: pm.Model, frame: ModelFrame) -> pd.DataFrame:
    """By term: its `prior`, that prior's central 95%, its unit or link, and whose it is."""
    rows = []
    for name, label, prior in _terms(model, frame):
        known = labels_of(frame.population, [name]).get(name, {})
        source = "given" if _is_given(name, label, frame) else "default"
        source *= not prior.text.startswith("follows")
        rows.append((label, *prior, known.get("units") or known.get("link", ""), source))
        owner = frame.predictors.get(name.removesuffix("_coef"))
        spread = covariate_spreads(owner).get(label[len(name) + 1 : -1]) if owner else None
        if spread:
            scaled = prior.lower * spread, prior.upper * spread
            rows.append((f"  per sd ({rounded(spread, figures=3)})", "", *scaled, rows[-1][4], ""))
    columns = ["term", "prior", "lower", "upper", "unit", "source"]
    return pd.DataFrame(rows, columns=columns).set_index("term")
