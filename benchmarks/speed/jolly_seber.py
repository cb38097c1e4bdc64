"""The Jolly-Seber model's speed: sampling, maximum likelihood, and a survey ten times as large."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood

from ..harness import Run, field_data
from ..measure import Stopwatch, in_new_process, milliseconds, peak_megabytes
from ..papers.dupont import ovenbird_model, wolverine_model
from ..tables import markdown

_TILE = np.array([480.0, 600.0])  # km: the rectangle around the wolverines' habitat


def sampling(run: Run) -> None:
    """The paper's 47 parameters, by the default call."""
    spacing, draws = run.size((None, 1000), (20, 10))
    model = wolverine_model(
        *scr.datasets.wolverine_open(), run.size(True, False), method=scr.Marginal(spacing)
    )
    with Stopwatch() as watch:
        idata = scr.sample(
            model, draws, chains=run.size(4, 1), cores=1, random_seed=1, progressbar=False
        )
    idata.to_netcdf(run.folder / "wolverines.nc")
    table = scr.summary(idata)
    ess = float(table[["ess_bulk", "ess_tail"]].min(axis=None))
    row = {
        "sampler": idata.attrs["sampler"],
        "least ESS": ess,
        "largest R-hat": float(table["r_hat"].max()),
    }
    run.publish(
        "speed", "winters", markdown([row | {"CPU s": watch.cpu, "ESS per CPU s": ess / watch.cpu}])
    )


def ovenbirds(run: Run) -> None:
    folder, rows = field_data() / "peers" / "ovenbird_open", []
    scr.fit_mle(ovenbird_model(folder, "normal"))  # loads the kernels
    for kernel in run.size(("none", "normal", "laplace"), ("none",)):
        with Stopwatch() as watch:
            table = scr.fit_mle(ovenbird_model(folder, kernel))["estimate"]
        names = ["D[2005]", "survival", "recruitment", "lambda0", "sigma", "dispersal"]
        values = {name: f"{table[name]:.5g}" if name in table else "" for name in names}
        rows.append({"kernel": kernel} | values | {"CPU s": watch.cpu})
    run.publish("reference-values", "ovenbirds", markdown(rows))


def _tiled(copies: int) -> tuple[scr.Survey, scr.Habitat, pd.DataFrame]:
    """Copies of the wolverines side by side, in rows of five, with animals of their own."""
    survey, habitat, recoveries = scr.datasets.wolverine_open()

    def tiled(table: pd.DataFrame) -> pd.DataFrame:
        parts = []
        for copy in range(copies):
            part = table.astype(dict.fromkeys({"individual", "detector"} & set(table), str))
            for name in {"individual", "detector"} & set(table):
                part[name] += f" of {copy}"
            if "x" in part:
                part[["x", "y"]] += _TILE * (copy % 5, copy // 5)
            parts.append(part)
        return pd.concat(parts, ignore_index=True)

    detectors = {
        name: scr.Detectors(
            tiled(own.table.drop(columns="trials", errors="ignore")),
            trials=np.tile(own.trials[:, 0], copies),
        )
        for name, own in survey.detectors.items()
    }
    wider = scr.Habitat(tiled(habitat.table), spacing=20, unit="km")
    return scr.Survey(detectors, tiled(survey.table), 1, "km"), wider, tiled(recoveries)


def gradient(copies: int, theta: np.ndarray, seconds: float) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):
        population = frame_of(wolverine_model(*_tiled(copies))).population
    likelihood = Likelihood(population)
    return {
        "copies": copies,
        "animals": len(population.animal_names),
        "nodes": int((population.design.lattice.areas > 0).sum()),
        "CPU ms a gradient": milliseconds(lambda: likelihood(theta), seconds),
        "peak MB": peak_megabytes(),
    }


def scale(run: Run) -> None:
    population = frame_of(wolverine_model(*scr.datasets.wolverine_open())).population
    theta = run.size(lambda: Likelihood(population).pilot().position, lambda: np.zeros(14))()
    rows = [
        in_new_process(gradient, copies, theta, run.size(5.0, 0.0))
        for copies in run.size((1, 10), (2,))
    ]
    run.publish("speed", "copies", markdown(rows))


def main(argv: Sequence[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The buffer is too narrow")  # the masks are the peers'
        Run.main(
            "speed.jolly_seber", __doc__, argv, sampling=sampling, ovenbirds=ovenbirds, scale=scale
        )


if __name__ == "__main__":
    main()
