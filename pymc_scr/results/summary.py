"""The table of estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import ModelError
from ..inference.diagnostics import convergence_table, labelled_draws, reported_names
from ..inference.provenance import posterior_of, require


def interval_ends(prob: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    if not 0 < prob < 1:
        raise ModelError(f"prob must be between 0 and 1, such as 0.95; it is {prob}.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def summary(
    idata: xr.DataTree, var_names: Sequence[str] | str | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """Summarise a posterior, by parameter name.

    Parameters
    ----------
    idata : xarray.DataTree
        From `sample` or ``pm.sample``.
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
    >>> idata, model = scr.datasets.example_fit()
    >>> list(scr.summary(idata).index)
    ['N', 'D', 'density_coef[Intercept]', 'density_coef[forest]', 'p0', 'sigma']
    """
    posterior = posterior_of(idata)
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
