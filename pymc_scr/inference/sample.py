"""Posterior sampling."""

import json
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from .._compat.pymc import convert_str_to_rv_dict
from ..errors import ModelError, not_positive, noting_warnings, raise_problems, warn
from ..io.progress import working
from ..models.frame import ModelFrame, find_frame, free_ancestors
from ..models.population import WholePopulation
from ..steps.base import Unsuited
from ..steps.flat import starting_point, without_compiling
from ..steps.sweep import latent_variables, path_variables
from .convergence import sampler_warnings
from .fit import Fit
from .interrupts import run_to_end
from .latents import set_pointwise_aside
from .nuts import sample_nuts
from .options import (
    NOT_FOR_TRANSPORT,
    OWN_SAMPLER_KEYWORDS,
    ChainSettings,
    by_name,
    can_show_bar,
    initval_problems,
    keyword_problems,
    sampler_problems,
    size_problems,
)
from .provenance import WARNINGS, posterior_of, stamp
from .steps import (
    RecordedHierarchicalSplit,
    RecordedSplit,
    RecordedTransport,
    sample_gibbs,
    sample_open,
    sample_pymc,
    sample_transport,
)

# With only these of pm.sample's keywords, the quicker route through nutpie can serve.
_NUTPIE_KEYWORDS = {"var_names", "discard_tuned_samples", "target_accept"}
_PROCESS_KEYWORDS = {"mp_ctx", "blas_cores"}
# In free values. A map's cost grows as their square, and with few NUTS is about as quick.
_MOST_FOR_A_MAP, _LEAST_TO_SPLIT = 20, 8
_DESCRIPTIONS = {
    "transport": "Metropolis through a transport map",
    "split": "Hamiltonian steps, split about a fitted normal",
    "nuts": "NUTS",
    "hmc": "Hamiltonian steps, between moves of the animals' paths",
    "pymc": "as pm.sample chooses",
}


def _is_hierarchical(frame: ModelFrame | None) -> bool:
    if frame is None:
        return True
    return any(predictor.is_hierarchical for predictor in frame.predictors.values())


def _quick_steps(model: pm.Model, settings: ChainSettings) -> list[type[RecordedTransport]]:
    """Those for a posterior that is near normal, in the order in which to try them."""
    if find_frame(model) is None:  # written by hand, so it could have any shape
        return []
    if latent_variables(model) or model.discrete_value_vars:
        return [] if settings.is_hierarchical else [RecordedTransport]
    if settings.is_hierarchical:
        return [RecordedHierarchicalSplit]
    size = sum(map(np.size, starting_point(model, settings.starts).values()))
    return [RecordedTransport] * (size <= _MOST_FOR_A_MAP) + [RecordedSplit] * (
        size >= _LEAST_TO_SPLIT
    )


def _fit(
    model: pm.Model, sampler: str, settings: ChainSettings, options: dict[str, Any], is_quiet: bool
) -> xr.DataTree:
    """Take the quickest sampler that suits the model and honours the options, and say which."""
    size = settings.chains, settings.draws

    def run(name: str, launch: Callable[..., xr.DataTree], **options: Any) -> xr.DataTree:
        if not is_quiet:
            print(f"Sampler: {_DESCRIPTIONS[name]}.")
        idata = run_to_end(lambda: launch(model, settings, **options), *size)
        idata.attrs["sampler"] = idata["posterior"].attrs["sampler"] = name
        return idata

    if options.keys() & {*OWN_SAMPLER_KEYWORDS, "initvals"}:
        return run("pymc", sample_pymc, random_seed=settings.seed, **options)
    asked = options.keys() - _PROCESS_KEYWORDS
    # The matrices here are tiny, and BLAS threads would only spin.
    with threadpool_limits(1), without_compiling():
        if path_variables(model):
            return run("hmc", sample_open, **options)
        may_suit = sampler == "auto" and not asked & NOT_FOR_TRANSPORT
        quick = _quick_steps(model, settings) if may_suit else []
        for kind in [RecordedTransport] if sampler == "transport" else quick:
            try:
                return run(kind.name, partial(sample_transport, kind=kind), **options)
            except Unsuited as error:
                if sampler == "transport":
                    raise
                if not is_quiet:
                    print(str(error).partition(". ")[0] + ".")
        if latent_variables(model) or model.discrete_value_vars or asked - _NUTPIE_KEYWORDS:
            return run("nuts", sample_gibbs, **options)
        return run("nuts", sample_nuts, **{key: options[key] for key in asked})


