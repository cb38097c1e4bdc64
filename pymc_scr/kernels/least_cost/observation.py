"""A detector array whose distances are least-cost paths. The kernels read them from a table."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ...errors import ModelError
from ..arrays import Floats, Ints, Parameters, aligned_zeros, group_ids
from ..hazard.on_grid import GridFields
from ..hazard.pairs import HazardTable, Pairs
from ..hazard.rates import Rates
from ..hazard.source import source_radius
from ..histories.emissions import Emissions, HistoriesOnNodes, NodeWindows
from ..histories.on_mesh import Adjoints, Surfaces
from ..histories.simulate import Simulator
from ..observation import DetectorArray
from ..records import Animals, Detections
from ..simd import WIDTH
from ..space.mesh import Nodes
from ..tables import DISTANCES, Settings, X, Y
from .landscape import Landscape
from .search import FAR, Origins, Trees, fill_distances, pull_back_distances

MOST_DISTANCES = 50_000_000
_MARGIN = 15.0  # how much deeper than the fields' cut-off a search goes, for animals' own windows
_PAIRS_AT_ONCE = 2_000_000


class Routes:
    """The paths between some detectors and some places, each of which stands at its vertex."""

    def __init__(self, landscape: Landscape, origins: Origins, places: Ints, vertex: Ints) -> None:
        order = np.argsort(vertex, kind="stable")
        starts = np.searchsorted(vertex[order], np.arange(len(landscape.cell) + 1))
        self._graph, self._origins, self._places = landscape.graph, origins, (starts, places[order])

    def __len__(self) -> int:
        return len(self._origins.home)

    def new_trees(self) -> Trees:
        shape = len(self), len(self._graph.neighbours)
        return Trees(np.zeros(len(self), int), np.empty(shape, np.int32), np.empty(shape, np.int8))

    def search(self, resistance: Floats, reaches: Floats, trees: Trees, distances: Floats) -> None:
        given = self._graph, resistance, self._origins, reaches
        fill_distances(*given, *self._places, trees, distances)

    def pull_back(self, trees: Trees, adjoints: Floats) -> Floats:
        return pull_back_distances(self._graph, self._origins, *self._places, trees, adjoints)


def _reach(rates: Rates, deeper: float) -> float:
    settings = rates.settings._replace(depth=rates.settings.depth + float(deeper))
    return max(source_radius(settings, rates.values, 0, rates.values.shape[1] - WIDTH), 1e-300)


class LeastCostHistories(HistoriesOnNodes):
    """As its base, with a row of distances after the fields for each place that has a detector."""

    def __init__(
        self, design: "LeastCostArray", nodes: Nodes, animals: Animals, found: Detections
    ) -> None:
        super().__init__(design, nodes, animals, found)
        [self.landscape], encoded = set(design.landscapes), self.encoded
        self.place, size = encoded.sources.place.copy(), len(encoded.sources.table)
        origin, first = group_ids(*self.place[[X, Y], :size])
        if len(first) * nodes.size > 2 * MOST_DISTANCES:
            raise ModelError(
                f"Least cost needs the distances from {len(first):,} detectors to {nodes.size:,} "
                f"nodes, far over the limit of {MOST_DISTANCES:,}. Use coarser habitat cells."
            )
        self.place[DISTANCES, :size] = len(encoded.fields.table) + origin
        cases, histories = encoded.cases.table, encoded.cases.histories
        owner = np.repeat(np.arange(len(histories)), histories["stop"] - histories["start"])
        owner = np.repeat(owner, cases["detection_stop"] - cases["detection_start"])
        self.visits = owner, origin[encoded.cases.detections["source"]]
        seen = sparse.csr_array((np.ones(len(owner)), self.visits), (len(histories), len(first)))
        origins = self.landscape.origins(self.place[[X, Y]][:, first].T, seen.T @ seen)
        used = np.flatnonzero(np.diff(nodes.areas.indptr))
        self.routes = Routes(self.landscape, origins, used, self.landscape.nearest(nodes.xy[used]))

    def emissions(self, parameters: Parameters) -> Emissions:
        return LeastCostEmissions(self, parameters)


class LeastCostEmissions(Emissions):
    _histories: LeastCostHistories

    def __init__(self, histories: LeastCostHistories, parameters: Parameters) -> None:
        self._resistance, levelled = histories.landscape.levelled(parameters)
        super().__init__(histories, levelled)
        # The detectors that missed an animal push its centre away, by at most their hazard.
        self._push = float(self.void().max(initial=0.0))
        self._deepen(np.zeros(len(self._encoded.history_of)))

    def _summed(self, parameters: Parameters) -> tuple[Settings, Floats, GridFields]:
        histories, routes = self._histories, self._histories.routes
        self._rates = Rates(histories.design, self._encoded.sources, parameters)
        n_fields = len(self._encoded.fields.table)
        values = aligned_zeros(n_fields + len(routes), histories.nodes.size)
        self._lengths, self._trees = values[n_fields:], routes.new_trees()
        self._lengths[:], self._margins = FAR, np.full(len(routes), _MARGIN)
        reaches = np.full(len(routes), _reach(self._rates, _MARGIN))
        routes.search(self._resistance, reaches, self._trees, self._lengths)
        settings = self._rates.settings._replace(least_resistance=float(self._resistance.min()))
        tables = self._grid, self._encoded.fields, histories.place, self._rates.values
        return settings, histories.place, GridFields(settings, *tables, values)

    def _deepen(self, margins: Floats) -> None:
        """Search again from the detectors of any animal whose window must reach further."""
        (history, origin), routes = self._histories.visits, self._histories.routes
        by_history = np.zeros(len(self._encoded.cases.histories))
        np.maximum.at(by_history, self._encoded.history_of, np.fmin(margins + self._push, 1e6))
        needed, reaches = np.zeros(len(routes)), np.zeros(len(routes))
        np.maximum.at(needed, origin, 2 ** np.ceil(np.log2(by_history[history] + 1)) - 1)
        if (is_short := needed > self._margins).any():
            for margin in np.unique(needed[is_short]):
                reaches[is_short & (needed == margin)] = _reach(self._rates, margin)
            routes.search(self._resistance, reaches, self._trees, self._lengths)
            self._margins = np.maximum(self._margins, needed)

    def windows(self, surfaces: Surfaces, margins: Floats | None = None) -> NodeWindows:
        if margins is not None:
            self._deepen(margins)
        return super().windows(surfaces, margins)

    def _gradient(self, adjoints: Adjoints) -> Parameters:
        gradient, histories = super()._gradient(adjoints), self._histories
        by_length = adjoints.fields[len(self._encoded.fields.table) :]
        by_log = histories.routes.pull_back(self._trees, by_length) * self._resistance
        rows = histories.landscape.cost_row[histories.landscape.cell]
        return gradient | {"cost": np.bincount(rows, by_log, histories.design.n_rows["cost"])}


class _PathHazards(HazardTable):
    """Puts each point due east of a detector, as far as the path between them costs."""

    design: "LeastCostArray"

    def __init__(self, design: "LeastCostArray", session: int, klass: int) -> None:
        super().__init__(design, session, klass)
        self._landscape = design.landscapes[session]
        self._origins = self._landscape.origins(self.session.geometry.xy)

    def pairs(self, parameters: Parameters, points: Floats, widen: float = 1.0) -> Iterator[Pairs]:
        resistance, levelled = self._landscape.levelled(parameters)
        rates, xy = Rates(self.design, self._sources, levelled), self.session.geometry.xy
        reach = widen * _reach(rates, math.log(max(self.session.exposure.sum(axis=1).max(), 1.0)))
        vertices, place = np.unique(self._landscape.nearest(points), return_inverse=True)
        routes = Routes(self._landscape, self._origins, np.arange(len(vertices)), vertices)
        lengths = np.full((len(xy), len(vertices)), FAR)
        routes.search(resistance, np.full(len(xy), reach), routes.new_trees(), lengths)
        point, batches = np.arange(len(points)), 1 + len(points) * len(xy) // _PAIRS_AT_ONCE
        for index in np.array_split(point, batches):
            at, detector = np.nonzero((own := lengths.T[place[index]]) < FAR)
            east = xy[detector] + np.outer(own[at, detector], (1.0, 0.0))
            yield Pairs(index[at], detector, east, rates)


@dataclass(frozen=True, eq=False)
class LeastCostArray(DetectorArray):
    """Point detectors in a landscape. Its last parameter, "cost", is log resistance by row."""

    landscapes: tuple[Landscape, ...] = ()  # by session; those that share nodes share one

    def of_sessions(self, sessions: Iterable[int]) -> Self:
        kept = list(sessions)
        own = tuple(self.landscapes[index] for index in kept)
        return replace(super().of_sessions(kept), landscapes=own)

    def on_nodes(self, nodes: Nodes, animals: Animals, found: Detections) -> HistoriesOnNodes:
        return LeastCostHistories(self, nodes, animals, found)

    def at_centres(self, animals: Animals, found: Detections) -> Any:
        raise ModelError("Least-cost distance is known only at the nodes. Use method='marginal'.")

    def rows_by_class(self, name: str) -> Ints | None:
        """σ is a cost here, so it cannot serve for straight distances."""
        return None if name == "sigma" else super().rows_by_class(name)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self, _PathHazards)

    def local_sigmas(self, parameters: Parameters, session: int) -> Floats:
        """By detector, the least and the greatest: σ as a length on the ground there."""
        landscape, xy = self.landscapes[session], self.sessions[session].geometry.xy
        resistance, levelled = landscape.levelled(parameters)
        extremes = np.exp([levelled["sigma"].min(), levelled["sigma"].max()])
        return extremes / resistance[landscape.nearest(xy), None]
