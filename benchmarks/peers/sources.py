"""Several sources and telemetry: against secr's estimates, and against the truth in simulation."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_scr as scr

from ..harness import Run, field_data, grid
from ..measure import gradient_milliseconds
from ..tables import figures, markdown, with_error

# D per km², lambda0 and σ. Under "before", D is that of the animals that were not tagged.
ROWS = {
    "mixed_kinds": (547.835, 0.23612, 30.7065),
    "caught": (489.046, 0.178208, 26.9715),
    "before": (420.187, 0.157295, 28.2135),
    "elsewhere": (473.68, 0.169111, 28.3486),
}


def arguments(data: Path, row: str) -> dict:
    """Those of `closed_model`, for one row."""
    folder = data / "peers" / (row if row == "mixed_kinds" else "telemetry")
    habitat = scr.Habitat(folder / "habitat.csv", closed=True)
    detections = pd.read_csv(folder / "detections.csv", dtype={"detector": str})
    if row != "mixed_kinds":
        fixes = pd.read_csv(folder / "fixes.csv")
        if row == "caught":
            fixes = fixes[fixes["individual"].isin(detections["individual"])]
        survey = scr.Survey(scr.Detectors(folder / "detectors.csv"), detections, 5)
        return {"survey": survey, "habitat": habitat, "telemetry": fixes, "tagged": row}
    surveys = {}
    for kind, occasions in pd.read_csv(folder / "occasions.csv").groupby("kind")["occasion"]:
        own = detections[detections["occasion"].isin(occasions)]
        own = own.assign(occasion=own["occasion"] - occasions.min() + 1)
        surveys[kind] = scr.Survey(
            scr.Detectors(folder / "detectors.csv", kind), own, len(occasions)
        )
    return {"survey": surveys, "habitat": habitat}


def estimates(given: dict, on_cells: bool) -> list[float]:
    """As in `ROWS`, with nodes on the cell centres as in secr, or where they are by default."""
    method = scr.Marginal(spacing=given["habitat"].spacing if on_cells else None)
    found = scr.fit_mle(scr.closed_model(**given, method=method))["estimate"]
    return [found["D"] * (1 - found.get("tagged_share", 0.0)), found["lambda0"], found["sigma"]]


def against_secr(data: Path, row: str, rng: np.random.Generator) -> list[dict]:
    given = arguments(data, row)
    by_default = estimates(given, on_cells=False)
    found = estimates(given, on_cells=True)
    errors = (100 * np.abs(np.divide(x, ROWS[row]) - 1).max() for x in (found, by_default))
    return [dict(zip(("error", "default_error"), errors, strict=True))]


def reference(run: Run) -> None:
    if (data := field_data()) is None:
        print("secr's rows are left out, as the field data were not found.")
        return
    jobs = run.few({row: partial(against_secr, data, row) for row in ROWS})
    rows = [
        {
            "data": row.scenario,
            "on the cell centres, %": f"{row.error:.3f}",
            "with default nodes, %": f"{row.default_error:.3f}",
        }
        for row in run.measure("reference", jobs).itertuples()
    ]
    run.publish("reference-values", "sources", markdown(rows))


def simulated(tagged: str | None, rng: np.random.Generator) -> list[dict]:
    blocks = {"xmin": [0, 300], "xmax": [200, 500], "ymin": [0, 100], "ymax": [400, 500]}
    layouts = {"cameras": scr.Detectors(grid(6, 100)), "scats": scr.Windows(blocks)}
    habitat = scr.Habitat.around(layouts, buffer=280, spacing=40)
    truth = {"density": 100, "sigma": 60, "lambda0": {"cameras": 0.1, "scats": 6e-5}}
    collars = {"collars": 8, "fixes": 25, "tagged": tagged} if tagged else {}
    survey = scr.simulate(
        layouts, habitat, **truth, **collars, occasions={"cameras": 5}, random_seed=rng
    )
    fit = scr.fit_mle(model := scr.closed_model(survey, habitat))
    speed = gradient_milliseconds(model, 0.02)
    return [
        {
            "parameter": name,
            "error": fit.estimate[name] / value - 1,
            "is_covered": float(fit.lower[name] <= value <= fit.upper[name]),
            "gradient": speed,
        }
        for name, value in (("D", truth["density"]), ("sigma", truth["sigma"]))
    ]


def recovery(run: Run) -> None:
    jobs = {
        name or "none": partial(simulated, name) for name in ("before", "caught", "elsewhere", None)
    }
    rows = []
    for name, own in run.measure("recovery", run.few(jobs), run.size(60, 2)).groupby("scenario"):
        rows.append({"tagged": name})
        for parameter, fits in own.groupby("parameter"):
            for label, values in ("bias", fits["error"]), ("coverage", fits["is_covered"]):
                rows[-1][f"{parameter} {label}, %"] = with_error(
                    values.mean(), values.sem(), 1, 100
                )
        rows[-1]["one gradient, ms"] = figures(own["gradient"].median(), 2)
    run.publish("calibration", "sources", markdown(rows))


def main(argv: Sequence[str] | None = None) -> None:
    Run.main("peers.sources", __doc__, argv, reference=reference, recovery=recovery)


if __name__ == "__main__":
    main()
