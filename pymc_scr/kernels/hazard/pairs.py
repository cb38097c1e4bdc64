"""Hazards between given points and the detectors within their reach."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Parameters, group_ids
from ..design import DetectionDesign
from .builder import as_sources, expand_terms, simple_block, terms_per_source
from .rates import Rates
from .source import pair_hazards, source_radius

_PAIRS_AT_ONCE = 2_000_000


class Pairs(NamedTuple):
    """Points with the detectors near them, sorted by point."""

    point: Ints
    detector: Ints
    xy: Floats  # the point's
    rates: Rates


class HazardTable:
    """The hazard per unit of effort of one session's detectors, for one class."""

    def __init__(self, design: DetectionDesign, session: int, klass: int = 0) -> None:
        self.design, self.session = design, design.sessions[session]
        n_states = design.responses.n_simulated
        sizes = n_states, len(self.session.geometry), self.session.group.max() + 1
        state, detector, group = np.indices(sizes).reshape(3, -1)
        all_rows = self.session.rows_at(klass, state, detector, group)
        ids, first = group_ids(detector, *all_rows)
        self._source = ids.reshape(sizes) * terms_per_source(design)
        base, sigma, shape = (rows[first] for rows in all_rows)
        block = simple_block(
            self.session.geometry.places(detector[first]), (base, sigma, shape), np.ones(len(first))
        )
        self._sources = as_sources([expand_terms(design, block)])
        self._tree = KDTree(self.session.geometry.xy)
        self.klass = klass

    def pairs(self, parameters: Parameters, points: Floats, widen: float = 1.0) -> Iterator[Pairs]:
        """Yield the pairs in reach, a bounded number at a time, each point's all together."""
        rates = Rates(self.design, self._sources, parameters)
        most_effort = max(float(self.session.exposure.sum(axis=1).max()), 1.0)
        settings = rates.settings._replace(depth=rates.settings.depth + np.log(most_effort))
        # Whatever covers some ground is a sum of half-normals, and is cut off as they are.
        settings = settings._replace(is_area=self.session.geometry.dimensions > 0)
        radius = widen * source_radius(settings, rates.values, 0, len(self._sources.table))
        radius += np.hypot(*self.session.geometry.half.T).max()
        counts = np.full(len(points), len(self.session.geometry))
        if counts.sum() > _PAIRS_AT_ONCE:
            counts = self._tree.query_ball_point(points, radius, return_length=True)
        batch = np.cumsum(counts) // _PAIRS_AT_ONCE
        for index in np.split(np.arange(len(points)), np.flatnonzero(np.diff(batch)) + 1):
            near = KDTree(points[index]).sparse_distance_matrix(
                self._tree, radius, output_type="ndarray"
            )
            near = near[np.argsort(near["i"] * len(self.session.geometry) + near["j"])]
            point = index[near["i"]]
            yield Pairs(point, near["j"].astype(np.int64), points[point], rates)

    def hazards(self, pairs: Pairs, group: int = 0, state: Ints | int = 0) -> Floats:
        """Each pair's hazard in one group of occasions, given its behavioural state."""
        source = self._source[state, pairs.detector, group]
        x, y = np.ascontiguousarray(pairs.xy.T)
        settings, place = pairs.rates.settings, self._sources.place
        summed = np.zeros(len(source))
        for term in range(terms_per_source(self.design)):
            summed += pair_hazards(settings, place, pairs.rates.values, source + term, x, y)
        return np.maximum(summed, 0.0)
