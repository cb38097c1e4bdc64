"""Chooses step methods and starts, and has ``pm.sample`` run them."""

import multiprocessing
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from .._compat.linker import NUMPY_MODE
from .._compat.pymc import BlockedStep, NDArray, QuadPotentialFull, ValueGradFunction
from ..kernels.optimise import Mode, precision_at
from ..ops.base import Tensor
from ..steps.base import Point, Unsuited
from ..steps.closed.collapse import collapsed_logp
from ..steps.closed.slopes import slope_steps
from ..steps.closed.transport import LatentTransportStep
from ..steps.flat import FlatDensity, starting_point
from ..steps.modes import apart, find_modes
from ..steps.paths.joint import OpenStep
from ..steps.paths.step import PathStep
from ..steps.split import HierarchicalSplitStep, SplitStep
from ..steps.sweep import (
    are_all_ours,
    latent_steps,
    latent_variables,
    path_variables,
    settled,
)
from ..steps.transport import TransportStep
from .convergence import warn_of_modes
from .latents import POINTWISE, kept_variables, logp_and_variables
from .options import ChainSettings

# Draws of tuning: usually, and for a hierarchical model.
_GIBBS_TUNE, _OPEN_TUNE = (200, 700), (100, 300)
_JITTER = 0.3
# A quicker draw than this takes about as long to send between processes as to make.
_LEAST_PARALLEL_SECONDS = 7e-4


def sample_pymc(model: pm.Model, settings: ChainSettings, **options: Any) -> xr.DataTree:
    given = {
        "tune": settings.tune,
        "cores": settings.most_cores,
        "random_seed": int(settings.rng.integers(2**62)),
        "quiet": not settings.progressbar,
    }
    return pm.sample(
        settings.draws,
        chains=settings.chains,
        model=model,
        progressbar=settings.progressbar,
        compute_convergence_checks=False,
        **given | options,
    )


class _Recorded(BlockedStep):
    """Sends each draw's variables with its statistics, which spares N a second kernel pass.

    It goes before a step that has the `extras` of its last draw, and the `seconds` that one takes.
    """

    def __init__(self, *, model: pm.Model, settings: ChainSettings, var_names: Any) -> None:
        self._wanted = settings.chains * settings.draws, var_names
        super().__init__(model=model, initvals=settings.starts, rng=settings.rng)

    def _with_extras(self, model: pm.Model, logp: Tensor) -> tuple[Tensor, list[Tensor]]:
        kept = kept_variables(model, self._start, *self._wanted)
        self._kept = [variable.type(variable.name) for variable in kept]
        return logp_and_variables(model, logp, kept)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, [stats] = super().step(point)
        return point, [stats | {"variables": self.extras}]

    def trace(self, model: pm.Model) -> NDArray:
        return _SentTrace(None, model, self._kept, {}, fn=lambda: self.extras)


class RecordedTransport(_Recorded, TransportStep):
    pass


class RecordedSplit(RecordedTransport, SplitStep):
    pass


class RecordedHierarchicalSplit(RecordedTransport, HierarchicalSplitStep):
    pass


class RecordedWithLatents(_Recorded, LatentTransportStep):
    pass


class _SentTrace(NDArray):
    def setup(self, *arguments: Any) -> None:
        self.samples: dict[str, Any] = {}  # each chain has a shallow copy of one trace
        super().setup(*arguments)

    def record(self, point: Point, stats: Any = None, *, in_warmup: bool) -> None:
        values = stats[0].pop("variables")
        self.fn = lambda: values
        super().record({}, stats, in_warmup=in_warmup)


def _can_fork() -> bool:
    """A spawned chain imports everything again, and fails in a script with no main guard."""
    method = multiprocessing.get_start_method(True) or multiprocessing.get_all_start_methods()[0]
    return method == "fork" and sys.platform != "darwin"


def sample_transport(
    model: pm.Model,
    settings: ChainSettings,
    var_names: Any = None,
    kind: type[RecordedTransport] = RecordedTransport,
    **options: Any,
) -> xr.DataTree:
    make = RecordedWithLatents if latent_variables(model) else kind
    step = make(model=model, settings=settings, var_names=var_names)
    is_worthwhile = step.seconds >= _LEAST_PARALLEL_SECONDS and (settings.cores or _can_fork())
    if not (is_worthwhile or "mp_ctx" in options) or multiprocessing.current_process().daemon:
        settings = replace(settings, cores=1)
    try:
        return sample_pymc(model, settings, step=step, trace=step.trace(model), **options)
    except Exception as error:
        if isinstance(error.__cause__, Unsuited):  # in another process
            raise error.__cause__ from None
        raise


