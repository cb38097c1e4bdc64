"""exp and log on `Lanes`, to about 1e-14, with no call into libm and no overflow."""

import math

from .jit import inline
from .lanes import Lanes, exponent, maximum, minimum, rint, splat, two_to_the, where

TINY = 1e-290
_LOG_2 = math.log(2)
_LARGEST_EXPONENT = 660.0
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(8))


@inline
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    # Even and odd powers apart, which halves the chain of dependent steps.
    square = x * x
    even, odd = splat(coefficients[-2]), splat(coefficients[-1])
    for k in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[k]
        odd = odd * square + coefficients[k + 1]
    return even + odd * x


@inline
def _reduced_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Split e^x into a power of two and e^r − 1 for a small r."""
    x = minimum(maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    whole = rint(x * (1 / _LOG_2))
    rest = x - whole * _LOG_2
    return two_to_the(whole), rest * _polynomial(rest, _EXPM1_SERIES)


@inline
def exp(x: Lanes) -> Lanes:
    scale, excess = _reduced_exp(x)
    return where(x < -_LARGEST_EXPONENT, 0.0, scale * excess + scale)


@inline
def one_minus_exp(x: Lanes) -> Lanes:
    """1 − e^(−x), exact for small x."""
    scale, excess = _reduced_exp(-1.0 * x)
    return (1.0 - scale) - scale * excess


@inline
def _log(x: Lanes, x_minus_one: Lanes) -> Lanes:
    whole = exponent(x * math.sqrt(2))
    rest = where(whole == 0.0, x_minus_one, x * two_to_the(-1.0 * whole) - 1.0)
    ratio = rest / (rest + 2.0)
    return whole * _LOG_2 + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def log(x: Lanes) -> Lanes:
    """log x, with x raised to `TINY` if it is smaller."""
    x = maximum(x, TINY)
    return _log(x, x - 1.0)


@inline
def hazard_of(probability: Lanes) -> Lanes:
    """−log(1 − p), exact for small p."""
    return -1.0 * _log(1.0 - probability, -1.0 * probability)
