"""The field of lines or polygons at every node of a grid, and its pullback to the pieces.

A sum of half-normals is read from a table of rings, if that fits. Otherwise each half-normal is
summed edge by edge, or where that is slow, over a lattice that suits its σ.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import warn
from ..arrays import Bools, Floats, Ints, aligned_zeros, digest, group_ids, ranges
from ..design import DetectionDesign
from ..functions import HALFNORMAL
from ..hazard.builder import terms_per_source
from ..hazard.on_grid import GridFields, disc_blocks, field_cutoffs, nodes_of
from ..hazard.rates import Rates
from ..hazard.source import add_adjoints, span
from ..jit import inline, kernel
from ..simd import WIDTH, absolute, add_to, largest, load, splat
from ..tables import (
    BY_BASE,
    BY_SIGMA,
    HALF_X,
    HALF_Y,
    INVERSE_SIGMA,
    PROBABILITY,
    WEIGHT,
    Fields,
    NodeGrid,
    Settings,
    Sources,
    X,
    Y,
)
from .geometry import areas_beside
from .integrals import (
    FIRST_EDGE,
    INVERSE_LENGTH,
    TABLE_ROW,
    EdgeTables,
    at_many_centres,
    deeper,
    unit_size,
)
from .lattice import ERROR, ORDER, LatticeWeights, lattice_weights
from .remainder import EXTENT
from .rings import Rings, ring_weights, term_profiles

MOST_POINTS, MOST_COLUMNS = 3_000_000, 500_000  # of a lattice
MOST_PAIRS, MOST_RINGS = 50_000_000, 12_000_000  # edges × nodes, and values, in all tables
# Rough times in ns: for a segment and for a polygon's edge at a packet, and for a lattice point.
_EDGE_TIME, _POINT_TIME = (70.0, 250.0), 15.0
_QUICK = 3e5  # a field that takes less is left exact
_MOST_GROUPS, SLOW_EDGES = 2_000, 100_000
_NO_ADJOINTS = np.empty((0, 0))
type _PullBack = Callable[[Floats, Floats], None]


@inline
def _in_reach(grid: NodeGrid, place: Floats, piece: int, radius: float) -> tuple[Any, Any]:
    """The blocks of columns, and the rows, that come within the radius of a piece's box."""
    y, half = place[Y, piece] - grid.y, place[HALF_Y, piece] + radius
    rows = span((y - half) / grid.spacing, (y + half) / grid.spacing, grid.packet.shape[1])
    return disc_blocks(grid, place[X, piece], place[HALF_X, piece] + radius), rows


@kernel
def _edge_by_edge(
    tables: EdgeTables,
    grid: NodeGrid,
    place: Floats,
    rates: Floats,
    starts: Ints,
    is_exact: Bools,
    depths: Floats,
    fields: Floats,
    adjoints: Floats,
) -> None:
    """Add the exact sources to `fields`; or, given `adjoints`, pull `fields` back to them."""
    for index in range(len(depths)):
        for source in range(starts[index], starts[index + 1]):
            if not is_exact[source] or (rates[WEIGHT, source] == 0 and adjoints.size == 0):
                continue
            inverse, weight, depth = (
                rates[INVERSE_SIGMA, source],
                rates[WEIGHT, source],
                depths[index],
            )
            radius, size = math.sqrt(2 * depth) / inverse, unit_size(tables.is_area, inverse)
            if place[TABLE_ROW, source] >= 0:
                radius = EXTENT / inverse
            blocks, rows = _in_reach(grid, place, source, radius)
            by_base = by_sigma = splat(0.0)
            for block in range(blocks[0], blocks[1]):
                for row in range(rows[0], rows[1]):
                    packet = grid.packet[block, row]
                    adjoint = size * load(fields, index, packet * WIDTH)
                    if packet == 0 or (adjoints.size and largest(absolute(adjoint)) == 0):
                        continue
                    at = nodes_of(grid, packet)
                    found = at_many_centres(tables, place, source, at[0], at[1], inverse, depth)
                    if adjoints.size == 0:
                        add_to(fields, index, packet * WIDTH, (weight * size) * found[0])
                    by_base, by_sigma = by_base + adjoint * found[0], by_sigma + adjoint * found[1]
            if adjoints.size:
                add_adjoints(adjoints, source, by_base, weight * by_sigma, splat(0.0))


