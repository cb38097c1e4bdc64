"""Calibration of the closed methods: ranks of true values, and coverage of N by default priors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_scr as scr
from pymc_scr.studies.table import mean_and_error, performance

from ..harness import QUICK_CHAIN, QUIETLY, Run, grid
from ..tables import markdown, percent, with_error
from .ranks import plot_ranks, rank, rank_table

RANKS = {"marginal": 500, "scdl": 100, "augmentation": 100}  # replicates, by method
COVERAGE = {  # replicates, by survey and method
    ("cameras", "marginal"): 1000,
    ("traps", "marginal"): 200,
    ("island", "marginal"): 200,
}
KINDS = ("proximity", "count", "multi", "windows")
# Each prior is normal on its link scale: (mean, sd).
LOG_DENSITY, SLOPE, LOG_RATE, LOG_SIGMA = (
    (np.log(50), 0.4),
    (0, 0.5),
    (-1.2, 0.4),
    (np.log(60), 0.2),
)


def chain(run: Run, draws: int) -> dict[str, int]:
    return run.size({"draws": draws, "chains": 1}, QUICK_CHAIN)


def patchy_habitat() -> scr.Habitat:
    """Cells as wide as σ, with a lake among the detectors and a covariate that jumps about."""
    x, y = (grid(14, 60) - 190).T
    cells = pd.DataFrame({"x": x, "y": y, "cover": np.sin(x / 70) + np.cos(y / 45)})
    return scr.Habitat(cells[np.hypot(x - 150, y - 250) > 75], closed=True)


def ranks(method: str, sampling: dict[str, int], rng: np.random.Generator) -> list[dict[str, Any]]:
    """Draw a kind of detector and the parameters from their priors, simulate, fit, and rank."""
    kind, habitat, sites = str(rng.choice(KINDS)), patchy_habitat(), grid(5, 100)
    log_rate = LOG_RATE
    if kind == "windows":
        detectors: Any = scr.Windows(np.repeat(sites, 2, axis=1) + np.array([-40, 40, -40, 40]))
        log_rate = LOG_RATE[0] - np.log(80**2), LOG_RATE[1]
    else:
        detectors = scr.Detectors(sites, kind=kind)
    base, family = ("p0", pm.LogitNormal) if kind == "proximity" else ("lambda0", pm.LogNormal)
    density, rate, sigma = (np.exp(rng.normal(*p)) for p in (LOG_DENSITY, log_rate, LOG_SIGMA))
    rate, slope = rate / (1 + rate) if base == "p0" else rate, rng.normal(*SLOPE)
    shape = np.exp(slope * habitat.covariates["cover"].to_numpy())
    truth = {"density": density * shape / shape.mean(), "sigma": sigma, base: rate}
    survey = scr.simulate(detectors, habitat, occasions=4, random_seed=rng, **truth)
    model = scr.closed_model(
        survey,
        habitat,
        density="~ cover",
        detection=scr.Detection("halfnormal", **{base: "~ 1"}),
        method=method,
        priors={
            "D": pm.LogNormal.dist(*LOG_DENSITY),
            "density_coef": pm.Normal.dist(*SLOPE),
            base: family.dist(*log_rate),
            "sigma": pm.LogNormal.dist(*LOG_SIGMA),
        },
    )
    draws = scr.sample(model, random_seed=rng, **QUIETLY, **sampling)["posterior"]
    pairs = {
        "N": (draws["N"], len(survey.centres)),
        "D": (draws["D"], density),
        "density slope": (draws["density_coef"].sel(density_term="cover"), slope),
        "p0 or lambda0": (draws[base], rate),
        "sigma": (draws["sigma"], sigma),
    }
    shared = {"kind": kind, "animals": survey.n_individuals}
    return [
        {"parameter": name, "rank": rank(values, true, rng)}
        | {"mean": values.mean().item(), "sd": values.std().item(), **shared}
        for name, (values, true) in pairs.items()
    ]


def agreement(fits: pd.DataFrame) -> list[dict[str, str]]:
    """Each latent method against the marginal one on the same surveys: sharper than the ranks."""
    wide = fits.pivot_table(["mean", "sd"], ["parameter", "replicate"], "scenario", sort=False)
    mean, sd, rows = wide["mean"], wide["sd"], []
    for method in mean.columns.drop("marginal"):
        gaps = {
            "shift of the mean, in sd": (mean[method] - mean["marginal"]) / sd["marginal"],
            "log ratio of sd": np.log(sd[method] / sd["marginal"]),
        }
        for measure, gap in gaps.items():
            by_parameter = gap.dropna().groupby("parameter", sort=False)
            found = {name: with_error(*mean_and_error(own), 3) for name, own in by_parameter}
            rows.append({"method": method, "against marginal": measure} | found)
    return rows


def rank_study(run: Run) -> None:
    jobs = {method: partial(ranks, method, chain(run, 250)) for method in run.few(RANKS, 2)}
    fits = run.replicate("ranks", jobs, {name: run.size(RANKS[name], 1) for name in jobs})
    run.publish("calibration", "ranks", markdown(rank_table(fits, "method", 3)))
    run.publish("calibration", "agreement", markdown(agreement(fits)))
    plot_ranks(fits, run.image("closed_ranks"))


class Coverage(scr.Scenario):
    """Also keeps the posterior mass of N's interval: its ends are whole numbers, so it tops 95%."""

    def tabulate(self, survey: Any, model: pm.Model, idata: xr.DataTree) -> pd.DataFrame:
        table, draws = super().tabulate(survey, model, idata), idata["posterior"]["N"].to_numpy()
        lower, upper = table.loc["N", ["lower", "upper"]]
        return table.assign(mass=((lower <= draws) & (draws <= upper)).mean())


