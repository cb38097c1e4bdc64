"""NUTS by nutpie, for models with only continuous variables, started and scaled at the mode."""

import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._compat.pymc import (
    NutpieProgressBarManager,
    coords_and_dims_for_inferencedata,
    patch_nutpie_idata,
)
from ..kernels.arrays import Floats
from ..steps.flat import FlatDensity, starting_point, without_compiling
from ..steps.modes import WIDEST, apart, find_modes
from .convergence import warn_of_modes
from .latents import kept_variables, logp_and_variables
from .options import ChainSettings

# With the mode's curvature known, little is left to tune.
_TUNE, _HIERARCHICAL_TUNE = 150, 500


def sample_nuts(
    model: pm.Model,
    settings: ChainSettings,
    var_names: Sequence[str] | None = None,
    discard_tuned_samples: bool = True,
    target_accept: float = 0.8,
) -> xr.DataTree:
    import nutpie  # slow to import, and only sampling needs it

    from .._compat.nutpie import from_pyfunc

    draws, chains, cores = settings.draws, settings.chains, settings.most_cores
    point = starting_point(model, settings.starts)
    kept = kept_variables(model, point, chains * draws, var_names)
    names = [variable.name for variable in kept]
    model_logp, kept = logp_and_variables(model, model.logp(), kept)
    density = FlatDensity(model_logp, model.value_vars, [], point, kept)
    centre, scale = density.checked_start(), None
    origins = [np.zeros(len(centre))]
    if not settings.is_hierarchical:
        modes = apart(density, find_modes(density, centre, settings.rng))
        warn_of_modes(len(modes))
        centre, scale = modes[0].position, modes[0].scale_matrix(WIDEST)
        origins = [np.linalg.solve(scale, mode.position - centre) for mode in modes]

    # Every draw was visited a moment before, so its variables cost no second pass of the kernel.
    @lru_cache(maxsize=64 * cores)
    def visit(position: bytes) -> list[Any]:
        step = np.frombuffer(position)
        return density.evaluate(centre + (step if scale is None else scale @ step))

    def logp(position: Floats) -> tuple[float, Floats]:
        value, gradient, *_ = visit(position.tobytes())
        return float(value), np.ascontiguousarray(gradient if scale is None else gradient @ scale)

    def expand(position: Floats) -> dict[str, Floats]:
        values = visit(position.tobytes())[2:]
        return {
            name: np.array(value, dtype=np.float64, order="C")
            for name, value in zip(names, values, strict=True)
        }

    def disperse(seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        return rng.normal(rng.choice(origins), 0.2 if scale is None else 1.5, len(centre))

    coords, dims = coords_and_dims_for_inferencedata(model)
    dims = {name: tuple(dims[name]) for name in names if name in dims and None not in dims[name]}
    compiled = from_pyfunc(
        len(centre),
        lambda: logp,
        lambda *_: expand,
        [np.dtype("float64")] * len(names),
        [np.shape(value) for value in visit(np.zeros(len(centre)).tobytes())[2:]],
        names,
        coords={
            name: list(np.asarray(labels).tolist())
            for name, labels in coords.items()
            if any(name in each for each in dims.values())
        },
        dims=dims,
        make_initial_point_fn=disperse,
    )
    began = time.time()
    bar = NutpieProgressBarManager(chains=chains, draws=draws, progressbar=settings.progressbar)
    with bar:
        running = nutpie.sample(
            compiled,
            draws=draws,
            tune=settings.tune_or(_TUNE, _HIERARCHICAL_TUNE) or 1,
            chains=chains,
            cores=cores,
            seed=int(settings.rng.integers(2**30)),
            save_warmup=not discard_tuned_samples,
            target_accept=target_accept,
            progress_bar=False,
            progress_callback=bar.update,
            blocking=False,
        )
        try:
            idata = running.wait()
        except BaseException:
            # Left to itself nutpie would return the chains so far, as if they were finished.
            running.cancel()
            raise
    with without_compiling():
        patch_nutpie_idata(idata, model, sampling_time=time.time() - began)
    return idata
