"""The wolverine posteriors, by every method, beside their reference values."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pymc_scr as scr

from ..harness import Run, field_data
from ..tables import figures, with_error
from .wolverine_rows import POSTERIORS

BY_NAME = {row.name: row for row in POSTERIORS}
# In each of two chains.
DRAWS = {
    "norway": {"marginal": 2000, "scdl": 2000, "augmentation": 3000},
    "less": {"LESS": 800},
    "search": {"marginal": 750, "scdl": 750, "augmentation": 1200},
}
PARTS = {
    "norway": ["Norway"],
    "less": [name for name in BY_NAME if "LESS" in name],
    "search": [name for name in BY_NAME if name.startswith("search")],
}


def fit(
    data: Path, name: str, method: str, draws: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    row = BY_NAME[name]
    model = row.model(data, method)
    found = scr.summary(
        scr.sample(model, draws, chains=2, cores=1, random_seed=rng, progressbar=False)
    )
    return [
        {"model": name, "method": method, "parameter": key}
        | found.loc[key, ["mean", "sd", "ess_bulk"]].to_dict()
        for key in row.reference
    ]


def describe(found: Any) -> dict[str, str]:
    """One parameter's row, with its distance from the reference in standard deviations."""
    row = BY_NAME[found.model]
    mean, sd = row.reference[found.parameter]
    distance, error = (found.mean - mean) / sd, found.sd / sd / np.sqrt(found.ess_bulk)
    return {
        "model": found.model,
        "parameter": f"`{found.parameter}`",
        "reference (sd)": f"{mean:g} ({sd:g})".replace("-", "−"),
        "method": found.method,
        "mean (sd)": f"{figures(found.mean, 4)} ({figures(found.sd)})",
        "distance, sd": with_error(distance, error, 2),
        "agrees": "yes" if abs(distance) < row.allowed + 2 * error else "**no**",
    }


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("papers.wolverines", __doc__, argv)
    if (data := field_data()) is None:
        print("Nothing was run, as the field data were not found.")
        return
    rows = []
    for part in run.size(list(PARTS), ["search"]):
        jobs = {
            f"{name}: {method}": partial(fit, data, name, method, run.size(DRAWS[part][method], 30))
            for name in run.size(PARTS[part], PARTS[part][-1:])
            for method in BY_NAME[name].methods
        }
        table = run.measure(part, run.few(jobs))
        groups = table.groupby(["model", "parameter"], sort=False)
        rows += [describe(found) for _, group in groups for found in group.itertuples()]
    run.store("reference-values", "wolverines", rows)


if __name__ == "__main__":
    main()
