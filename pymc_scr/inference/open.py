"""Sampling an open model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..ops.cjs import Paths
from ..ops.random import process_of
from ..steps.base import Point
from ..steps.flat import without_compiling
from ..steps.paths.joint import OpenStep
from ..steps.paths.step import PathStep
from .chains import ChainSettings
from .latents import sample_steps

_TUNE, _HIERARCHICAL_TUNE = 100, 300
_JITTER = 0.3


def has_paths(model: pm.Model) -> bool:
    return any(isinstance(process_of(rv), Paths) for rv in model.free_RVs)


def _dispersed(point: Point, smooth: list[str], rng: np.random.Generator) -> Point:
    return point | {
        name: point[name] + rng.uniform(-_JITTER, _JITTER, np.shape(point[name])) for name in smooth
    }


def sample_open(
    model: pm.Model,
    point: Point,
    settings: ChainSettings,
    target_accept: float = 0.8,
    step_options: dict[str, Any] | None = None,
    **options: Any,
) -> xr.DataTree:
    [centres] = [rv for rv in model.free_RVs if isinstance(process_of(rv), Paths)]
    value = model.rvs_to_values[centres]
    smooth = [each.name for each in model.continuous_value_vars if each is not value]
    own: dict[str, Any] = {
        "point": point,
        "climbs": not settings.is_hierarchical,
        "target_accept": target_accept,
    }
    with without_compiling():
        kind = OpenStep if smooth else PathStep
        step = kind([centres], model=model, **own, **step_options or {})
        starts = [_dispersed(point, smooth, settings.rng) for _ in range(settings.chains)]
        settings = settings.with_tune(_TUNE, _HIERARCHICAL_TUNE)
        return sample_steps(model, [step], starts, settings, **options)
