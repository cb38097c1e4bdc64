"""The table of estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import ModelError
from ..inference.convergence import convergence_table, labelled_draws, reported_names
from ..inference.draws import require
from ..inference.provenance import posterior_of


def interval_ends(prob: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    if not 0 < prob < 1:
        raise ModelError(f"prob must be between 0 and 1, such as 0.95; it is {prob}.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def row_labels(predicted: xr.Dataset) -> list[str]:
    """Name each row of a prediction by its covariates, such as ``sex=female``."""
    columns = [
        [f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for value in values]
        for key, coordinate in predicted.coords.items()
        if coordinate.dims == ("row",) and (key != "row" or "long_name" in coordinate.attrs)
        for name, values in [(coordinate.attrs.get("long_name", key), coordinate.values.tolist())]
    ]
    labels = [", ".join(parts) for parts in zip(*columns, strict=True)]
    return labels or [str(row) for row in predicted["row"].to_numpy()]


def _draws_of(given: Any) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value")
    if not (isinstance(given, xr.Dataset) and {"chain", "draw"} <= set(given.dims)):
        return posterior_of(given)
    return given.assign_coords(row=row_labels(given)) if "row" in given.dims else given


def summary(
    idata: xr.DataTree | xr.Dataset | xr.DataArray,
    var_names: Sequence[str] | str | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Summarise a posterior, by parameter name.

    Parameters
    ----------
    idata : xarray.DataTree, Dataset or DataArray
        From `sample` or ``pm.sample``; or draws from `predict`, `abundance` or `effective_area`.
    var_names : list of str, optional
        The default is everything but latent centres, z and the sampler's own variables.
    prob : float
        The probability of the equal-tailed interval from `lower` to `upper`.

    Returns
    -------
    pandas.DataFrame
        `mean`, `sd`, `median`, `lower`, `upper`, `ess_bulk`, `ess_tail` and `r_hat`. `D` is per
        km², and lengths are in the coordinates' unit.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.fit()
    >>> list(scr.summary(idata, ["N", "density_coef"]).index)
    ['N', 'density_coef[Intercept]', 'density_coef[forest]']
    """
    posterior = _draws_of(idata)
    names = (
        [var_names] if isinstance(var_names, str) else list(var_names or reported_names(posterior))
    )
    require(posterior, names)
    labels, draws = labelled_draws(posterior, names)
    pooled = draws.reshape(len(labels), -1)
    median, lower, upper = np.quantile(pooled, [0.5, *interval_ends(prob)], axis=1)
    columns = {
        "mean": pooled.mean(axis=1),
        "sd": pooled.std(axis=1, ddof=1),
        "median": median,
        "lower": lower,
        "upper": upper,
    }
    table = pd.concat(
        [pd.DataFrame(columns, index=labels), convergence_table(labels, draws)], axis=1
    )
    return table.rename_axis("parameter")
