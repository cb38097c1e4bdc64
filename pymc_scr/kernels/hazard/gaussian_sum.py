"""Quadrature for windows: any detection function as a weighted sum of half-normals.

Each half-normal has an exact integral over a rectangle, and is separable, so other functions
need no kernel of their own. The scales are fixed fractions of the function's reach. The weights
are a least-squares fit, hence linear in g and as easy to differentiate.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..functions import Decay, Exponential, Power

TERMS = 24
_DEPTH = 18.0
_LOG_NARROWEST = -5.5  # of a long tail's scales, in σ
_STEP = 1e-4  # on a parameter's link scale
_CROWDED, _RIDGE = 0.5, 1e-7


class GaussianSum(NamedTuple):
    """By shape row and term: weights, and scales in σ. By parameter first: how each moves."""

    weight: Floats
    scale: Floats
    weight_by_shape: Floats
    log_scale_by_shape: Floats


NO_SUM = GaussianSum(*np.zeros((2, 0, TERMS)), *np.zeros((2, 0, 0, TERMS)))


@cache
def _basis() -> tuple[Floats, Floats, Floats]:
    # Crowded among the wide scales, where a flat-topped function needs them to cancel.
    steps = np.linspace(0, 1, TERMS)
    scales = 0.5 * 300.0 ** -(0.35 * steps + 0.65 * steps**2.5)
    radii = np.concatenate([np.geomspace(1e-4, 0.05, 100), np.linspace(0.055, 3, 500)])
    root_area = np.sqrt(radii * np.gradient(radii))
    design = root_area[:, None] * np.exp(-0.5 * (radii[:, None] / scales) ** 2)
    norms = np.linalg.norm(design, axis=0)
    return scales, radii, np.linalg.pinv(design / norms, rcond=1e-8) / norms[:, None] * root_area


def _long_tailed(function: Decay, shape: Floats) -> Floats:
    """Weights and log scales for a tail longer than the exponential's.

    Fixed fractions of so long a reach would all be wider than the peak. So scales and radii slide
    toward even steps in log distance, and the fit toward relative error.
    """
    scales, radii, _ = _basis()
    widest, extent, farthest = (
        np.log(function.reach_at(share * _DEPTH, shape)) for share in (0.7, 1.0, 1.5)
    )
    kept = (np.log(_DEPTH) / extent) ** 4
    log_scales = np.linspace(widest, _LOG_NARROWEST, TERMS)
    log_scales += kept * (np.log(scales) + extent - log_scales)
    log_radii = np.linspace(_LOG_NARROWEST - 1, farthest, len(radii))
    log_radii += kept * (np.log(radii) + extent - log_radii)
    g = np.exp(function.at(np.exp(2 * log_radii), shape)[0])
    emphasis = np.sqrt((radii * np.gradient(radii)) ** kept * (g + 1e-7) ** (kept - 1))
    design = emphasis[:, None] * np.exp(-0.5 * np.exp(2 * (log_radii[:, None] - log_scales)))
    norms = np.linalg.norm(design, axis=0)
    return np.array([np.linalg.lstsq(design / norms, emphasis * g)[0] / norms, log_scales])


def _of_any_form(function: Decay, shape: Floats) -> Floats:
    """Weights and log scales for a function that may have a flat top, a cusp or a long tail.

    Scales crowd around the function's own shoulder, and thin out toward both of its ends.
    """
    top, shoulder, widest, farthest = (
        np.log(function.reach_at(depth, shape)) for depth in (0.004, 0.7, 0.7 * _DEPTH, _DEPTH)
    )
    middle = shoulder - 0.6
    narrowest = middle - 5.0 * np.tanh((shoulder - top + 0.6) / 5.0)
    ends = np.arcsinh((np.array([narrowest, widest - 0.4]) - middle) / _CROWDED)
    log_scales = middle + _CROWDED * np.sinh(np.linspace(ends[0], ends[1], TERMS))
    ends = np.arcsinh((np.array([narrowest - 2, farthest + 1]) - shoulder) / _CROWDED)
    log_radii = shoulder + _CROWDED * np.sinh(np.linspace(ends[0], ends[1], 300))
    g = np.exp(function.at(np.exp(2 * log_radii), shape)[0])
    emphasis = np.sqrt(np.gradient(log_radii) / (g + 1e-6))
    design = emphasis[:, None] * np.exp(-0.5 * np.exp(2 * (log_radii[:, None] - log_scales)))
    norms = np.linalg.norm(design, axis=0)
    # A small ridge keeps terms from cancelling so far that the sum loses its precision.
    ridged = np.vstack([design / norms, _RIDGE * np.eye(TERMS)])
    weights = np.linalg.lstsq(ridged, np.append(emphasis * g, np.zeros(TERMS)))[0]
    return np.array([weights / norms, log_scales])


def _short_tailed(function: Decay, shape: Floats) -> tuple[Floats, Floats]:
    """Weights and log scales at fixed fractions of the reach, and their slopes."""
    (scales, radii, projection), extent = _basis(), function.reach_at(_DEPTH, shape)
    found = function.at((np.append(radii, 1.0) * extent) ** 2, shape)
    g, by_sigma, by_shape = np.exp(found[0, :-1]), found[1], found[2:]
    # At the reach log g is constant, which tells how the reach follows the shape.
    stretch = by_shape[:, -1:] / by_sigma[-1]
    by_weight = (g * (by_shape - stretch * by_sigma)[:, :-1]) @ projection.T
    slopes = np.array([by_weight, np.broadcast_to(stretch, by_weight.shape)])
    return np.array([projection @ g, np.log(scales * extent)]), slopes


def _fit(function: Decay, shape: Floats) -> tuple[Floats, Floats]:
    fit = _of_any_form
    if isinstance(function, Exponential | Power):
        if function.reach_at(_DEPTH, shape) <= _DEPTH * (1 + 1e-9):
            return _short_tailed(function, shape)
        fit = _long_tailed
    slopes = np.empty((2, len(shape), TERMS))
    for index, parameter in enumerate(function.shapes):
        step = _STEP * parameter.slope(shape[index]) * np.eye(len(shape))[index]
        slopes[:, index] = (fit(function, shape + step) - fit(function, shape - step)) / (2 * _STEP)
    return fit(function, shape), slopes


@lru_cache(maxsize=64)
def _remembered_fit(function: Decay, *shape: float) -> tuple[Floats, Floats]:
    return _fit(function, np.array(shape))


def gaussian_sum(function: Decay, shapes: Floats) -> GaussianSum:
    """Fit the sum for each shape. They are the columns of `shapes`."""
    fitted, slopes = zip(*(_remembered_fit(function, *shape) for shape in shapes.T), strict=True)
    (weight, log_scale), by_shape = np.stack(fitted, axis=1), np.stack(slopes, axis=2)
    return GaussianSum(weight, np.exp(log_scale), *by_shape)
