"""Choosing among models of the same data, by AIC or by leaving out one animal at a time."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from ..errors import ModelError, some
from ..inference.fit import Fit
from ..inference.mle import fit_mle
from ..io.display import Block, PrintedTable, as_cells, rounded
from ..io.progress import counted, shows_progress
from ..kernels.arrays import Bools, Floats
from ..models.classes.recorded import measurement_logs
from ..models.frame import frame_of
from ..models.population import WholePopulation
from .summary import summary

CRITERIA = ("aic", "aicc", "loo")
_EM_STEPS = 200
_LEAST_DRAWS = 30  # with fewer, PSIS has no tail to fit


def _population(model: pm.Model) -> WholePopulation:
    return frame_of(model).population.whole()


@shows_progress
def loo(idata: xr.DataTree, model: pm.Model, *, draws: int | None = None) -> Any:
    """Estimate how well the model predicts an animal that was left out, by ArviZ's PSIS-LOO.

    Under every method, an animal's entry has its activity centre integrated out. It is the log
    density of its history given that it was detected, plus an equal share of the log Poisson
    probability of the number detected in its session. All animals share that of a session with
    none. So the entries sum to the whole log-likelihood, and leaving an animal out leaves out
    1/n of the count. For a LESS fit the result is as approximate as its posterior.

    `sample` keeps a marginal model's entries as it goes, so this is quick. For any other fit, and
    any draw that was changed, they are worked out again.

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
    logs = fit.pointwise() - population.classes.log_breadth
    values = fit.labelled(logs, {"individual": population.animal_names})
    # ArviZ takes its relative ESS from the posterior group; that of these entries is what counts.
    group = values.to_dataset(name="histories")
    tree = xr.DataTree.from_dict({"posterior": group, "log_likelihood": group})
    return arviz_stats.loo(tree, pointwise=True)


def _different_data(names: Any) -> ModelError:
    return ModelError(
        f"{some(names)} are not fits of the same data, so they cannot be compared. Their "
        "detections, detectors, effort, unit and classes must agree. To compare a model that uses "
        "a class or a measurement with one that uses none, give the models, not their tables."
    )


def _unmodelled_classes(populations: Mapping[str, WholePopulation]) -> dict[str, Bools]:
    """For each model with no classes, the recorded classes that the others also explain."""
    classed = [each.classes for each in populations.values() if len(each.classes.known) > 1]
    data = {each.records_fingerprint() for each in populations.values()}
    if len(data) > 1 or any(not np.array_equal(x.recorded, classed[0].recorded) for x in classed):
        raise _different_data(populations)
    plain = [name for name, each in populations.items() if len(each.classes.known) == 1]
    return dict.fromkeys(plain, classed[0].recorded) if classed else {}


def _unmodelled_values(populations: Mapping[str, WholePopulation]) -> dict[str, tuple[Floats, int]]:
    """For each model: what it lacks of the measurements' log density, and of their parameters."""
    every = {name: each.classes for name, each in populations.items()}
    measured: dict[str, Floats] = {}
    for column, values in (pair for each in every.values() for pair in each.measured.items()):
        if not np.array_equal(measured.setdefault(column, values), values, equal_nan=True):
            raise _different_data(populations)
    if not measured:
        return {}
    logs, size = measurement_logs(max(every.values(), key=lambda x: len(x.known)), measured)
    own = {name: measurement_logs(each, each.measured) for name, each in every.items()}
    return {name: (logs - has, size - count) for name, (has, count) in own.items()}


def _memberships(allowed: Bools) -> Floats:
    """By animal and class: its chance of that class at the likeliest shares; 0 if unrecorded."""
    recorded = allowed & ~allowed.all(axis=1, keepdims=True)
    chances: Floats = recorded.astype(np.float64)
    for _ in range(_EM_STEPS):
        chances = np.where(recorded, chances.sum(axis=0), 0.0)
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
    return chances


def _densities(estimates: pd.DataFrame) -> dict[str, float]:
    """D and its error, by session if there are several."""
    error = "se" if "se" in estimates else "sd"
    return {
        name: value
        for label, row in estimates.iterrows()
        if label.partition("[")[0] == "D"
        for name, value in ((label, row.iloc[0]), (f"D_{error}{label[1:]}", row[error]))
    }


def _ranking(note: str, table: pd.DataFrame) -> list[Block]:
    cells = as_cells(table.drop(columns=["subsampling_dse", "warning"], errors="ignore"))
    for name, values in table.items():
        if name == "D" or name.startswith("D["):
            error = next(e for kind in ("se", "sd") if (e := f"D_{kind}{name[1:]}") in table)
            cells[name] = list(map(rounded, values, table[error]))
            cells[error] = list(map(rounded, table[error], table[error]))
        elif values.dtype.kind == "f" and not name.startswith("D_"):
            cells[name] = [f"{value:.{3 if name == 'weight' else 2}f}" for value in values]
    cells = cells.loc[:, (cells != "").any()].rename(columns={"n_parameters": "k"})
    return [cells, f"D is per km². {note}"]


def _with_densities(
    table: pd.DataFrame, estimates: Mapping[str, pd.DataFrame], note: str
) -> pd.DataFrame:
    densities = pd.DataFrame(map(_densities, estimates.values()), list(estimates))
    return PrintedTable.of(table.join(densities).rename_axis("model"), partial(_ranking, note))