def _sample_steps(
    model: pm.Model,
    settings: ChainSettings,
    steps: list[Any],
    starts: list[Point],
    tune: int,
    var_names: Sequence[str] | None = None,
    **options: Any,
) -> xr.DataTree:
    kept = kept_variables(model, starts[0], settings.chains * (settings.draws + tune), var_names)
    options = {"compile_kwargs": {"mode": NUMPY_MODE}, "tune": tune} | options
    # PyMC works these out in a pass of its own, so keeping each animal's likelihood saves nothing.
    names = [variable.name for variable in kept if variable.name != POINTWISE]
    return sample_pymc(model, settings, step=steps, initvals=starts, var_names=names, **options)


def _gradient_for_nuts(model: pm.Model, logp: Tensor, smooth: list[Tensor], point: Point) -> Any:
    """A log density and its gradient by some variables, given the rest, as NUTS takes them."""
    read = set(ancestors([logp])).difference(smooth)
    given = {value: point[value.name] for value in model.value_vars if value in read}
    options = {"initial_point": point, "ravel_inputs": True, "mode": NUMPY_MODE}
    function = ValueGradFunction([logp], smooth, given, model=model, **options)
    function.set_extra_values(point)
    function.trust_input = True
    return function


def sample_gibbs(
    model: pm.Model, settings: ChainSettings, target_accept: float = 0.8, **options: Any
) -> xr.DataTree:
    """NUTS for the parameters, between the steps for latents and for discrete variables."""
    steps, smooth, others = latent_steps(model)
    point, rng = starting_point(model, settings.starts), settings.rng
    starts = [settled(steps, point, rng) for _ in range(settings.chains)]
    if smooth:
        # Any step but ours could read the centres that are left out, before they are drawn again.
        is_ours = are_all_ours(steps, others)
        logp = collapsed_logp(model) if is_ours else model.logp()
        density = FlatDensity(logp, smooth, others, starts[0])
        centres, potential = [density.checked_start()], None
        scale = 0.05 * np.eye(len(centres[0]))
        if not settings.is_hierarchical:
            modes = apart(density, find_modes(density, centres[0], rng, bool(others)), bool(others))
            if len(modes) > 1:
                warn_of_modes(len(modes))
                centres = [mode.position for mode in modes]
            # The parameters move given the latents, so that conditional sets the mass matrix.
            scale = Mode(centres[0], 0.0, precision_at(density, centres[0]), True).scale_matrix(2.0)
            potential = QuadPotentialFull(scale @ scale.T, rng=rng)
        for chain, density.point in enumerate(starts):
            moved = centres[chain % len(centres)] + 2 * scale @ rng.standard_normal(len(scale))
            if np.isfinite(density(moved)[0]):
                starts[chain] = density.unflatten(moved)
        own = {"potential": potential, "target_accept": target_accept, "initial_point": starts[0]}
        gradient = _gradient_for_nuts(model, logp, smooth, starts[0])
        nuts = pm.NUTS(smooth, model=model, logp_dlogp_func=gradient, **own)
        slopes = slope_steps(model, smooth, starts[0], rng) if is_ours and steps else []
        # In this order, what was left out is drawn again before the draw is recorded.
        steps = [nuts, *slopes, *steps]
    return _sample_steps(model, settings, steps, starts, settings.tune_or(*_GIBBS_TUNE), **options)


def sample_open(
    model: pm.Model,
    settings: ChainSettings,
    target_accept: float = 0.8,
    step_options: dict[str, Any] | None = None,
    **options: Any,
) -> xr.DataTree:
    [centres], point = path_variables(model), starting_point(model, settings.starts)
    smooth = [x.name for x in model.continuous_value_vars if x is not model.rvs_to_values[centres]]
    own: dict[str, Any] = {
        "point": point,
        "climbs": not settings.is_hierarchical,
        "target_accept": target_accept,
    }
    step = (OpenStep if smooth else PathStep)([centres], model=model, **own | (step_options or {}))
    jitter = settings.rng.uniform
    starts = [
        point | {x: point[x] + jitter(-_JITTER, _JITTER, np.shape(point[x])) for x in smooth}
        for _ in range(settings.chains)
    ]
    return _sample_steps(model, settings, [step], starts, settings.tune_or(*_OPEN_TUNE), **options)
