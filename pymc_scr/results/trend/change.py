"""The map of how density changed between two sessions."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...errors import ModelError
from ...inference.draws import positions
from ...io.progress import shows_progress
from ...models.jolly_seber.population import open_population
from ..maps.density import density_draws, expected_by_pixel, fit_to_map, realised_by_pixel
from ..maps.pixels import Pixels
from ..summary import interval_ends


@shows_progress
def density_change(
    idata: xr.DataTree,
    model: pm.Model,
    start: Any = None,
    end: Any = None,
    *,
    spacing: float | None = None,
    draws: int | None = 100,
    prob: float = 0.95,
) -> xr.Dataset:
    """Map the change in density from one session to another.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `jolly_seber_model`.
    start, end : str, optional
        The sessions' names. The defaults are the first and the last.
    spacing, draws, prob
        As for `density_surface`.

    Returns
    -------
    xarray.Dataset
        Over `y` and `x`, in animals per km²: the posterior means `expected_change` and
        `realised_change`; and `expected_change_sd`, `expected_change_lower` and
        `expected_change_upper`. `area` is each pixel's habitat, in km². `plot_density` draws it.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> change = scr.density_change(*scr.examples.years_fit(), draws=10)
    >>> change["realised_change"].dims, change.attrs["start"], change.attrs["end"]
    (('y', 'x'), '1', '4')
    """
    fit = fit_to_map(idata, model, draws)
    population, ends = open_population(fit.population), interval_ends(prob)
    names = population.session_names
    given = names[0] if start is None else start, names[-1] if end is None else end
    if not all(map(np.isscalar, given)) or len(pair := positions("session", given, names)) < 2:
        raise ModelError("start and end must be the names of two different sessions.")
    pixels = Pixels.over(population.habitats[:1], spacing)
    pixels.check_size(2, "Give a larger spacing=.")
    before, after = (population.expected_masks[at].density_row for at in pair)
    density = density_draws(fit, draws)
    statistics = expected_by_pixel(population, 0, pixels, density[after] - density[before], ends)
    maps = {
        f"expected_change{end}": x
        for end, x in zip(("", "_sd", "_lower", "_upper"), statistics, strict=True)
    }
    area = pixels.areas(population.habitats[0], population.density.km2_per_area)
    counts = realised_by_pixel(fit, fit.thinned(draws), pair, pixels)[0]
    maps |= {"realised_change": (counts[1] - counts[0]) / area, "area": area}
    found = pixels.dataset(population, maps, {})
    return found.assign_attrs(start=names[pair[0]], end=names[pair[1]])