def as_pair(fit: Any) -> tuple[Any, Any]:
    """A fit and its model, either of which may be None."""
    if isinstance(fit, tuple | list) and len(fit) == 2 and isinstance(fit[1], pm.Model):
        return fit[0], fit[1]
    return (None, fit) if isinstance(fit, pm.Model) else (fit, None)


def _by_aic(fits: Mapping[str, tuple[Any, Any]], criterion: str) -> pd.DataFrame:
    models = {name: _population(model) for name, (_, model) in fits.items() if model is not None}
    labels = _unmodelled_classes(models) if len(models) == len(fits) else None
    values = {} if labels is None else _unmodelled_values(models)
    estimates = {
        name: fit if isinstance(fit, pd.DataFrame) else fit_mle(model)
        for name, (fit, model) in counted(fits.items(), len(fits), "models")
    }
    facts = {name: each.attrs for name, each in estimates.items()}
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
    for name, (logs, size) in values.items():
        table.loc[name, "loglik"] += logs.sum()
        table.loc[name, "n_parameters"] += size
    table["aic"] = 2 * (table["n_parameters"] - table["loglik"])
    # As in secr, the sample is the animals that were detected.
    k, n = table["n_parameters"], next(iter(facts.values()))["n_animals"]
    scores = {"aic": table["aic"], "aicc": table["aic"] + 2 * k * (k + 1) / (n - k - 1).clip(0)}
    if np.isinf(scores[criterion]).all():
        raise ModelError(f"AICc needs a model with under {n - 1} parameters, for {n} animals.")
    table["delta"] = scores[criterion] - scores[criterion].min()
    table["weight"] = softmax(-table["delta"] / 2)
    table = table.assign(aicc=scores["aicc"]).sort_values("delta")
    return _with_densities(
        table, estimates, f"k is n_parameters. delta and weight are by {criterion}."
    )


def _by_loo(fits: Mapping[str, Any], draws: int | None) -> pd.DataFrame:
    import arviz_stats

    models = {name: _population(model) for name, (_, model) in fits.items()}
    labels, values = _unmodelled_classes(models), _unmodelled_values(models)
    found = {name: loo(*fit, draws=draws) for name, fit in fits.items()}

    def add(name: str, left_out: Floats, loglik: float) -> None:
        found[name] = result = copy(found[name])
        result.elpd_i = result.elpd_i + left_out
        result.elpd = float(result.elpd_i.sum())
        result.se = float(np.sqrt(len(left_out) * result.elpd_i.var()))
        result.p += loglik - left_out.sum()

    for name, allowed in labels.items():
        chances = _memberships(allowed)
        counts = 1 + chances.sum(axis=0)  # under a flat Dirichlet prior
        others = counts - chances
        left_out = np.log((allowed * others).sum(axis=1) / others.sum(axis=1))
        add(name, left_out, np.log(allowed @ counts / counts.sum()).sum())
    for name, (logs, size) in values.items():
        add(name, logs - size / len(logs), logs.sum())  # a regular fit's optimism, shared out
    estimates = {name: summary(Fit.of(*fit).posterior, "D") for name, fit in fits.items()}
    table = arviz_stats.compare(found, round_to="none")
    return _with_densities(table, estimates, "weight is by stacking.")


@shows_progress
def compare_models(
    fits: Mapping[str, Any], *, criterion: str | None = None, draws: int | None = None
) -> pd.DataFrame:
    """Rank models of the same data, best first, and show the density that each gives.

    A model that uses a class, such as sex, also explains which class each animal was recorded
    as. A model that uses none is therefore given that term too, with shares that do not affect
    detection; and likewise for a measurement. That needs the data, so it is not possible from
    `fit_mle` tables alone.

    Parameters
    ----------
    fits : dict
        By name. For AIC: models, their tables from `fit_mle`, or ``(table, model)``. For LOO:
        ``(idata, model)``.
    criterion : {"aic", "aicc", "loo"}, optional
        What ranks and weighs them. The default is "loo" for posteriors, and otherwise "aic".
    draws : int, optional
        As for `loo`.

    Returns
    -------
    pandas.DataFrame
        For AIC: `n_parameters`, `loglik`, `aic`, the criterion's `delta` from the best, Akaike's
        `weight`, and `aicc`, whose sample size is the number of animals detected. For LOO: the
        table of ``arviz.compare``. Then `D` per km², with `D_se` or `D_sd`; or a pair such as
        `D[2005]` for each session.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> even = scr.closed_model(survey, habitat)
    >>> forest = scr.closed_model(survey, habitat, density="~ forest")
    >>> scr.compare_models({"even": even, "forest": forest}).loc["forest", "n_parameters"].item()
    4
    """
    if criterion not in (None, *CRITERIA):
        raise ModelError(
            f"criterion must be one of {some(map(repr, CRITERIA))}, not {criterion!r}."
        )
    if isinstance(fits, Mapping) and len(fits) > 1:
        pairs = {name: as_pair(fit) for name, fit in fits.items()}
        are_posteriors = [
            isinstance(fit, xr.DataTree) and m is not None for fit, m in pairs.values()
        ]
        if all(are_posteriors) and criterion in (None, "loo"):
            return _by_loo(pairs, draws)
        can_maximise = (m is not None or isinstance(fit, pd.DataFrame) for fit, m in pairs.values())
        criterion = criterion or ("loo" if any(are_posteriors) else "aic")
        if criterion != "loo" and all(can_maximise):
            return _by_aic(pairs, criterion)
    raise ModelError(
        "Give a dict of two or more by name: for AIC, all models or tables from scr.fit_mle; "
        "for LOO, all pairs (idata, model)."
    )
