"""Posterior sampling."""

import os
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import convert_str_to_rv_dict
from threadpoolctl import threadpool_limits

from ..errors import ModelError, not_positive, raise_problems, warn
from ..models.frame import ModelFrame, find_frame
from ..steps.base import Point
from ..steps.flat import starting_point
from .chains import ChainSettings
from .convergence import sampler_warnings
from .fit import Fit
from .gibbs import sample_gibbs
from .interrupts import run_to_end
from .latents import latent_variables
from .metropolis import sample_metropolis
from .nuts import sample_nuts
from .open import has_paths, sample_open
from .options import (
    OWN_SAMPLER_KEYWORDS,
    by_name,
    can_show_bar,
    initval_problems,
    keyword_problems,
    size_problems,
)
from .provenance import posterior_of, stamp

# With only these of pm.sample's keywords, the quicker route through nutpie can serve.
_NUTPIE_KEYWORDS = {"var_names", "discard_tuned_samples", "target_accept"}
_PROCESS_KEYWORDS = {"mp_ctx", "blas_cores"}


def _is_hierarchical(frame: ModelFrame | None) -> bool:
    if frame is None:
        return True
    return any(predictor.is_hierarchical for predictor in frame.predictors.values())


def _sample_from(
    model: pm.Model, point: Point, settings: ChainSettings, options: dict[str, Any]
) -> xr.DataTree:
    """Take the quickest sampler that suits the model and honours the options."""
    if has_paths(model):
        return sample_open(model, point, settings, **options)
    asked = options.keys() - _PROCESS_KEYWORDS
    if not settings.is_hierarchical and asked <= {"var_names"}:
        idata = sample_metropolis(model, point, settings, options.get("var_names"))
        if idata is not None:
            return idata
    is_smooth = not (latent_variables(model) or model.discrete_value_vars)
    if is_smooth and asked <= _NUTPIE_KEYWORDS:
        options = {key: options[key] for key in asked}
        return sample_nuts(model, point, settings, **options)
    return sample_gibbs(model, point, settings, **options)


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    compute_convergence_checks: bool = True,
    **options: Any,
) -> xr.DataTree:
    """Sample a model's posterior, from good starts, and warn about whatever went wrong.

    It takes the quickest sampler that suits the model: Metropolis through a fitted transport map
    where the posterior is near enough to normal, else NUTS. `target_accept` asks for NUTS.
    The same seed gives the same draws, on any number of cores. Ctrl-C stops it, with no fit.

    Parameters
    ----------
    model : pm.Model
        From `closed_model` or `open_model`, or written by hand.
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
        would take more than 300 MB; name them in `var_names` to keep them.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([(x, y) for x in range(0, 800, 100) for y in range(0, 800, 100)])
    >>> habitat = scr.Habitat.around(traps, buffer=300, spacing=30)
    >>> survey = scr.simulate(traps, habitat, density=60, lambda0=2, sigma=60, random_seed=1)
    >>> idata = scr.sample(scr.closed_model(survey, habitat), 200, random_seed=1, progressbar=False)
    >>> idata.posterior["N"].shape
    (4, 200)
    """
    model = pm.modelcontext(model)
    frame = find_frame(model)
    problems = not_positive(Integral, draws=draws, chains=chains, cores=cores, tune=tune or None)
    initvals = options.get("initvals") or {}
    problems = problems or size_problems(
        model, int(chains), int(draws) + int(tune or 0), options.get("var_names")
    )
    problems += keyword_problems(options, has_paths(model)) + initval_problems(model, initvals)
    raise_problems(problems, "sample", ModelError)
    cores = min(chains, cores or os.cpu_count() or 1)
    progressbar = False if options.pop("quiet", False) or not can_show_bar() else progressbar
    shared = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "progressbar": progressbar,
    }
    starts = frame.starts if frame else {}
    if options.keys() & OWN_SAMPLER_KEYWORDS or not isinstance(initvals, dict):
        run = partial(
            pm.sample,
            model=model,
            random_seed=random_seed,
            compute_convergence_checks=False,
            quiet=not progressbar,
            **shared,
            **options,
        )
        idata = run_to_end(run, chains, draws)
    else:
        options.pop("initvals", None)
        point = starting_point(
            model, starts | by_name(convert_str_to_rv_dict(model, by_name(initvals)))
        )
        rng = np.random.default_rng(random_seed)
        settings = ChainSettings(**shared, rng=rng, is_hierarchical=_is_hierarchical(frame))
        # The matrices here are tiny, and BLAS threads would only spin.
        with threadpool_limits(1):
            run = partial(_sample_from, model, point, settings, options)
            idata = run_to_end(run, chains, draws)
    stamp(idata, model, frame)
    messages = sampler_warnings(idata) if compute_convergence_checks else []
    for message in messages + (Fit(model, frame, posterior_of(idata)).warnings() if frame else []):
        warn(message)
    return idata
