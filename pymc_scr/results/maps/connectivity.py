"""Maps that follow least-cost paths out from every place in the habitat."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ...errors import ModelError
from ...inference.fit import Fit
from ...io.progress import shows_progress
from ...kernels.arrays import Floats, Parameters
from ...kernels.least_cost.landscape import Landscape
from ...kernels.least_cost.search import spread_centres
from ...models.checks import mean_parameters
from ...models.population import WholePopulation
from .density import chosen_sessions
from .pixels import Pixels
from .ranges import first_survey, range_shape

MOST_PATHS = 2_000_000_000
_DEPTH = 10.0  # how far log g falls before a home range is cut off
_KNOTS = np.linspace(0, 1, 8192) ** 2


class _PathMaps(NamedTuple):
    """By vertex."""

    resistance: Floats
    potential_connectivity: Floats
    connectivity: Floats
    space_use: Floats


def _landscape(population: WholePopulation, session: int) -> Landscape:
    part = first_survey(population, session)
    return part.observation.landscapes[part.sessions.tolist().index(session)]


def _session_maps(population: WholePopulation, at: int, values: Parameters, where: Any) -> Any:
    part, landscape = first_survey(population, at), _landscape(population, at)
    (resistance, own), function = landscape.levelled(part.own(values)), part.observation.function
    levelled = values | {part.names["sigma"]: own["sigma"]}
    by_node = where.centres.sum(axis=0).reshape(where.missed.shape) + where.missed
    vertex, size = landscape.nearest(where.nodes.xy), len(resistance)
    # Classes that range alike are spread together.
    ranges = [range_shape(part, at, klass, levelled) for klass in range(len(by_node))]
    shapes, kind = np.unique(ranges, axis=0, return_inverse=True)
    animals = np.zeros((len(shapes), size))
    for index, own in zip(kind, by_node, strict=True):
        animals[index] += np.bincount(vertex, own, size)
    reach = max(sigma * function.reach_at(_DEPTH, shape) for sigma, *shape in shapes)
    paths = np.minimum(math.pi * (reach / (resistance * landscape.spacing)) ** 2, size).sum()
    if paths > MOST_PATHS:
        raise ModelError(
            f"This map needs about {paths:,.0f} paths between cells; the limit is "
            f"{MOST_PATHS:,}. Fit the model on coarser habitat cells."
        )
    curves = [function.at((_KNOTS * reach / sigma) ** 2, shape)[0] for sigma, *shape in shapes]
    area = landscape.cells.area[landscape.cell] / landscape.split**2
    given = area * population.density.km2_per_area, animals, np.exp(curves), float(reach)
    *volumes, weighted, use = spread_centres(landscape.graph, resistance, *given)
    fitted = np.exp(values["cost"][landscape.cost_row[landscape.cell]])
    return _PathMaps(fitted, np.average(volumes, 0, animals.sum(axis=1) + 1e-300), weighted, use)


def path_maps(fit: Fit, session: Any, draws: int | None, names: list[str]) -> xr.Dataset:
    """Some of `_PathMaps`, at the mean of the parameters on their link scales."""
    population = fit.whole
    sessions, leading = chosen_sessions(population, session)
    if "cost" not in population.predictors:
        raise ModelError(
            "This needs a model with least-cost distance, such as scr.Detection(cost='~ slope'). "
            "For straight distances, see scr.space_use."
        )
    habitats, km2 = [population.habitats[at] for at in sessions], population.density.km2_per_area
    pixels = Pixels.over(habitats, min(_landscape(population, at).spacing for at in sessions))
    pixels.check_size(len(sessions), "Give one session=.")
    values = mean_parameters(list(fit.thinned(draws).parameters()))
    posteriors, maps = population.kernel.posteriors(values), []
    for at in sessions:
        landscape = _landscape(population, at)
        found = _session_maps(population, at, values, posteriors[at])
        half = landscape.spacing / 2
        shares = pixels.overlap(landscape.xy - half, landscape.xy + half)
        covered = np.where((summed := shares.sum(axis=0)) > 0, summed, np.nan)
        maps.append([getattr(found, name) @ shares / covered for name in names])
    layers = dict(zip(names, np.swapaxes(maps, 0, 1), strict=True))
    area = np.array([pixels.areas(habitat, km2) for habitat in habitats])
    return pixels.dataset(population, layers | {"area": area}, leading)


@shows_progress
def connectivity(
    idata: xr.DataTree, model: pm.Model, *, session: Any = None, draws: int | None = 1000
) -> xr.Dataset:
    """Map resistance, and how well each place is joined to the habitat and to the animals.

    The maps are at the posterior mean of the parameters, on their link scales. Where σ varies
    among detectors or occasions, its geometric mean is used.

    Parameters
    ----------
    idata : xarray.DataTree, or the table of `fit_mle`
    model : pm.Model
        With ``Detection(cost=...)``.
    session : str or list of str, optional
        The default is every session.
    draws : int or None
        About how many draws that mean is of; None takes all.

    Returns
    -------
    xarray.Dataset
        Over `y` and `x`, and `session` if there are several; NaN outside the habitat. With g of
        the least-cost distance from a pixel, `potential_connectivity` is the sum of g over the
        habitat, in km², and `connectivity` is its sum over the activity centres of all animals,
        detected or not: density-weighted connectivity. `resistance` is the cost of a unit of
        length, and `area` is each pixel's habitat in km².

    Examples
    --------
    >>> import pymc_scr as scr
    >>> model = scr.closed_model(*scr.examples.survey(), detection=scr.Detection(cost="~ forest"))
    >>> list(scr.connectivity(scr.fit_mle(model), model))
    ['connectivity', 'potential_connectivity', 'resistance', 'area']
    """
    names = ["connectivity", "potential_connectivity", "resistance"]
    return path_maps(Fit.of(idata, model), session, draws, names)
