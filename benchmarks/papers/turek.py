"""What the refinements of Turek et al. (2021) gain on the wolverines of Norway."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import logit

import pymc_scr as scr
from pymc_scr.inference.mle import estimates_table, maximise
from pymc_scr.kernels.design import TOLERANCE
from pymc_scr.models.closed.population import ClosedPopulation
from pymc_scr.studies.table import mean_and_error

from ..harness import Run
from ..measure import Stopwatch, milliseconds
from ..tables import figures, markdown, with_error

P0, SIGMA, ABUNDANCE, AUGMENTED = 0.053, 5.8, 393, 800
DETECTION = scr.Detection(p0="~ 1")
# Each stage keeps those before it: (local evaluation, sparse histories, z = 0 skipped).
STAGES = {
    "every detector, every animal": (False, False, False),
    "+ local evaluation": (True, False, False),
    "+ sparse histories": (True, True, False),
    "+ z = 0 skipped": (True, True, True),
}
norway = cache(scr.datasets.wolverine_norway)


@numba.njit(cache=True)
def plain_loglik(
    traps: Any, centres: Any, z: Any, near: Any, dense: Any, found: Any, stage: Any
) -> float:
    """The augmented Bernoulli likelihood as a plain loop, in which each refinement is a switch.

    `near` and `found` list each animal's local detectors and detections, as (starts, indices).
    """
    is_local, is_sparse, skips = stage
    total = 0.0
    for i in range(len(z)):
        if skips and not z[i]:
            continue
        x, y = centres[i]
        first, stop = (near[0][i], near[0][i + 1]) if is_local else (0, len(traps))
        for at in range(first, stop):
            j = near[1][at] if is_local else at
            square = (traps[j, 0] - x) ** 2 + (traps[j, 1] - y) ** 2
            p = z[i] * P0 * math.exp(-square / (2 * SIGMA**2))
            total += math.log(p) if not is_sparse and dense[i, j] else math.log1p(-p)
        for j in found[1][found[0][i] : found[0][i + 1] if is_sparse else 0]:
            square = (traps[j, 0] - x) ** 2 + (traps[j, 1] - y) ** 2
            p = P0 * math.exp(-square / (2 * SIGMA**2))
            total += math.log(p / (1 - p))
    return total


@cache
def population(tolerance: float) -> ClosedPopulation:
    return ClosedPopulation(*norway(), "~ 1", DETECTION, scr.Marginal(tolerance=tolerance))


def one_pass(seconds: float, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Time the likelihood at one plausible state, as a plain loop and in the package's kernel."""
    (survey, habitat), model = norway(), population(TOLERANCE)
    session, seen = survey.sessions[0], survey.n_individuals
    traps, z = session.detectors.xy, (np.arange(AUGMENTED) < ABUNDANCE).astype(np.int64)
    centres = habitat.xy[rng.integers(len(habitat), size=AUGMENTED)]
    centres[:seen] = pd.DataFrame(session.xy).groupby(session.animal).mean()
    lists = KDTree(traps).query_ball_point(centres, SIGMA * math.sqrt(-2 * math.log(TOLERANCE)))
    near = np.cumsum([0, *map(len, lists)]), np.concatenate(lists).astype(np.int64)
    records = session.count, (session.animal, session.detector)
    found = sparse.csr_array(records, shape=(AUGMENTED, len(traps)))
    dense = found.toarray().astype(np.float64)

    observation = model.observation
    unseen = observation.unknown_animals(np.zeros(AUGMENTED - seen, int))
    animals = model.animals.followed_by(unseen)
    parameters = {"p0": logit([P0]), "sigma": np.log([SIGMA]), "class_share": np.zeros(1)}
    # No public setting turns the cut-off off, so this copy is given one beyond all Norway.
    endless = replace(observation)
    vars(endless)["settings"] = observation.settings._replace(depth=1e6)
    kernels = [each.at_centres(animals, model.detections) for each in (endless, observation)]

    plain = partial(plain_loglik, traps, centres, z, near, dense, (found.indptr, found.indices))
    exact, rows = plain((False, False, False)), []
    for name, (is_local, is_sparse, skips) in STAGES.items():
        loop = partial(plain, (is_local, is_sparse, skips))
        ours = partial(kernels[is_local].evaluate, parameters, centres, z if skips else 0 * z + 1)
        rows.append(
            {
                "stage": name,
                "plain": milliseconds(loop, seconds),
                "ours": milliseconds(ours, seconds) if is_local == is_sparse else math.nan,
                "error": max(abs(loop() - exact), abs(ours()[0] @ z - exact)),
                "bytes": found.indptr.nbytes + found.indices.nbytes if is_sparse else dense.nbytes,
            }
        )
    return rows


