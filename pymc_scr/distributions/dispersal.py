"""The distribution of an activity centre, given where it was in the session before."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from .._compat.pymc import check_parameters, normalize_rng_param
from .._compat.pytensor import normalize_size_param
from ..errors import ModelError
from ..kernels.population.movement import SHAPES, STILL
from ..ops.base import Tensor
from ..ops.cjs import move_logp


def shape_of(kernel: Any) -> float:
    """The Weibull shape of a dispersal kernel's distance."""
    if not isinstance(kernel, str) or kernel not in SHAPES:
        raise ModelError(f"{kernel!r} is no dispersal kernel. Choose from {tuple(SHAPES)}.")
    return SHAPES[kernel]


class DispersalRV(pm.SymbolicRandomVariable):
    name = "dispersal"
    extended_signature = "[rng],[size],(d),(),()->[rng],(d)"
    _print_name = ("Dispersal", r"\operatorname{Dispersal}")

    @classmethod
    def rv_op(
        cls, origin: Tensor, mean: Tensor, shape: Tensor, *, size: Any = None, rng: Any = None
    ) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = (origin[..., 0] + mean).shape if rv_size_is_none(size) else size
        after, wait = pt.random.exponential(size=batch, rng=rng, return_next_rng=True)
        after, turn = pt.random.uniform(size=batch, rng=after, return_next_rng=True)
        power = 1 / pt.maximum(shape, 1)
        distance = (shape > STILL) * mean * wait**power / pt.gamma(1 + power)
        direction = pt.stack([pt.cos(2 * np.pi * turn), pt.sin(2 * np.pi * turn)], axis=-1)
        inputs = [rng, size, origin, mean, shape]
        return cls(inputs=inputs, outputs=[after, origin + distance[..., None] * direction])(
            *inputs
        )


class Dispersal(pm.Distribution):
    """Where an activity centre is after moving from `origin` in a uniform direction.

    The value has x and y on its last axis, and logp is a density in the plane.

    Parameters
    ----------
    origin : tensor, shape (..., 2)
    mean : float or tensor
        The mean distance moved, in the coordinates' unit.
    kernel : {"exponential", "normal", "none"}
        An exponential distance; a bivariate normal, whose sd along each axis is
        ``mean * sqrt(2 / pi)``; or no movement, which is a point mass at `origin`.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> moved = scr.Dispersal.dist([0.0, 0.0], mean=5.0)
    >>> pm.math.exp(pm.logp(moved, [3.0, 4.0])).eval().round(5)
    np.float64(0.00234)
    """

    rv_type = DispersalRV
    rv_op = DispersalRV.rv_op

    @classmethod
    def dist(
        cls, origin: Any, mean: Any = None, kernel: str = "exponential", **options: Any
    ) -> Tensor:
        shape = shape_of(kernel)
        if mean is None and shape != STILL:
            raise ModelError("Dispersal needs mean, the mean distance moved.")
        origin = pt.as_tensor_variable(origin).astype("float64")
        if origin.type.shape[-1:] not in ((2,), (None,)):
            raise ModelError(f"origin has shape {origin.type.shape}. Put x and y on its last axis.")
        mean = pt.as_tensor_variable(1.0 if mean is None else mean).astype("float64")
        return super().dist([origin, mean, pt.constant(shape, dtype="float64")], **options)

    def support_point(rv: Tensor, size: Any, origin: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        # Not the origin itself, where the exponential kernel's density is infinite.
        step = (mean * (shape > STILL))[..., None] * np.array([0.6, 0.8])
        return pt.broadcast_to(origin + step, rv.shape)

    def logp(value: Tensor, origin: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        known = float(pt.get_underlying_scalar_constant_value(shape))
        logp = move_logp(value - origin, pt.log(mean), known)
        return check_parameters(logp, mean > 0, msg="mean > 0")
