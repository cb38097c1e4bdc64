"""The open model's step: moves of the paths, between moves of the parameters that stretch them."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...kernels.arrays import Floats, Parameters
from ...kernels.optimise import find_mode, precision_at
from ...kernels.population.movement import STILL
from ...ops.cjs import StretchedDensity
from ..base import Point
from ..flat import FlatDensity
from .hmc import Hamiltonian
from .ridge import Ridge
from .step import PathStep, find_histories, rows_of

_SETTLING_SWEEPS = 10
# The first draws of tuning climb to the parameters' peak given the centres.
_CLIMBS = 2
# The shares of tuning after which the metric is renewed: by curvature, then by the gradients.
_CURVATURE_AT, _LEARNING_AT = 0.15, (0.45, 0.8)


class OpenStep(PathStep):
    """Updates the paths and all continuous parameters.

    Where moves are long next to σ, the centres say much about dispersal and can stay where
    they are while it changes. Where moves are short, that is a funnel, and they must stretch
    with it. Each cycle does one and then the other, so neither case is slow. Moves after an
    animal's last capture always stretch.
    """

    name = "open"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = PathStep.stats_dtypes_shapes | {
        "acceptance_rate": (np.float64, []),
        "n_steps": (np.int64, []),
        "diverging": (bool, []),
    }
    default_blocked = True
    _ridge: Ridge

    def __init__(
        self,
        vars: Any,
        *,
        point: Point,
        model: pm.Model,
        climbs: bool = True,
        stretches: bool = True,
        cycles: int = 1,
        sweeps: int = 2,
        target_accept: float = 0.8,
        **_: Any,
    ) -> None:
        super().__init__(vars, sweeps=sweeps, model=model)
        self._climbs, self._cycles, self._target = climbs, cycles, target_accept
        smooth = [value for value in model.continuous_value_vars if value is not self.vars[0]]
        centres = model.values_to_rvs[self.vars[0]]
        ours = centres, find_histories(model, centres)
        others = [term for term in model.basic_RVs + model.potentials if term not in ours]
        first, shape = self.paths.first, self.paths.kernel_shape
        op = StretchedDensity(
            self.likelihood,
            self.observed,
            first.space,
            first.region_of,
            shape,
            len(self.values_at(point)["dispersal"]),
        )
        start = {name: pt.tensor(f"{name}__", shape=op.input_shapes[name]) for name in op.given}
        rows = model.replace_rvs_by_values(list(rows_of(*ours).values()))
        joint, stretched = op.of(dict(zip(self._followed, rows, strict=True)) | start)
        given = list(start.values())
        given += [value for value in model.value_vars if value not in smooth + self.vars]
        self._density = FlatDensity(
            model.logp(others) + joint.sum(), smooth, given, point, [stretched, *rows]
        )
        self.vars = self.vars + smooth
        self.var_names = tuple(value.name for value in self.vars)
        self._size = len(self._density.flatten(point))
        in_doubt = self.kernel.is_in_doubt.astype(float)
        self._noncentrings = [in_doubt, np.ones(len(in_doubt))]
        if shape == STILL or not stretches:
            self._noncentrings = [np.zeros(len(in_doubt))] * 2
        self._anchor = self._anchors()
        self.setup_chain(self.rng, 0, 0)
        # The first call compiles, which each chain's process would otherwise do again.
        self._density.evaluate(self._held_at(point, self.values_at(point), self._noncentrings[0]))

    def _anchors(self) -> Floats:
        """Paths stretch about their mean when seen; or about their start, if it is near an edge."""
        periods = self.kernel.periods
        first = self.paths.first
        weights = np.sign(self.kernel.captures)
        firsts = periods.starts[:-1]
        places = self.paths.support_point()[firsts]
        is_hemmed = np.zeros(len(firsts), dtype=bool)
        for corner in 2 * self.paths.spread * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]):
            is_hemmed |= np.isinf(
                first.space.evaluate(np.zeros(1), places + corner, first.region_of)[0]
            )
        weights[is_hemmed[periods.animal]], weights[firsts] = 0.0, 1.0
        return weights / np.add.reduceat(weights, firsts)[periods.animal]

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.reset_tuning()
        self._n_tune, self._draw = tune, 0
        self._samplers = [Hamiltonian(self._size, self._target) for _ in self._noncentrings]

    def _held_at(self, point: Point, rows: Parameters, noncentring: Floats) -> Floats:
        """Set the density to stretch from this point, and return its parameters."""
        self._density.point = point | {
            "old_dispersal__": rows["dispersal"],
            "old_centres__": point[self.centres_name],
            "noncentring__": noncentring,
            "anchor__": self._anchor,
        }
        return self._density.flatten(point)

    def _point_at(self, point: Point, position: Floats, centres: Floats) -> Point:
        values = self._density.unflatten(position) | {self.centres_name: centres}
        return {name: values[name] for name in point}

    def _adapted(self, point: Point) -> Point:
        """Do what is due at this draw of tuning."""
        draw, density = self._draw, self._density
        if draw < _CLIMBS:
            point = self.moved(point, self.values_at(point), _SETTLING_SWEEPS)[0]
            if self._climbs and self.tune:
                start = self._held_at(point, self.values_at(point), self._noncentrings[0])
                peak = find_mode(lambda x: tuple(density.evaluate(x)[:2]), start).position
                point = self._point_at(point, peak, density.evaluate(peak)[2])
        is_renewed = draw in (0, int(_CURVATURE_AT * self._n_tune))
        is_learning = draw in (int(share * self._n_tune) for share in _LEARNING_AT)
        # A chain that started far off may still have been on its way at the last renewal.
        if is_renewed := is_renewed or (is_learning and self._ridge.is_far(density.flatten(point))):
            self._ridge = Ridge(
                self.kernel.local.encoded,
                lambda position: self.values_at(point | density.unflatten(position)),
                self._held_at(point, self.values_at(point), self._noncentrings[0]),
                density.evaluate,
            )
        for sampler, noncentring in zip(self._samplers, self._noncentrings, strict=True):
            if is_renewed:
                start = self._ridge.straightened(
                    self._held_at(point, self.values_at(point), noncentring)
                )
                sampler.set_precision(precision_at(self._ridge, start))
            elif is_learning:
                sampler.learn_precision()
        return point

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self.tune or self._draw == 0:
            point = self._adapted(point)
        self._draw += 1
        rows, moves = self.values_at(point), []
        for _ in range(self._cycles):
            for sampler, noncentring in zip(self._samplers, self._noncentrings, strict=True):
                point, accepted = self.moved(point, rows, self.sweeps)
                start = self._ridge.straightened(self._held_at(point, rows, noncentring))
                moves.append(sampler.move(self._ridge.evaluate, start, self.tune, self.rng))
                position, centres, *values = moves[-1].extras
                rows = dict(zip(self._followed, values, strict=True))
                point = self._point_at(point, position, centres)
        stats = {
            "centre_acceptance": accepted,
            "acceptance_rate": np.mean([move.acceptance for move in moves]),
            "n_steps": sum(move.n_steps for move in moves),
            "diverging": any(move.is_divergent for move in moves),
        }
        return point, [stats]
