"""Moves draws between a posterior's labelled dimensions and flat arrays."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace

from .._compat.linker import numpy_function
from ..data.survey import Survey
from ..errors import ModelError, some
from ..kernels.arrays import Floats
from ..models.formulas.columns import level_name
from ..models.frame import free_ancestors
from ..ops.base import Tensor


class ByModel[T]:
    """Keeps the last few things that were made for each model, for as long as that lives."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, WeakKeyDictionary[pm.Model, dict[Hashable, T]]()

    def get(self, model: pm.Model, key: Hashable, make: Callable[[], T]) -> T:
        kept = self._kept.setdefault(model, {})
        if (found := kept.get(key)) is None:
            kept[key] = found = make()
            if len(kept) > self._most:
                kept.pop(next(iter(kept)), None)
        return found


# Every result evaluates the same few tensors, and compiling them takes longer than most results.
_COMPILED = ByModel[Callable[..., list[Any]]](16)


def require(posterior: xr.Dataset, names: list[str]) -> None:
    if missing := [name for name in names if name not in posterior]:
        raise ModelError(
            f"The fit lacks {some(missing)}: it was made with another model or other priors, or "
            "with var_names=. Rebuild the model as it was fitted, or fit this one."
        )


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """About this many draws in all, evenly spaced in every chain."""
    if draws is None:
        return posterior
    if draws < 1:
        raise ModelError(f"draws must be at least 1, not {draws}.")
    length = posterior.sizes["draw"]
    per_chain = min(length, -(-draws // posterior.sizes["chain"]))
    return posterior.isel(draw=np.linspace(0, length - 1, per_chain).round().astype(int))


def n_draws(posterior: xr.Dataset) -> int:
    return posterior.sizes["chain"] * posterior.sizes["draw"]


def flat_draws(posterior: xr.Dataset, name: str) -> Floats:
    """A variable by draw, chain after chain, and by element."""
    require(posterior, [name])
    values = posterior[name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(n_draws(posterior), -1).astype(np.float64)


def labelled(posterior: xr.Dataset, values: Any, coords: Mapping[str, Any]) -> xr.DataArray:
    """Values by flat draw and then by each of `coords`, over the posterior's chains and draws."""
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")} | dict(coords)
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.reshape(values, shape), coords, list(coords))


def evaluate_draws(
    model: pm.Model, tensors: Sequence[Tensor], posterior: xr.Dataset
) -> Iterator[list[Any]]:
    """The values of a model's tensors in each draw, chain by chain."""
    variables = free_ancestors(model, tensors)
    require(posterior, [rv.name for rv in variables])

    def compiled() -> Callable[..., list[Any]]:
        inputs = [rv.type() for rv in variables]
        given = dict(zip(variables, inputs, strict=True))
        given |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        return numpy_function(inputs, clone_replace(list(tensors), given, rebuild_strict=False))

    function = _COMPILED.get(model, (*tensors, *variables), compiled)
    values = [
        posterior[rv.name].transpose("chain", "draw", ...).to_numpy().astype(rv.dtype)
        for rv in variables
    ]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield function(*(np.asarray(value[index]) for value in values))


def session_coords(survey: Survey) -> dict[str, list[str]]:
    """The `session` dimension, which a survey of one session does not have."""
    return {"session": [s.name for s in survey.sessions]} if survey.has_sessions else {}


def positions(noun: str, wanted: Any, names: Sequence[str]) -> list[int]:
    """Where one name, or each of several, stands among `names`. None asks for all of them."""
    if wanted is None:
        return list(range(len(names)))
    asked = list(dict.fromkeys(map(level_name, [wanted] if np.isscalar(wanted) else wanted)))
    place = {name: index for index, name in enumerate(names)}
    if not asked:
        raise ModelError(f"Name at least one {noun}, from {some(names)}.")
    if unknown := [name for name in asked if name not in place]:
        raise ModelError(f"There is no {noun} {some(map(repr, unknown))}, only {some(names)}.")
    return [place[name] for name in asked]
