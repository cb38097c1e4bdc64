"""The jobs of side_by_side.py. They use public names alone, so that any commit can run them.

Run as a file with a seed and a job, it prints the job's figure as JSON, from whichever pymc_scr is
on the path. With `warm-up` for the seed it runs some jobs briefly, to fill the disk caches.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pymc as pm

import pymc_scr as scr

type Build = Callable[[], pm.Model]
QUIETLY = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def norway(method: str = "marginal") -> pm.Model:
    detection = scr.Detection(p0="~ 1")
    return scr.closed_model(*scr.datasets.wolverine_norway(), detection=detection, method=method)


def _bear_file(name: str) -> Path:
    return Path(os.environ["PYMC_SCR_FIELD_DATA"], "secr", name)


def bears(has_surface: bool = False, **formulas: str) -> pm.Model:
    files = map(_bear_file, ("blackbearcapt.txt", "blackbeartrap.txt"))
    survey = scr.read_secr(*files, kind="proximity", occasions=10, covariates=["sex"])
    habitat, density = scr.Habitat(_bear_file("blackbearmask.csv")), "~ 1"
    with pm.Model():
        if has_surface:
            covariance = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(2, pm.Gamma("ell", 4, 4))
            xy = (habitat.xy - habitat.xy.mean(axis=0)) / habitat.xy.std(axis=0).max()
            surface = pm.gp.HSGP(m=[8, 8], c=1.5, cov_func=covariance)
            density = surface.prior("surface_raw", X=xy)
        detection = scr.Detection(**{"p0": "~ 1"} | formulas)
        return scr.closed_model(survey, habitat, density=density, detection=detection)


bears_by_sex = partial(
    bears, function="exponential", p0="~ sex + caught_here_before", sigma="~ sex"
)


def voles() -> pm.Model:
    detection = scr.Detection("power", lambda0="~ time_of_day + sex", sigma="~ sex", kappa="~ sex")
    by_sex = {"survival": "~ sex", "dispersal": "~ sex"}
    return scr.open_model(scr.datasets.voles(), time="months", detection=detection, **by_sex)


def _cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def _fit(model: pm.Model, seed: int | None, sample: Any = None, **size: int) -> Any:
    size = {"draws": 30, "tune": 5, "chains": 1} if seed is None else {"chains": 2} | size
    return (sample or scr.sample)(model=model, random_seed=seed, **size, **QUIETLY)


def efficiency(build: Build, seed: int | None, **options: Any) -> float:
    """The least bulk or tail ESS of all that `summary` shows, per CPU second of the whole call."""
    seconds, idata = _cpu(partial(_fit, build(), seed, **options))
    return float(scr.summary(idata)[["ess_bulk", "ess_tail"]].min(axis=None)) / seconds


def after_a_fit(result: Callable[..., Any], seed: int | None) -> float:
    model = bears_by_sex()
    return _cpu(partial(result, _fit(model, seed, draws=500), model))[0]


def in_the_park(idata: Any, model: pm.Model) -> Any:
    return scr.abundance(idata, model, _bear_file("GSMboundary.shp"))


def precise_design(seed: int | None) -> float:
    candidates, _, habitat = scr.datasets.tost()
    guess = {"density": 0.02, "lambda0": 1, "sigma": 3000}
    options = {"criterion": "precision", "random_seed": seed, "progressbar": False}
    options |= {"thoroughness": 0.02, "replicates": 5} if seed is None else {}
    return _cpu(lambda: scr.design.optimize(candidates, habitat, 40, **guess, **options))[0]


def first_estimate(seed: int | None) -> float:
    import numba

    with TemporaryDirectory() as numba.config.CACHE_DIR:  # no kernel has been imported yet
        data, fit_mle = scr.datasets.wolverine_norway(), scr.fit_mle
        return _cpu(lambda: fit_mle(scr.closed_model(*data, detection=scr.Detection(p0="~ 1"))))[0]


class Job(NamedTuple):
    measure: Callable[[int | None], float]  # from a seed; briefly, from None
    unit: str
    rounds: int = 1  # more for a job that the release does in seconds
    fills_a_cache: bool = True


RATE, SECONDS, WARM_UP = "ESS per CPU s", "CPU s", "warm-up"
JOBS = {
    "norway": Job(partial(efficiency, norway, chains=4), RATE, 3),
    "norway-pm-sample": Job(partial(efficiency, norway, sample=pm.sample), RATE),
    "norway-scdl": Job(partial(efficiency, partial(norway, "scdl")), RATE),
    "norway-augmentation": Job(partial(efficiency, partial(norway, "augmentation")), RATE),
    "bears-by-sex": Job(partial(efficiency, bears_by_sex), RATE),
    "bears-abundance": Job(partial(after_a_fit, in_the_park), SECONDS),
    "bears-loo": Job(partial(after_a_fit, lambda *fit: scr.loo(*fit)), SECONDS),
    "bears-random-effect": Job(partial(efficiency, partial(bears, p0="~ (1|detector)")), RATE),
    "bears-hsgp": Job(partial(efficiency, partial(bears, has_surface=True)), RATE),
    "voles": Job(partial(efficiency, voles), RATE),
    "tost-precision": Job(precise_design, SECONDS),
    "first-fit-mle": Job(first_estimate, SECONDS, 3, fills_a_cache=False),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", scr.SCRWarning)
    for name in sys.argv[2:]:
        figure = JOBS[name].measure(None if sys.argv[1] == WARM_UP else int(sys.argv[1]))
    print(json.dumps({"figure": figure, "package": scr.__file__}))
