"""Maps of expected and realised density."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from ...errors import ModelError
from ...inference.draws import positions
from ...inference.fit import Fit
from ...inference.peak import USUAL_DRAWS
from ...io.progress import shows_progress
from ...kernels.arrays import Bools, Floats, Ints
from ...models.frame import frame_of
from ...models.population import WholePopulation
from ..summary import interval_ends
from .locate import Locator
from .pixels import Pixels

MOST_DENSITY_VALUES = 250_000_000
# Expected density is cheap, so it takes further draws while it has fewer values than this;
# or a tenth of it, where each takes a pass over the sessions.
_AMPLE_VALUES = 10_000_000
_VALUES_AT_ONCE = 2_000_000


def chosen_sessions(
    population: WholePopulation, session: Any
) -> tuple[list[int], dict[str, list[str]]]:
    """The sessions asked for, and their dimension: none for a lone name or a lone session."""
    names = [each.name for each in population.survey.sessions]
    chosen = positions("session", session, names)
    has_dimension = len(names) > 1 and not np.isscalar(session)
    return chosen, {"session": [names[at] for at in chosen]} if has_dimension else {}


def _is_cheap(population: Any) -> bool:
    """Whether expected density follows from its formula, with no pass over the sessions."""
    is_whole = isinstance(population, WholePopulation)
    return not is_whole or population.expected_masks is population.density.masks


def fit_to_map(idata: Any, model: pm.Model, draws: int | None) -> Fit:
    """With all its draws, for its means; but no more are made from `fit_mle` where each is dear."""
    is_dear = isinstance(idata, pd.DataFrame) and not _is_cheap(frame_of(model).population)
    return Fit.of(idata, model, draws if is_dear else None)


def undetected(fit: Fit, part: Fit) -> Floats:
    """N less the animals with maps of their own, by draw of `part` and session.

    It is scaled to have the mean of the whole fit.
    """
    known, fit = fit.whole.n_located, fit if "N" in fit.posterior else fit.thinned(USUAL_DRAWS)
    mean, counts = fit.values("N").mean(axis=0) - known, part.values("N") - known
    counts[:, ~counts.any(axis=0)] = 1.0
    return counts * (mean / counts.mean(axis=0))


def _rows(population: WholePopulation, members: Bools | None) -> list[Ints]:
    """By session: each cell's row of `density_draws`. For some classes only, each has its own."""
    rows = [mask.density_row for mask in population.expected_masks]
    stops = np.cumsum([len(each) for each in rows])
    return rows if members is None else np.split(np.arange(stops[-1]), stops[:-1])


def density_draws(fit: Fit, draws: int | None, members: Bools | None = None) -> Any:
    """Expected animals per km², of all classes or of these, by row and draw."""
    population = fit.whole
    n_rows = 1 + int(max(map(np.max, _rows(population, members))))
    is_cheap = _is_cheap(population)
    fit = fit.thinned(draws and max(draws, _AMPLE_VALUES // n_rows // (1 if is_cheap else 10)))
    if n_rows * len(fit) > MOST_DENSITY_VALUES:
        raise ModelError(
            f"{n_rows:,} distinct densities in {len(fit):,} draws are over the "
            f"limit of {MOST_DENSITY_VALUES:,} values. Give fewer draws=."
        )
    values = np.empty((n_rows, len(fit)), np.float32)
    for at, parameters in enumerate(fit.parameters()):
        if members is None:
            values[:, at] = population.expected_density(parameters)
        else:
            values[:, at] = np.hstack(
                population.expected_in_groups(parameters, members[None].astype(float))
            )[0]
    values /= population.density.km2_per_area
    return values


def expected_by_pixel(
    population: WholePopulation,
    index: int,
    pixels: Pixels,
    density: Any,
    ends: Any,
    members: Bools | None = None,
) -> Floats:
    """The mean, sd and interval of one session's expected density, by pixel."""
    habitat, row = population.habitats[index], _rows(population, members)[index]
    by_cell = sparse.csr_array(
        (habitat.usable, (np.arange(len(row)), row)), (len(row), len(density))
    )
    weights = sparse.csr_array(pixels.of_cells(habitat).T @ by_cell)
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
    found, statistics = np.full((4, pixels.size), np.nan), np.concatenate(parts, axis=1)
    found[:, pure], found[:, mixed] = statistics[:, twin], statistics[:, len(first) :]
    return found


def realised_by_pixel(
    fit: Fit, part: Fit, sessions: list[int], pixels: Pixels, members: Bools | None = None
) -> tuple[Floats, Floats]:
    """The mean and sd of the number of centres, by session and pixel."""
    locate, missed = Locator(fit.whole, pixels.spacing), undetected(fit, part)
    mean, square = np.zeros((2, len(sessions), pixels.size))
    # Most of a country's bounding rectangle is not habitat, so sums leave those pixels out.
    compact = {}
    for parameters, counts in zip(part.parameters(), missed[:, sessions], strict=True):
        for at, (found, overlaps, within) in enumerate(locate(parameters, sessions)):
            if overlaps not in compact:
                overlap = pixels.of_overlaps(overlaps)
                used = np.unique(overlap.indices)
                compact[overlaps] = used, overlap[:, used]
            used, overlap = compact[overlaps]
            spread, every = within @ overlap, found.missed.sum()
            found = found if members is None else found.of_classes(members)
            seen = found.anywhere @ spread
            unseen = found.missed.sum(axis=0) / every @ spread
            count = np.bincount(seen.indices, seen.data, len(used)) + counts[at] * unseen
            # Each animal is in a pixel or not, whatever the others do.
            squares = np.bincount(seen.indices, seen.data**2, len(used)) + counts[at] * unseen**2
            mean[at, used] += count / len(missed)
            square[at, used] += (count - squares + count**2) / len(missed)
    return mean, np.sqrt(np.maximum(square - mean**2, 0.0))


@shows_progress
def density_surface(
    idata: xr.DataTree,
    model: pm.Model,
    *,
    session: Any = None,
    of: Mapping[str, Any] | None = None,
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
        From `closed_model` or `jolly_seber_model`.
    session : str or list of str, optional
        The default is every session.
    of : dict, optional
        Map one class of animal, such as ``{"sex": "F"}``. The default is all animals.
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
    >>> idata, model = scr.examples.fit()
    >>> surface = scr.density_surface(idata, model)
    >>> total = (surface["realised"] * surface["area"]).sum()
    >>> round(float(total / idata.posterior["N"].mean()), 6)
    1.0
    """
    fit = fit_to_map(idata, model, draws)
    population = fit.whole
    (sessions, leading), ends = chosen_sessions(population, session), interval_ends(prob)
    pixels = Pixels.over([population.habitats[at] for at in sessions], spacing)
    pixels.check_size(len(sessions), "Give a larger spacing=, or one session=.")
    members = None if of is None else population.classes.named(of)
    density = density_draws(fit, draws, members)
    expected = np.stack(
        [expected_by_pixel(population, at, pixels, density, ends, members) for at in sessions], 1
    )
    del density
    km2 = population.density.km2_per_area
    area = np.array([pixels.areas(population.habitats[at], km2) for at in sessions])
    mean, sd = realised_by_pixel(fit, fit.thinned(draws), sessions, pixels, members)
    names = ("expected", "expected_sd", "expected_lower", "expected_upper")
    maps = dict(zip(names, expected, strict=True))
    maps |= {"realised": mean / area, "realised_sd": sd / area, "area": area}
    return pixels.dataset(population, maps, leading)
