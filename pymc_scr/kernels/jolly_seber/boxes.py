"""Moves from one small rectangle of the lattice to another, with no cut-off.

The kernel is scaled by its value at the rectangles' nearest points, so that a move of any
length is summed to full precision.
"""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..jit import inline, kernel, routine
from .moves import SEPARABLE, STILL, MoveTables

# The columns of a table of boxes.
ROW, COLUMN, HEIGHT, BREADTH = range(4)
_FAINTEST = -500.0


@inline
def _gap(source: Ints, target: Ints, start: int) -> int:
    """The least offset between two boxes, along the axis that starts at ROW or at COLUMN."""
    ahead = target[start] - (source[start] + source[start + 2] - 1)
    return max(ahead, source[start] - (target[start] + target[start + 2] - 1), 0)


@inline
def _copy(given: Floats, into: Floats) -> None:
    for at in range(len(into)):
        into[at] = given[at]


@routine
def _fill_matrices(
    log_k: Floats, slope: Floats, offset: int, shift: float, value: Floats, sloped: Floats
) -> None:
    """By source and target along one line: k, and if `sloped` has room, its derivative."""
    n_from, n_to = value.shape
    for source in range(n_from):
        # Each row is the last one, moved along by one.
        for target in range(1 if source else n_to):
            at = abs(offset + target - source)
            k = math.exp(log_k[at] - shift) if log_k[at] - shift > _FAINTEST else 0.0
            value[source, target] = k
            if sloped.size:
                sloped[source, target] = k * slope[at]
        if source:
            _copy(value[source - 1], value[source, 1:])
            if sloped.size:
                _copy(sloped[source - 1], sloped[source, 1:])


@routine
def _add(total: Floats, part: Floats, row: int, column: int) -> None:
    """Add the part, laid with its corner at this row and column, wherever the two overlap."""
    left, right = max(column, 0), min(column + part.shape[1], total.shape[1])
    for y in range(max(row, 0), min(row + part.shape[0], total.shape[0]) * (right > left)):
        line, own = total[y, left:right], part[y - row, left - column :]
        for x in range(len(line)):
            line[x] += own[x]


@kernel
def carried(
    values: Floats, source: Ints, target: Ints, tables: MoveTables, row: int, slopes: int
) -> tuple[Floats, Floats, float]:
    """k ∗ values on the target; if `slopes` is 1, its derivative too; and their log scale."""
    log_k, slope = tables.log_k[row], tables.slope[row]
    up, across = target[ROW] - source[ROW], target[COLUMN] - source[COLUMN]
    height, breadth = target[HEIGHT], target[BREADTH]
    moved, sloped = np.zeros((height, breadth)), np.zeros((height * slopes, breadth))
    if tables.form == STILL:
        _add(moved, values, -up, -across)
        return moved, sloped, 0.0
    rise, run = _gap(source, target, ROW), _gap(source, target, COLUMN)
    by_x = np.empty((source[BREADTH], breadth))
    slope_x = np.empty((source[BREADTH] * slopes, breadth))
    if tables.form == SEPARABLE:
        by_y = np.empty((height, source[HEIGHT]))
        slope_y = np.empty((height * slopes, source[HEIGHT]))
        _fill_matrices(log_k[0, :], slope[0, :], across, log_k[0, run], by_x, slope_x)
        _fill_matrices(log_k[:, 0], slope[:, 0], -up, log_k[rise, 0], by_y, slope_y)
        halfway = np.dot(values, by_x)
        if slopes:
            sloped = np.dot(slope_y, halfway)
            _add(sloped, np.dot(by_y, np.dot(values, slope_x)), 0, 0)
        return np.dot(by_y, halfway), sloped, log_k[rise, run]
    for step in range(1 - source[HEIGHT], height):
        at = abs(up + step)
        _fill_matrices(log_k[at, :], slope[at, :], across, log_k[rise, run], by_x, slope_x)
        first, stop = max(0, -step), min(source[HEIGHT], height - step)
        _add(moved, np.dot(values[first:stop], by_x), first + step, 0)
        if slopes:
            _add(sloped, np.dot(values[first:stop], slope_x), first + step, 0)
    return moved, sloped, log_k[rise, run]
