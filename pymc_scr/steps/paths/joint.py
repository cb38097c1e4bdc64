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
from .stretch import NO_STRETCH, anchors, log_resolutions

_SETTLING_SWEEPS = 10
# The first draws of tuning climb to the parameters' peak given the centres.
_CLIMBS = 2
_LATEST = 8  # draws, from which to judge the stretch
# The shares of tuning after which the metric is renewed: by curvature, then by the steps taken.
_CURVATURE_AT, _LEARNING_AT = (0.15,), (0.45, 0.8)


class OpenStep(PathStep):
    """Updates the paths and all continuous parameters.

    Each cycle moves the parameters, with the paths stretching as dispersal changes, and then the
    paths. The first draws of tuning find the posterior.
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
        joint, *paths = op.of(dict(zip(self._followed, rows, strict=True)) | start)
        given = list(start.values())
        given += [value for value in model.value_vars if value not in smooth + self.vars]
        self._density = FlatDensity(
            model.logp(others) + joint.sum(), smooth, given, point, [*paths, *rows]
        )
        self.vars = self.vars + smooth
        self.var_names = tuple(value.name for value in self.vars)
        self._size = len(self._density.flatten(point))
        self._stretches = stretches and shape != STILL
        self._anchor = anchors(self.paths, self.kernel)
        self.setup_chain(self.rng, 0, 0)
        # The first call compiles, which each chain's process would otherwise do again.
        self._density.evaluate(self._held_at(point, self.values_at(point)))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._sampler = Hamiltonian(self._size, self._target)
        self._log_resolution = np.full(len(self._anchor), NO_STRETCH)

    def _held_at(self, point: Point, rows: Parameters) -> Floats:
        """Set the density to stretch from this point, and return its parameters."""
        self._density.point = point | {
            "old_dispersal__": rows["dispersal"],
            "old_centres__": point[self.centres_name],
            "log_resolution__": self._log_resolution,
            "anchor__": self._anchor,
        }
        return self._density.flatten(point)

    def _point_at(self, point: Point, position: Floats, centres: Floats) -> Point:
        values = self._density.unflatten(position) | {self.centres_name: centres}
        return {name: values[name] for name in point}

    def _climbed(self, point: Point) -> Point:
        """With centres that suit its parameters, and then parameters that suit those."""
        rows, density = self.values_at(point), self._density
        centres = self.mover.moved(rows, point[self.centres_name], _SETTLING_SWEEPS, self.rng)[0]
        point = point | {self.centres_name: centres}
        if not (self._climbs and self.tune):
            return point
        start = self._held_at(point, rows)
        peak = find_mode(lambda x: tuple(density.evaluate(x)[:2]), start).position
        return self._point_at(point, peak, density.evaluate(peak)[2])

    def _adapt(self, point: Point, rows: Parameters) -> None:
        """Do what is due at this draw of tuning."""
        self._note(rows, point[self.centres_name])
        is_renewed = self._draw == 0 or self._is_due(_CURVATURE_AT)
        if not (is_renewed or self._is_due(_LEARNING_AT)):
            return
        if self._stretches:
            shape, latest = self.paths.kernel_shape, list(self._recent)[-_LATEST:]
            self._log_resolution = log_resolutions(shape, self.kernel, self._anchor, latest)
        start, density = self._held_at(point, rows), self._density
        # A chain that started far off may still have been on its way at the last renewal.
        if is_renewed or self._ridge.is_far(start):
            self._ridge = Ridge(
                self.kernel.local.encoded,
                lambda position: self.values_at(point | density.unflatten(position)),
                start,
                density.evaluate,
            )
            self._sampler.set_precision(precision_at(self._ridge, self._ridge.straightened(start)))
        else:
            self._sampler.learn_precision()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        is_adapting = self.tune or self._draw == 0
        if is_adapting and self._draw < _CLIMBS:
            point = self._climbed(point)
        rows, moves = self.values_at(point), []
        if is_adapting:
            self._adapt(point, rows)
        self._draw += 1
        for _ in range(self._cycles):
            start = self._ridge.straightened(self._held_at(point, rows))
            moves.append(self._sampler.move(self._ridge.evaluate, start, self.tune, self.rng))
            position, centres, values, *new_rows = moves[-1].extras
            rows = dict(zip(self._followed, new_rows, strict=True))
            centres, accepted = self.mover.moved(rows, centres, self.sweeps, self.rng, values)
            point = self._point_at(point, position, centres)
        stats = {
            "centre_acceptance": accepted,
            "acceptance_rate": np.mean([move.acceptance for move in moves]),
            "n_steps": sum(move.n_steps for move in moves),
            "diverging": any(move.is_divergent for move in moves),
        }
        return point, [stats]