def _add_realised(idata: xr.DataTree, fit: Fit, settings: ChainSettings) -> None:
    """Add the realised numbers that are no variables of the model, if their inputs were kept."""
    if all(
        rv.name in fit.posterior for rv in free_ancestors(fit.model, [*fit.frame.rows.values()])
    ):
        with threadpool_limits(1):
            idata["posterior"] = fit.realised(settings.rng).posterior


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    sampler: Any = "auto",
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    compute_convergence_checks: bool = True,
    **options: Any,
) -> xr.DataTree:
    """Sample a model's posterior, from good starts, and warn about whatever went wrong.

    It chooses step methods and starts, has PyMC or nutpie run the chains, and checks the result.
    The same seed gives the same draws, on any number of cores. Ctrl-C stops it, with no fit.

    Parameters
    ----------
    model : pm.Model
        From `closed_model`, `jolly_seber_model` or `open_model`, or written by hand.
    sampler : {"auto", "transport", "nuts"}
        "auto" takes `TransportStep` where the posterior is near enough to normal, or split
        Hamiltonian steps if it also has many values; else NUTS, which `target_accept` also asks
        for. The choice is printed, and kept in ``attrs["sampler"]``.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. Tuning is short by default, as chains start at the posterior.
    compute_convergence_checks : bool
        Warn about R-hat, ESS and divergences. Warnings about the model are always given.
    **options
        Any other keyword of ``pm.sample``. An unknown one, or name in `initvals`, is an error.

    Returns
    -------
    xarray.DataTree
        Ready for ArviZ and for ``to_netcdf``. Latent `centres` and `z` are left out if they
        would take more than 300 MB; name them in `var_names` to keep them. A marginal model's
        fit also keeps each animal's log-likelihood, for `loo`, up to 25,000,000 values.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> idata = scr.sample(scr.closed_model(survey, habitat), random_seed=1, progressbar=False)
    >>> idata.posterior["N"].shape
    (4, 1000)
    """
    model = pm.modelcontext(model)
    frame = find_frame(model)
    problems = not_positive(Integral, draws=draws, chains=chains, cores=cores, tune=tune or None)
    initvals = options.get("initvals") or {}
    problems = problems or size_problems(
        model, int(chains), int(draws) + int(tune or 0), options.get("var_names")
    )
    is_open = bool(path_variables(model))
    problems += keyword_problems(options, is_open) + initval_problems(model, initvals)
    problems += sampler_problems(sampler, options, is_open)
    raise_problems(problems, "sample", ModelError)
    is_quiet = options.pop("quiet", False) or not progressbar
    starts = frame.starts if frame else {}
    if isinstance(initvals, dict) and not options.keys() & OWN_SAMPLER_KEYWORDS:
        options.pop("initvals", None)
        starts = starts | by_name(convert_str_to_rv_dict(model, by_name(initvals)))
    settings = ChainSettings(
        draws,
        tune,
        chains,
        cores,
        progressbar=not is_quiet and can_show_bar() and progressbar,
        seed=random_seed,
        starts={rv.name: starts[rv.name] for rv in model.free_RVs if rv.name in starts},
        is_hierarchical=_is_hierarchical(frame),
    )
    with noting_warnings() as noted:
        idata = _fit(model, sampler, settings, options, is_quiet)
    set_pointwise_aside(idata, model, frame)
    if frame and "N" not in model.named_vars and isinstance(frame.population, WholePopulation):
        with working("drawing N", not is_quiet):
            _add_realised(idata, Fit(model, frame, posterior_of(idata)), settings)
    stamp(idata, model, frame)
    with working("sample's checks", not is_quiet):
        messages = sampler_warnings(idata) if compute_convergence_checks else []
        of_model = Fit(model, frame, posterior_of(idata)).warnings() if frame else []
    # For a report. Those of convergence are worked out again from whatever draws it is given.
    idata.attrs[WARNINGS] = json.dumps(noted + of_model)
    for message in messages + of_model:
        warn(message)
    return idata
