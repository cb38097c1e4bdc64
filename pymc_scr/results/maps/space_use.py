"""The map of the ground that all animals use."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.signal import fftconvolve

from ...io.progress import shows_progress
from ...kernels.arrays import Floats
from ...kernels.functions import Decay
from .connectivity import path_maps
from .density import chosen_sessions, fit_to_map, undetected
from .locate import Locator, Overlaps
from .pixels import Pixels, split_spacing
from .ranges import first_survey, range_shape

_KERNEL_DEPTH = 14.0  # how far log g falls before a home range is cut off
_AMPLE_PIXELS = 4_000_000


def _home_range(function: Decay, shapes: Floats, pixels: Pixels) -> Floats:
    """By offset in pixels: the share of an animal's time, averaged over draws of σ and shape."""
    reaches = [sigma * function.reach_at(_KERNEL_DEPTH, shape) for sigma, *shape in shapes]
    # The longer the tail, the more the radii must crowd toward the centre to show the peak.
    crowding = max(2.0, math.log10(max(reaches) / shapes[:, 0].min()))
    radii = np.linspace(0, 1, 2000) ** crowding * max(reaches)
    profile = np.zeros(len(radii))
    for sigma, *shape in shapes:
        g = np.exp(function.at((radii / sigma) ** 2, shape)[0])
        profile += g / np.trapezoid(2 * math.pi * radii * g, radii) / len(shapes)
    reach = math.ceil(max(reaches) / pixels.spacing)
    up, across = (np.arange(-min(reach, side), min(reach, side) + 1) for side in pixels.shape)
    distance = np.hypot(up[:, None], across) * pixels.spacing
    kernel = np.interp(distance, radii, profile, right=0.0) * pixels.spacing**2
    return kernel / (kernel.sum() if reach <= min(pixels.shape) else max(kernel.sum(), 1.0))


@shows_progress
def space_use(
    idata: xr.DataTree, model: pm.Model, *, session: Any = None, draws: int | None = 100
) -> xr.Dataset:
    """Map the ground that the population uses, as Milleret et al. (2019) do.

    Every animal, detected or not, is spread around its activity centre in proportion to the
    detection function g(d), with its own class's σ, so as to count as one animal. The mean map of
    centres is spread by the posterior mean of that shape. Where σ varies among detectors or
    occasions, its geometric mean is used. Among several sources, the first survey's σ is. Under
    least cost, the map is at the mean of the parameters, and all use lies in the habitat.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`, under any method.
    session : str or list of str, optional
        The default is every session.
    draws : int or None
        About how many draws to average over; None takes all.

    Returns
    -------
    xarray.Dataset
        Over `y` and `x`, and `session` if there are several; NaN outside the habitat. `space_use`
        is in animals per km², and `area` is each pixel's habitat in km². Their product sums to N,
        less the use that falls outside the habitat. Cells that are coarse beside σ are split.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.space_use(*scr.examples.fit(), draws=10)["space_use"].dims
    ('y', 'x')
    """
    fit = fit_to_map(idata, model, draws)
    population = fit.whole
    if "cost" in population.predictors:
        return path_maps(fit, session, draws, ["space_use"])
    (sessions, leading), part = chosen_sessions(population, session), fit.thinned(draws)
    habitats = [population.habitats[at] for at in sessions]
    n_classes = len(population.classes.table)
    pixels = Pixels.over(habitats, None)
    most = max(int(math.sqrt(_AMPLE_PIXELS / (pixels.size * len(sessions)))), 1)
    spacing = max(split_spacing(population, pixels.spacing), pixels.spacing / most)
    pixels = Pixels.over(habitats, spacing)
    pixels.check_size(len(sessions), "Give one session=.")

    km2, surveys = (
        population.density.km2_per_area,
        [first_survey(population, at) for at in sessions],
    )
    locate, missed = Locator(population, spacing), undetected(fit, part)
    counts: dict[tuple[int, int, Overlaps], Any] = {}
    shapes: list[list[Any]] = [[[] for _ in range(n_classes)] for _ in sessions]
    for draw, parameters in enumerate(part.parameters()):
        for at, (found, overlaps, spread) in enumerate(locate(parameters, sessions)):
            unseen = found.missed * (missed[draw, sessions[at]] / found.missed.sum())
            by_class = found.centres.sum(axis=0).reshape(unseen.shape) + unseen
            for klass, by_node in enumerate(by_class):
                key = at, klass, overlaps
                counts[key] = counts.get(key, 0) + by_node @ spread / len(missed)
                shapes[at][klass].append(range_shape(surveys[at], sessions[at], klass, parameters))

    use = np.zeros((len(sessions), pixels.size))
    for (at, klass, overlaps), by_overlap in counts.items():
        centres = (by_overlap @ pixels.of_overlaps(overlaps)).reshape(pixels.shape)
        kernel = _home_range(surveys[at].observation.function, np.array(shapes[at][klass]), pixels)
        use[at] += fftconvolve(centres, kernel, "same").ravel() / (spacing**2 * km2)
    area = np.array([pixels.areas(habitat, km2) for habitat in habitats])
    maps = {"space_use": np.where(area > 0, np.maximum(use, 0.0), np.nan), "area": area}
    return pixels.dataset(population, maps, leading)
