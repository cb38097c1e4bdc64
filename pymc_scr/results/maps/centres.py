"""Maps of each detected animal's activity centre."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from ...errors import ModelError
from ...inference.draws import positions
from ...inference.fit import Fit
from ...io.progress import shows_progress
from .locate import Locator, Overlaps
from .pixels import MOST_PIXELS, Pixels, split_spacing

_NEGLIGIBLE = 1e-7  # a chance that does not widen an animal's map


def _chances(
    fit: Fit, animals: list[int], detail: float
) -> list[tuple[Overlaps, sparse.csr_array]]:
    """For each set of overlaps: the mean chance of each listed animal's centre being in each."""
    locate, sums = Locator(fit.whole, detail), dict[Overlaps, sparse.csr_array]()
    picks = sparse.eye_array(len(fit.whole.animal_names), format="csc")[animals] / len(fit)
    for parameters in fit.parameters():
        for found, overlaps, spread in locate(parameters, fit.whole.sessions_of(animals)):
            chances = picks[:, found.animals].tocsr() @ found.anywhere @ spread
            sums[overlaps] = chances + sums.get(overlaps, 0)
    return list(sums.items())


def _cropped(pixels: Pixels, found: list[tuple[Overlaps, sparse.csr_array]]) -> Pixels:
    """The part of a canvas in which the animals may be."""
    corners = np.concatenate(
        [
            corner[np.unique(chances.indices)]
            for overlaps, chances in found
            for corner in overlaps.corners
        ]
    )
    place = (corners - pixels.origin) / pixels.spacing
    low, high = np.floor(place.min(axis=0) + 1e-6), np.ceil(place.max(axis=0) - 1e-6)
    (x, y), (nx, ny) = pixels.origin + low * pixels.spacing, np.maximum(high - low, 1)
    return Pixels((x, y), pixels.spacing, (int(ny), int(nx)))


@shows_progress
def centre_maps(
    idata: xr.DataTree,
    model: pm.Model,
    individuals: Sequence[Any] | str | None = None,
    *,
    spacing: float | None = None,
    draws: int | None = 100,
) -> xr.Dataset:
    """Map the posterior of each detected animal's activity centre.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`, under any method.
    individuals : str or list of str, optional
        The default is every animal. With several sessions, names are such as ``"2005: A7"``.
    spacing : float, optional
        The side of a pixel, in the coordinates' unit. The default is the habitat's, split if it
        is coarse beside σ, or pooled to keep within the limit of 25,000,000 pixels in all.
    draws : int or None
        About how many draws to average over; None takes all.

    Returns
    -------
    xarray.Dataset
        `probability`, over `individual`, `y` and `x`, sums to 1 for each animal, and covers just
        the rectangle in which these animals may be. `mean_x` and `mean_y` are posterior means.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> maps = scr.centre_maps(*scr.examples.fit(), draws=10)
    >>> round(float(maps["probability"].isel(individual=0).sum()), 6)
    1.0
    """
    fit = Fit.of(idata, model, draws)
    population = fit.whole
    animals = positions("individual", individuals, population.animal_names)
    if not animals:
        raise ModelError("No animal was detected, so there are no activity centres to map.")
    habitats = [population.habitats[at] for at in population.sessions_of(animals)]
    own = split_spacing(population, min(habitat.spacing for habitat in habitats))
    pixels = Pixels.over(habitats, own if spacing is None else spacing)
    found = _chances(fit, animals, pixels.spacing)
    for _, chances in found:
        largest = np.repeat(chances.max(axis=1).toarray().ravel(), np.diff(chances.indptr))
        chances.data[chances.data < _NEGLIGIBLE * largest] = 0
        chances.eliminate_zeros()
    pixels = _cropped(pixels, found)
    while spacing is None and len(animals) * pixels.size > MOST_PIXELS and pixels.size > 4:
        pixels = _cropped(Pixels.over(habitats, pixels.spacing + own), found)
    pixels.check_size(len(animals), "Give a larger spacing=, or fewer individuals=.")
    maps, means = np.zeros((len(animals), pixels.size)), np.zeros((len(animals), 2))
    for overlaps, chances in found:
        pieces = (chances @ pixels.of_overlaps(overlaps)).tocoo()
        maps[pieces.row, pieces.col] += pieces.data
        means += chances @ np.mean(overlaps.corners, axis=0)
    totals = maps.sum(axis=1, keepdims=True)
    maps /= totals
    names = {"individual": [population.animal_names[at] for at in animals]}
    x, y = (means / totals).T
    dataset = pixels.dataset(population, {"probability": maps}, names)
    return dataset.assign(mean_x=("individual", x), mean_y=("individual", y))
