"""The map of the ground that all animals use."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.signal import fftconvolve
from scipy.special import softmax

from ...inference.fit import parameter_draws, thinned
from ...inference.provenance import matching_posterior
from ...kernels.arrays import Floats
from ...kernels.design import NAIVE
from ...kernels.functions import FUNCTIONS
from ...kernels.hazard.source import decay, scaled_reach
from ...kernels.tables import Parameters
from ...models.closed.population import Structure
from ...models.frame import closed_blueprint_of
from .density import chosen_sessions, undetected
from .locate import Locator, Overlaps
from .pixels import Pixels, split_spacing

_KERNEL_DEPTH = 14.0  # how far log g falls before a home range is cut off
_AMPLE_PIXELS = 4_000_000


def _by_class(locate: Locator, parameters: Parameters) -> tuple[list[Parameters], Floats]:
    """The parameters were every animal of each class; and by class, each animal's chance of it."""
    n_classes = len(parameters.log_share)
    if n_classes == 1:
        return [parameters], np.ones((1, locate.structure.counts.sum()))
    each = [parameters._replace(log_share=row) for row in np.where(np.eye(n_classes), 0.0, -np.inf)]
    integrals = np.array([locate.kernel.evaluate(one)[0] for one in each])
    return each, softmax(integrals + parameters.log_share[:, None], axis=0)


def _range_shape(structure: Structure, session: int, klass: int, draw: Parameters) -> list[float]:
    """σ and κ of an animal that was never caught, averaged over detectors and occasions."""
    _, sigma, kappa = (
        rows[klass * (len(rows) > 1), NAIVE] for rows in structure.scheme.sessions[session].rows
    )
    return np.exp([draw.log_sigma[sigma].mean(), draw.log_kappa[kappa].mean()]).tolist()


def _home_range(function: int, shapes: Floats, canvas: Pixels) -> Floats:
    """By offset in pixels: the share of an animal's time, averaged over draws of σ and κ."""
    reaches = [sigma * scaled_reach(function, _KERNEL_DEPTH, kappa) for sigma, kappa in shapes]
    radii = np.linspace(0, 1, 2000) ** 2 * max(reaches)
    profile = np.zeros(len(radii))
    for sigma, kappa in shapes:
        g = np.exp(decay(function, (radii / sigma) ** 2, np.full(len(radii), kappa))[0])
        profile += g / np.trapezoid(2 * math.pi * radii * g, radii) / len(shapes)
    reach = math.ceil(max(reaches) / canvas.spacing)
    up, across = (np.arange(-min(reach, side), min(reach, side) + 1) for side in canvas.shape)
    distance = np.hypot(up[:, None], across) * canvas.spacing
    kernel = np.interp(distance, radii, profile, right=0.0) * canvas.spacing**2
    return kernel / (kernel.sum() if reach <= min(canvas.shape) else max(kernel.sum(), 1.0))


def space_use(
    idata: xr.DataTree, model: pm.Model, *, session: Any = None, draws: int | None = 100
) -> xr.Dataset:
    """Map the ground that the population uses, as Milleret et al. (2019) do.

    Every animal, detected or not, is spread around its activity centre in proportion to the
    detection function g(d), with its own class's σ, so as to count as one animal. The mean map of
    centres is spread by the posterior mean of that shape. Where σ varies among detectors or
    occasions, its geometric mean is used.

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
    >>> from pymc_scr.results.example import example_fit
    >>> scr.space_use(*example_fit(), draws=10)["space_use"].dims
    ('y', 'x')
    """
    structure, posterior = closed_blueprint_of(model).structure, matching_posterior(idata, model)
    (sessions, leading), part = chosen_sessions(structure, session), thinned(posterior, draws)
    habitats, n_classes = [structure.habitats[at] for at in sessions], structure.scheme.n_classes
    canvas = Pixels.over(habitats, None)
    most = max(int(math.sqrt(_AMPLE_PIXELS / (canvas.size * len(sessions)))), 1)
    spacing = max(split_spacing(structure, canvas.spacing), canvas.spacing / most)
    canvas = Pixels.over(habitats, spacing)
    canvas.check_size(len(sessions), "Give one session=.")

    locate, missed = Locator(structure, spacing), undetected(structure, posterior, part)
    counts: dict[tuple[int, int, Overlaps], Any] = {}
    shapes = np.zeros((len(sessions), n_classes, len(missed), 2))
    for draw, parameters in enumerate(parameter_draws(model, part)):
        each, chances = _by_class(locate, parameters)
        for at, by_class in enumerate(zip(*(locate(one, sessions) for one in each), strict=True)):
            unseen = np.exp(parameters.log_share)[:, None] * [where.missed for where in by_class]
            unseen *= missed[draw, sessions[at]] / unseen.sum()
            for klass, where in enumerate(by_class):
                by_node = chances[klass, where.animals] @ where.centres + unseen[klass]
                key = at, klass, where.fragments
                counts[key] = counts.get(key, 0) + by_node @ where.spread / len(missed)
                shapes[at, klass, draw] = _range_shape(structure, sessions[at], klass, parameters)

    km2, function = structure.density.km2_per_area, FUNCTIONS.index(structure.scheme.function)
    use = np.zeros((len(sessions), canvas.size))
    for (at, klass, fragments), by_fragment in counts.items():
        centres = (by_fragment @ canvas.of_fragments(fragments)).reshape(canvas.shape)
        kernel = _home_range(function, shapes[at, klass], canvas)
        use[at] += fftconvolve(centres, kernel, "same").ravel() / (spacing**2 * km2)
    area = np.array([canvas.areas(habitat, km2) for habitat in habitats])
    maps = {"space_use": np.where(area > 0, np.maximum(use, 0.0), np.nan), "area": area}
    return canvas.dataset(structure, maps, leading)
