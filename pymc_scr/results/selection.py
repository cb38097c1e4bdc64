"""Choosing among models of the same data, by AIC or by leaving out one animal at a time."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from ..errors import ModelError, some
from ..inference.fit import Fit
from ..inference.mle import fit_mle
from ..kernels.arrays import Bools, Floats
from ..models.fingerprint import fingerprint
from ..models.frame import frame_of
from ..models.population import WholePopulation

_EM_STEPS = 200
_LEAST_DRAWS = 30  # with fewer, PSIS has no tail to fit


def _population(model: pm.Model) -> WholePopulation:
    return frame_of(model).population.whole()


def loo(idata: xr.DataTree, model: pm.Model, *, draws: int | None = None) -> Any:
    """Estimate how well the model predicts an animal that was left out, by ArviZ's PSIS-LOO.

    Under every method, an animal's entry has its activity centre integrated out. It is the log
    density of its history given that it was detected, plus an equal share of the log Poisson
    probability of the number detected in its session. All animals share that of a session with
    none. So the entries sum to the whole log-likelihood, and leaving an animal out leaves out
    1/n of the count. For a LESS fit the result is as approximate as its posterior.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`.
    draws : int, optional
        Thin the posterior to about this many.

    Returns
    -------
    arviz_stats.ELPDData
        With `elpd`, `se`, `p`, and `elpd_i` and `pareto_k` by `individual`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.loo(*scr.examples.fit()).elpd_i.dims
    ('individual',)
    """
    import arviz_stats

    fit = Fit.of(idata, model, draws)
    population = fit.whole
    if len(population.animal_names) < 2:
        raise ModelError("LOO leaves out one animal at a time, so it needs at least two.")
    if len(fit) < _LEAST_DRAWS:
        raise ModelError(f"LOO needs at least {_LEAST_DRAWS} draws, in draws= and in the fit.")
    entries = [population.kernel.pointwise(parameters) for parameters in fit.parameters()]
    values = fit.labelled(entries, {"individual": population.animal_names})
    # ArviZ takes its relative ESS from the posterior group; that of these entries is what counts.
    group = values.to_dataset(name="histories")
    tree = xr.DataTree.from_dict({"posterior": group, "log_likelihood": group})
    return arviz_stats.loo(tree, pointwise=True)


def _different_data(names: Any) -> ModelError:
    return ModelError(
        f"{some(names)} are not fits of the same data, so they cannot be compared. Their "
        "detections, detectors, effort, unit and classes must agree. To compare a model that uses "
        "a class, such as sex, with one that uses none, give the models in place of their tables."
    )


def _unmodelled_classes(populations: Mapping[str, WholePopulation]) -> dict[str, Bools]:
    """For each model with no classes, the recorded classes that the others also explain."""
    classed = [each for each in populations.values() if each.classes.size]
    surveys = {fingerprint(each.survey, []) for each in populations.values()}
    if len(surveys) > 1 or len({each.data_fingerprint() for each in classed}) > 1:
        raise _different_data(populations)
    plain = [name for name, each in populations.items() if not each.classes.size]
    return dict.fromkeys(plain, classed[0].classes.allowed) if classed else {}


def _memberships(allowed: Bools) -> Floats:
    """By animal and class: its chance of that class at the likeliest shares; 0 if unrecorded."""
    recorded = allowed & ~allowed.all(axis=1, keepdims=True)
    chances: Floats = recorded.astype(np.float64)
    for _ in range(_EM_STEPS):
        chances = np.where(recorded, chances.sum(axis=0), 0.0)
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
    return chances


def _by_aic(fits: Mapping[str, Any]) -> pd.DataFrame:
    models = {name: _population(fit) for name, fit in fits.items() if isinstance(fit, pm.Model)}
    labels = _unmodelled_classes(models) if len(models) == len(fits) else None
    facts = {name: (fit_mle(fit) if name in models else fit).attrs for name, fit in fits.items()}
    if unusable := [name for name, each in facts.items() if "data" not in each]:
        raise ModelError(
            f"{some(unusable)} has no AIC to compare. Give what scr.fit_mle returned for a "
            "closed_model whose likelihood has a clear peak."
        )
    if labels is None and len({each["data"] for each in facts.values()}) > 1:
        raise _different_data(fits)
    table = pd.DataFrame(facts.values(), index=list(facts))[["n_parameters", "loglik"]]
    for name, allowed in (labels or {}).items():
        counts = _memberships(allowed).sum(axis=0)
        table.loc[name, "loglik"] += np.log(allowed @ counts / counts.sum()).sum()
        table.loc[name, "n_parameters"] += len(counts) - 1
    table["aic"] = 2 * (table["n_parameters"] - table["loglik"])
    table["delta"] = table["aic"] - table["aic"].min()
    table["weight"] = softmax(-table["delta"] / 2)
    return table.sort_values("aic")


def _by_loo(fits: Mapping[str, Any], draws: int | None) -> pd.DataFrame:
    import arviz_stats

    labels = _unmodelled_classes({name: _population(model) for name, (_, model) in fits.items()})
    found = {name: loo(*fit, draws=draws) for name, fit in fits.items()}
    for name, allowed in labels.items():
        chances = _memberships(allowed)
        counts = 1 + chances.sum(axis=0)  # under a flat Dirichlet prior
        others = counts - chances
        left_out = np.log((allowed * others).sum(axis=1) / others.sum(axis=1))
        found[name] = result = copy(found[name])
        result.elpd_i = result.elpd_i + left_out
        result.elpd = float(result.elpd_i.sum())
        result.se = float(np.sqrt(len(allowed) * result.elpd_i.var()))
        result.p += np.log(allowed @ counts / counts.sum()).sum() - left_out.sum()
    return arviz_stats.compare(found, round_to="none")


def compare_models(fits: Mapping[str, Any], *, draws: int | None = None) -> pd.DataFrame:
    """Rank closed models of the same data, best first.

    A model that uses a class, such as sex, also explains which class each animal was recorded
    as. A model that uses none is therefore given that term too, with shares that do not affect
    detection. That needs the data, so it is not possible from `fit_mle` tables.

    Parameters
    ----------
    fits : dict
        By name. For AIC: models, or their tables from `fit_mle`. For LOO: ``(idata, model)``.
    draws : int, optional
        As for `loo`.

    Returns
    -------
    pandas.DataFrame
        For AIC: `n_parameters`, `loglik`, `aic`, its `delta` from the best, and Akaike's
        `weight`. For LOO: the table of ``arviz.compare``.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> even = scr.closed_model(survey, habitat)
    >>> forest = scr.closed_model(survey, habitat, density="~ forest")
    >>> scr.compare_models({"even": even, "forest": forest}).loc["forest", "n_parameters"].item()
    4
    """
    if isinstance(fits, Mapping) and len(fits) > 1:
        if all(isinstance(fit, pm.Model | pd.DataFrame) for fit in fits.values()):
            return _by_aic(fits).rename_axis("model")
        if all(isinstance(fit, tuple | list) and len(fit) == 2 for fit in fits.values()):
            return _by_loo(fits, draws).rename_axis("model")
    raise ModelError(
        "Give a dict of two or more by name: for AIC, all models or tables from scr.fit_mle; "
        "for LOO, all pairs (idata, model)."
    )
