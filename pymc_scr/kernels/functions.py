"""The detection functions g(d). A new one needs a name here and a branch in both pieces."""

import math

from .jit import inline
from .simd import Lanes, exp, log, minimum, splat, sqrt

FUNCTIONS = ("halfnormal", "exponential", "power")
HALFNORMAL, EXPONENTIAL, POWER = range(len(FUNCTIONS))
WITH_KAPPA = ("power",)

# Past e^200 nothing is detectable, and sums of such terms stay finite.
_LARGEST_LOG = 200.0


@inline
def log_decay(function: int, scaled_square: Lanes, kappa: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return log g at (d/σ)², with its derivatives by log σ and by log κ."""
    if function == HALFNORMAL:
        return -0.5 * scaled_square, scaled_square, splat(0.0)
    if function == EXPONENTIAL:
        scaled = sqrt(scaled_square)
        return -1.0 * scaled, scaled, splat(0.0)
    log_power = minimum(0.5 * kappa * log(scaled_square), _LARGEST_LOG)
    power = exp(log_power)
    return -1.0 * power, kappa * power, -1.0 * power * log_power


@inline
def reach(function: int, depth: float, kappa: float) -> float:
    """Return the d/σ at which log g has fallen to −depth."""
    if function == HALFNORMAL:
        return math.sqrt(2 * depth)
    if function == EXPONENTIAL:
        return depth
    return math.exp(min(math.log(depth) / kappa, 50.0))
