"""Table 1 of Milleret et al. (2019): local evaluation of the state-space, by its windows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_scr as scr
from pymc_scr.distributions.encoding import detections_of, mean_locations
from pymc_scr.studies.table import mean_and_error, performance

from ..harness import QUICK_CHAIN, Run
from ..tables import beside, figures, percent, with_error

SIGMA, P0, SIDE, BUFFER = 2.0, 0.07, 50, 4
AXIS = np.arange(-BUFFER, SIDE + BUFFER) + 0.5  # of the habitat's cells
INSIDE = slice(BUFFER, -BUFFER)  # those that hold a detector
PARAMETERS = {"N": "N", "sigma": "σ", "p0": "p0"}
WINDOWS = [(width, extension) for width in (3, 5) for extension in (1, 2, 3, 4)]  # in σ
ROWS = [f"LESS {width}σ + {extension}σ" for width, extension in WINDOWS] + ["no LESS", "default"]
# The paper's table, in the order of ROWS. For each parameter: bias, CV and coverage, in per cent.
PUBLISHED: dict[int, dict[str, Any]] = {
    100: {
        "N": (
            "2 2 2 0 2 0 −2 0 1",
            "8.9 8.6 8.7 8.7 9.0 8.7 8.5 8.7 8.9",
            "94 95 89 96 91 94 92 93 94",
        ),
        "sigma": (
            "2 −9 −10 −9 6 −1 −2 −2 0",
            "7.2 5.4 5.2 5.2 7.6 6.2 6.0 6.0 6.5",
            "93 57 47 59 86 94 95 94 94",
        ),
        "p0": (
            "4 21 23 21 −5 5 8 6 2",
            "16.2 15.2 15.1 15.1 17.6 16.3 15.9 16.1 16.6",
            "97 83 76 83 90 97 92 96 95",
        ),
        "hours": "1.91 3.43 5.61 7.68 2.49 4.10 5.95 8.37 152.77",
        "map": "1.363 1.371 1.376 1.394 1.373 1.352 1.361 1.358 1.355",
    },
    50: {
        "N": (
            "4 5 3 3 4 0 2 0 5",
            "12.8 12.6 12.4 12.9 13.2 12.6 12.6 12.7 13.2",
            "93 91 97 96 96 90 92 94 94",
        ),
        "sigma": (
            "1 −9 −11 −10 4 −1 −2 −2 1",
            "10.4 7.7 7.3 7.4 10.9 8.8 8.6 8.6 9.4",
            "95 79 67 71 92 97 93 95 91",
        ),
        "p0": (
            "9 21 29 24 1 8 10 11 4",
            "23.1 21.6 21.2 21.7 25.2 23.0 22.7 22.8 24.1",
            "95 91 85 89 94 97 97 95 93",
        ),
        "hours": "0.92 1.76 2.85 4.04 1.38 2.30 3.49 4.48 128.92",
        "map": "1.817 1.825 1.814 1.836 1.848 1.811 1.832 1.819 1.823",
    },
}


def space_use(centres: np.ndarray, sigma: float) -> np.ndarray:
    """The sum of these animals' detection functions over the habitat's cells, by y and x."""
    across, up = (np.exp(-((AXIS - at[:, None]) ** 2) / (2 * sigma**2)) for at in centres.T)
    return up.T @ across


def fitted_space_use(idata: xr.DataTree, model: pm.Model) -> np.ndarray:
    """From the sampled centres, so that LESS's windows show; the default method samples none."""
    if "centres" not in (draws := idata["posterior"].to_dataset().isel(chain=0)):
        fitted = scr.space_use(idata, model, draws=10)["space_use"]
        return fitted.interp(y=AXIS, x=AXIS).to_numpy()
    states = zip(*(draws[name].to_numpy() for name in ("centres", "z", "sigma")), strict=True)
    return np.sum([space_use(centres[z == 1], sigma) for centres, z, sigma in states], axis=0)


class Windowed(scr.Scenario):
    """The paper's survey and fit, with the error of its map."""

    def simulate(self, random_seed: Any = None) -> scr.SimulatedSurvey:
        """Drop detections outside an animal's window: the paper ignores them, and LESS refuses."""
        survey = super().simulate(random_seed)
        if (less := getattr(self.model["method"], "less", None)) is None:
            return survey
        found = detections_of(survey.sessions)
        while True:
            means = mean_locations(found, survey.n_individuals)
            offsets = np.abs(found.xy - means[found.animal]).max(axis=1)
            if offsets.max() <= less.ac_width / 2 + less.extension:
                break
            found = found.take(np.arange(len(offsets)) != offsets.argmax())
        session = replace(survey.sessions[0], **found._asdict())
        trimmed = scr.SimulatedSurvey.from_sessions([session], survey.unit)
        trimmed._set(centres=survey.centres)
        return trimmed

    def tabulate(self, survey: Any, model: pm.Model, idata: xr.DataTree) -> pd.DataFrame:
        fitted, true = fitted_space_use(idata, model), space_use(survey.centres, SIGMA)
        error = np.abs(fitted / fitted.sum() - true / true.sum())[INSIDE, INSIDE].mean()
        return super().tabulate(survey, model, idata).assign(map_error=error)


