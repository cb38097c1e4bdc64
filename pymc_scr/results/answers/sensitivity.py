"""How much the answers owe to the priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ...errors import ModelError, raise_problems, unknown_names
from ...inference.convergence import labelled_draws, reported_names
from ...inference.draws import evaluate_draws, require
from ...inference.fit import Fit
from ...io.display import Block, PrintedTable
from ...io.progress import shows_progress
from ...io.tables.cells import listed
from ...kernels.arrays import Floats
from ...models.formulas.families import Family
from ...models.formulas.links import LOG
from ...models.formulas.priors import RAW
from ...models.frame import ModelFrame, free_ancestors
from ...models.population import WholePopulation
from ...ops.base import Tensor
from ...steps.sweep import latent_variables
from ..summary import variables_for

THRESHOLD = 0.05
_POWERS = 0.99, 1.01
_LEAST_DRAWS = 100
_NEAR_BOUND = 0.1  # in posterior sds


def prior_variables(model: pm.Model, frame: ModelFrame) -> list[Tensor]:
    """The free variables whose distributions are priors, and not parts of the model."""
    own = frame.recipe.variables if frame.recipe else set(model.named_vars)
    needed, latent = free_ancestors(model, list(frame.rows.values())), latent_variables(model)

    def is_auxiliary(rv: Tensor) -> bool:
        is_effect = rv.name.removesuffix(RAW).replace("_by_", "_sd_", 1) in model.named_vars
        return rv not in needed or (is_effect and "_by_" in rv.name and rv.name.endswith(RAW))

    free = (rv for rv in model.free_RVs if rv not in latent)
    return [rv for rv in free if rv.name not in own or not is_auxiliary(rv)]


def _log_prior(model: pm.Model, rv: Tensor) -> Tensor:
    """On the scale that it is sampled on, where a wide log-normal is flat and not 1/x."""
    found = pm.logp(rv, rv).sum()
    if transform := model.rvs_to_transforms.get(rv):
        linked = transform.forward(rv, *rv.owner.inputs)
        found += transform.log_jac_det(linked, *rv.owner.inputs).sum()
    return found


def _sensitivities(draws: Floats, log_density: Floats) -> Floats:
    """By element: how fast its posterior moves as this density is raised to a power."""
    from arviz_stats.base import array_stats

    found, moves = np.zeros(len(draws)), np.ptp(draws, axis=(1, 2)) > 0
    if np.ptp(log_density) > 1e-9:
        # Powers so near 1 leave the weights too even to need smoothing.
        centred = (log_density - log_density.mean()).reshape(draws.shape[1:])
        given = [*(np.exp((power - 1) * centred) for power in _POWERS), *_POWERS]
        found[moves] = [array_stats.power_scale_sense(x, *given) for x in draws[moves]]
    return found


def _at_bounds(fit: Fit, priors: Sequence[Tensor]) -> list[str]:
    """The elements whose posterior a prior's bound cuts off."""
    found = []
    for rv in (rv for rv in priors if rv.name in reported_names(fit.posterior)):
        try:
            family = Family.of(rv)
        except LookupError:
            continue
        labels, draws = labelled_draws(fit.posterior, [rv.name])
        ends = dict(zip(family.parameter_names, family.parameters, strict=False))
        owner = fit.frame.predictors.get(rv.name.removesuffix("_by_level"))
        # These bound a rate or a chance under any prior.
        natural = [0] if rv.name.startswith("D") or (owner and owner.link == LOG) else [0, 1]
        for end in (
            np.reshape(ends[name], (-1, 1, 1)) for name in ("lower", "upper") if name in ends
        ):
            is_near = np.abs(draws - end) < _NEAR_BOUND * draws.std(axis=(1, 2), keepdims=True)
            is_cut = (is_near & ~np.isin(end, natural)).mean(axis=(1, 2))
            found += [label for label, share in zip(labels, is_cut, strict=True) if share > 0.002]
    return found


def _diagnosis(prior: float, likelihood: float) -> str:
    if prior < THRESHOLD:
        return ""
    if np.isnan(likelihood):
        return "the prior matters"
    return "prior and data both pull" if likelihood >= THRESHOLD else "the data say little"


