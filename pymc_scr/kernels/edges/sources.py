"""Lines and polygons as sources: one for each piece, with a table of their edges."""

import numpy as np

from ..arrays import Floats, Ints, changes
from ..design import DetectionDesign, SessionDesign
from ..hazard.builder import SourceBuilder, terms_per_source
from ..hazard.ordering import Block
from ..hazard.pairs import HazardTable, Pairs
from ..jit import kernel
from ..simd import WIDTH
from ..tables import INVERSE_SIGMA, WEIGHT, Fields, Sources
from .geometry import EdgedGeometry
from .integrals import FIRST_EDGE, INVERSE_LENGTH, EdgeTables, at_one_centre
from .remainder import table_rows

_SIMULATION_DEPTH = 36.0
_LONGEST_CHAIN = 16


def edge_table(ends: Floats) -> Floats:
    """Edges as the kernels read them, padded so that the last can be loaded as a set of lanes."""
    table = np.zeros((5, len(ends) + WIDTH))
    table[:INVERSE_LENGTH, : len(ends)] = ends.reshape(-1, 4).T
    table[INVERSE_LENGTH, : len(ends)] = 1 / np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    return table


def _edged(session: SessionDesign) -> EdgedGeometry:
    assert isinstance(session.geometry, EdgedGeometry)
    return session.geometry


def _chained(block: Block, ends: Floats) -> Block:
    """Join short pieces that follow on and have the same rates, as when each step is a detector."""
    first, stop = block.place[FIRST_EDGE:].astype(np.int64)
    entry, is_simple = np.cumsum(block.n_entries) - 1, block.n_entries == 1
    rates = block.sigma_row, block.shape_row, block.base_row[entry], block.effort[entry], is_simple
    is_new = changes(first // _LONGEST_CHAIN, *rates) | ~is_simple
    is_new[1:] |= (first[1:] != stop[:-1]) | (ends[first[1:], 0] != ends[stop[:-1] - 1, 1]).any(
        axis=1
    )
    if is_new.all():
        return block
    starts, (middle, half, _) = np.flatnonzero(is_new), np.split(block.place, 3)
    low, high = (
        np.minimum.reduceat(middle - half, starts, 1),
        np.maximum.reduceat(middle + half, starts, 1),
    )
    edges = first[starts], np.maximum.reduceat(stop, starts)
    return block.take(starts)._replace(
        place=np.vstack([(low + high) / 2, (high - low) / 2, *edges])
    )


class PieceBuilder(SourceBuilder):
    """Lays fields out piece by piece. Only finds are single sources."""

    def __init__(self, design: DetectionDesign) -> None:
        super().__init__(design)
        geometries = list(dict.fromkeys(map(_edged, design.sessions)))
        starts = np.cumsum([0, *(len(each.ends) for each in geometries)])
        self._first_edge = dict(zip(geometries, starts, strict=False))
        self.edges = edge_table(np.concatenate([each.ends for each in geometries]))

    def _on_ground(self, session: SessionDesign, detector: Ints, block: Block) -> Block:
        geometry = _edged(session)
        source, piece = geometry.pieces_of(detector)
        place = geometry.pieces[:, piece]
        block = block.take(source)._replace(place=place)
        block = _chained(block, geometry.ends) if geometry.dimensions == 1 else block
        block.place[FIRST_EDGE:] += self._first_edge[geometry]
        return block

    def _single_block(self) -> Block:
        block = super()._single_block()
        return block._replace(place=np.pad(block.place, ((0, 2), (0, 0))))

    def finish(self, for_grid: bool) -> tuple[Sources, Fields]:
        sources, fields = super().finish(for_grid=False)  # stripes are of no use to pieces
        rows = np.append(table_rows(self._design.function, sources.table), -np.ones(WIDTH))
        return sources._replace(place=np.vstack([sources.place, rows])), fields


@kernel
def _pair_integrals(
    tables: EdgeTables,
    pieces: Floats,
    first_piece: Ints,
    detector: Ints,
    xy: Floats,
    inverse_sigma: Floats,
    rows: Floats,
) -> Floats:
    values = np.zeros(len(detector))
    for pair in range(len(detector)):
        x, y, inverse = xy[pair, 0], xy[pair, 1], inverse_sigma[pair]
        for piece in range(first_piece[detector[pair]], first_piece[detector[pair] + 1]):
            found = at_one_centre(
                tables, pieces, piece, rows[pair], x, y, inverse, _SIMULATION_DEPTH
            )
            values[pair] += found[0]
    return values


class PieceHazardTable(HazardTable):
    """The hazard of whole lines or polygons, for simulation."""

    def __init__(self, design: DetectionDesign, session: int, klass: int = 0) -> None:
        super().__init__(design, session, klass)
        geometry = _edged(self.session)
        self._edges, self._pieces = (
            edge_table(geometry.ends),
            (geometry.pieces, geometry.first_piece),
        )
        self._rows = table_rows(design.function, self._sources.table)

    def hazards(self, pairs: Pairs, group: int = 0, state: Ints | int = 0) -> Floats:
        source, rates = self._source[state, pairs.detector, group], pairs.rates.values
        tables = EdgeTables(self.design.settings.is_area, self._edges, pairs.rates.remainders)
        given = tables, *self._pieces, pairs.detector, pairs.xy.astype(float, "C")
        summed = np.zeros(len(source))
        for own in source + np.arange(terms_per_source(self.design))[:, None]:
            if rates[WEIGHT, own].any():
                integrals = _pair_integrals(*given, rates[INVERSE_SIGMA, own], self._rows[own])
                summed += rates[WEIGHT, own] * integrals
        return np.maximum(summed, 0.0)
