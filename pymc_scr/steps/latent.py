"""What the closed models' steps share: finding the population, and its state at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from .._compat.linker import NUMPY_MODE
from .._compat.pymc import CompoundStep, get_value_vars_from_user_vars
from ..errors import warn
from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.joint.at_centres import JointAtCentres
from ..kernels.space.state_space import Intensity
from ..ops.base import Tensor
from ..ops.processes import Centres, Histories, Inclusion
from ..ops.random import parameters_of, process_of
from .base import KernelStep, Point, users_of
from .joint_moves import JointMoves
from .moves import LatentState, move_centres, redraw_bernoulli, redraw_poisson


class Latents(NamedTuple):
    """Observed histories, and the centres and z that they are conditional on."""

    histories: Tensor
    centres: Tensor
    z: Tensor | None  # None unless it is one of this package's inclusion variables


def find_latents(model: pm.Model, variable: Tensor) -> Latents | None:
    """The population around a variable, if nothing but its histories depends on it."""
    users = users_of(model, variable)
    if len(users) != 1 or users[0][1] is not variable or users[0][0] not in model.observed_RVs:
        return None
    histories = users[0][0]
    if not isinstance(process_of(histories), Histories):
        return None
    centres, z = (parameters_of(histories)[name] for name in ("centres", "z"))

    def is_ours(latent: Tensor, kind: type) -> bool:
        is_free = latent in model.free_RVs and isinstance(process_of(latent), kind)
        return is_free and len(users_of(model, latent)) == 1

    latents = Latents(histories, centres, z if is_ours(z, Inclusion) else None)
    is_known = is_ours(centres, Centres) and (variable is centres or variable is latents.z)
    return latents if is_known else None


class _CompiledMoves:
    """The moves of one array of detectors, called as `JointMoves` are."""

    def __init__(self, kernel: Any, values: Parameters, intensity: Intensity, rng: Any) -> None:
        self._given, self._rng = (kernel.prepare(values)[1], intensity), rng

    def move_centres(self, state: LatentState, *settings: Any) -> float:
        steps, adaptation, sweeps, with_undetected = settings
        return move_centres(
            *self._given, state, steps, adaptation, sweeps, with_undetected, self._rng
        )

    def redraw_bernoulli(self, state: LatentState, psi: Floats) -> None:
        redraw_bernoulli(*self._given, state, psi, self._rng)

    def redraw_poisson(self, state: LatentState, spare: Ints, expected: float) -> None:
        redraw_poisson(*self._given, state, spare, expected, self._rng)


class LatentStep(KernelStep):
    """A step for a closed population's centres or z.

    Where a model's other terms depend on the variable too, the kernel cannot see them, so PyMC's
    general `fallback` step takes over.
    """

    fallback: Callable[..., Any]

    def __new__(cls, vars: Any = None, *, model: Any = None, **options: Any) -> Any:
        model = pm.modelcontext(model)
        values = get_value_vars_from_user_vars(vars, model)
        if len(values) > 1:
            return CompoundStep([cls([value], model=model, **options) for value in values])
        if find_latents(model, model.values_to_rvs[values[0]]) is None:
            step = cls.fallback(values, model, options)
            warn(
                f"More than one observed set of histories depends on {values[0].name!r}, or "
                "something else does, so it is sampled one value at a time. That is right, but "
                "very slow: keep such a model small."
            )
            return step
        return super().__new__(cls, values, model=model, **options)

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        latents = find_latents(model, model.values_to_rvs[self.vars[0]])
        assert latents is not None
        histories, centres, z = latents
        self.centres_name, self.placement = model.rvs_to_values[centres].name, process_of(centres)
        self.inclusion = None if z is None else process_of(z)
        observed = model.rvs_to_values[histories].eval(mode=NUMPY_MODE)
        self.kernel = process_of(histories).op.kernel_for(observed)
        self.is_detected = observed[..., 2].any(axis=1)
        needed = parameters_of(histories) | parameters_of(centres)
        self._follow(model, needed | ({} if z is None else parameters_of(z)))

    def reset_tuning(self) -> None:
        """Forget what was learnt while tuning."""

    def state_at(self, point: Point) -> tuple[Any, LatentState, Parameters]:
        """The moves at a point's parameters; copies of its centres and z; and those parameters."""
        values, kernel = self.values_at(point), self.kernel
        is_joint = isinstance(kernel, JointAtCentres)
        population = LatentState(
            np.arange(len(self.is_detected)) if is_joint else kernel.encoded.history_of,
            self.placement.region_of,
            np.array(point[self.centres_name], dtype=np.float64, order="C"),
            values["z"].astype(np.int64),
        )
        intensity = self.placement.space.intensity(values["density"])
        moves = (JointMoves if is_joint else _CompiledMoves)(kernel, values, intensity, self.rng)
        return moves, population, values
