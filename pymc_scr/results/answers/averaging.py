"""One answer from several models."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import ModelError, some, warn
from ...inference.draws import n_draws, session_coords
from ...inference.estimates import unit_of
from ...inference.fit import Fit
from ...inference.mle import fit_mle
from ...io.progress import counted, shows_progress
from ...kernels.arrays import Floats, Ints
from ..selection import as_pair, compare_models

_CRITERIA = {"stacking": "loo", "aic": "aic", "aicc": "aicc"}
_MLE_DRAWS, _LOO_DRAWS = 4000, 1000


def _weights(pairs: Mapping[str, Any], weights: Any) -> pd.Series:
    if isinstance(weights, str) and weights in _CRITERIA:
        table = compare_models(pairs, criterion=_CRITERIA[weights], draws=_LOO_DRAWS)
        weights = table["weight"].clip(0)
    weights = dict(weights) if isinstance(weights, Mapping | pd.Series) else {}
    if (
        weights.keys() != pairs.keys()
        or not all(isinstance(each, Real) and 0 <= each < np.inf for each in weights.values())  # type: ignore[operator]
        or not any(weights.values())
    ):
        raise ModelError(
            f"weights must be one of {some(map(repr, _CRITERIA))}; or a dict with a number for "
            f"each of {some(pairs)}, none negative."
        )
    return pd.Series([weights[name] for name in pairs], list(pairs)) / sum(weights.values())


def _usual(pairs: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """N, D, and the constant parameters that mean the same in all the models."""
    fits = {
        name: Fit.of(idata, model, _MLE_DRAWS if isinstance(idata, pd.DataFrame) else None)
        for name, (idata, model) in pairs.items()
    }
    areas = [fit.whole.density.session_areas for fit in fits.values()]
    same_ground = all(a.shape == areas[0].shape and np.allclose(a, areas[0]) for a in areas)
    if not same_ground:
        warn("The models' habitats differ in area, so N is left out. Average N within a region.")
    one_function = len({repr(fit.whole.observation.function) for fit in fits.values()}) == 1
    found = {}
    for name, fit in fits.items():
        population, sessions = fit.whole, session_coords(fit.survey)
        own = {"D": fit.labelled(fit.values("D"), sessions)}
        if same_ground:
            # fit_mle's N is the expected number.
            is_mle = isinstance(pairs[name][0], pd.DataFrame)
            counts = fit.values("D") * areas[0] if is_mle else _realised(fit)
            own = {"N": fit.labelled(counts, sessions)} | own
        for key in population.predictors:
            if key in fit.posterior and (one_function or key not in population.observation.n_rows):
                own[key] = fit.labelled(fit.values(key), {})
        for key in {"growth", "growth_mean"} & set(fit.posterior):
            if fit.posterior[key].ndim == 2:  # a constant growth is its own mean
                own["growth"] = fit.labelled(fit.values(key), {})
        units = {key: x.assign_attrs(units=unit_of(key, population)) for key, x in own.items()}
        found[name] = xr.Dataset(units)
    return found


def _realised(fit: Fit) -> Floats:
    return fit.realised(np.random.default_rng(0)).values("N")


def _as_draws(name: str, given: Any) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value")
    if not (isinstance(given, xr.Dataset) and {"chain", "draw"} <= set(given.dims)):
        raise ModelError(
            f"result must give draws, as scr.abundance, scr.predict and scr.home_range do. For "
            f"{name!r} it gave a {type(given).__name__} with no chain and draw."
        )
    return given[[key for key, x in given.items() if {"chain", "draw"} <= set(x.dims)]]


def _shared_out(weights: Floats, total: int) -> Ints:
    """Whole numbers in these proportions."""
    return np.diff(np.rint(np.cumsum([0, *weights]) * total)).astype(np.int64)


def _mixed(draws: Mapping[str, xr.Dataset], weights: pd.Series) -> xr.Dataset:
    first, *others = draws.values()
    names = [name for name in first if all(name in other for other in others)]
    for name, own in draws.items():
        bare = [each[names].isel(chain=0, draw=0, drop=True).coords for each in (first, own)]
        labels = [each.to_dataset().drop_vars("area", errors="ignore") for each in bare]
        if not names or not labels[0].equals(labels[1]):
            raise ModelError(
                f"The results of {next(iter(draws))!r} and {name!r} have different variables, "
                "rows, sessions or regions. Ask each model for the same ones."
            )
    total, rng, parts = min(map(n_draws, draws.values())), np.random.default_rng(0), []
    counts = _shared_out(weights.to_numpy(), total)
    for own, count in zip(draws.values(), counts, strict=True):
        chosen = (np.arange(count) + 0.5) * n_draws(own) / max(count, 1)
        chain, draw = np.divmod(chosen.astype(np.int64), own.sizes["draw"])
        unlabelled = own[names].drop_vars(["chain", "draw"], errors="ignore")
        parts.append(unlabelled.isel(chain=("draw", chain), draw=("draw", draw)))
    options: Any = {"data_vars": "all", "coords": "minimal", "compat": "override"}
    found = xr.concat(parts, "draw", **options)
    found = found.assign_coords(from_model=("draw", np.repeat(list(map(str, draws)), counts)))
    found = found.isel(draw=rng.permutation(total)).assign_coords(draw=np.arange(total))
    return found.transpose("draw", ...).expand_dims(chain=[0])


@shows_progress
def average(
    fits: Mapping[str, Any],
    result: Callable[..., Any] | None = None,
    *,
    weights: Any = None,
) -> xr.Dataset:
    """Average over models of the same data, so that intervals allow for the choice among them.

    Each model gives draws in proportion to its weight.

    Parameters
    ----------
    fits : dict
        By name: ``(idata, model)``, ``(table, model)`` from `fit_mle`, or a model to maximise.
    result : function, optional
        From a fit and its model to the draws to average, such as `home_range`, or
        ``lambda *fit: scr.abundance(*fit, regions)``. The default is `N`, `D`, and any parameter
        that is constant and means the same in every model. As in its table, `fit_mle`'s `N` is
        the expected number.
    weights : {"stacking", "aic", "aicc"} or dict, optional
        The default is "stacking" for posteriors, and otherwise "aic".

    Returns
    -------
    xarray.Dataset
        Over `chain` and `draw`, with the coordinates `weight` by `model`, and `from_model` by
        draw. `summary` makes a table of it.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> models = {f: scr.closed_model(survey, habitat, density=f) for f in ("~ 1", "~ forest")}
    >>> list(scr.summary(scr.average(models)).index)
    ['N', 'D', 'lambda0', 'sigma']
    """
    pairs = {name: as_pair(fit) for name, fit in fits.items()} if isinstance(fits, Mapping) else {}
    if len(pairs) < 2 or any(model is None for _, model in pairs.values()):
        raise ModelError("Give a dict of two or more by name: pairs (idata, model), or models.")
    if not (result is None or callable(result)):
        raise ModelError("result must be a function of a fit and its model. Name weights= as such.")
    are_posteriors = all(isinstance(fit, xr.DataTree) for fit, _ in pairs.values())
    weights = ("stacking" if are_posteriors else "aic") if weights is None else weights
    pairs = {k: (fit_mle(m) if fit is None else fit, m) for k, (fit, m) in pairs.items()}
    shares = _weights(pairs, weights)
    if result is None:
        draws = _usual(pairs)
    else:
        listed = counted(pairs.items(), len(pairs), "models")
        draws = {name: _as_draws(name, result(*pair)) for name, pair in listed}
    found = _mixed(draws, shares)
    parts = ", ".join(f"{name} ({share:.1%})" for name, share in shares.items())
    source = f"{parts}, by {weights if isinstance(weights, str) else 'the weights given'}"
    for values in found.values():
        values.attrs = {"units": values.attrs.get("units", ""), "drawn_from": source}
    return found.assign_coords(model=list(map(str, shares.index)), weight=("model", shares.values))
