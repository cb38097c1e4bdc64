"""The jobs of side_by_side.py. They use public names alone, so that any commit can run them.

Run as a file, it prints one job's figure as JSON, from whichever pymc_scr is on the path.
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

import numpy as np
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


def gradient(build: Build, seed: int) -> float:
    """Milliseconds for the log density and its gradient, at the posterior's mean."""
    model = build()
    draws = scr.sample(model, 50, chains=1, random_seed=1, **QUIETLY).posterior
    means = {rv: draws[rv.name].mean(("chain", "draw")).to_numpy() for rv in model.free_RVs}
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=means)(1)
    outputs = [model.logp(), model.dlogp()]
    function = pm.compile(model.value_vars, outputs, on_unused_input="ignore")
    times = [_cpu(lambda: function(**point))[0] for _ in range(300)]
    return 1000 * float(np.median(times))


def efficiency(build: Build, seed: int, draws: int = 1000, is_plain: bool = False) -> float:
    """The least bulk or tail ESS of the top-level parameters, per CPU second of the whole call."""
    sample = partial(pm.sample if is_plain else scr.sample, random_seed=seed, **QUIETLY)
    model = build()
    seconds, idata = _cpu(lambda: sample(model=model, draws=draws, chains=2))
    return float(scr.summary(idata)[["ess_bulk", "ess_tail"]].min(axis=None)) / seconds


def after_a_fit(result: Callable[..., Any], seed: int) -> float:
    model = bears_by_sex()
    idata = scr.sample(model, 500, chains=2, random_seed=seed, **QUIETLY)
    return _cpu(lambda: result(idata, model))[0]


def in_the_park(idata: Any, model: pm.Model) -> Any:
    return scr.abundance(idata, model, _bear_file("GSMboundary.shp"))


def precise_design(seed: int) -> float:
    candidates, _, habitat = scr.datasets.tost()
    guess = {"density": 0.02, "lambda0": 1, "sigma": 3000}
    options = {"criterion": "precision", "random_seed": seed, "progressbar": False}
    return _cpu(lambda: scr.design.optimize(candidates, habitat, 40, **guess, **options))[0]


def first_estimate(seed: int) -> float:
    import numba

    with TemporaryDirectory() as numba.config.CACHE_DIR:  # no kernel has been imported yet
        return _cpu(lambda: scr.fit_mle(norway()))[0]


class Job(NamedTuple):
    measure: Callable[[int], float]  # from a seed
    unit: str


RATE, SECONDS = "ESS per CPU s", "CPU s"
JOBS = {
    "norway-gradient": Job(partial(gradient, norway), "CPU ms"),
    "norway": Job(partial(efficiency, norway), RATE),
    "norway-pm-sample": Job(partial(efficiency, norway, is_plain=True), RATE),
    "norway-scdl": Job(partial(efficiency, partial(norway, "scdl")), RATE),
    "norway-augmentation": Job(partial(efficiency, partial(norway, "augmentation")), RATE),
    "bears-by-sex": Job(partial(efficiency, bears_by_sex), RATE),
    "bears-abundance": Job(partial(after_a_fit, in_the_park), SECONDS),
    "bears-loo": Job(partial(after_a_fit, lambda *fit: scr.loo(*fit)), SECONDS),
    "bears-random-effect": Job(partial(efficiency, partial(bears, p0="~ (1|detector)")), RATE),
    "bears-hsgp": Job(partial(efficiency, partial(bears, has_surface=True)), RATE),
    "voles": Job(partial(efficiency, voles), RATE),
    "tost-precision": Job(precise_design, SECONDS),
    "first-fit-mle": Job(first_estimate, SECONDS),
}

NEED_NO_WARM_UP = {"norway-gradient", "first-fit-mle"}

if __name__ == "__main__":
    warnings.simplefilter("ignore", scr.SCRWarning)
    figure = JOBS[sys.argv[1]].measure(int(sys.argv[2]))
    print(json.dumps({"figure": figure, "package": scr.__file__}))