def _blocks(table: pd.DataFrame) -> list[Block]:
    cells = table.map(lambda x: x if isinstance(x, str) else "" if np.isnan(x) else f"{x:.3f}")
    note = (
        f"Where prior is under {THRESHOLD} and there is no diagnosis, a somewhat stronger or "
        "weaker prior would hardly move the estimate."
    )
    return [cells.loc[:, (cells != "").any()].reset_index(), note]


def power_scaled(
    fit: Fit, parameters: Any = None, priors: Any = None, with_likelihood: bool = True
) -> PrintedTable:
    """The table of `prior_sensitivity`. The likelihood's column takes nearly all the time."""
    model = fit.model
    if len(fit) < _LEAST_DRAWS:
        raise ModelError(f"This needs at least {_LEAST_DRAWS} draws, in draws= and in the fit.")
    variables = {rv.name: rv for rv in prior_variables(model, fit.frame)}
    terms = {name: _log_prior(model, rv) for name, rv in variables.items()}
    terms |= {x.name.removesuffix("_prior"): x for x in model.potentials if x.name == "D_prior"}
    chosen = list(terms) if priors is None else listed(priors)
    problems = unknown_names("prior", chosen, terms) + ["There is no prior to scale."] * (
        not chosen
    )
    raise_problems(problems, "prior_sensitivity", ModelError)
    names = variables_for(parameters, list(map(str, fit.posterior))) or reported_names(
        fit.posterior
    )
    require(fit.posterior, names)
    labels, values = labelled_draws(fit.posterior, names)
    log_prior = np.sum(list(evaluate_draws(model, [terms[n] for n in chosen], fit.posterior)), 1)
    columns = {"prior": _sensitivities(values, log_prior), "likelihood": np.nan}
    if isinstance(population := fit.population, WholePopulation) and with_likelihood:
        if population.animal_names:
            loglik = fit.pointwise().sum(axis=1)
        else:
            loglik = np.array([population.kernel.loglik(each) for each in fit.parameters()])
        columns["likelihood"] = _sensitivities(values, loglik)
    table = pd.DataFrame(columns, pd.Index(labels, name="parameter"))
    table["diagnosis"] = list(map(_diagnosis, table["prior"], table["likelihood"]))
    cut = _at_bounds(fit, [variables[name] for name in chosen if name in variables])
    table.loc[table.index.isin(cut), "diagnosis"] = "at the prior's bound"
    table.attrs["priors"] = chosen
    return PrintedTable.of(table, _blocks)


@shows_progress
def prior_sensitivity(
    idata: xr.DataTree,
    model: pm.Model,
    *,
    parameters: Sequence[str] | str | None = None,
    priors: Sequence[str] | str | None = None,
    draws: int | None = 1000,
) -> pd.DataFrame:
    """Measure how far each estimate would move under stronger or weaker priors, with no refit.

    This is the power-scaling of Kallioinen et al. (2024). Only real priors are scaled: not the
    densities of activity centres, z, random effects, or the deviate behind N, which are parts of
    the model. Each is scaled as a density on its link scale. The likelihood has centres
    integrated out, so every method gives the same answer.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    parameters : str or list of str, optional
        Those to report. The default is that of `summary`.
    priors : str or list of str, optional
        The free variables whose priors to scale. Use it to leave out latent ones of your own.
    draws : int or None
        Thin the posterior to about this many; None takes all.

    Returns
    -------
    pandas.DataFrame
        By parameter: its sensitivity to the `prior` and to the `likelihood`, and a `diagnosis`.
        That is empty unless the first is 0.05 or more, or the draws reach a prior's bound.
        `open_model` has no `likelihood`. ``attrs["priors"]`` names what was scaled.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> table = scr.prior_sensitivity(*scr.examples.fit())
    >>> table.attrs["priors"], table.loc["sigma", "diagnosis"]
    (['D', 'density_raw', 'p0', 'sigma'], '')
    """
    if isinstance(idata, pd.DataFrame):
        raise ModelError("fit_mle uses no priors. Give a fit from scr.sample.")
    return power_scaled(Fit.of(idata, model, draws), parameters, priors)
