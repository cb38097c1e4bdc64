"""Moves draws between a posterior's labelled dimensions and flat arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data.survey import Survey
from ..errors import ModelError, some
from ..inference.draws import require
from ..kernels.arrays import Floats
from ..models.columns import level_name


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
