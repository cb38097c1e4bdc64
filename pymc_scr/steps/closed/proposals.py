"""Where each detected animal's centre is likely to be, and how that moves with the parameters.

Points are complex numbers here, by draw and animal, as that makes a linear map one line.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.arrays import Floats
from .animals import AtParameters

type Points = np.ndarray

_FREEDOM, _PRIOR_DRAWS = 12, 4
NUDGE = 0.02  # in standard deviations, for finite differences
_RIDGE = 0.1
# Centres are carried only where that gains more than edges and steps of density lose. The loss is
# found from so many draws, for a move of so many standard deviations.
_ROUGHNESS_DRAWS, _USUAL_MOVE, _STEP_LOSS = 300, 8.0, 0.5


def as_complex(points: Floats) -> Points:
    return points[..., 0] + 1j * points[..., 1]


def as_real(points: Points) -> Floats:
    return np.ascontiguousarray(points).view(np.float64).reshape(*points.shape, 2)


class Ellipses(NamedTuple):
    """A t distribution for each animal: mean + even × w + odd × conj(w), for a standard w."""

    mean: Points
    even: Floats
    odd: Points

    @classmethod
    def fitted(cls, points: Points, weights: Floats, usual: Floats) -> Self:
        """To weighted points. Where they are few, each is round and usual."""
        trust = 1 / (1 + _PRIOR_DRAWS * (weights**2).sum(axis=0))
        mean = (weights * points).sum(axis=0)
        spread = trust * (weights * np.abs(points - mean) ** 2).sum(axis=0) + (1 - trust) * usual
        stretch = trust * (weights * (points - mean) ** 2).sum(axis=0)
        even = np.sqrt((spread + np.sqrt(spread**2 - np.abs(stretch) ** 2)) / 4)
        shrink = math.sqrt(1 - 1 / _FREEDOM)
        return cls(mean, shrink * even, shrink * stretch / (4 * even))

    @property
    def spread(self) -> Floats:
        return 2 * (self.even**2 + np.abs(self.odd) ** 2)

    def draw(self, size: int, rng: np.random.Generator) -> Points:
        uniform = rng.random((2, size, len(self.mean)))
        radius = np.sqrt(_FREEDOM * np.expm1(-2 / _FREEDOM * np.log1p(-uniform[0])))
        w = radius * np.exp(2j * math.pi * uniform[1])
        return self.mean + self.even * w + self.odd * w.conj()

    def log_density(self, points: Points) -> Floats:
        """Up to a constant for each animal."""
        gap = points - self.mean
        w = (self.even * gap - self.odd * gap.conj()) / (self.even**2 - np.abs(self.odd) ** 2)
        return -(_FREEDOM / 2 + 1) * np.log1p(np.abs(w) ** 2 / _FREEDOM)


class Drift(NamedTuple):
    """Carries each centre with the parameters: a larger σ spreads it, for one.

    The chain holds a centre's place at the origin, so the parameters are not tied to the centres.
    """

    origin: Floats
    mean: Points
    by_scale: Floats  # by animal and parameter: the slope of the log of the spread
    by_place: Points  # likewise, of the mean

    def carried(self, points: Points, flat: Floats) -> Points:
        gap = flat - self.origin
        return self.mean + self.by_place @ gap + (points - self.mean) * np.exp(self.by_scale @ gap)

    def at_origin(self, points: Points, flat: Floats) -> Points:
        gap = flat - self.origin
        return self.mean + (points - self.mean - self.by_place @ gap) / np.exp(self.by_scale @ gap)

    def log_jacobian(self, flat: Floats) -> float:
        return 2 * float((self.by_scale @ (flat - self.origin)).sum())

    def pull_back(self, points: Points, flat: Floats, by_carried: Points) -> Floats:
        """The gradient by the parameters of the Jacobian, and of a function of the centres."""
        arms = (points - self.mean) * np.exp(self.by_scale @ (flat - self.origin))
        slopes = by_carried.conj()
        return ((slopes * arms).real + 2) @ self.by_scale + (slopes @ self.by_place).real


def fit_drift(
    at: AtParameters,
    nudged: Sequence[AtParameters],
    normal: tuple[Floats, Floats],
    ellipses: Ellipses,
    sample: tuple[Points, Floats],
    rng: np.random.Generator,
) -> Drift:
    """The drift that leaves the likelihood's slope by the parameters least dependent on a centre.

    `normal` is the parameters at `at`, and their scale matrix; `nudged` is along its columns.
    `sample` is of the centres' posterior, with weights.
    """
    (origin, scale), (points, weights), animal = normal, sample, at.animals.detected
    is_used, sd = weights > 0, np.sqrt(ellipses.spread / 2)
    listed = np.broadcast_to(animal, points.shape)[is_used]

    def loglik(where: AtParameters, moved: Points) -> Floats:
        values = np.zeros(points.shape)
        values[is_used] = where.loglik(listed, as_real(moved[is_used]))
        return values

    moves = points - ellipses.mean, sd, 1j * sd
    found = [loglik(at, points + NUDGE * move) for move in moves]
    slopes = (np.array(found + [loglik(each, points) for each in nudged]) - loglik(at, points)).T
    slopes = np.nan_to_num(slopes / NUDGE, posinf=0.0, neginf=0.0)  # by animal, draw and nudge
    slopes -= weights.T[:, None] @ slopes
    moments = (weights.T[..., None] * slopes[..., :3]).mT @ slopes
    solved = -np.linalg.solve(moments[..., :3] + _RIDGE * np.eye(3), moments[..., 3:])
    gain = -(solved * moments[..., 3:]).sum(axis=(1, 2))
    by_scale, by_place = solved[:, 0], sd[:, None] * (solved[:, 1] + 1j * solved[:, 2])

    before = ellipses.draw(_ROUGHNESS_DRAWS, rng)
    steps = _USUAL_MOVE * rng.standard_normal((_ROUGHNESS_DRAWS, len(origin)))
    after = before + steps @ by_place.T + (before - ellipses.mean) * (steps @ by_scale.T)
    listed = np.tile(animal, _ROUGHNESS_DRAWS)
    old, new = (at.log_intensity(listed, as_real(each.ravel())) for each in (before, after))
    is_inside = (old > -np.inf).reshape(before.shape)
    # A step makes a move less likely to be accepted, but an edge refuses every long one.
    losses = np.where(new > -np.inf, np.fmin((new - old) ** 2 / 3, 1.0) * _STEP_LOSS, 1.0)
    losses = losses.reshape(before.shape)
    is_carried = (losses * is_inside).sum(axis=0) < gain * is_inside.sum(axis=0)
    inverse, kept = np.linalg.inv(scale), is_carried[:, None]
    return Drift(origin, ellipses.mean, kept * by_scale @ inverse, kept * by_place @ inverse)
