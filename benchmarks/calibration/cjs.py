"""The open model on simulated surveys: ranks of true values, and the bias of its conditioning."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_scr as scr
from pymc_scr.distributions.encoding import mean_locations
from pymc_scr.inference.convergence import labelled_draws
from pymc_scr.kernels.records import Detections
from pymc_scr.models.cjs.model import build_open
from pymc_scr.models.frame import building, frame_of
from pymc_scr.ops.cjs import CJSHistories, Paths
from pymc_scr.steps.flat import without_compiling
from pymc_scr.studies.table import performance

from ..harness import QUIETLY, Run, grid
from ..tables import markdown, percent
from .ranks import plot_ranks, rank, rank_table

PAGE, TIMES, N_ANIMALS = "open-model", (0.0, 1.0, 3.0, 4.0), 30
RANKED = ("survival", "its slope", "dispersal", "lambda0 or p0", "σ", "κ")
SETTINGS = {  # detector kind, detection function and form, and dispersal kernel
    "multi, power": ("multi", "power", "lambda0", "exponential"),
    "proximity, normal": ("proximity", "halfnormal", "p0", "normal"),
}
TRUTH = {"survival": 0.75, "dispersal": 6.0, "sigma": 6.0}
LAMBDA0 = {"often caught": 0.6, "seldom caught": 0.12}
CONDITIONINGS = {"": {}, ', `conditioning="capture"`': {"conditioning": "capture"}}


def traps(side: int, kind: str) -> scr.Detectors:
    return scr.Detectors(grid(side, 10), kind=kind)


def template(kind: str, rng: np.random.Generator) -> scr.Survey:
    """Says only who is followed from which session, and their masses. Its captures are replaced."""
    animal = np.repeat(np.arange(N_ANIMALS), 2)
    captures = {
        "individual": animal,
        "session": 1 + (animal >= 20) + (animal >= 26),
        "occasion": np.tile([1, 2], N_ANIMALS),
        "detector": np.tile([7, 13], N_ANIMALS),
        "mass": rng.standard_normal(N_ANIMALS)[animal],
    }
    sessions = {"session": range(1, len(TIMES) + 1), "time": TIMES}
    return scr.Survey(traps(5, kind), captures, occasions=3, sessions=sessions)


def ranks(setting: str, sizes: dict[str, int], rng: np.random.Generator) -> list[dict[str, Any]]:
    """Draw parameters, paths, deaths and captures from the model itself, fit, and rank.

    The model takes each animal's first session as given, so an animal is followed from there
    whether or not it was caught. No survey can hold such a history, hence the model's own parts.
    """
    kind, function, form, kernel = SETTINGS[setting]
    priors = {
        "survival_coef": pm.Normal.dist([1.2, 0.0], 0.5),
        "dispersal": pm.LogNormal.dist(np.log(5), 0.7),
        form: pm.Beta.dist(8, 12) if form == "p0" else pm.LogNormal.dist(np.log(0.7), 0.3),
        "sigma": pm.LogNormal.dist(np.log(6), 0.2),
    } | ({"kappa": pm.LogNormal.dist(np.log(1.3), 0.3)} if function == "power" else {})
    survey = template(kind, rng)
    source = scr.open_model(
        survey,
        time="time",
        survival="~ mass",
        kernel=kernel,
        detection=scr.Detection(function, **{form: "~ 1"}),
        habitat=scr.Habitat.around(survey, buffer=8, spacing=4),
        priors=priors,
    )
    frame = frame_of(source)
    population, tensors = frame.population, frame.rows | {"centres": source["centres"]}
    with without_compiling():
        drawn = pm.draw([*tensors.values(), *(source[name] for name in priors)], random_seed=rng)
    parameters, truths = dict(zip(tensors, drawn, strict=False)), drawn[len(tensors) :]
    periods, old = population.periods, population.paths
    slots = sum(session.n_occasions * len(session.detectors) for session in survey.sessions)
    histories = CJSHistories(periods, len(parameters["survival"]), slots).draw(rng, parameters)
    population.detections = Detections.from_padded(histories)
    del population.kernel  # it holds the template's captures
    found = periods.by_period(population.detections)
    is_seen = np.bincount(found.animal, minlength=len(old.near))[:, None] > 0
    near = np.where(is_seen, mean_locations(found, len(old.near)), old.near)
    population.paths = Paths(periods, old.first, old.kernel_shape, near, old.spread)
    with building("open_model", population, priors) as (model, frame):
        build_open(population, frame)
    idata = scr.sample(model, random_seed=rng, chains=1, **sizes, **QUIETLY)
    draws = labelled_draws(idata["posterior"].to_dataset(), list(priors))[1]
    return [
        {"parameter": name, "rank": rank(own, truth, rng)}
        for name, own, truth in zip(RANKED, draws, np.hstack(truths), strict=False)
    ]


def estimates(
    lambda0: float, sizes: dict[str, int], rng: np.random.Generator, **options: Any
) -> list[dict[str, Any]]:
    """Survey a whole population, with recruits, and fit it as a user would."""
    detectors, truth = traps(7, "multi"), TRUTH | {"lambda0": lambda0}
    habitat = scr.Habitat.around(detectors, buffer=40, spacing=5)
    survey = scr.simulate_open(
        detectors, habitat, times=TIMES, density=6000, occasions=4, random_seed=rng, **truth
    )
    model = scr.open_model(survey, time="time", **options)
    table = scr.summary(scr.sample(model, random_seed=rng, chains=1, **sizes, **QUIETLY))
    table = table.rename(columns={"mean": "estimate", "sd": "se"}).assign(truth=pd.Series(truth))
    return table[["truth", "estimate", "se", "lower", "upper"]].reset_index().to_dict("records")


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("calibration.cjs", __doc__, argv, parts=("ranks", "bias"))
    sizes = run.size({"draws": 200, "tune": 50}, {"draws": 5, "tune": 2})
    if run.wants("ranks"):
        jobs = {name: partial(ranks, name, sizes) for name in run.few(SETTINGS)}
        fits = run.replicate("ranks", jobs, run.size(100, 1))
        plot_ranks(fits, run.image("open-ranks"))
        run.publish(PAGE, "ranks", markdown(rank_table(fits, "model", 2)))
    if run.wants("bias"):
        jobs = {
            name + label: partial(estimates, rate, sizes, **options)
            for name, rate in LAMBDA0.items()
            for label, options in CONDITIONINGS.items()
        }
        table = performance(run.replicate("bias", run.few(jobs), run.size(100, 2)))
        rows = [
            {"survey": row["scenario"], "parameter": row["parameter"], "truth": f"{row['truth']:g}"}
            | {"replicates": int(row["replicates"]), "failed": int(row["failed"])}
            | {"bias, %": percent(row, "relative_bias"), "coverage, %": percent(row, "coverage", 0)}
            for row in table.to_dict("records")
        ]
        run.store(PAGE, "bias", rows)


if __name__ == "__main__":
    main()
