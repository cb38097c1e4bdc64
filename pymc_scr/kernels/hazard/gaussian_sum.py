"""Quadrature for windows: any detection function as a weighted sum of half-normals.

Each half-normal has an exact integral over a rectangle, and is separable, so other functions
need no kernel of their own. The scales are fixed fractions of the function's reach. The weights
are a least-squares fit, hence linear in g and as easy to differentiate.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..functions import DetectionFunction

TERMS = 24
_DEPTH = 18.0
_LOG_NARROWEST = -5.5  # of a long tail's scales, in σ
_STEP = 1e-4  # in log shape


class GaussianSum(NamedTuple):
    """By shape row and term: weights, scales in units of σ, and how each moves with log shape."""

    weight: Floats
    scale: Floats
    weight_by_shape: Floats
    log_scale_by_shape: Floats


NO_SUM = GaussianSum(*np.zeros((4, 0, TERMS)))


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


def _long_tailed(function: DetectionFunction, shape: float) -> Floats:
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


def gaussian_sum(function: DetectionFunction, shapes: Floats) -> GaussianSum:
    """Fit the sum for each value of the shape."""
    scales, radii, projection = _basis()
    fitted = GaussianSum(*np.empty((4, len(shapes), TERMS)))
    for row, shape in enumerate(shapes):
        extent = function.reach_at(_DEPTH, shape)
        if extent > _DEPTH * (1 + 1e-9):
            below, here, above = (
                _long_tailed(function, shape * np.exp(step)) for step in (-_STEP, 0.0, _STEP)
            )
            fitted.weight[row], fitted.scale[row] = here[0], np.exp(here[1])
            slopes = (above - below) / (2 * _STEP)
            fitted.weight_by_shape[row], fitted.log_scale_by_shape[row] = slopes
            continue
        squares = (np.append(radii, 1.0) * extent) ** 2
        log_g, by_sigma, by_shape = function.at(squares, shape)
        # At the reach log g is constant, which tells how the reach follows the shape.
        stretch = by_shape[-1] / by_sigma[-1]
        g = np.exp(log_g[:-1])
        fitted.weight[row] = projection @ g
        fitted.weight_by_shape[row] = projection @ (g * (by_shape - stretch * by_sigma)[:-1])
        fitted.scale[row] = scales * extent
        fitted.log_scale_by_shape[row] = stretch
    return fitted
