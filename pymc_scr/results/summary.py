"""The table of estimates."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..errors import ModelError, either, raise_problems, unknown_names
from ..inference.convergence import convergence_table, labelled_draws, reported_names
from ..inference.draws import require
from ..inference.estimates import labels_of, printed_estimates
from ..inference.provenance import posterior_of
from ..io.progress import shows_progress
from ..io.tables.cells import listed
from ..models.frame import find_frame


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


def variables_for(parameters: Any, known: Collection[str]) -> list[str]:
    """The variables that these parameters are reported as: σ by sex is `sigma_coef`."""
    return [
        next((each for each in (name, f"{name}_coef") if each in known), name)
        for given in listed(parameters)
        for name in ["D" if given == "density" and "density_coef" not in known else given]
    ]


def _rows_of(table: pd.DataFrame, parameters: Any, prob: float) -> pd.DataFrame:
    if "estimate" not in table or prob != 0.95:
        raise ModelError(
            "A table has no draws to summarise. That of fit_mle has its 95% intervals; for others, "
            "summarise what scr.predict or scr.abundance makes of it."
        )
    names = [label.partition("[")[0] for label in table.index]
    wanted = variables_for(parameters, names) or names
    raise_problems(unknown_names("parameter", wanted, dict.fromkeys(names)), "summary", ModelError)
    return table[np.isin(names, wanted)]


@shows_progress
def summary(
    idata: xr.DataTree | xr.Dataset | xr.DataArray | pd.DataFrame,
    var_names: Sequence[str] | str | pm.Model | None = None,
    prob: float = 0.95,
    *,
    parameters: Sequence[str] | str | None = None,
) -> pd.DataFrame:
    """Summarise a posterior, by parameter name.

    Parameters
    ----------
    idata : xarray.DataTree, Dataset or DataArray
        From `sample` or ``pm.sample``; or draws from `predict`, `abundance` or `effective_area`.
        The table of `fit_mle` is returned as it is.
    var_names : list of str, or pm.Model, optional
        ArviZ's name for `parameters`. The model may stand here, as in the other results: a fit
        by plain ``pm.sample`` then prints with its units too.
    prob : float
        The probability of the equal-tailed interval from `lower` to `upper`.
    parameters : str or list of str, optional
        The default is everything but latent centres, z and the sampler's own variables.

    Returns
    -------
    pandas.DataFrame
        `mean`, `sd`, `median`, `lower`, `upper`, `ess_bulk`, `ess_tail` and `r_hat`. `D` is per
        km², and lengths are in the coordinates' unit. It prints in 80 columns, with units, rounded
        to what each sd allows; its values are not rounded.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.fit()
    >>> list(scr.summary(idata, ["N", "density_coef"]).index)
    ['N', 'density_coef[Intercept]', 'density_coef[forest]']
    """
    frame = None
    if isinstance(var_names, pm.Model):
        frame, var_names = find_frame(var_names), None
    wanted = either(parameters=parameters, var_names=var_names)
    if isinstance(idata, pd.DataFrame):
        return _rows_of(idata, wanted, prob)
    posterior = _draws_of(idata)
    names = variables_for(wanted, list(map(str, posterior))) or reported_names(posterior)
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
    known = labels_of(frame.population, names) if frame else {}
    units = {name: known.get(name, {}) | posterior[name].attrs for name in names}
    return printed_estimates(table.rename_axis("parameter"), units, prob)