def scenarios(population: int, run: Run) -> dict[str, Windowed]:
    def points(axis: np.ndarray) -> np.ndarray:
        return np.column_stack([each.ravel() for each in np.meshgrid(axis, axis)])

    habitat = scr.Habitat(points(AXIS), closed=True)
    truth = {"density": 1, "population": population, "p0": P0, "sigma": SIGMA, "unit": "km"}
    chain = run.size({"draws": 250, "tune": 10, "chains": 1}, QUICK_CHAIN)
    default = Windowed(
        scr.Detectors(points(AXIS[INSIDE])), habitat, fit="sample", sampling=chain, **truth
    )
    priors, models = {"p0": pm.Uniform.dist(0, 1), "sigma": pm.Uniform.dist(0, 50)}, []
    for width, extension in WINDOWS:
        tiles = math.ceil((SIDE + 2 * BUFFER) / (width * SIGMA)) ** 2
        less = scr.LESS(width * SIGMA, extension * SIGMA, math.ceil(4 * population / tiles))
        models.append({"method": scr.Augmentation(less=less), "priors": priors})
    whole = scr.Augmentation(size=5 * population)
    models += [{"method": whole, "priors": priors | {"D": pm.HalfFlat.dist()}}, {}]
    chosen = run.size(ROWS, [ROWS[0], ROWS[-1]])
    pairs = zip(ROWS, models, strict=True)
    return {name: default.replace(model=model) for name, model in pairs if name in chosen}


def beside_row(ours: str, published: str, name: str) -> str:
    """Our figure, then the paper's for the same row in brackets."""
    theirs = dict(zip(ROWS, published.split(), strict=False))
    return beside(ours, theirs.get(name, ""))


def report(run: Run, population: int, fits: pd.DataFrame) -> None:
    table, paper = performance(fits).set_index(["scenario", "parameter"]), PUBLISHED[population]
    paired = fits.dropna(subset="parameter").set_index(["scenario", "parameter", "replicate"])
    paired, estimates, shifts, costs = paired.sort_index(), [], [], []
    for name, own in fits[fits["parameter"] == "N"].groupby("scenario", sort=False):
        row = {"fit": name}
        for parameter, label in PARAMETERS.items():
            found = table.loc[name, parameter]
            bias, cv, coverage = paper[parameter]
            row[f"{label} bias"] = beside_row(percent(found, "relative_bias"), bias, name)
            row[f"{label} CV"] = beside_row(percent(found, "reported_cv"), cv, name)
            row[f"{label} coverage"] = beside_row(percent(found, "coverage", 0), coverage, name)
        estimates.append(row)
        if name != "default":
            ours, default = (
                paired.loc[each, ["estimate", "map_error"]] for each in (name, "default")
            )
            ratios = (ours / default - 1).dropna()
            changes = {label: ratios.loc[p, "estimate"] for p, label in PARAMETERS.items()}
            changes["map error"] = ratios.loc["N", "map_error"]
            shifts.append(
                {"fit": name, "replicates": len(changes["N"])}
                | {k: with_error(*mean_and_error(v), 1, 100) for k, v in changes.items()}
            )
        ess = fits[fits["scenario"] == name].groupby("replicate")["ess_bulk"].min()
        map_error = with_error(*mean_and_error(own["map_error"]), 3, 1e4)
        costs.append(
            {
                "fit": name,
                "replicates": found["replicates"],
                "failed": found["failed"],
                "map error × 10⁴": beside_row(map_error, paper["map"], name),
                "CPU seconds (the paper's hours)": beside_row(
                    with_error(found["seconds"], found["seconds_mcse"]), paper["hours"], name
                ),
                "median of the smallest ESS": figures(ess.median(), 2),
            }
        )
    run.store("milleret", f"estimates-{population}", estimates)
    run.store("milleret", f"shifts-{population}", shifts)
    run.store("milleret", f"costs-{population}", costs)


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("papers.milleret", __doc__, argv, parts=("100", "50"))
    for population in run.size((100, 50), (50,)):
        if run.wants(str(population)):
            fits = run.replicate(str(population), scenarios(population, run), run.size(100, 1))
            report(run, population, fits)


if __name__ == "__main__":
    main()
