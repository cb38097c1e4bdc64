"""Each period's log-likelihood, tabulated around the places where its centre is usually found.

A look-up costs a small part of the likelihood itself. It is only approximate, and is for one set of
parameters, so it may guide proposals but never decide on them.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Parameters
from ..jit import inline
from .survival import CJSKernel

# Along each axis, in standard deviations of the centre.
_NODES = 1.1 * np.sinh(0.52 * np.arange(-6, 7))
_NARROWEST = 0.05  # standard deviation, in spreads
# The error that a cell may have: so much, and this share of its depth below the period's peak.
_ERROR, _ERROR_BY_DEPTH = 1.0, 0.25


class PeriodTables(NamedTuple):
    middle: Floats  # by period: its centre's mean
    width: Floats  # and its standard deviation
    values: Any  # float32, by period and node in x and y; NaN where it cannot be interpolated


def no_tables(likelihood: CJSKernel, near: Floats, spread: float) -> PeriodTables:
    """Before any draws, with a guess at where the centres are."""
    width, values = spread / np.sqrt(1 + likelihood.captures), np.zeros((0, 0, 0), np.float32)
    return PeriodTables(near, width, values)


def tabulate(
    likelihood: CJSKernel, parameters: Parameters, draws: Floats, spread: float
) -> PeriodTables:
    """Tables that cover these draws of the centres."""
    middle, width = draws.mean(axis=0), np.sqrt(draws.var(axis=0).mean(axis=1))
    width, everyone = width + _NARROWEST * spread, np.ones(len(width), dtype=bool)
    values = np.empty((len(width), len(_NODES), len(_NODES)), np.float32)
    detection = likelihood.periods.detection(parameters)
    prepared = likelihood.local.prepare(detection)
    with np.errstate(all="ignore"):
        for i, j in np.ndindex(values.shape[1:]):
            places = middle + np.outer(width, _NODES[[i, j]])
            values[:, i, j] = likelihood.local.evaluate(
                detection, places, everyone, None, prepared
            )[0]
        depth = values.max(axis=(1, 2), keepdims=True) - values
        error = _bend(values) + _bend(values.mT).mT
        values[~(error < _ERROR + _ERROR_BY_DEPTH * depth)] = np.nan
    return PeriodTables(middle, width, values)


def _bend(values: Any) -> Any:
    """By node, about how far straight lines stray from the function along the last axis."""
    gaps = np.diff(_NODES).astype(values.dtype)
    error = np.abs(np.diff(np.diff(values) / gaps)) * (gaps[1:] + gaps[:-1]) / 16
    return np.pad(error, [(0, 0), (0, 0), (1, 1)], "edge")


@inline
def _cell(deviate: float) -> tuple[int, float]:
    """The node below, and the share of the way to the next."""
    node = 0
    for above in range(1, len(_NODES) - 1):
        node += deviate > _NODES[above]
    return node, (deviate - _NODES[node]) / (_NODES[node + 1] - _NODES[node])


@inline
def look_up(tables: PeriodTables, period: int, x: float, y: float) -> float:
    """A period's approximate log-likelihood at a centre; NaN where its table has none."""
    u = (x - tables.middle[period, 0]) / tables.width[period]
    v = (y - tables.middle[period, 1]) / tables.width[period]
    if not (abs(u) < _NODES[-1] and abs(v) < _NODES[-1]):
        return np.nan
    (i, across), (j, up), values = _cell(u), _cell(v), tables.values
    left = (1 - up) * values[period, i, j] + up * values[period, i, j + 1]
    right = (1 - up) * values[period, i + 1, j] + up * values[period, i + 1, j + 1]
    return left + across * (right - left)
