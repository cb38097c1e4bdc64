"""Surveys as the fitted model would have them."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..data.survey import Survey
from ..errors import ModelError
from ..inference.fit import Fit
from ..io.progress import shows_progress

MOST_KEPT_RECORDS = 50_000_000
_SESSION_OVERHEAD = 100  # an empty session takes the memory of about this many records


def iterate_surveys(fit: Fit, draws: int, random_seed: Any) -> Iterator[Survey]:
    """`posterior_surveys`, one at a time."""
    rng = np.random.default_rng(random_seed)
    # Thinning rounds up to the same number from every chain.
    chosen = islice(fit.thinned(draws).parameters(), draws)
    return (fit.population.simulate(parameters, rng) for parameters in chosen)


@shows_progress
def posterior_surveys(
    idata: xr.DataTree, model: pm.Model, draws: int = 100, *, random_seed: Any = None
) -> list[Survey]:
    """Simulate the survey again under draws from the posterior.

    For a closed model, each has a new population, so the number detected varies too. The
    detectors, effort and random effects are those of the fit. Animals have the classes that the
    formulas use, and are removed on capture as often as the real ones were.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    draws : int
        How many surveys, up to one for each draw of the posterior.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    list of Survey

    Examples
    --------
    >>> import pymc_scr as scr
    >>> surveys = scr.posterior_surveys(*scr.examples.fit(), draws=5, random_seed=1)
    >>> len(surveys), surveys[0].kind
    (5, 'proximity')
    """
    fit = Fit.of(idata, model)
    each = sum(len(s.animal) + _SESSION_OVERHEAD for s in fit.survey.sessions)
    if min(draws, len(fit)) * each > MOST_KEPT_RECORDS:
        raise ModelError(
            f"So many surveys would pass the limit of {MOST_KEPT_RECORDS:,} records in all. "
            f"Give draws={MOST_KEPT_RECORDS // each} or fewer."
        )
    return list(iterate_surveys(fit, draws, random_seed))
