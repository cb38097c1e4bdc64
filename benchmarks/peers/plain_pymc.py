"""Data augmentation in plain PyMC: dense arrays, z summed out, and nutpie."""

from contextlib import suppress

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from ..measure import cpu_since_start, peak_megabytes
from .surveys import Problem, Result

_TUNE = 200


def plain_model(problem: Problem) -> pm.Model:
    session, n = problem.survey.sessions[0], problem.survey.n_individuals
    (corner, mask), xy = problem.raster(), session.detectors.xy
    seen = np.zeros((n, len(xy)))
    seen[session.animal, session.detector] = 1
    starts = problem.starts(np.random.default_rng(1))
    with pm.Model() as model:
        psi = pm.Uniform("psi", 0, 1)
        p0 = pm.Uniform("p0", 0, 1, initval=problem.p0)
        sigma = pm.Uniform("sigma", 0, problem.largest_sigma, initval=problem.sigma)
        s = pm.Uniform("s", corner, corner + mask.shape[::-1], shape=starts.shape, initval=starts)
        if not mask.all():
            cell = pt.floor(s - corner).astype("int64")
            pm.Potential("on_land", pt.as_tensor(30 * (mask - 1))[cell[:, 1], cell[:, 0]])
        squares = (s[:, :1] - xy[:, 0]) ** 2 + (s[:, 1:] - xy[:, 1]) ** 2
        log_p = pt.log(p0) - squares / (2 * sigma**2)
        log_q = pt.log1p(-pt.exp(log_p))
        missed = pt.log(psi) + log_q.sum(axis=1)
        pm.Potential("detected", missed[:n] + (seen * (log_p - log_q)[:n]).sum(axis=1))
        either = pt.logaddexp(missed[n:], pt.log1p(-psi))
        pm.Potential("augmented", either)
        pm.Deterministic("included", pt.exp(missed[n:] - either))
    return model


def fit_plain_pymc(problem: Problem, draws: int, cap: float) -> Result:
    """One chain, stopped once it has sampled for `cap` CPU seconds."""
    compiled = nutpie.compile_pymc_model(plain_model(problem), jitter_rvs=set())
    setup = cpu_since_start()
    running = nutpie.sample(
        compiled, draws=draws, tune=_TUNE, chains=1, seed=1, progress_bar=False, blocking=False
    )
    idata = None
    while idata is None and cpu_since_start() < setup + cap:
        with suppress(TimeoutError):
            idata = running.wait(timeout=0.5)
    is_capped = idata is None
    posterior = (running.abort() if idata is None else idata)["posterior"].to_dataset()
    sampling, found = cpu_since_start() - setup, {}
    if posterior.sizes.get("draw", 0) >= 50:
        posterior = posterior.dropna("draw", subset=["p0"])
        z = np.random.default_rng(1).binomial(1, posterior["included"])
        found = {name: posterior[name].to_numpy() for name in ("p0", "sigma")}
        found["N"] = problem.survey.n_individuals + z.sum(axis=-1)
    return Result(found, setup, sampling, peak_megabytes(), is_capped)