class PiecesOnNodes:
    """What the fields need that does not depend on the parameters.

    A *group* is the pieces of one field that share σ and shape.
    """

    def __init__(
        self,
        design: DetectionDesign,
        grid: NodeGrid,
        sources: Sources,
        ordering: Fields,
        edges: Floats,
    ) -> None:
        self.is_area, n_terms = design.settings.is_area, terms_per_source(design)
        self.grid, self.sources, self.ordering, self.edges = grid, sources, ordering, edges
        self.n_terms, table = n_terms, sources.table
        self.starts = np.append(ordering.table["start"], len(table)).astype(np.int64)
        self.pieces = pieces = np.arange(self.starts[0], len(table), n_terms)
        field = np.searchsorted(self.starts, pieces, "right") - 1
        self.group, first = group_ids(field, table["sigma_row"][pieces], table["shape_row"][pieces])
        self.field, self.examples = field[first], pieces[first, None] + np.arange(n_terms)

        self._effort, key = np.ones(len(pieces)), -2 - pieces
        is_simple = np.diff(table["entry_stop"], prepend=0)[pieces] == 1
        entries = sources.entries[table["entry_stop"][pieces[is_simple]] - 1]
        self._effort[is_simple], key[is_simple] = entries["effort"], entries["base_row"]
        self._column, first = group_ids(self.group, key)
        self._n_columns = np.bincount(self.group[first])[:, None]

        self._first, stop = sources.place[FIRST_EDGE:TABLE_ROW, pieces].astype(np.int64)
        self._counts, ends = stop - self._first, edges[:INVERSE_LENGTH].T.reshape(-1, 2, 2)
        sizes = np.hypot(*(ends[:, 1] - ends[:, 0]).T), areas_beside(ends, ends[0, 0, 0])
        sums = (np.append(0, np.cumsum(each)) for each in sizes)
        by_piece = self._counts, *(each[stop] - each[self._first] for each in sums)
        self._sizes = [np.bincount(self.group, each)[:, None] for each in by_piece]
        self._lattices: dict[tuple[int, int], tuple[Ints, LatticeWeights]] = {}
        self.rings = self._tabulate() if n_terms > 1 else {}
        if n_terms > 1 and (left := np.delete(self._sizes[0], list(self.rings)).sum()) > SLOW_EDGES:
            warn(
                f"{design.function.name!r} over {left:,.0f} edges is slow: a gradient may take "
                "seconds. The half-normal is far quicker, and so is a model of survey.to_counts()."
            )

    def levels(self, settings: Settings, rates: Floats, depths: Floats) -> Floats:
        """By group and term: 2 log₂ of the spacing of its lattice, or NaN to stay exact."""
        sigma, weight = 1 / rates[INVERSE_SIGMA, self.examples], rates[WEIGHT, self.examples]
        is_normal = self.sources.place[TABLE_ROW, self.examples] < 0
        # Each term's error must be small beside the sum's peak, and beside its integral.
        parts = np.array([weight, weight * sigma ** (1 + settings.is_area)]) * is_normal
        share = np.abs(parts / parts.sum(axis=2, keepdims=True)).max(axis=0)
        ratio = (math.exp(-settings.depth) / (ERROR * share + 1e-300)) ** (1 / ORDER)
        levels = np.floor(2 * np.log2(sigma * np.minimum(ratio, 0.5)))

        (n_edges, length, area), spacing, gap = self._sizes, 2 ** (levels / 2), self.grid.spacing
        across = 2 * np.sqrt(2 * depths[self.field, None]) * sigma / gap  # in nodes
        visits = (n_edges * across + length / gap) * (across / WIDTH + 1)
        exact = _EDGE_TIME[settings.is_area] * np.minimum(visits, n_edges * len(self.grid.packet_x))
        points = ORDER * (ORDER + length / spacing) + settings.is_area * area / spacing**2
        blocks = np.minimum(across / WIDTH + 1, self.grid.packet.shape[0])
        is_faster = exact > np.maximum(points * (_POINT_TIME + 3 * blocks), _QUICK / self.n_terms)
        fits = (points < MOST_POINTS) & (self._n_columns < MOST_COLUMNS)
        return np.where(is_faster & fits & is_normal, levels, np.nan)

    def _columns(self, group: int) -> tuple[Ints, Floats, Ints, Floats]:
        """A group's *columns*: its pieces, merged where their rates keep a fixed ratio.

        Gives the source whose rate stands for each, then the edges with their columns and scales.
        """
        own = np.flatnonzero(self.group == group)
        own = own[np.lexsort((self._first[own], self._column[own]))]
        _, first, column = np.unique(self._column[own], True, True)
        leaders, counts = own[first], self._counts[own]
        scale = self._effort[own] / self._effort[leaders][column]
        ends = self.edges[:INVERSE_LENGTH].take(ranges(self._first[own], counts), axis=1)
        return self.pieces[leaders], ends, np.repeat(column, counts), np.repeat(scale, counts)

    def _tabulate(self) -> dict[int, tuple[Ints, Rings]]:
        """By group: its leaders and rings, for as many as the limits allow."""
        size, pairs, values = len(self.grid.packet_x) * WIDTH, MOST_PAIRS, MOST_RINGS
        found, known = {}, dict[str, Rings | None]()
        for group in np.flatnonzero(self._sizes[0] * size <= pairs)[:_MOST_GROUPS].tolist():
            leaders, ends, column, scale = self._columns(group)
            key = digest(ends, column, scale)  # classes have the same ground
            if (
                key not in known
                and len(column) * size <= pairs
                and len(leaders) * size * ORDER < values
            ):
                known[key] = made = ring_weights(
                    self.is_area, ends, column, scale, self.grid, values
                )
                pairs, values = (
                    pairs - len(column) * size,
                    values - (made.weights.nnz if made else 0),
                )
            if rings := known.get(key):
                found[group] = leaders, rings
        return found

    def lattice(self, group: int, level: int) -> tuple[Ints, LatticeWeights]:
        """A group's leaders, and its weights on the lattice of a level."""
        if (group, level) not in self._lattices:
            leaders, ends, column, scale = self._columns(group)
            weights = lattice_weights(self.is_area, ends, column, scale, 2 ** (level / 2))
            self._lattices[group, level] = leaders, weights
        return self._lattices[group, level]


