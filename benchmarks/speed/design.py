"""The survey design tools on Tost beside the published designs, and on a large problem."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import pymc_scr as scr

from ..harness import Run
from ..measure import Stopwatch, peak_megabytes
from ..papers.durbach_cases import published_design
from ..tables import MISSING, markdown

GUESS: dict[str, Any] = {"density": 0.02, "lambda0": 1, "sigma": 3000}
QUIET: dict[str, Any] = {"progressbar": False}


def tost(run: Run) -> None:
    candidates, _, habitat = scr.datasets.tost()
    options: dict[str, Any] = GUESS | QUIET | {"thoroughness": run.size(1.0, 0.02)}
    rows = []
    scr.design.optimize(candidates, habitat, 20, **options)  # loads the kernels
    for size in run.size((20, 40, 60), (20,)):
        seconds, designs = [], []
        for seed in range(run.replicates or run.size(5, 1)):
            with Stopwatch() as watch:
                designs.append(
                    scr.design.optimize(candidates, habitat, size, random_seed=seed, **options)
                )
            seconds.append(watch.cpu)
        published, lawful = MISSING, sum(bool(each.meets_spacing_rule) for each in designs)
        if (table := published_design(size)) is not None:
            counts = scr.design.expected_counts(scr.Detectors(table, "count"), habitat, **GUESS)
            published = f"{min(counts.n, counts.r):.4f}"
        rows.append(
            {
                "cameras": size,
                "published min(n, r)": published,
                "ours, worst seed": f"{min(min(each.n, each.r) for each in designs):.4f}",
                "meet the spacing rule": f"{lawful} of {len(designs)}",
                "CPU s, slowest": f"{max(seconds):.1f}",
            }
        )
    run.publish("design", "search", markdown(rows))


def large(run: Run) -> None:
    shape, size = run.size(((200, 100), 200), ((30, 20), 30))
    candidates = scr.Detectors(2000.0 * np.indices(shape).reshape(2, -1).T, kind="count")
    habitat = scr.Habitat.around(candidates, buffer=12_000, spacing=2000)
    x, y = habitat.xy.T / 20_000
    guess, rows = GUESS | {"density": 0.02 * np.exp(np.sin(x) * np.cos(y / 2))}, []
    for criterion in ("min_nr", "precision"):
        options: dict[str, Any] = QUIET | {
            "criterion": criterion,
            "thoroughness": run.size(1.0, 0.02),
        }
        with Stopwatch() as watch:
            design = scr.design.optimize(
                candidates, habitat, size, random_seed=0, **guess, **options
            )
        rows.append(
            {"layout": design.method, "n": design.n, "r": design.r, "Fisher CV, %": 100 * design.cv}
            | {"CPU s": f"{watch.cpu:.0f}", "peak MB": f"{peak_megabytes():.0f}"}
        )
    run.publish("design", "large", markdown(rows))


def main(argv: Sequence[str] | None = None) -> None:
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):
        Run.main("speed.design", __doc__, argv, tost=tost, large=large)


if __name__ == "__main__":
    main()
