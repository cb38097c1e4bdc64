"""Simulated surveys and fits of a layout, and the ranking of layouts by them."""

from typing import Any

import numpy as np

from ...data.detectors import Detectors
from ...data.habitat import Habitat
from ...kernels.arrays import Bools, Floats
from ...models.specs import Detection
from ...studies.scenario import Scenario
from ...studies.table import mean_and_error
from ..assumptions import Assumptions, independent
from .annealing import Advance
from .fitting import Fitter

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


def simulated_error(
    guess: Assumptions, n: float, animals: Floats, ratios: Floats
) -> dict[str, float]:
    """A layout's root mean square relative error in density, and its Monte Carlo error.

    Each survey gave so many animals, and this ratio of estimate to truth, or NaN if its fit failed.
    Part of the noise in such a figure is the luck of n. Its true mean, `n`, and its variance are
    known, so that part is regressed out.
    """
    is_fitted = ~np.isnan(ratios)
    squares, failed = np.minimum(ratios[is_fitted] - 1, _WORST_ERROR) ** 2, int((~is_fitted).sum())
    if len(squares) >= 30 and failed <= len(squares) / 100:
        variance = n * (1 - n / (guess.population or np.inf))
        excess = animals[is_fitted] - n
        controls = np.column_stack([excess, excess**2 - variance])
        squares -= controls @ np.linalg.lstsq(controls - controls.mean(0), squares)[0]
    mean, error = mean_and_error(np.append(squares, [_WORST_ERROR**2] * failed))
    rmse = np.sqrt(max(mean, 1e-300))
    return {"simulated_error": rmse, "simulated_error_mcse": error / (2 * rmse)}


def tried(
    guess: Assumptions, replicates: int, rng: np.random.Generator, advance: Advance
) -> dict[str, float]:
    """The `simulated_error` of so many surveys."""
    fitter, (animals, ratios) = Fitter(guess), np.empty((2, replicates))
    for replicate in range(replicates):
        found = fitter.simulate(rng)
        animals[replicate], ratios[replicate] = len(found.homes), fitter.estimate(found)
        advance(1 / replicates)
    return simulated_error(guess, fitter.information.field.counts()[0], animals, ratios)
