"""What a sum of half-normals misses of a function with a sharp shoulder, as further terms.

The remainder is smooth and ends near the shoulder, so plain quadrature along the edges takes it
from a table. A term of no weight for each of the function's parameters carries its gradient.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.integrate import cumulative_simpson

from ..arrays import Floats, Records
from ..functions import TABULATED, Decay
from ..hazard.gaussian_sum import TERMS, GaussianSum, gaussian_sum

# A table's extent, in distances to where g has halved, and its bins to each such distance.
EXTENT, BINS = 5.0, 512
NO_REMAINDERS = np.zeros((0, 0))
_RADII = np.linspace(0, EXTENT, round(EXTENT * BINS) + 1)
_NEGLIGIBLE = 3e-4  # of g, or of a hundredth of its peak


def extra_terms(function: Decay) -> int:
    """A half-normal for the remainder's volume, the rest of it, and its slopes."""
    return 2 + len(function.shapes) if function.shapes or function.index == TABULATED else 0


def table_rows(function: Decay, sources: Records) -> Floats:
    """By source: its row of the remainders, or a negative number if it is a half-normal."""
    which = sources["term"] - (TERMS + 1.0)
    return np.where(which < 0, -1.0, sources["shape_row"] * (1 + len(function.shapes)) + which)


def _taper(g: Floats) -> Floats:
    """Leaves the tail to the sum, and any cusp too, which quadrature would miss."""
    width = np.clip(40 * (1 - g[BINS // 20]), 1e-6, 0.08)
    inner, outer = (
        np.expm1(-(((_RADII + _RADII[1]) / width) ** 2)),
        np.sin(np.pi / 2 * (EXTENT - _RADII).clip(0, 1)),
    )
    return (inner * outer) ** 2


@lru_cache(maxsize=64)
def _remainder(function: Decay, is_area: bool, *shape: float) -> tuple[float, Floats, Floats]:
    """The scale in σ, or 0 if the sum will do. Then with their slopes: the volume, the table."""
    fitted, scale = gaussian_sum(function, np.array(shape)[:, None]), function.reach_at(0.7, shape)
    log_g, _, *by_shape = function.at((scale * _RADII) ** 2, shape)
    squares = (scale * _RADII / fitted.scale[0, :, None]) ** 2
    g, terms = np.exp(log_g), np.exp(-0.5 * squares)
    slopes = g * np.reshape(by_shape, (-1, len(g))) - fitted.weight_by_shape[:, 0] @ terms
    slopes -= (fitted.log_scale_by_shape[:, 0] * fitted.weight) @ (terms * squares)
    rest, volume = (
        _taper(g) * np.vstack([g - fitted.weight @ terms, slopes]),
        np.zeros(1 + len(shape)),
    )
    if not (np.abs(rest[0]) > _NEGLIGIBLE * (g + 0.01)).any():
        return 0.0, volume, np.zeros((len(rest), 4 * len(g)))
    radii = np.maximum(_RADII, _RADII[1])
    columns = rest, -np.gradient(rest, _RADII, axis=1) / radii
    if is_area:
        # With no volume left, a polygon's integral is a sum over only the edges that are near.
        bell = np.exp(-0.5 * _RADII**2)
        within = cumulative_simpson(np.vstack([rest, bell]) * _RADII, x=_RADII, initial=0)
        volume = within[:-1, -1:] / within[-1, -1]
        columns = rest - volume * bell, (within[:-1] - volume * within[-1]) / radii**2
    fours = [part for each in columns for part in (each, np.diff(each, append=0))]
    return scale, volume.ravel(), np.stack(fours, axis=2).reshape(len(rest), -1)


def with_remainders(function: Decay, shapes: Floats, is_area: bool) -> tuple[GaussianSum, Floats]:
    """The sum with its further terms, and their tables.

    A bin holds the remainder ρ and its rise, then the same for −ρ′/r, or for areas ∫ ρ r dr / r².
    """
    found = zip(*(_remainder(function, is_area, *shape) for shape in shapes.T), strict=True)
    scale, volume, tables = map(np.array, found)
    # By the weight itself and by each slope, then by shape row and further term.
    weights = np.zeros((1 + len(shapes), len(scale), extra_terms(function)))
    weights[:, :, 0], weights[:, :, 1:] = volume.T, np.eye(1 + len(shapes))[:, None]
    scales = np.maximum(scale, math.ulp(1.0))[:, None] + np.zeros(weights.shape[2])
    further = weights[0], scales, weights[1:], np.zeros_like(weights[1:])
    pairs = zip(gaussian_sum(function, shapes), further, strict=True)
    return GaussianSum(*(np.concatenate(pair, axis=-1) for pair in pairs)), np.concatenate(tables)
