"""The three simulations of Zhang et al. (2023). Lengths are in km."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_scr as scr
from pymc_scr.studies.table import mean_and_error, performance

from ..harness import QUICK_CHAIN, Run, grid
from ..tables import MISSING, percent, with_error

SLOPES = {"density_coef[cover]": "β1", "lambda0_coef[effort_score]": "θ1"}
LABELS = {"N": "N", "sigma": "σ"} | SLOPES
POPULATION = 100
GRIDS = list(product((2, 3, 6, 12), (2, 8)))  # cells and windows along a side


def squares(side: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of count by count squares about the origin, and a U(−1, 1) value for each."""
    centres = (grid(count, 1) + 0.5) * side / count - side / 2
    return centres, np.random.default_rng([count, round(side)]).uniform(-1, 1, count**2)


class Timed(scr.Scenario):
    """Also keeps how many sweeps a fit took for each draw, so that iterations can be counted."""

    def tabulate(self, survey: Any, model: pm.Model, idata: xr.DataTree) -> pd.DataFrame:
        sweeps = np.mean(idata["sample_stats"].to_dataset().get("sweeps", 1))
        return super().tabulate(survey, model, idata).assign(sweeps=float(sweeps))


def area_search(
    habitat: tuple[float, int],
    searched: tuple[float, int],
    beta: tuple[float, float],
    theta: tuple[float, float],
    **options: Any,
) -> scr.Scenario:
    """Density exp(β0 + β1 cover) and lambda0 exp(θ0 + θ1 score), on squares of (side, count)."""
    (xy, cover), (middles, score) = squares(*habitat), squares(*searched)
    cells = {"x": xy[:, 0], "y": xy[:, 1], "cover": cover}
    bounds = (
        np.repeat(middles, 2, axis=1) + np.array([-1, 1, -1, 1]) * searched[0] / searched[1] / 2
    )
    windows = pd.DataFrame(bounds, columns=["xmin", "xmax", "ymin", "ymax"])
    return Timed(
        scr.Windows(windows.assign(effort_score=score)),
        scr.Habitat(cells, closed=True),
        density=np.exp(beta[0] + beta[1] * cover),
        lambda0=np.exp(theta[0] + theta[1] * score),
        unit="km",
        model={"density": "~ cover", "detection": scr.Detection(lambda0="~ effort_score")},
        truth=dict(zip(SLOPES, (beta[1], theta[1]), strict=True)),
        **options,
    )


def sampled(run: Run, scenario: scr.Scenario, method: Any, draws: int) -> scr.Scenario:
    return scenario.replace(
        fit="sample",
        model=scenario.settings["model"] | {"method": method},
        sampling=run.size({"draws": draws, "tune": 60, "chains": 1}, QUICK_CHAIN),
    )


def pooled_recovery(fits: pd.DataFrame) -> dict[str, str]:
    """Scenarios share random numbers, so errors come from each replicate's mean over them."""
    runs = fits.drop_duplicates(["scenario", "replicate"])
    row = {"β1, θ1": "all", "fits (failed)": f"{len(runs)} ({(runs['failure'] != '').sum()})"}
    for parameter, label in LABELS.items():
        own = fits[fits["parameter"] == parameter].set_index("replicate")
        error = own["estimate"] - own["truth"]
        is_covered = own["truth"].between(own["lower"], own["upper"])
        if parameter in SLOPES:
            row[f"{label} bias"] = with_error(*mean_and_error(error.groupby(level=0).mean()), 3)
        else:
            relative = (error / own["truth"]).groupby(level=0).mean()
            row[f"{label} bias, %"] = with_error(*mean_and_error(relative), 1, 100)
        covered = mean_and_error(is_covered.groupby(level=0).mean())
        row[f"{label} covered, %"] = with_error(*covered, 0, 100)
    return row


