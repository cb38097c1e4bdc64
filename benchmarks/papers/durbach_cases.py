"""The snow leopard scenarios of Durbach et al. (2021), and four layouts for each.

The paper's Figures 3 and 4 and its published scripts give the settings.
"""

import json
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import zscore

import pymc_scr as scr
from pymc_scr.design import Design

from ..harness import field_data
from ..measure import Stopwatch

LAYOUTS = ("min(n, r)", "2σ grid", "best-spaced grid", "precision")
_tost = cache(scr.datasets.tost)


class Case(NamedTuple):
    """A scenario, with the paper's simulated CV, approximate CV and CV(a) for its three layouts."""

    label: str
    published: str = ""
    size: int = 60
    buffered: bool = True
    lambda0: float = 1.0
    sigma: float = 3000.0
    kind: str = "count"
    occasions: int = 1
    density_slope: float = 0.0  # on ruggedness
    standardised: bool = True  # over the region, as in the paper
    rate_slope: float = 0.0  # on standardised distance westward
    restart: bool = False

    def paper(self, measure: int, layout: int) -> str:
        figures = self.published.split()
        return figures[3 * measure + layout] if figures and layout < 3 else ""


def _gradient(published: str, density: float, rate: float, size: int = 40) -> Case:
    parts = [f"density slope {density:g}"] * bool(density) + [f"rate slope {rate:g}"] * bool(rate)
    label = ", ".join(parts).replace("-", "−")
    return Case(label, published, size, False, density_slope=density, rate_slope=rate)


_FIVE: dict[str, Any] = {"lambda0": 0.2, "occasions": 5}
CASES = {
    "1a": Case("20 cameras", "60 61 47 30 33 31 32 25 22", 20),
    "1b": Case("40 cameras", "27 24 24 21 23 22 16 14 11", 40),
    "1c": Case("60 cameras", "20 19 20 17 18 18 11 11 8"),
    "1d": Case("20, another start", "57 50 46 30 33 31 28 23 22", 20, restart=True),
    "1e": Case("40, another start", "25 24 24 21 23 22 15 14 12", 40, restart=True),
    "1f": Case("60, another start", "20 19 19 17 18 18 12 11 8", restart=True),
    "1g": Case("20, no buffer", "58 63 44 30 34 34 29 25 22", 20, False),
    "1h": Case("40, no buffer", "26 25 24 21 23 24 16 13 12", 40, False),
    "1i": Case("60, no buffer", "20 20 20 18 19 20 11 11 8", 60, False),
    "1j": Case("lambda0 0.5", "30 44 28 24 33 26 17 25 13", lambda0=0.5),
    "1k": Case("lambda0 1.5", "16 16 16 14 15 15 8 7 6", lambda0=1.5),
    "1l": Case("lambda0 2", "15 14 15 14 14 15 7 5 4", lambda0=2.0),
    "1m": Case("σ 1.5 km", "149 88 49 39 36 36 35 26 20", sigma=1500.0),
    "1n": Case("σ 4.5 km", "13 13 14 12 13 13 7 5 4", sigma=4500.0),
    "1o": Case("σ 6 km", "11 12 12 10 11 12 4 4 4", sigma=6000.0),
    "1p": Case("multi, 5 occasions", "21 21 22 19 22 21 9 12 8", kind="multi", **_FIVE),
    "1q": Case("proximity, 5 occasions", "20 19 20 18 20 19 11 10 7", kind="proximity", **_FIVE),
    "1r": Case("count, 5 occasions", "21 19 19 17 18 18 12 10 7", **_FIVE),
    "2a": _gradient("25 24 30 19 22 21 12 11 6", -1, 0),
    "2b": _gradient("19 20 20 17 19 18 7 8 5", 1, 0),
    "2c": _gradient("15 19 15 15 16 15 3 8 4", 3, 0),
    "2d": _gradient("24 22 25 20 21 24 12 8 3", 0, -0.75),
    "2e": _gradient("23 21 40 21 21 25 11 10 4", 0, 0.75),
    "2f": _gradient("23 22 35 22 23 25 8 9 3", 0, 1.5),
    "2g": _gradient("18 19 19 16 17 18 7 6 5", 1, -0.75),
    "2h": _gradient("24 36 25 18 32 23 14 21 13", 1, 0.75),
    "2i": _gradient("41 62 54 23 76 52 30 41 36", 1, 1.5),
    "rugged40": _gradient("", 1, 0)._replace(standardised=False),
    "rugged60": _gradient("", 1, 0, 60)._replace(standardised=False),
}


def _problem(case: Case) -> tuple[scr.Detectors, scr.Habitat, dict[str, Any]]:
    candidates, region, habitat = _tost()
    if not case.buffered:
        habitat = region
    elif case.sigma != 3000:
        habitat = scr.Habitat.around(candidates, buffer=4 * case.sigma, spacing=2000)
    guess: dict[str, Any] = {"density": 0.02, "lambda0": case.lambda0, "sigma": case.sigma}
    table = candidates.table
    if case.density_slope:
        rugged = region.covariates["ruggedness"].to_numpy()
        shape = np.exp(case.density_slope * (zscore(rugged) if case.standardised else rugged))
        guess["density"] *= shape / shape.mean()
    if case.rate_slope:
        shape = np.exp(case.rate_slope * zscore(-candidates.xy[:, 0]))
        table["rate"], guess["lambda0"] = case.lambda0 * shape / shape.mean(), "rate"
    return scr.Detectors(table, case.kind), habitat, guess | {"occasions": case.occasions}


def published_design(size: int) -> pd.DataFrame | None:
    """The paper's own min(n, r) layout, where the field data are at hand."""
    if (folder := field_data()) is None:
        return None
    table = pd.read_csv(folder / "tost" / "published_designs.csv")
    return table.loc[table["design"] == size, ["x", "y"]]


def _search(name: str, options: dict[str, Any]) -> dict[str, Any]:
    case = CASES[name]
    candidates, habitat, guess = _problem(case)
    seed, centre = int(case.restart), None
    # As in the paper, a grid starts where density is highest, or else detection.
    if case.density_slope or case.rate_slope:
        peak = guess["density"] if case.density_slope else candidates.covariates["rate"]
        centre = candidates.xy[np.argmax(peak)]
    elif case.restart:
        centre = np.random.default_rng(case.size).choice(candidates.xy)
    given = candidates, habitat, case.size
    search = guess | options | {"random_seed": seed, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):
        designs = [scr.design.optimize(*given, **search)]
        for spacing in (None, "best"):
            designs.append(
                scr.design.grid(*given, spacing=spacing, snap=False, centre=centre, **guess)
            )
        with Stopwatch() as watch:
            designs.append(scr.design.optimize(*given, criterion="precision", **search))
    tables = [design.table for design in designs]
    if name in ("1a", "1b", "1c") and (published := published_design(case.size)) is not None:
        tables[0] = published
    return {"seconds": watch.cpu, "tables": [table.to_dict("list") for table in tables]}


def layouts(name: str, folder: Path, **options: Any) -> tuple[dict[str, Design], float]:
    """A case's layouts, and the CPU seconds that "precision" took. A search is kept in `folder`."""
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(_search(name, options)))
        partial.replace(path)
    found, (candidates, habitat, guess) = json.loads(path.read_text()), _problem(CASES[name])
    designs = {
        layout: scr.design.evaluate(scr.Detectors(table, candidates.kind), habitat, **guess)
        for layout, table in zip(LAYOUTS, found["tables"], strict=True)
    }
    return designs, found["seconds"]