def coverage_surveys() -> dict[str, Coverage]:
    def survey(side: int, kind: str, buffer: float, animals: float, **detection: Any) -> Coverage:
        detectors = scr.Detectors(grid(side, 100), kind=kind)
        habitat = scr.Habitat(scr.Habitat.around(detectors, buffer, 25).table, closed=buffer < 200)
        density = 1e6 * animals / habitat.area
        return Coverage(detectors, habitat, density=density, sigma=60, fit="sample", **detection)

    return {
        "island": survey(6, "proximity", 75, 15, p0=0.2, occasions=5),
        "cameras": survey(5, "count", 250, 40, lambda0=0.8),
        "traps": survey(10, "multi", 250, 110, lambda0=0.2, occasions=5),
    }


def coverage_study(run: Run) -> None:
    surveys, jobs, counts = coverage_surveys(), {}, {}
    for (survey, method), count in run.size(COVERAGE, {("cameras", "marginal"): 1}).items():
        name, options = f"{survey}, {method}", {"sampling": chain(run, 400)}
        jobs[name] = surveys[survey].replace(model={"method": method}, **options)
        counts[name] = count
    fits = run.replicate("coverage", jobs, counts)
    table, rows = performance(fits).set_index(["scenario", "parameter"]), []
    for name, own in fits[fits["parameter"] == "N"].groupby("scenario", sort=False):
        abundance = table.loc[name, "N"]
        rows.append(
            {
                "survey, method": name,
                "replicates (failed)": f"{abundance['replicates']:,} ({abundance['failed']})",
                "mean N": f"{abundance['truth']:.0f}",
                "detected": f"{own['animals'].mean():.0f}",
                "recaptures": f"{(own['detections'] - own['animals']).mean():.0f}",
                "N covered, %": percent(abundance, "coverage"),
                "mass in the interval, %": f"{100 * own['mass'].mean():.1f}",
                "N below, above, %": f"{100 * (own['truth'] < own['lower']).mean():.1f}, "
                f"{100 * (own['truth'] > own['upper']).mean():.1f}",
                "bias of N's median, %": with_error(
                    *mean_and_error(own["median"] - own["truth"]), 1, 100 / abundance["truth"]
                ),
                "D covered, %": percent(table.loc[name, "D"], "coverage"),
                "σ covered, %": percent(table.loc[name, "sigma"], "coverage"),
            }
        )
    run.publish("calibration", "coverage", markdown(rows))


def main(argv: Sequence[str] | None = None) -> None:
    Run.main("calibration.closed", __doc__, argv, coverage=coverage_study, ranks=rank_study)


if __name__ == "__main__":
    main()