class PieceFields:
    """Every field's values on a grid, at one set of rates."""

    def __init__(self, pieces: PiecesOnNodes, given: Rates) -> None:
        self._pieces, self._rates, rates = pieces, given, given.values
        grid, place = pieces.grid, pieces.sources.place
        depths = field_cutoffs(deeper(given.settings), pieces.ordering, place, rates)[:, 0].copy()
        self.values = aligned_zeros(len(depths), len(grid.packet_x) * WIDTH)
        levels = pieces.levels(given.settings, rates, depths)
        levels[list(pieces.rings)] = np.inf
        self._pull_backs = [self._add_rings(group) for group in pieces.rings]
        for group, term in np.argwhere(np.isfinite(levels)).tolist():
            level, depth = int(levels[group, term]), depths[pieces.field[group]]
            self._pull_backs.append(self._add_lattice(group, term, level, depth))
        is_exact = np.append(np.zeros(pieces.starts[0], bool), np.isnan(levels)[pieces.group])
        tables = EdgeTables(pieces.is_area, pieces.edges, given.remainders)
        self._inputs = tables, grid, place, rates, pieces.starts, is_exact, depths
        _edge_by_edge(*self._inputs, self.values, _NO_ADJOINTS)

    def _add_rings(self, group: int) -> _PullBack:
        pieces, rates = self._pieces, self._rates.values
        (leaders, rings), field = pieces.rings[group], pieces.field[group]
        sources = leaders[:, None] + np.arange(pieces.n_terms)
        radii = np.outer(rates[INVERSE_SIGMA, sources[0]], rings.radii)
        tables = pieces.sources.place[TABLE_ROW, sources[0]], self._rates.remainders
        (profiles, slopes), weights = (
            term_profiles(pieces.is_area, radii, *tables),
            rates[WEIGHT, sources],
        )
        self.values[field] += rings.weights @ (weights @ profiles).ravel()

        def pull_back(field_adjoints: Floats, adjoints: Floats) -> None:
            by_ring = (field_adjoints[field] @ rings.weights).reshape(len(sources), -1)
            adjoints[BY_BASE, sources] += by_ring @ profiles.T
            adjoints[BY_SIGMA, sources] += weights * (by_ring @ slopes.T)

        return pull_back

    def _add_lattice(self, group: int, term: int, level: int, depth: float) -> _PullBack:
        pieces, rates = self._pieces, self._rates.values
        leaders, (place, ordering, weights) = pieces.lattice(group, level)
        sources, row = leaders + term, slice(pieces.field[group], pieces.field[group] + 1)
        own = np.zeros(place.shape)
        own[WEIGHT, :-WIDTH] = weights @ rates[WEIGHT, sources]
        own[PROBABILITY], own[INVERSE_SIGMA] = 1.0, rates[INVERSE_SIGMA, sources[0]]
        points = self._rates.settings._replace(function=HALFNORMAL, is_area=False, depth=depth)
        summed = GridFields(points, pieces.grid, ordering, place, own, self.values[row])

        def pull_back(field_adjoints: Floats, adjoints: Floats) -> None:
            by_point = np.zeros((3, place.shape[1]))
            summed.pull_back(field_adjoints[row], by_point)
            adjoints[BY_BASE, sources] += by_point[BY_BASE, :-WIDTH] @ weights
            adjoints[BY_SIGMA, sources[0]] += by_point[BY_SIGMA].sum()

        return pull_back

    def pull_back(self, field_adjoints: Floats, adjoints: Floats) -> None:
        """Add to the sources' adjoints what follows from those of the fields."""
        _edge_by_edge(*self._inputs, field_adjoints, adjoints)
        for each in self._pull_backs:
            each(field_adjoints, adjoints)
