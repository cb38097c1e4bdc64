"""Maps of each detected animal's activity centre."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from ...errors import ModelError
from ...inference.fit import n_draws, parameter_draws, positions, thinned
from ...inference.provenance import matching_posterior
from ...models.frame import closed_blueprint_of
from .locate import Locator, Overlaps
from .pixels import MOST_PIXELS, Pixels, split_spacing

_NEGLIGIBLE = 1e-7  # a chance that does not widen an animal's map


def _chances(
    model: pm.Model, posterior: xr.Dataset, animals: list[int], detail: float
) -> list[tuple[Overlaps, sparse.csr_array]]:
    """For each set of fragments: the mean chance of each listed animal's centre being in each."""
    structure = closed_blueprint_of(model).structure
    locate = Locator(structure, detail)
    sums: dict[Overlaps, sparse.csr_array] = {}
    sessions = np.unique(structure.animals.session[animals]).tolist()
    everyone = sparse.eye_array(structure.counts.sum(), format="csr")[animals] / n_draws(posterior)
    picks = {at: everyone[:, np.flatnonzero(structure.animals.session == at)] for at in sessions}
    for parameters in parameter_draws(model, posterior):
        for session, where in zip(sessions, locate(parameters, sessions), strict=True):
            chances = picks[session] @ where.centres @ where.spread
            sums[where.fragments] = chances + sums.get(where.fragments, 0)
    return list(sums.items())


def _cropped(canvas: Pixels, found: list[tuple[Overlaps, sparse.csr_array]]) -> Pixels:
    """The part of a canvas in which the animals may be."""
    corners = np.concatenate(
        [
            corner[np.unique(chances.indices)]
            for fragments, chances in found
            for corner in fragments.corners
        ]
    )
    place = (corners - canvas.origin) / canvas.spacing
    low, high = np.floor(place.min(axis=0) + 1e-6), np.ceil(place.max(axis=0) - 1e-6)
    (x, y), (nx, ny) = canvas.origin + low * canvas.spacing, np.maximum(high - low, 1)
    return Pixels((x, y), canvas.spacing, (int(ny), int(nx)))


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
    >>> from pymc_scr.results.example import example_fit
    >>> maps = scr.centre_maps(*example_fit(), draws=10)
    >>> round(float(maps["probability"].isel(individual=0).sum()), 6)
    1.0
    """
    structure = closed_blueprint_of(model).structure
    posterior = thinned(matching_posterior(idata, model), draws)
    animals = positions("individual", individuals, structure.animal_names)
    if not animals:
        raise ModelError("No animal was detected, so there are no activity centres to map.")
    habitats = [structure.habitats[at] for at in np.unique(structure.animals.session[animals])]
    own = split_spacing(structure, min(habitat.spacing for habitat in habitats))
    canvas = Pixels.over(habitats, own if spacing is None else spacing)
    found = _chances(model, posterior, animals, canvas.spacing)
    for _, chances in found:
        largest = np.repeat(chances.max(axis=1).toarray().ravel(), np.diff(chances.indptr))
        chances.data[chances.data < _NEGLIGIBLE * largest] = 0
        chances.eliminate_zeros()
    canvas = _cropped(canvas, found)
    while spacing is None and len(animals) * canvas.size > MOST_PIXELS and canvas.size > 4:
        canvas = _cropped(Pixels.over(habitats, canvas.spacing + own), found)
    canvas.check_size(len(animals), "Give a larger spacing=, or fewer individuals=.")
    maps, means = np.zeros((len(animals), canvas.size)), np.zeros((len(animals), 2))
    for fragments, chances in found:
        pieces = (chances @ canvas.of_fragments(fragments)).tocoo()
        maps[pieces.row, pieces.col] += pieces.data
        means += chances @ np.mean(fragments.corners, axis=0)
    totals = maps.sum(axis=1, keepdims=True)
    maps /= totals
    names = {"individual": [structure.animal_names[at] for at in animals]}
    x, y = (means / totals).T
    dataset = canvas.dataset(structure, {"probability": maps}, names)
    return dataset.assign(mean_x=("individual", x), mean_y=("individual", y))
