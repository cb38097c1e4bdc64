"""Fields interpolated in σ, at a cost that does not depend on the number of detectors.

Where many detectors share their parameters, Σ effort × g(d/σ) over them is worked out once for
each σ of a geometric series, the *rungs*. A detector's hazard at any σ, in either form, is a
weighted sum of g at the nearest rungs, and so its field is the same sum of theirs. The error of
that sum is measured at every evaluation, and past the tolerance the field is summed directly.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.blas import dgemv

from ..arrays import Floats, Ints, aligned_zeros, digest, group_ids, ranges
from ..design import DetectionDesign
from ..functions import Compiled, Decay
from ..simd import WIDTH
from ..space.mesh import Nodes
from ..tables import (
    BY_BASE,
    BY_SIGMA,
    INVERSE_SIGMA,
    PROBABILITY,
    WEIGHT,
    Fields,
    Settings,
    Sources,
)
from .builder import as_sources, simple_block
from .on_grid import GridFields
from .ordering import in_stripes

# The rungs used about a σ, and their step in log(−log g). The error is then 1e-8 of the peak, to a
# p0 of 0.4. More lie below, as the p0 form holds powers of g.
_BELOW, _ABOVE, _STEP = 9, 4, 0.22
_SPAN, _DEEPER = _BELOW + _ABOVE + 1, 5.0
_SIGMAS = 0.5, 16.0  # that it serves, in the nodes' spacing
# In sources for each sum over rungs. One separable pass is as quick as a few hundred.
_LEAST_SOURCES, _LEAST_SEPARABLE = 16, 256
_MOST_NODES = 1_500_000  # over all layouts. Each takes memory only for the rungs that a fit visits.


class _Basis(NamedTuple):
    """A function at distances that show all of it, in units of the middle rung's σ."""

    step: float  # in log σ
    squares: Floats
    weights: Floats  # by distance and rung: from a hazard there to the weights of the rungs
    errors: Floats  # likewise, to what their sum misses at each distance


@cache
def _basis(function: Decay) -> _Basis:
    power = math.log(4) / math.log(function.reach_at(8.0, ()) / function.reach_at(2.0, ()))
    depths = np.exp(np.linspace(-_BELOW * _STEP - 4, _ABOVE * _STEP + 3.2, 10 * WIDTH - 1))
    squares = np.append(0.0, [function.reach_at(depth, ()) ** 2 for depth in depths])
    narrowness = np.exp(-2 * _STEP / power * np.arange(-_BELOW, _ABOVE + 1))
    rungs = np.exp([function.at(squares * each, ())[0] for each in narrowness])
    # A small ridge keeps the weights from cancelling, which would magnify the rungs' cut-offs.
    weights = np.linalg.pinv(np.hstack([rungs, 3e-9 * np.eye(_SPAN)]))[: len(squares)]
    return _Basis(_STEP / power, squares, weights, weights @ rungs - np.eye(len(squares)))


class _Rungs:
    """Σ effort × g on the nodes for one layout of detectors, by rung. Each is made when needed."""

    def __init__(self, settings: Settings, nodes: Nodes, step: float, layout: Floats) -> None:
        self._settings, self._grid, self._step = settings, nodes.grid, step
        rows = np.zeros(layout.shape[1], dtype=np.int64)
        [block], self._ordering = in_stripes([simple_block(layout[:4], (rows,) * 3, layout[4])], 0)
        self._sources = as_sources([block])
        self.log_least = math.log(_SIGMAS[0] * nodes.grid.spacing)
        self.count = math.ceil(math.log(_SIGMAS[1] / _SIGMAS[0]) / step)
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._values = np.zeros((self.count + _SPAN, len(self._grid.packet_x) * WIDTH))
        self._is_made = [False] * len(self._values)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_values": None}

    def about(self, rung: int) -> Floats:
        """The fields that serve a σ near this rung's."""
        for at in range(rung, rung + _SPAN):
            if not self._is_made[at]:
                rates = np.ones(self._sources.place.shape)
                rates[WEIGHT, :-WIDTH] = self._sources.entries["effort"]
                rates[INVERSE_SIGMA] = math.exp(-self.log_least - (at - _BELOW) * self._step)
                tables = self._grid, self._ordering, self._sources.place, rates
                self._values[at] = GridFields(self._settings, *tables).values[0]
                self._is_made[at] = True
        return self._values[rung : rung + _SPAN]


_MADE: WeakKeyDictionary[Nodes, dict[str, _Rungs]] = WeakKeyDictionary()