def refinements(run: Run) -> None:
    job = partial(one_pass, run.size(0.1, 0.001))
    fits, rows, before = run.measure("refinements", {"pass": job}, run.size(5, 1)), [], math.nan
    for name, own in fits.groupby("stage", sort=False):
        rows.append(
            {
                "stage": name,
                "plain loop, ms": with_error(*mean_and_error(own["plain"]), 2),
                "gain": before / own["plain"].mean(),
                "pymc_scr's kernel, ms": with_error(*mean_and_error(own["ours"]), 2),
                "histories, kB": own["bytes"].mean() / 1000,
                "largest error in the log-likelihood": f"{own['error'].max():.0e}",
            }
        )
        before = own["plain"].mean()
    run.publish("turek", "refinements", markdown(rows))


def cut_off(tolerance: float, seconds: float, _: np.random.Generator) -> list[dict[str, Any]]:
    peak, likelihood = maximise(population(tolerance))
    estimates = estimates_table(peak, likelihood.population.quantities)
    cost = milliseconds(partial(likelihood, peak.position), seconds)
    return [{"loglik": peak.value, "ms": cost, **estimates["estimate"]}]


def radii(run: Run) -> None:
    tolerances = [math.exp(-(radius**2) / 2) for radius in run.size((2, 2.5, 3, 3.5, 4, 4.5), (3,))]
    jobs = {
        f"{tolerance:.0e}": partial(cut_off, tolerance, run.size(0.3, 0.001))
        for tolerance in [*tolerances, TOLERANCE, 1e-14]
    }
    fits = run.measure("radii", jobs).drop_duplicates("scenario").set_index("scenario")
    exact = fits.iloc[-1]
    rows = [
        {"radius, σ": f"{math.sqrt(-2 * math.log(jobs[name].args[0])):.1f}", "tolerance": name}
        | {"log-likelihood error": figures(row["loglik"] - exact["loglik"], 2)}
        | {f"{p} error, %": figures(100 * (row[p] / exact[p] - 1), 2) for p in ("N", "p0", "sigma")}
        | {"gradient, ms": figures(row["ms"], 2)}
        for name, row in fits.iterrows()
    ]
    run.publish("turek", "radii", markdown(rows))


def whole_fit(tolerance: float, draws: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    priors = {"p0": pm.Uniform.dist(0, 1), "sigma": pm.Uniform.dist(0, 50), "D": pm.HalfFlat.dist()}
    method = scr.Augmentation(size=AUGMENTED, tolerance=tolerance)
    options = {"chains": 1, "progressbar": False, "random_seed": rng}
    data = norway()
    with Stopwatch() as watch:
        model = scr.closed_model(*data, detection=DETECTION, method=method, priors=priors)
        idata = scr.sample(model, draws, **options)
    table = scr.summary(idata, ["N", "p0", "sigma"])
    return [dict(table["ess_bulk"] / watch.cpu)]


def efficiency(run: Run) -> None:
    cuts = {"cut off at 21σ": 1e-100, "cut off at 5.3σ (the default)": TOLERANCE}
    jobs = {
        f"pymc_scr, {name}": partial(whole_fit, tolerance, run.size(400, 10))
        for name, tolerance in list(cuts.items())[run.quick :]
    }
    fits = run.measure("efficiency", jobs, run.size(2, 1))
    rows = [
        {"model": f"the paper: {name}", "N": n, "p0": p0, "sigma": sigma}
        for name, n, p0, sigma in [
            ("vectorised", "0.005", "0.004", "0.003"),
            ("+ joint sampling of each centre", "0.006", "0.005", "0.003"),
            ("+ local evaluation and sparse histories", "0.284", "0.247", "0.192"),
            ("+ z = 0 skipped", "0.390", "0.394", "0.362"),
        ]
    ]
    for name, own in fits.groupby("scenario", sort=False):
        found = {p: with_error(*mean_and_error(own[p])) for p in ("N", "p0", "sigma")}
        rows.append({"model": f"{name}, {len(own)} chains"} | found)
    run.store("turek", "efficiency", rows)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {"refinements": refinements, "radii": radii, "efficiency": efficiency}
    Run.main("papers.turek", __doc__, argv, **parts)


if __name__ == "__main__":
    main()
