"""The size of a home range, from the detection function."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...data.sources.fixes import TELEMETRY
from ...errors import ModelError, warn
from ...inference.draws import flat_draws
from ...io.progress import shows_progress
from ...kernels.arrays import Floats
from ...kernels.functions import Decay
from ...models.frame import frame_of
from ...models.sources.scales import range_scale
from ...models.sources.sharing import at_source
from ..predict import as_rows, factors_of, level_rows, predict

_STEP = 0.005
_LOG_RADII = np.arange(-12.0, 16.0, _STEP)  # in σ


def scaled_radius(function: Decay, shape: Floats, share: float) -> float:
    """The radius, in σ, that holds this share of ∫ g over the plane; infinite if that is."""
    log_rings = 2 * _LOG_RADII + function.at(np.exp(2 * _LOG_RADII), shape)[0]
    rings = np.exp(log_rings)
    inside = rings[0] / 2 + _STEP * (np.cumsum(rings) - (rings[0] + rings) / 2)
    beyond, fall = 0.0, math.inf
    if rings[-1] > 0:
        # Further out the tail is taken as a power of distance.
        if (fall := (log_rings[-2] - log_rings[-1]) / _STEP) < 1e-6:
            return math.inf
        beyond = rings[-1] / fall
    total = inside[-1] + beyond
    if (left := (1 - share) * total) < beyond:
        return math.exp(min(_LOG_RADII[-1] + math.log(beyond / left) / fall, 300.0))
    return math.exp(np.interp(share * total, inside, _LOG_RADII))


@shows_progress
def home_range(
    idata: xr.DataTree,
    model: pm.Model,
    share: float = 0.95,
    *,
    newdata: Any = None,
    source: str | None = None,
    draws: int | None = None,
) -> xr.Dataset:
    """Return draws of the circle in which an animal spends a given share of its time.

    An animal is taken to use the ground in proportion to the detection function g(d). For 95%,
    the radius is 2.448σ under the half-normal, and 4.744σ under the exponential. Under least
    cost, it is the range on open ground whose resistance is 1.

    Parameters
    ----------
    idata : xarray.DataTree or DataFrame
        From `sample` or `fit_mle`.
    model : pm.Model
    share : float
    newdata : dict or DataFrame, optional
        Covariates, as for `predict`. The default is every level of the factors that the range
        depends on.
    source : str, optional
        Among several, the one whose σ it is. The default is the telemetry, or else the first.
    draws : int, optional
        Thin the posterior to about this many.

    Returns
    -------
    xarray.Dataset
        `area` in km², and `radius` in the coordinates' unit, over `chain`, `draw`, and `row` if
        there are covariates. `summary` makes a table of it.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.fit()
    >>> radius = scr.home_range(idata, model)["radius"]
    >>> round(float((radius / idata.posterior["sigma"]).mean()), 3)
    2.448
    """
    if not (isinstance(share, Real) and 0 < share < 1):
        raise ModelError(f"share must be between 0 and 1, such as 0.95; it is {share!r}.")
    population = frame_of(model).population
    function, names = range_scale(population.observation, source)
    survey, predictors = population.survey, [population.predictors[name] for name in names]
    is_levels = newdata is None or (isinstance(newdata, str) and newdata == "levels")
    rows = level_rows(factors_of(predictors, population)) if is_levels else as_rows(newdata)
    rows = rows if source is None else at_source(rows, predictors, source)
    values = predict(idata, model, rows, parameters=names, draws=draws)
    sigma, *shapes = (flat_draws(values, name).ravel() for name in names)
    distinct, place = np.unique(np.array([0 * sigma, *shapes]).T, axis=0, return_inverse=True)
    scaled = np.array([scaled_radius(function, shape[1:], share) for shape in distinct])[place]
    if endless := np.isinf(scaled).mean():
        warn(
            f"In {endless:.1%} of the draws the tail of {function.name!r} is so long that no "
            "circle holds any share of it, so the range is infinite. Read the median, or fit a "
            "function with a shorter tail."
        )
    radius = values[names[0]] * scaled.reshape(values[names[0]].shape)
    attrs = values[names[0]].attrs
    if "cost" in population.predictors and not names[0].endswith(TELEMETRY):
        attrs["note"] = (
            f"The range is on open ground of resistance 1. {attrs.get('note', '')}".strip()
        )
    area = (math.pi * (radius * survey.km_per_unit) ** 2).assign_attrs(attrs, units="km²")
    found = xr.Dataset({"area": area, "radius": radius.assign_attrs(attrs)}, attrs={"share": share})
    has_covariates = newdata is not None or len(found.coords) > len(found.dims)
    return found if has_covariates else found.squeeze("row", drop=True)
