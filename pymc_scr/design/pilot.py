"""Parameter values for a design, from the fit of an earlier survey."""

from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, some, warn
from ..inference.fit import Fit
from ..io.progress import shows_progress
from ..models.formulas.covariates import matching
from ..models.formulas.predictor import Predictor
from ..models.frame import frame_of
from ..results.predict import as_rows, predicted
from ..results.summary import summary
from .assumptions import Guessed

_OF_SESSIONS = {"session", "trend"}


def _at_estimates(fit: Any, model: Any) -> Fit:
    """The estimates, as a posterior of one draw."""
    frame, table = frame_of(model), fit if isinstance(fit, pd.DataFrame) else summary(fit)
    if not table.attrs.get("converged", True):
        raise ModelError("The pilot fit did not converge. Fit it with scr.sample, and priors.")
    if not (column := next((name for name in ("estimate", "median") if name in table), None)):
        raise ModelError("Give what scr.fit_mle, scr.sample or scr.summary returned.")
    varying = (each for each in frame.predictors.values() if each.design and not each.is_scalar)
    labels = (f"{each.name}_coef[{term}]" for each in varying for term in each.terms)
    if missing := [label for label in labels if label not in table.index]:
        raise ModelError(f"The fit has no {some(missing)}. Give the model that it is a fit of.")
    by_name = table[column].groupby(lambda label: label.partition("[")[0])
    draws = {name: (("chain", "draw", f"{name}_"), [[list(values)]]) for name, values in by_name}
    return Fit(model, frame, xr.Dataset(draws))


def _predicted(predictor: Predictor, fit: Fit, table: pd.DataFrame) -> Any:
    """A parameter for each row of a table, or one value if it reads none of its columns."""
    name, design = predictor.name, predictor.design
    if design is None:
        if predictor.expression is not None or np.ptp(predictor.offset) > 0:
            raise ModelError(
                f"The pilot's {name} is an array or an expression, which holds only for its own "
                "sites. Fit it with a formula, or state the design's values yourself."
            )
        return float(predictor.link.inverse(predictor.offset[0]))
    variables = design.formula.fixed_variables
    given = {v: table[column] for v in variables if (column := matching(v, list(table)))}
    if held := [f"{v} = {design.typical(v)}" for v in variables if v not in given]:
        source = "habitat" if name == "density" else "candidates"
        warn(f"{name} is taken at {some(held)}, as {source}= gives no such column.")
    values = predicted(predictor, fit, as_rows(given)).ravel()
    return values if given else float(values[0])


@shows_progress
def from_pilot(
    fit: Any, model: Any, candidates: Detectors | None = None, habitat: Habitat | None = None
) -> Guessed:
    """Turn the fit of a pilot survey into the keywords that design functions take.

    `lambda0` or `p0` is for one of the pilot's occasions, with one unit of its effort, so give
    the new survey's `occasions` and effort in the same terms.

    Parameters
    ----------
    fit : DataFrame or DataTree
        From `fit_mle`, `sample` or `summary`. A posterior gives its medians.
    model : pm.Model
        The closed model that was fitted.
    candidates : Detectors, optional
    habitat : Habitat, optional
        Those of the new survey, over which covariate effects are predicted. A covariate that
        they lack, such as sex, is held at its mean or first level, with a warning. Without
        `habitat`, density is the pilot's mean.

    Returns
    -------
    dict
        To pass on with ``**``.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> model = scr.closed_model(*scr.examples.survey())
    >>> guess = scr.design.from_pilot(scr.fit_mle(model), model)
    >>> list(guess)
    ['density', 'lambda0', 'sigma', 'function', 'unit']
    """
    estimates = _at_estimates(fit, model)
    population = estimates.whole
    if population.survey.sources:
        raise ModelError(
            "This fit has several sources, and a design is for one. Give the design that source's "
            "values from scr.predict, as density=, lambda0= and sigma=."
        )
    if "cost" in population.predictors:
        raise ModelError("A design is by straight distance. Fit the pilot again without cost=.")
    if population.observation.geometry.dimensions:
        raise ModelError(
            "An area search's lambda0 is per unit area, so it does not suit detectors."
        )
    if not isinstance(candidates, Detectors | None) or not isinstance(habitat, Habitat | None):
        raise ModelError("candidates must be a scr.Detectors, and habitat a scr.Habitat.")
    guessed: dict[str, Any] = {"density": float(estimates.values("D").mean())}
    density, formulas = population.density, {}
    sites = pd.DataFrame() if candidates is None else candidates.table
    wanted = [(population.predictors[name], sites) for name in population.observation.n_rows]
    surface = density.predictor.design
    if habitat is not None and not (surface and {*surface.formula.variables} <= _OF_SESSIONS):
        wanted.append((density.predictor, habitat.table))
    for predictor, table in wanted:
        name, design = predictor.name, predictor.design
        guessed[name] = _predicted(predictor, estimates, table)
        variables = design.formula.fixed_variables if design else ()
        if design and variables and all(matching(each, list(table)) for each in variables):
            formulas[name] = f"~ {design.formula.fixed}"
    guessed["function"] = population.observation.function.argument
    guessed["unit"] = population.survey.unit
    return cast(Guessed, guessed | ({"formulas": formulas} if formulas else {}))