class Ladder(NamedTuple):
    """Some fields as groups of detectors, each group with one baseline and one σ."""

    function: Decay
    sources: Sources  # the single ones, and then one that stands for each group
    field: list[int]  # by group
    rungs: list[_Rungs]
    shape: tuple[int, int]  # of the fields' values

    @classmethod
    def of(
        cls, design: DetectionDesign, nodes: Nodes, sources: Sources, fields: Fields
    ) -> Self | None:
        """None where the fields cannot be interpolated, or would gain nothing."""
        function, settings, table = design.function, design.settings, fields.table
        if design.geometry.dimensions or function.shapes or not isinstance(function, Compiled):
            return None
        lengths, n_singles = table["stop"] - table["start"], int(table["start"][0])
        n_entries = np.diff(sources.table["entry_stop"], prepend=0)
        source = ranges(table["start"], lengths)
        field = np.repeat(np.repeat(np.arange(len(table)), lengths), n_entries[source])
        source, entries = np.repeat(source, n_entries[source]), sources.entries[n_singles:]
        sigma_row = sources.table["sigma_row"][source]
        group, first = group_ids(field, sigma_row, entries["base_row"])
        is_one_pass = function.is_separable and not settings.is_p0
        least = _LEAST_SEPARABLE if is_one_pass else _LEAST_SOURCES
        if not 0 < least * len(first) <= lengths.sum():
            return None

        unit = Settings(function.index, False, False, False, False, settings.depth + _DEEPER)
        known, step, rungs, efforts = _MADE.setdefault(nodes, {}), _basis(function).step, [], []
        for own in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
            efforts.append(entries["effort"][own].max())
            layout = np.vstack(
                [sources.place[:, source[own]], entries["effort"][own] / efforts[-1]]
            )
            if (key := digest(unit[:6], layout)) not in known:
                known[key] = _Rungs(unit, nodes, step, layout)
            rungs.append(known[key])
            if len(set(rungs)) * nodes.size > _MOST_NODES:
                return None
        kept = _with_groups(
            sources, n_singles, sigma_row[first], entries["base_row"][first], efforts
        )
        return cls(function, kept, field[first].tolist(), rungs, (len(table), nodes.size))

    def fields(self, settings: Settings, rates: Floats) -> "LadderFields | None":
        """At these rates of its sources; None if any group would be out by the tolerance."""
        basis, start = _basis(self.function), len(self.sources.table) - len(self.field)
        own = rates[:, start:-WIDTH]
        weight, probability = own[WEIGHT], own[PROBABILITY]
        places = (-np.log(own[INVERSE_SIGMA]) - self.rungs[0].log_least) / basis.step
        rung = np.rint(places)
        if not 0 <= rung.min() <= rung.max() < self.rungs[0].count:
            return None
        squares = np.outer(np.exp(2 * basis.step * (rung - places)), basis.squares)
        log_g, by_sigma = self.function.at(squares.ravel(), ()).reshape(2, *squares.shape)
        hazard = g = np.exp(log_g)
        if settings.is_p0:
            hazard = -np.log1p(-probability[:, None] * g)
        # As for a cut-off: under the tolerance, and under that share of the peak.
        allowed = math.exp(-settings.depth) * np.minimum(probability, 1 / weight)
        if not (np.abs(hazard @ basis.errors).max(axis=1) < allowed).all():
            return None

        def slopes() -> Floats:
            by_log_g, by_base = weight[:, None] * g, g
            if settings.is_p0:
                by_log_g *= probability[:, None] / (1 - probability[:, None] * g)
                by_base = (1 - probability[:, None]) * by_log_g
            return np.array([by_base, by_log_g * by_sigma]) @ basis.weights

        weights = weight[:, None] * hazard @ basis.weights
        return LadderFields(self, rung.astype(np.int64).tolist(), weights, slopes)


def _with_groups(
    sources: Sources, n_singles: int, sigma_row: Ints, base_row: Ints, efforts: list[float]
) -> Sources:
    groups = simple_block(
        np.zeros((4, len(efforts))), (base_row, sigma_row, 0 * sigma_row), np.array(efforts)
    )
    added = as_sources([groups])
    added.table["entry_stop"] += n_singles
    return Sources(
        np.append(sources.table[:n_singles], added.table),
        np.append(sources.entries[:n_singles], added.entries),
        np.hstack([sources.place[:, :n_singles], added.place]),
    )


class LadderFields:
    """As `GridFields`, given by group its rung, the rungs' weights, and those by baseline and σ."""

    def __init__(
        self, ladder: Ladder, rung: list[int], weights: Floats, slopes: Callable[[], Floats]
    ) -> None:
        self._slopes, self._start = slopes, len(ladder.sources.table) - len(rung)
        self._sums: dict[tuple[int, _Rungs, int], list[int]] = {}
        for group, key in enumerate(zip(ladder.field, ladder.rungs, rung, strict=True)):
            self._sums.setdefault(key, []).append(group)
        self.values = aligned_zeros(*ladder.shape)
        for (field, rungs, at), groups in self._sums.items():
            summed, fields = weights[groups].sum(axis=0), rungs.about(at).T
            dgemv(1.0, fields, summed, 1.0, self.values[field], overwrite_y=True)

    def pull_back(self, field_adjoints: Floats, adjoints: Floats) -> None:
        slopes = self._slopes()
        by_weight = np.empty(slopes.shape[1:])
        for (field, rungs, at), groups in self._sums.items():
            by_weight[groups] = rungs.about(at) @ field_adjoints[field]
        adjoints[[BY_BASE, BY_SIGMA], self._start : -WIDTH] += np.vecdot(by_weight, slopes)