def recovery(run: Run) -> None:
    scenarios = {
        f"{beta}, {theta}".replace("-", "−"): area_search(
            (10, 10), (8.8, 5), (1, beta), (2, theta), sigma=0.2
        )
        for beta, theta in run.size(list(product((-1, 0, 1), repeat=2)), [(1, -1)])
    }
    posteriors = {name: sampled(run, each, "marginal", 400) for name, each in scenarios.items()}
    for part, jobs in (("recovery-mle", scenarios), ("recovery", posteriors)):
        if not run.wants(part):
            continue
        fits = run.replicate(part, jobs, run.size(100, 1))
        rows = []
        for name, own in performance(fits).groupby("scenario", sort=False):
            by_name = own.set_index("parameter")
            row = {"β1, θ1": name, "fits (failed)": "{replicates} ({failed})".format(**own.iloc[0])}
            for parameter, label in LABELS.items():
                found = by_name.loc[parameter]
                if parameter in SLOPES:
                    row[f"{label} bias"] = with_error(found["bias"], found["bias_mcse"], 3)
                else:
                    row[f"{label} bias, %"] = percent(found, "relative_bias")
                row[f"{label} covered, %"] = percent(found, "coverage", 0)
            rows.append(row)
        run.store("zhang", part, [*rows, pooled_recovery(fits)])


def efficiency(fits: pd.DataFrame, jobs: dict[str, scr.Scenario]) -> pd.DataFrame:
    """By scenario: the mean speed and efficiency of whole fits, and their mean σ, as text."""
    rows = {}
    for name, own in fits[fits["failure"] == ""].groupby("scenario", sort=False):
        runs, chain = own.groupby("replicate"), jobs[name].sampling
        seconds = runs["seconds"].first()
        iterations = (chain["draws"] + chain["tune"]) * runs["sweeps"].first()
        rows[name] = {
            "fits": len(seconds),
            "iterations/s": with_error(*mean_and_error(iterations / seconds), 0),
            "ESS/s": with_error(*mean_and_error(runs["ess_bulk"].min() / seconds), 1),
            "σ": with_error(*mean_and_error(own.query("parameter == 'sigma'")["estimate"]), 2),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(jobs))
    return table.fillna({"fits": 0}).fillna(MISSING).astype({"fits": int})


def centres(run: Run) -> None:
    jobs = {}
    for count in run.size((2, 3, 6, 12, 48), (3,)):
        scenario = area_search(
            (12, count), (8, run.size(8, 2)), (1, 2), (-1, -1), sigma=1, population=POPULATION
        )
        for kind in ("continuous", "categorical"):
            method = scr.Augmentation(size=3 * POPULATION, centres=kind)
            jobs[f"{count**2:,}, {kind}"] = sampled(run, scenario, method, 400)
    jobs = run.few(jobs)
    table = efficiency(run.replicate("centres", jobs, run.size(100, 1)), jobs)
    run.store("zhang", "centres", table.reset_index(names="cells, centres"))


def likelihoods(run: Run) -> None:
    jobs, places = {}, []
    for cells, windows in run.size(GRIDS, [(2, 2)]):
        scenario = area_search(
            (12, cells), (8, windows), (1, -1), (-1, 2), sigma=1, population=POPULATION
        )
        methods: dict[str, Any] = {
            f"SCDL, {side**2} nodes": scr.SemiComplete(spacing=12 / cells / side)
            for side in run.size((2, 5, 10), (2,))
        }
        for factor in (2, 3, 5):
            methods[f"DA, {factor}×"] = scr.Augmentation(size=factor * POPULATION)
        for label, method in run.few(methods | {"default": "marginal"}).items():
            places.append((f"{cells**2}, {windows**2}", label))
            jobs["; ".join(places[-1])] = sampled(run, scenario, method, 400)
    table = efficiency(run.replicate("likelihoods", jobs, run.size(100, 1)), jobs)
    table.index = pd.MultiIndex.from_tuples(places, names=["cells, windows", None])
    for column, block in (("ESS/s", "likelihoods-ess"), ("iterations/s", "likelihoods-speed")):
        wide = table[column].unstack(sort=False)
        wide.insert(0, "fits", table["fits"].groupby(level=0, sort=False).max())
        run.store("zhang", block, wide[wide["fits"] > 0].reset_index())


def main(argv: Sequence[str] | None = None) -> None:
    parts = ("recovery-mle", "recovery", "centres", "likelihoods")
    run = Run.parse("papers.zhang", __doc__, argv, parts)
    recovery(run)
    if run.wants("centres"):
        centres(run)
    if run.wants("likelihoods"):
        likelihoods(run)


if __name__ == "__main__":
    main()
