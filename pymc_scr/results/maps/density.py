"""Maps of expected and realised density."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from ...errors import ModelError
from ...inference.fit import (
    evaluate_draws,
    flat_draws,
    n_draws,
    parameter_draws,
    positions,
    thinned,
)
from ...inference.provenance import matching_posterior
from ...kernels.arrays import Floats
from ...models.closed.population import Structure
from ...models.frame import closed_blueprint_of
from ..summary import interval_ends
from .locate import Locator
from .pixels import Pixels

MOST_DENSITY_VALUES = 250_000_000
# Expected density is cheap, so it takes further draws while it has fewer values than this.
_AMPLE_VALUES = 10_000_000
_VALUES_AT_ONCE = 2_000_000


def chosen_sessions(structure: Structure, session: Any) -> tuple[list[int], dict[str, list[str]]]:
    """The sessions asked for, and their dimension: none for a lone name or a lone session."""
    names = [each.name for each in structure.survey.sessions]
    chosen = positions("session", session, names)
    has_dimension = len(names) > 1 and not np.isscalar(session)
    return chosen, {"session": [names[at] for at in chosen]} if has_dimension else {}


def undetected(structure: Structure, whole: xr.Dataset, part: xr.Dataset) -> Floats:
    """N − n by draw of `part` and session, scaled to have the mean of the whole posterior."""
    mean = flat_draws(whole, "N").mean(axis=0) - structure.counts
    counts = flat_draws(part, "N") - structure.counts
    counts[:, ~counts.any(axis=0)] = 1.0
    return counts * (mean / counts.mean(axis=0))


def _density_draws(model: pm.Model, posterior: xr.Dataset, draws: int | None) -> Any:
    """Animals per km², by row of the density design and draw."""
    blueprint = closed_blueprint_of(model)
    density = blueprint.structure.density
    posterior = thinned(posterior, draws and max(draws, _AMPLE_VALUES // density.n_rows))
    if density.n_rows * n_draws(posterior) > MOST_DENSITY_VALUES:
        raise ModelError(
            f"{density.n_rows:,} distinct densities in {n_draws(posterior):,} draws are over the "
            f"limit of {MOST_DENSITY_VALUES:,} values. Give fewer draws=."
        )
    values = np.empty((density.n_rows, n_draws(posterior)), np.float32)
    for at, [rows] in enumerate(evaluate_draws(model, blueprint.parameters[:1], posterior)):
        values[:, at] = np.exp(rows) / density.km2_per_area
    return values


def _expected(structure: Structure, index: int, canvas: Pixels, density: Any, ends: Any) -> Floats:
    """The mean, sd and interval of one session's expected density, by pixel."""
    habitat, row = structure.habitats[index], structure.density.terrains[index].density_row
    by_cell = sparse.csr_array(
        (habitat.usable, (np.arange(len(row)), row)), (len(row), len(density))
    )
    weights = sparse.csr_array(canvas.of_cells(habitat).T @ by_cell)
    weights.eliminate_zeros()
    # Pixels that hold a single row of the design share its statistics.
    lengths = np.diff(weights.indptr)
    pure, mixed = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
    _, first, twin = np.unique(weights.indices[weights.indptr[pure]], True, True)
    distinct = weights[np.append(pure[first], mixed)].astype(np.float32)
    parts, step = [], max(_VALUES_AT_ONCE // density.shape[1], 1)
    for start in range(0, distinct.shape[0], step):
        block = distinct[start : start + step]
        values = np.sort(block @ density / block.sum(axis=1)[:, None], axis=1).astype(np.float64)
        parts.append([values.mean(axis=1), values.std(axis=1), *np.quantile(values, ends, axis=1)])
    found, statistics = np.full((4, canvas.size), np.nan), np.concatenate(parts, axis=1)
    found[:, pure], found[:, mixed] = statistics[:, twin], statistics[:, len(first) :]
    return found


def _realised(
    model: pm.Model, whole: xr.Dataset, part: xr.Dataset, sessions: list[int], canvas: Pixels
) -> tuple[Floats, Floats]:
    """The mean and sd of the number of centres, by session and pixel."""
    structure = closed_blueprint_of(model).structure
    locate, missed = Locator(structure, canvas.spacing), undetected(structure, whole, part)
    mean, square = np.zeros((2, len(sessions), canvas.size))
    # Most of a country's bounding rectangle is not habitat, so sums leave those pixels out.
    compact = {}
    for parameters, counts in zip(parameter_draws(model, part), missed[:, sessions], strict=True):
        for at, where in enumerate(locate(parameters, sessions)):
            if where.fragments not in compact:
                overlap = canvas.of_fragments(where.fragments)
                pixels = np.unique(overlap.indices)
                compact[where.fragments] = pixels, overlap[:, pixels]
            pixels, overlap = compact[where.fragments]
            spread = where.spread @ overlap
            seen, unseen = where.centres @ spread, where.missed / where.missed.sum() @ spread
            count = np.bincount(seen.indices, seen.data, len(pixels)) + counts[at] * unseen
            # Each animal is in a pixel or not, whatever the others do.
            squares = np.bincount(seen.indices, seen.data**2, len(pixels)) + counts[at] * unseen**2
            mean[at, pixels] += count / len(missed)
            square[at, pixels] += (count - squares + count**2) / len(missed)
    return mean, np.sqrt(np.maximum(square - mean**2, 0.0))


def density_surface(
    idata: xr.DataTree,
    model: pm.Model,
    *,
    session: Any = None,
    spacing: float | None = None,
    draws: int | None = 100,
    prob: float = 0.95,
) -> xr.Dataset:
    """Map expected and realised density, with their uncertainty.

    Expected density is the fitted intensity: what the covariates say. Realised density is that of
    the activity centres of this very population, detected or not, and times `area` it sums to the
    posterior mean of N. Centres are integrated over exactly in each draw, under every method.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`.
    session : str or list of str, optional
        The default is every session.
    spacing : float, optional
        The side of a pixel, in the coordinates' unit. The default is the habitat's. The limit is
        25,000,000 pixels over all sessions.
    draws : int or None
        About how many draws to average over; None takes all. Expected density takes more where
        that is cheap.
    prob : float
        The probability of the equal-tailed interval.

    Returns
    -------
    xarray.Dataset
        Over `y` and `x`, and `session` if there are several; NaN outside the habitat. In animals
        per km² of habitat: the posterior means `expected` and `realised`, `expected_sd`,
        `expected_lower`, `expected_upper` and `realised_sd`. `area` is each pixel's habitat, in
        km². `realised_sd` is that of a count in one pixel, so it falls as pixels grow.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> from pymc_scr.results.example import example_fit
    >>> idata, model = example_fit()
    >>> surface = scr.density_surface(idata, model)
    >>> total = (surface["realised"] * surface["area"]).sum()
    >>> round(float(total / idata.posterior["N"].mean()), 6)
    1.0
    """
    structure, posterior = closed_blueprint_of(model).structure, matching_posterior(idata, model)
    (sessions, leading), ends = chosen_sessions(structure, session), interval_ends(prob)
    canvas = Pixels.over([structure.habitats[at] for at in sessions], spacing)
    canvas.check_size(len(sessions), "Give a larger spacing=, or one session=.")
    part = thinned(posterior, draws)
    density = _density_draws(model, posterior, draws)
    expected = np.stack([_expected(structure, at, canvas, density, ends) for at in sessions], 1)
    del density
    km2 = structure.density.km2_per_area
    area = np.array([canvas.areas(structure.habitats[at], km2) for at in sessions])
    mean, sd = _realised(model, posterior, part, sessions, canvas)
    names = ("expected", "expected_sd", "expected_lower", "expected_upper")
    maps = dict(zip(names, expected, strict=True))
    maps |= {"realised": mean / area, "realised_sd": sd / area, "area": area}
    return canvas.dataset(structure, maps, leading)
