"""Continuous differences between animals, as classes at the nodes of a quadrature rule.

An animal's unknown covariates and random effects are summed over an even grid, which for a
smooth integrand is as good as any rule, and need not move with the parameters. A known value
has a class of its own: the animals within a hair's breadth of it. Its share is the density
there times that breadth, so it adds nothing to any sum over the undetected.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...errors import ModelError, some
from ...kernels.arrays import Bools, Floats, Ints
from ...ops.base import Tensor
from ..formulas.columns import count_column, effect_column
from ..formulas.links import IDENTITY, LOG, Link
from ..formulas.predictor import Quantity
from ..formulas.priors import Priors, Starts, add_dimension, add_prior, wide_lognormal
from .measurement import Measurement

MOST_COVARIATES, MOST_NODES = 2, 5_000
# All in standard deviations.
RADIUS = 5.3
_WIDTH_OF_MEAN, _WIDTH_OF_LOG_SD = 3.0, 1.0
_MOST_CORRELATION = 0.98
_FISHER = Link("atanh", np.arctanh, np.tanh)


def default_spacing(n_dimensions: int, detections: float) -> float:
    """Nodes fine enough for an animal with so many detections, whose own value they pin down."""
    finest, coarsest = (0.2, 0.75) if n_dimensions == 1 else (0.6, 1.0)
    return round(min(max(1.5 / math.sqrt(1 + detections / 2), finest), coarsest), 2)


class _Nodes(NamedTuple):
    """By class."""

    group: Ints  # its class among the known and hidden ones
    points: Floats  # standardised covariates, then effects
    owner: Ints  # an animal whose known values it has, or −1 on the grid


def _squares(offsets: Any, correlation: Any, n_covariates: int) -> Any:
    """The squared Mahalanobis distance, where only the first two dimensions may be correlated."""
    offsets = list(offsets)
    if n_covariates == 2:
        offsets[1] = (offsets[1] - correlation * offsets[0]) / np.sqrt(1 - correlation**2)
    return sum(each * each for each in offsets)


class Quadrature:
    """Splits each known or hidden class by the nodes, and models the covariates within it.

    Parameters
    ----------
    effects
        The parameters that have a random effect of the individual.
    names
        Of the known classes. Each has a mean of its own for every covariate.
    known_of
        By known or hidden class: its place among those names.
    allowed
        By animal, and known or hidden class.
    spacings
        By covariate, then effect, in standard deviations.
    """

    share_map = None

    def __init__(
        self,
        measurements: Sequence[Measurement],
        effects: Sequence[str],
        names: list[str],
        known_of: Ints,
        allowed: Bools,
        spacings: Sequence[float],
    ) -> None:
        self.measurements, self.effects, self.names = list(measurements), list(effects), names
        self._known_of, size = known_of, len(measurements)
        self._own = np.full((len(allowed), size + len(effects)), np.nan)
        self._centres = np.zeros((len(names), self._own.shape[1]))
        for at, each in enumerate(measurements):
            self._own[:, at], self._centres[:, at] = each.standard, each.centres
        self._correlation = self._seen_correlation(allowed)
        self.spacings = np.array(spacings, dtype=float)
        self._steps = self.spacings.copy()
        self._steps[:size] *= math.sqrt(1 - self._correlation**2)
        self.nodes, owner = self._lay_out(allowed)
        self.allowed = allowed[:, self.nodes.group] & (owner[:, None] == self.nodes.owner)
        self.is_on_grid = self.nodes.owner < 0
        self.is_summed = np.isnan(self._own[self.nodes.owner]) | self.is_on_grid[:, None]
        hairs = [*(each.hair for each in measurements), *self._steps[size:]]
        breadths = np.where(self.is_summed, self._steps, hairs) / math.sqrt(2 * math.pi)
        self._log_volumes = np.log(breadths).sum(axis=1)
        self._grids = 1.0 * (self.is_on_grid & (self.nodes.group == np.c_[: len(known_of)]))

    def _seen_correlation(self, allowed: Bools) -> float:
        if len(self.measurements) < 2:
            return 0.0
        usual = allowed @ self._centres[self._known_of] / allowed.sum(axis=1, keepdims=True)
        misses = (self._own - usual)[:, :2]
        misses = misses[~np.isnan(misses).any(axis=1)]
        both = " and ".join(repr(each.name) for each in self.measurements)
        if len(misses) < 3:
            raise ModelError(f"Under three animals have both {both}. Leave one of them out.")
        with np.errstate(all="ignore"):
            correlation = round(float(np.corrcoef(misses.T)[0, 1]), 2)
        if not abs(correlation) <= _MOST_CORRELATION:
            raise ModelError(f"{both} say nearly the same of each animal. Leave one of them out.")
        return correlation

    def _around(self, own: Floats, group: int) -> Floats:
        """The nodes of one class that share these known values, the most central first."""
        centre, size = self._centres[self._known_of[group]], len(self.measurements)
        reach = RADIUS + np.nansum(np.abs(own - centre)) * abs(self._correlation)
        counts = np.where(np.isnan(own), reach // self._steps, 0)
        self._check_count(np.prod(2 * counts + 1) / 100)
        axes = [
            np.round(middle + step * np.arange(-count, count + 1), 8) if value != value else [value]
            for value, middle, step, count in zip(own, centre, self._steps, counts, strict=True)
        ]
        points = np.array(list(product(*axes)))
        squares = _squares((points - centre).T, self._correlation, size)
        squares = np.round(squares - squares.min(), 6)
        return points[np.argsort(squares, kind="stable")[: np.count_nonzero(squares <= RADIUS**2)]]

    def _lay_out(self, allowed: Bools) -> tuple[_Nodes, Ints]:
        """The nodes; and by animal, the first that has the same known values, or −1 for none."""
        first: dict[bytes, int] = {(unknown := np.full(len(self._steps), np.nan)).tobytes(): -1}
        patterns = np.where(np.isnan(self._own), unknown, self._own)
        owner = np.array([first.setdefault(row.tobytes(), at) for at, row in enumerate(patterns)])
        parts, count = [], 0
        for animal in first.values():
            is_possible = allowed[owner == animal].any(axis=0) | (animal < 0)
            for group in np.flatnonzero(is_possible).tolist():
                points = self._around(unknown if animal < 0 else patterns[animal], group)
                parts.append((np.full(len(points), group), points, np.full(len(points), animal)))
                self._check_count(count := count + len(points))
        return _Nodes(*map(np.concatenate, zip(*parts, strict=True))), owner

    def _check_count(self, count: float) -> None:
        if count > MOST_NODES:
            causes = [repr(each.name) for each in self.measurements]
            causes += [f"(1|individual) in {name}" for name in self.effects]
            raise ModelError(
                f"Summing over {some(causes)} needs more than {MOST_NODES:,} classes. Give a "
                "larger class_spacing=, round a covariate so that animals share values, or "
                "leave a term out."
            )

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """Each covariate's value, by class."""
        return {
            each.name: np.where(
                self.is_summed[:, at],
                each.at(self.nodes.points[:, at]),
                each.values[self.nodes.owner],
            )
            for at, each in enumerate(self.measurements)
        }

    @property
    def reserved_columns(self) -> dict[str, Any]:
        """By class: what formulas need to know of the effects, and of the real animals."""
        size, known = len(self.measurements), self._known_of[self.nodes.group]
        effects = zip(self.effects, self.nodes.points.T[size:], strict=True)
        found = {effect_column(name): deviates for name, deviates in effects}
        # Each animal counts at its most central node: once for each hidden class, and each value
        # of the effects, so that every formula has all those among its real cases.
        counts = np.zeros((size, len(known)), dtype=np.int64)
        keys = np.column_stack([self.nodes.group, self.nodes.points[:, size:]])
        for own, allowed in zip(self._own[:, :size], self.allowed, strict=True):
            classes = np.flatnonzero(allowed & (known == known[allowed.argmax()]))
            central = classes[np.unique(keys[classes], return_index=True, axis=0)[1]]
            counts[:, central] += ~np.isnan(own)[:, None]
        pairs = zip(self.measurements, counts, strict=True)
        return found | {count_column(each.name): own for each, own in pairs}

    @property
    def distances(self) -> Floats:
        """By class: its distance from the middle of the detected animals of its known class."""
        offsets = self.nodes.points - self._centres[self._known_of[self.nodes.group]]
        return np.sqrt(_squares(offsets.T, self._correlation, len(self.measurements)))

    @property
    def size(self) -> int:
        count = len(self.measurements)
        return count * (len(self.names) + 1) + (count == 2)

    @property
    def _correlation_name(self) -> str:
        return "_".join([*(each.label for each in self.measurements), "correlation"])

    @property
    def prior_names(self) -> list[str]:
        names = [f"{each.label}_{what}" for each in self.measurements for what in ("mean", "sd")]
        return names + [self._correlation_name] * (len(self.measurements) == 2)

    def key(self) -> list[Any]:
        return [self.prior_names, self.effects, self.spacings, list(self.columns.values())]

    def _moments(self, theta: Any) -> tuple[list[Any], list[Any], Any]:
        """Each covariate's means by known class and its sd, on its normal scale; a correlation."""
        count, means, sds = len(self.measurements), [], []
        blocks = theta[: count * (len(self.names) + 1)].reshape(count, len(self.names) + 1)
        for each, own in zip(self.measurements, blocks, strict=True):
            means.append(each.centre + each.spread * (each.centres + _WIDTH_OF_MEAN * own[:-1]))
            sds.append(each.spread * np.exp(_WIDTH_OF_LOG_SD * own[-1]))
        return means, sds, np.tanh(theta[-1] + math.atanh(self._correlation)) if count == 2 else 0.0

    def _log_weights(self, means: Sequence[Any], sds: Sequence[Any], correlation: Any) -> Any:
        """Each node's share of its known or hidden class, from arrays or from tensors."""
        known, offsets = self._known_of[self.nodes.group], list(self.nodes.points.T)
        logs = self._log_volumes - np.log(1 - correlation**2) / 2
        for at, (each, mean, sd) in enumerate(zip(self.measurements, means, sds, strict=True)):
            offsets[at] = (each.centre + each.spread * offsets[at] - mean[known]) / sd
            logs = logs - np.log(sd / each.spread)
        logs = logs - _squares(offsets, correlation, len(self.measurements)) / 2
        return (logs - np.log(self._grids @ np.exp(logs) + 1e-300) @ self._grids)[None]

    def rows(self, theta: Floats) -> Floats:
        return self._log_weights(*self._moments(theta))

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        # A complex step gives each of these few derivatives to the last digit.
        slopes = [self.rows(theta + step)[0].imag for step in 1e-30j * np.eye(self.size)]
        return np.reshape(slopes, (self.size, by_row.shape[1])) @ by_row[0] * 1e30

    def quantities(self, theta: Floats) -> list[Quantity]:
        means, sds, correlation = self._moments(theta)
        labels, found = [f"[{name}]" for name in self.names] if len(self.names) > 1 else [""], []
        for each, own, sd in zip(self.measurements, means, sds, strict=True):
            pairs = zip(labels, own, strict=True)
            found += [Quantity(f"{each.label}_mean{label}", IDENTITY, x) for label, x in pairs]
            found.append(Quantity(f"{each.label}_sd", LOG, np.log(sd)))
        related = Quantity(self._correlation_name, _FISHER, np.arctanh(correlation))
        return found + [related] * (len(self.measurements) == 2)

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        def add(name: str, default: Tensor, start: Any, *where: Any) -> Tensor:
            starts[name] = start
            return add_prior(name, priors.get(name, default), *where)

        means, sds, correlation = self._moments(theta)
        for at, each in enumerate(self.measurements):
            centres, name = each.centre + each.spread * each.centres, f"{each.label}_mean"
            if len(self.names) > 1:
                default = pm.Normal.dist(centres, _WIDTH_OF_MEAN * each.spread)
                means[at] = add(name, default, means[at], add_dimension("known_class", self.names))
            else:
                default = pm.Normal.dist(centres[0], _WIDTH_OF_MEAN * each.spread)
                means[at] = add(name, default, means[at][0])[None]
            default = wide_lognormal(math.log(each.spread), _WIDTH_OF_LOG_SD)
            sds[at] = add(f"{each.label}_sd", default, sds[at], None, LOG)
        if len(self.measurements) == 2:
            correlation = add(self._correlation_name, pm.Uniform.dist(-1, 1), correlation)
        return pt.as_tensor_variable(self._log_weights(means, sds, correlation))
