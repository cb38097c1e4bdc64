"""log g from a table in (d/σ)², so that a function which is not compiled needs no compiling.

Each doubling of (d/σ)² is cut into equal bins, so a number's leading bits are its bin. A bin holds
the cubic through the four knots around it, which makes the table linear in the function's values.
A table has one row for each shape, in layers: log g, its adjoint, and its slope by each parameter.
"""

import math

import numpy as np

from ..arrays import Floats
from ..jit import inline, kernel
from ..simd import Lanes, add_fours, leading_bits, load_fours, maximum, minimum, splat

VALUES, ADJOINTS, SLOPES = range(3)

_BITS, _LOWEST, _OCTAVES = 5, -24, 56
_PER_OCTAVE = 1 << _BITS
# Straight lines lead from 0 to the first knot, and on from the last.
_BINS = _OCTAVES * _PER_OCTAVE + 2
_UNDER, _OVER = 2.0**_LOWEST * (1 - 0.5 / _PER_OCTAVE), 2.0 ** (_LOWEST + _OCTAVES)
_FIRST_BITS = float((1023 + _LOWEST) * _PER_OCTAVE - 1)
# By octave: the starts of its bins, with one knot before them and two after.
KNOTS = np.outer(
    2.0 ** (_LOWEST + np.arange(_OCTAVES)), 1 + np.arange(-1, _PER_OCTAVE + 2) / _PER_OCTAVE
)
_STARTS = np.concatenate([[_UNDER], KNOTS[:, 1:-2].ravel(), [_OVER]])
# Just before a function underflows, its values are mostly rounding.
_LEAST_LOG, _DOUBTFUL_BINS = -1e12, 8


@inline
def _bin(table: Floats, square: Lanes, row: Lanes, layer: int) -> tuple[Lanes, Lanes]:
    """Where each lane's cubic is in the table, and how far into its bin the lane is."""
    number, start = leading_bits(minimum(maximum(square, _UNDER), _OVER), _BITS)
    return (row + layer * table.shape[1]) * _BINS + (number - _FIRST_BITS), square - start


@inline
def look_up(table: Floats, square: Lanes, row: Lanes, layer: int) -> tuple[Lanes, Lanes]:
    """One layer at each (d/σ)², and its derivative by log σ."""
    place, offset = _bin(table, square, row, layer)
    level, first, second, third = load_fours(table, place)
    slope = first + offset * (2.0 * second + offset * (3.0 * third))
    return level + offset * (first + offset * (second + offset * third)), -2.0 * square * slope


@inline
def only_slope(table: Floats, square: Lanes, row: Lanes) -> Lanes:
    """The slope of log g by a lone parameter, which is cheaper to read than to gather adjoints.

    With any other number of them it is 1: the slope by log g itself, for `add_to_table`.
    """
    return look_up(table, square, row, SLOPES)[0] if len(table) == SLOPES + 1 else splat(1.0)


@inline
def add_to_table(table: Floats, square: Lanes, row: Lanes, by_log_g: Lanes) -> None:
    """The reverse of `look_up`, for a function with several parameters."""
    if len(table) > SLOPES + 1:
        place, offset = _bin(table, square, row, ADJOINTS)
        offset = minimum(offset, 1e60)
        first = by_log_g * offset
        add_fours(table, place, by_log_g, first, first * offset, first * offset * offset)


@inline
def table_reach(table: Floats, depth: float, row: int) -> float:
    """A d/σ by which log g has fallen to −depth, to within a bin."""
    excess, slope = table[VALUES, row, 4 * _BINS - 4] + depth, table[VALUES, row, 4 * _BINS - 3]
    if excess > 0:
        return math.sqrt(_OVER + excess / max(-slope, 1e-30))
    low, high = 0, _BINS - 1
    while high - low > 1:
        middle = (low + high) // 2
        if table[VALUES, row, 4 * middle] > -depth:
            low = middle
        else:
            high = middle
    return math.sqrt(_STARTS[high])


@inline
def _sound_bins(values: Floats) -> int:
    """How many cubics there are before the function overflows, underflows or is undefined."""
    for octave in range(_OCTAVES):
        for knot in range(_PER_OCTAVE + 3):
            if not abs(values[octave, knot]) < -_LEAST_LOG:
                return octave * _PER_OCTAVE + knot - 3 - _DOUBTFUL_BINS
    return _BINS - 2


@inline
def _finite(value: float) -> float:
    return value if abs(value) < 1e100 else 0.0


@inline
def _fill(values: Floats, sound: int, cubics: Floats) -> None:
    end = 0.0
    for index in range(sound):
        octave, knot = divmod(index, _PER_OCTAVE)
        before, level = _finite(values[octave, knot]), _finite(values[octave, knot + 1])
        end, after = _finite(values[octave, knot + 2]), _finite(values[octave, knot + 3])
        inverse, at = _PER_OCTAVE / KNOTS[octave, 1], 4 * (index + 1)
        second, third = (before + end) / 2 - level, (after - before) / 6 - (end - level) / 2
        cubics[at], cubics[at + 1] = level, (end - level - second - third) * inverse
        cubics[at + 2], cubics[at + 3] = second * inverse**2, third * inverse**3
    cubics[1] = cubics[4] / _STARTS[1]
    cubics[0] = cubics[1] * _UNDER
    last, earlier = sound + 1, sound + 1 - _PER_OCTAVE
    slope = (end - cubics[4 * earlier]) / (_STARTS[last] - _STARTS[earlier])
    for index in range(last, _BINS):
        cubics[4 * index] = end + slope * (_STARTS[index] - _STARTS[last])
        cubics[4 * index + 1] = slope


@kernel
def new_table(values: Floats) -> Floats:
    """The table for log g and its slopes, each by shape and then as `KNOTS` is."""
    table = np.zeros((len(values) + (len(values) > 1), values.shape[1], 4 * _BINS))
    for row in range(values.shape[1]):
        sound = _sound_bins(values[0, row])
        if sound < _PER_OCTAVE:
            # The function is undefined at this shape, where nothing can then be detected.
            for index in range(_BINS):
                table[VALUES, row, 4 * index] = _LEAST_LOG
            continue
        for layer in range(len(values)):
            _fill(values[layer, row], sound, table[layer + (layer > 0), row])
    return table


def pull_back_table(table: Floats) -> Floats:
    """By parameter and shape: the gradient that follows from the table's adjoints."""
    return np.vecdot(table[SLOPES:], table[ADJOINTS])
