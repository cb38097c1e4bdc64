"""g / ∫ g: the density, over the plane, of where an animal is about its activity centre."""

import math

import numpy as np

from .arrays import Floats, Ints, Parameters
from .functions import Decay
from .hazard.rates import LOG_SIGMA_LIMITS, clipped_exp

_DEPTH, _RINGS = 36.0, 2000


class HomeRange:
    """The density at one set of parameters.

    A *scale* is one combination of the function's parameters, such as that of one sex. `rows`
    holds, by parameter and scale, the row of that parameter.
    """

    def __init__(self, function: Decay, rows: Ints, parameters: Parameters) -> None:
        self.function, self._rows = function, dict(zip(function.parameters, rows, strict=True))
        self._sizes = {name: len(parameters[name]) for name in self._rows}
        self.sigma = clipped_exp(parameters["sigma"], LOG_SIGMA_LIMITS)[rows[0]]
        shapes = [x.natural(parameters[x.name])[self._rows[x.name]] for x in function.shapes]
        self.shapes = np.reshape(shapes, (len(shapes), len(self.sigma)))
        volumes, slopes = zip(*map(function.log_volume, self.shapes.T), strict=True)
        # By scale: −∞ where ∫ g diverges. `level`, the log density at 0, leaves that out.
        self.log_proper = np.where(np.isfinite(volumes), 0.0, -np.inf)
        self.level = -2 * np.log(self.sigma) - np.where(np.isfinite(volumes), volumes, 0.0)
        self._level_slopes = -np.column_stack([np.full(len(slopes), 2.0), slopes]).T

    def pull_back(self, scale: Ints, by_level: Floats, by_log_g: Floats) -> Parameters:
        """The gradient, from some places' cotangents of `level`, and their gradients through g."""
        size, gradient = len(self.sigma), {}
        totals = np.bincount(scale, by_level, size)
        for name, own, level in zip(self._rows, by_log_g, self._level_slopes, strict=True):
            by_scale = np.bincount(scale, own, size) + totals * level
            gradient[name] = np.bincount(self._rows[name], by_scale, self._sizes[name])
        return gradient

    def reach(self, lowest: Floats, scale: Ints) -> Floats:
        """The distances at which the log density has fallen to these values."""
        depths = np.maximum(self.level[scale] - lowest, 1e-9).tolist()
        return self.sigma[scale] * list(map(self.function.reach_at, depths, self.shapes.T[scale]))

    def draw(self, scale: Ints, rng: np.random.Generator) -> Floats:
        """Offsets from the activity centre."""
        radii, angles = np.zeros(len(scale)), rng.uniform(0, 2 * math.pi, len(scale))
        for each in np.unique(scale).tolist():
            shape, here = self.shapes[:, each], scale == each
            log_radii = np.linspace(-7.0, math.log(self.function.reach_at(_DEPTH, shape)), _RINGS)
            rings = np.exp(2 * log_radii + self.function.at(np.exp(2 * log_radii), shape)[0])
            within = (np.cumsum(rings) - rings / 2) / rings.sum()
            radii[here] = np.exp(np.interp(rng.random(here.sum()), within, log_radii))
        return (radii * self.sigma[scale])[:, None] * np.c_[np.cos(angles), np.sin(angles)]
