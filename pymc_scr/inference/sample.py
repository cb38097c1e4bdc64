"""Posterior sampling."""

import os
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from ..errors import ModelError, raise_problems, warn
from ..models.blueprint import Blueprint, find_blueprint
from ..models.specs import not_positive
from .chains import Settings
from .convergence import sampler_warnings
from .flat import Point, starting_point
from .gibbs import sample_gibbs
from .latents import latent_variables
from .metropolis import sample_metropolis
from .model_checks import model_warnings
from .nuts import sample_nuts
from .open import has_paths, sample_open
from .provenance import stamp

# With only these of pm.sample's keywords, the quicker route through nutpie can serve.
_NUTPIE_KEYWORDS = {"var_names", "discard_tuned_samples", "target_accept"}
_PROCESS_KEYWORDS = {"mp_ctx", "blas_cores"}
_OWN_SAMPLER_KEYWORDS = {"step", "nuts_sampler", "nuts", "backend", "init"}


def _is_hierarchical(blueprint: Blueprint | None) -> bool:
    if blueprint is None:
        return True
    return any(predictor.is_hierarchical for predictor in blueprint.predictors.values())


def _sample_from(
    model: pm.Model, point: Point, settings: Settings, options: dict[str, Any]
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
    The same seed gives the same draws, on any number of cores. Ctrl-C stops it.

    Parameters
    ----------
    model : pm.Model
        From `closed_model` or `open_model`, or written by hand.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. Tuning is short by default, as chains start at the posterior.
    compute_convergence_checks : bool
        Warn about R-hat, ESS and divergences. Warnings about the model are always given.
    **options
        Any other keyword of ``pm.sample``.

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
    blueprint = find_blueprint(model)
    problems = not_positive(Integral, draws=draws, chains=chains, cores=cores, tune=tune or None)
    raise_problems(problems, "sample", ModelError)
    cores = min(chains, cores or os.cpu_count() or 1)
    progressbar = False if options.pop("quiet", False) else progressbar
    shared = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "progressbar": progressbar,
    }
    starts = blueprint.starts if blueprint else {}
    initvals = options.get("initvals") or {}
    if options.keys() & _OWN_SAMPLER_KEYWORDS or not isinstance(initvals, dict):
        idata = pm.sample(
            model=model,
            random_seed=random_seed,
            compute_convergence_checks=False,
            quiet=not progressbar,
            **shared,
            **options,
        )
    else:
        options.pop("initvals", None)
        point = starting_point(
            model, starts | {str(getattr(k, "name", k)): v for k, v in initvals.items()}
        )
        rng = np.random.default_rng(random_seed)
        settings = Settings(**shared, rng=rng, is_hierarchical=_is_hierarchical(blueprint))
        # The matrices here are tiny, and BLAS threads would only spin.
        with threadpool_limits(1):
            idata = _sample_from(model, point, settings, options)
    stamp(idata, blueprint)
    messages = sampler_warnings(idata) if compute_convergence_checks else []
    for message in messages + (model_warnings(idata, model) if blueprint else []):
        warn(message)
    return idata
