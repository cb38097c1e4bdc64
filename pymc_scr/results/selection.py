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
from ..inference.fit import labelled, n_draws, parameter_draws, thinned
from ..inference.mle import fit_mle
from ..inference.provenance import matching_posterior
from ..kernels.arrays import Bools, Floats
from ..models.closed.population import Structure
from ..models.fingerprint import fingerprint
from ..models.frame import ClosedBlueprint, blueprint_of
from ..ops.processes import DetectedHistories

_EM_STEPS = 200
_LEAST_DRAWS = 30  # with fewer, PSIS has no tail to fit


def _structure(model: pm.Model) -> Structure:
    blueprint = blueprint_of(model)
    if not isinstance(blueprint, ClosedBlueprint):
        raise ModelError(
            "AIC and LOO need a closed model: an open one's likelihood is conditional on each "
            "animal's latent path. Check it with scr.goodness_of_fit."
        )
    return blueprint.structure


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
    >>> from pymc_scr.results.example import example_fit
    >>> scr.loo(*example_fit()).elpd_i.dims
    ('individual',)
    """
    import arviz_stats

    structure, posterior = _structure(model), thinned(matching_posterior(idata, model), draws)
    if structure.counts.sum() < 2:
        raise ModelError("LOO leaves out one animal at a time, so it needs at least two.")
    if n_draws(posterior) < _LEAST_DRAWS:
        raise ModelError(f"LOO needs at least {_LEAST_DRAWS} draws, in draws= and in the fit.")
    process = DetectedHistories(structure.scheme, structure.landscape, structure.animals, 1)
    entries = [
        integrals - process.constants - process.shared_out(expected)
        for integrals, expected, _ in map(
            structure.kernel.evaluate, parameter_draws(model, posterior)
        )
    ]
    values = labelled(posterior, entries, {"individual": structure.animal_names})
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


def _unmodelled_classes(structures: Mapping[str, Structure]) -> dict[str, Bools]:
    """For each model with no classes, the recorded classes that the others also explain."""
    classed = [each for each in structures.values() if each.scheme.n_classes > 1]
    surveys = {fingerprint(each.survey, []) for each in structures.values()}
    if len(surveys) > 1 or len({each.data_fingerprint() for each in classed}) > 1:
        raise _different_data(structures)
    plain = [name for name, each in structures.items() if each.scheme.n_classes == 1]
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
    models = {name: _structure(fit) for name, fit in fits.items() if isinstance(fit, pm.Model)}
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

    labels = _unmodelled_classes({name: _structure(model) for name, (_, model) in fits.items()})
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
    >>> from pymc_scr.results.example import example_survey
    >>> survey, habitat = example_survey()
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
