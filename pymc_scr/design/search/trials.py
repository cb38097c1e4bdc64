"""Simulated surveys and fits of a layout, and the ranking of layouts by them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.detectors import Detectors
from ...data.habitat import Habitat
from ...kernels.arrays import Bools
from ...models.specs import Detection
from ...studies.scenario import Scenario
from ...studies.table import mean_and_error
from ..assumptions import Assumptions, independent
from ..counts import counts_of

# A fit that fails, or is out by more than this many times the truth, counts as out by this.
_WORST_ERROR = 3.0


def _formula(name: str, guess: Assumptions, kept: Bools) -> tuple[str, dict[str, Any]]:
    """A parameter's formula and columns. What its slopes leave of its pattern is an offset."""
    slopes = independent(guess.slopes[name][kept])
    columns = {f"{name}_{index + 1}": column for index, column in enumerate(slopes.T)}
    terms, guessed = ["1", *columns], guess.pattern(name, kept)
    if independent(np.column_stack([slopes, guessed])).shape[1] > slopes.shape[1]:
        columns[f"{name}_pattern"] = guessed
        terms.append(f"offset({name}_pattern)")
    return "~ " + " + ".join(terms), columns


def scenario_of(guess: Assumptions) -> Scenario:
    """The guess as a truth to simulate, fitted by maximum likelihood with its slopes estimated."""
    # No formula can reach a density or a rate of zero, so such cells and sites are left out.
    cells, sites = guess.values("density") > 0, guess.values(guess.base_name) > 0
    values, old = guess.keywords, guess.habitat
    density, by_cell = _formula("density", guess, cells)
    habitat = old.with_covariates(**by_cell) if cells.all() else None
    if habitat is None:
        table = old.table[cells].reset_index(drop=True).assign(**by_cell)
        habitat = Habitat(table, spacing=old.spacing, closed=old.closed, unit=old.unit)
    formulas = {}
    by_site: dict[str, Any] = {}
    for name in guess.truth.observation.n_rows:
        formulas[name], columns = _formula(name, guess, sites)
        by_site |= columns
    for name in guess.slopes:
        kept = guess.values(name)[cells if name == "density" else sites]
        values[name] = kept if np.ptp(kept) else float(kept[0])
    used = guess.detectors.subset(sites)
    table = used.table[["detector", "x", "y"]].assign(**by_site)
    detectors = Detectors(table, used.kind, effort=used.effort, trials=used.trials)
    model = {"density": density, "detection": Detection(guess.function, **formulas)}
    return Scenario(detectors, habitat, **values, model=model)


def simulated_errors(guesses: Mapping[str, Assumptions], fits: pd.DataFrame) -> pd.DataFrame:
    """Each layout's root mean square relative error in density, and its Monte Carlo error.

    Part of the noise in such a figure is the luck of n. Its true mean and variance are known, so
    that part is regressed out.
    """
    rows = {}
    fits = fits.reindex(
        columns=["scenario", "failure", "parameter", "estimate", "truth", "animals"]
    )
    for name, guess in guesses.items():
        own = fits[fits["scenario"] == name]
        fitted, n = own[own["parameter"] == "D"], counts_of(guess).n
        errors = np.minimum(fitted["estimate"] / fitted["truth"] - 1, _WORST_ERROR).to_numpy(float)
        squares, failed = errors**2, int((own["failure"] != "").sum())
        if len(squares) >= 30 and failed <= len(squares) / 100:
            variance = n * (1 - n / (guess.population or np.inf))
            excess = fitted["animals"].to_numpy(float) - n
            controls = np.column_stack([excess, excess**2 - variance])
            squares -= controls @ np.linalg.lstsq(controls - controls.mean(0), squares)[0]
        mean, error = mean_and_error(np.append(squares, [_WORST_ERROR**2] * failed))
        rmse = np.sqrt(max(mean, 1e-300))
        rows[name] = {"simulated_error": rmse, "simulated_error_mcse": error / (2 * rmse)}
    return pd.DataFrame.from_dict(rows, orient="index")
