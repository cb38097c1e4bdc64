"""The density of the parameters, given the animals' centres.

The model's graph gives the priors and each parameter's rows. The animals' terms are added outside
it, so that they are worked out once for the moves of both the centres and the parameters.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from ..._compat.linker import NUMPY_MODE, numpy_function
from ...kernels.arrays import Floats, Parameters
from ...kernels.optimise import Objective
from ...ops.base import Tensor
from ...ops.random import parameters_of, process_of
from ..base import Point
from ..flat import FlatDensity
from .animals import AtParameters, LatentAnimals, Latents
from .collapse import other_terms
from .held import HeldCentres

type WithExtras = Callable[[pm.Model, Tensor], tuple[Tensor, list[Tensor]]]


def is_plain(model: pm.Model, latents: Latents, animals: LatentAnimals) -> bool:
    """Whether the kernel's likelihood is all there is to the histories, and z is ours or 1."""
    z, n_finds = latents.parameters()["z"], process_of(latents.histories).n_finds
    if latents.z is not None:
        return n_finds is None
    is_fixed = set(model.basic_RVs).isdisjoint(ancestors([z]))
    has_its_finds = n_finds is None or np.array_equal(n_finds, animals.n_finds)
    return is_fixed and has_its_finds and bool(np.all(z.eval(mode=NUMPY_MODE) == 1))


def density_variables(
    model: pm.Model, populations: dict[Latents, LatentAnimals], smooth: list[Tensor]
) -> list[Tensor]:
    """The value variables of density alone; none if it is the same throughout each region."""
    if all(len(x.space.tables.patches) == len(x.space.session) for x in populations.values()):
        return []
    densities = [parameters_of(each.centres)["density"] for each in populations]
    detection = [rows for each in populations for rows in parameters_of(each.histories).values()]
    own = set(ancestors(densities, model.basic_RVs)) - set(ancestors(detection, model.basic_RVs))
    return [value for value in smooth if model.values_to_rvs[value] in own]


class Position(NamedTuple):
    """One value of the parameters, with all that does not depend on the centres."""

    flat: Floats
    others: float  # the log density of everything but the animals
    populations: list[AtParameters]
    extras: list[Any]

    def targets(self, held: Sequence[HeldCentres], find: Any = HeldCentres.targets) -> list[Floats]:
        return [find(*pair, self.flat) for pair in zip(held, self.populations, strict=True)]

    def log_density(self, held: Sequence[HeldCentres], targets: Sequence[Floats]) -> float:
        parts = zip(held, self.populations, targets, strict=True)
        value = self.others + sum(each.log_density(at, self.flat, own) for each, at, own in parts)
        return value if value == value else -math.inf


class Conditional:
    """Makes positions, and finds the gradient at them. Points give z, if the density reads it."""

    def __init__(
        self,
        model: pm.Model,
        populations: dict[Latents, LatentAnimals],
        smooth: list[Tensor],
        start: Point,
        with_extras: WithExtras = lambda model, logp: (logp, []),
    ) -> None:
        self.populations, latents = list(populations.values()), set(model.value_vars) - set(smooth)
        logp, extras = with_extras(model, other_terms(model, populations))
        self._is_late = [not latents.isdisjoint(ancestors([each])) for each in extras]
        late = [each for each, is_late in zip(extras, self._is_late, strict=True) if is_late]
        self._value_names = [value.name for value in model.value_vars]
        self._late = numpy_function(model.value_vars, late) if late else None
        given = {
            (index, name): tensor
            for index, each in enumerate(populations)
            for name, tensor in each.parameters().items()
            if name not in ("centres", "z")
        }
        self._keys, rows = list(given), model.replace_rvs_by_values(list(given.values()))
        # The gradient of the animals' terms by each row comes in as the slope of a linear term.
        processes = [process_of(each.histories) for each in populations]
        slopes = {
            (index, name): pt.vector(f"slope by {name} {index}", shape=row.type.shape)
            for (index, name), row in zip(given, rows, strict=True)
            if name in ("density", *processes[index].parameters)
        }
        by_key = dict(zip(given, rows, strict=True))
        logp += sum((pt.maximum(by_key[key], -1e300) * x).sum() for key, x in slopes.items())
        self._slopes = {key: slope.name for key, slope in slopes.items()}
        self._flat = {
            name: np.zeros(
                self.populations[index].space.n_rows
                if row == "density"
                else processes[index].op.input_shapes[row]
            )
            for (index, row), name in self._slopes.items()
        }
        read = [value for value in model.value_vars if value in latents & set(ancestors([logp]))]
        early = [each for each, is_late in zip(extras, self._is_late, strict=True) if not is_late]
        own, sizes = (
            density_variables(model, populations, smooth),
            [start[x.name].size for x in smooth],
        )
        self.is_of_density = np.repeat([value in own for value in smooth], sizes)
        self.reads_latents = bool(read)
        self._density = FlatDensity(logp, smooth, [*read, *slopes.values()], start, rows + early)

    def flatten(self, point: Point) -> Floats:
        return self._density.flatten(point)

    def unflatten(self, flat: Floats, point: Point) -> Point:
        self._density.point = point
        return self._density.unflatten(flat)

    def at(self, flat: Floats, point: Point) -> Position:
        self._density.point = point | self._flat
        others, *found = self._density.values(flat)
        values: list[dict[str, Any]] = [{} for _ in self.populations]
        for (index, name), rows in zip(self._keys, found, strict=False):
            values[index][name] = np.asarray(rows, dtype=np.float64)
        populations = list(map(AtParameters, self.populations, values))
        # A row that is NaN has made the linear term NaN too, which counts as no density.
        return Position(flat, float(others), populations, found[len(self._keys) :])

    def pull_back(self, position: Position, point: Point, by_row: Sequence[Parameters]) -> Floats:
        """The gradient, given that of each population's terms by any of its rows."""
        given = self._slopes.items()
        slopes = {name: by_row[index].get(row, self._flat[name]) for (index, row), name in given}
        self._density.point = point | slopes
        return self._density(position.flat)[1]

    def gradient(self, position: Position, point: Point, held: Sequence[HeldCentres]) -> Floats:
        pairs = zip(held, position.populations, strict=True)
        found = [each.pull_back(at, position.flat) for each, at in pairs]
        by_row, direct = zip(*found, strict=True)
        return self.pull_back(position, point, by_row) + sum(direct)

    def objective(self, point: Point, held: Sequence[HeldCentres]) -> Objective:
        """The density and its gradient, for finding its peak and its shape."""

        def objective(flat: Floats) -> tuple[float, Floats]:
            targets = (position := self.at(flat, point)).targets(held, HeldCentres.smooth_targets)
            if not math.isfinite(value := position.log_density(held, targets)):
                return value, np.full(len(flat), np.nan)
            return value, self.gradient(position, point, held)

        return objective

    def extras(self, position: Position, point: Point) -> list[Any]:
        """The tensors that were asked for. Those that read the latents come from this point."""
        late = self._late(*(point[name] for name in self._value_names)) if self._late else []
        sources = iter(position.extras), iter(late)
        return [next(sources[is_late]) for is_late in self._is_late]
