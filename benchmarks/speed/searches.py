"""Polygons and transects: secr's fits of two small searches, and a search the size of Norway."""

import resource
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood

from ..harness import Run, field_data
from ..papers.wolverine_rows import read_norway
from ..tables import markdown

# secr 5.3.0's D per km², lambda0 and σ, then its CPU seconds. Its lambda0 is for a whole range.
SECR = {
    "polygon": (1097.68, 0.591333 / (2 * np.pi * 23.4866**2), 23.4866, 116),
    "transect": (621.149, 0.501644 / (np.sqrt(2 * np.pi) * 33.3929), 33.3929, 9),
}
PARAMETERS = ["D", "lambda0", "sigma"]
STEP_KM, STEPS = 0.1, 100


def peer_model(data: Path, name: str) -> pm.Model:
    """One of the two searches, with activity centres at the cells' centres as secr has them."""
    folder = data / "peers" / name
    layout = (scr.Polygons if name == "polygon" else scr.Transects)(folder / f"{name}s.csv")
    survey = scr.Survey(layout, folder / "detections.csv", occasions=4)
    habitat = scr.Habitat(folder / "habitat.csv")
    return scr.closed_model(survey, habitat, method=scr.Marginal(spacing=habitat.spacing))


def timed[T](call: Callable[[], T]) -> tuple[T, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def _table(header: str, rows: list[list[Any]]) -> str:
    return markdown(pd.DataFrame(rows, columns=header.split(" | ")))


def peers(run: Run) -> None:
    if (data := field_data()) is None:
        return
    rows = []
    for name, (*estimates, seconds) in SECR.items():
        scr.fit_mle(peer_model(data, name))  # loads the kernels
        fit, ours = timed(lambda name=name: scr.fit_mle(peer_model(data, name)))  # type: ignore[misc]
        found = fit.estimate[PARAMETERS]
        error = f"{np.abs(found / estimates - 1).max():.3%}"
        rows.append([name, error, f"{ours:.2f}", str(seconds)])
    header = "search | largest difference | CPU s | secr's CPU s"
    run.publish("reference-values", "searches", _table(header, rows))


def random_tracks(habitat: scr.Habitat, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Winding tracks of 10 km that start anywhere in the habitat, each with its depth of snow."""
    turns = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(0, 0.3, (count, STEPS + 1)).cumsum(1)
    starts = habitat.xy[rng.integers(len(habitat), size=count)] @ [1, 1j]
    places = (starts[:, None] + STEP_KM * np.exp(1j * turns).cumsum(axis=1)).ravel()
    track = np.repeat(np.arange(count), STEPS + 1)
    columns = {"x": places.real, "y": places.imag, "snow": rng.normal(size=count)[track]}
    return pd.DataFrame({"detector": track, **columns})


def norway(run: Run) -> None:
    if (data := field_data()) is None:
        return
    habitat = read_norway(data)[1]
    table = random_tracks(habitat, run.size(10_000, 1_000), np.random.default_rng(1))
    tracks, reading = timed(lambda: scr.Transects(table))
    rate = 0.03 * np.exp(0.3 * tracks.covariates["snow"].to_numpy())
    truth = {"density": 0.002, "lambda0": rate, "sigma": 6.0, "unit": "km", "random_seed": 1}
    simulated, simulating = timed(lambda: scr.simulate(tracks, habitat, **truth))
    survey, checking = timed(
        lambda: scr.Survey(tracks, simulated.table[["individual", "x", "y"]], unit="km")
    )
    model, building = timed(
        lambda: scr.closed_model(survey, habitat, detection=scr.Detection(lambda0="~ snow"))
    )
    likelihood = Likelihood(frame_of(model).population)
    first = timed(lambda: likelihood(np.zeros(4)))[1]
    fit, fitting = timed(lambda: scr.fit_mle(model))
    theta = likelihood.pilot().position
    gradient = np.median([timed(lambda: likelihood(theta))[1] for _ in range(15)])
    rows = [
        ["segments", f"{len(table) - len(tracks):,}"],
        ["finds", f"{len(survey.table):,}"],
        ["`Transects`, `Survey` and `closed_model`", f"{reading + checking + building:.1f} s"],
        ["the first gradient", f"{first:.1f} s"],
        ["each later gradient", f"{1000 * gradient:.1f} ms"],
        ["`fit_mle`", f"{fitting:.1f} s"],
        ["`simulate`", f"{simulating:.1f} s"],
        ["peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"],
        ["σ (se); the truth is 6", f"{fit.estimate['sigma']:.2f} ({fit.se['sigma']:.2f})"],
    ]
    run.publish("speed", "tracks", _table("what | measured", rows))


def main(argv: Sequence[str] | None = None) -> None:
    Run.main("speed.searches", __doc__, argv, peers=peers, norway=norway)


if __name__ == "__main__":
    main()
