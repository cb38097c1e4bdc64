"""Collects the distinct fields and single sources that a set of histories needs."""

import numpy as np

from ..arrays import Floats, Ints, changes, digest, group_ids, records
from ..design import DetectionDesign, SessionDesign
from ..simd import WIDTH
from ..tables import ENTRY, SOURCE, UNIT, Fields, Sources
from .gaussian_sum import TERMS
from .ordering import Block, in_cells, in_stripes


def terms_per_source(design: DetectionDesign) -> int:
    """How many consecutive sources stand for one detector or window."""
    geometry, function = design.geometry, design.function
    return TERMS + geometry.extra_terms(function) if geometry.needs_gaussian_sum(function) else 1


def expand_terms(design: DetectionDesign, block: Block) -> Block:
    n_terms, size = terms_per_source(design), len(block.term)
    if n_terms == 1:
        return block
    repeated = block.take(np.repeat(np.arange(size), n_terms))
    return repeated._replace(term=np.tile(np.arange(n_terms), size))


def simple_block(place: Floats, rows: tuple[Ints, Ints, Ints], effort: Floats) -> Block:
    """Sources with one entry each."""
    ones = np.ones(len(effort), dtype=np.int64)
    return Block(place, rows[1], rows[2], -ones, ones, rows[0], effort)


def as_sources(blocks: list[Block]) -> Sources:
    whole = Block(*(np.concatenate(column, axis=-1) for column in zip(*blocks, strict=True)))
    table = records(
        SOURCE,
        sigma_row=whole.sigma_row,
        shape_row=whole.shape_row,
        term=whole.term,
        entry_stop=np.cumsum(whole.n_entries),
    )
    place = np.zeros((len(whole.place), len(table) + WIDTH))
    place[:, : len(table)] = whole.place
    return Sources(table, records(ENTRY, base_row=whole.base_row, effort=whole.effort), place)


class SourceBuilder:
    """Gives each distinct field and source one number. Fields equal up to a factor are one."""

    edges = np.zeros((0, 0))  # only lines and polygons have any

    def __init__(self, design: DetectionDesign) -> None:
        self._design = design
        self._singles: dict[tuple[float, ...], int] = {}
        self._field_ids: dict[str, int] = {}
        self._blocks: list[Block] = []
        self._n_singles = 0
        self.site_of: dict[int, tuple[float, ...]] = {}  # by single source: place, σ and shape

    def single(
        self,
        place: tuple[float, ...],
        rows: tuple[int, ...],
        effort: float = 1.0,
        is_find: bool = False,
    ) -> range:
        """The numbers of the sources that stand for one detector, window or find."""
        key = (*place, *rows, effort, is_find)
        size = 1 if is_find else terms_per_source(self._design)
        if key not in self._singles:
            self._singles[key] = self._n_singles
            self.site_of[self._n_singles] = (*place, *rows[1:])
            self._n_singles += size
        return range(self._singles[key], self._singles[key] + size)

    def field(
        self, session: SessionDesign, klass: int, state: int, effort: Floats, is_unit: bool = False
    ) -> tuple[int, float]:
        """The field, and its factor, for effort given by detector and group of occasions."""
        detector, group = np.nonzero(effort)
        base, sigma, shape = session.rows_at(klass, state, detector, group)
        base = np.full(len(base), UNIT) if is_unit else base
        entry, first = group_ids(detector, sigma, shape, base)
        summed = np.bincount(entry, effort[detector, group], len(first))
        scale = float(summed.max(initial=0.0))
        detector, base, sigma, shape = detector[first], base[first], sigma[first], shape[first]
        # The lambda0 form is linear, so occasions that differ only in it share a source.
        keys = (
            (detector, sigma, shape, base)
            if self._design.settings.is_p0
            else (detector, sigma, shape)
        )
        starts = np.flatnonzero(changes(*keys))
        block = Block(
            session.geometry.places(detector[starts]),
            sigma[starts],
            shape[starts],
            np.full(len(starts), -1),
            np.diff(starts, append=len(first)),
            base,
            summed / (scale or 1.0),
        )
        block = self._on_ground(session, detector[starts], block)
        key = digest(block[:-1], np.round(np.log(block.effort), 11))
        if key not in self._field_ids:
            self._field_ids[key] = len(self._blocks)
            self._blocks.append(expand_terms(self._design, block))
        return self._field_ids[key], scale

    def _on_ground(self, session: SessionDesign, detector: Ints, block: Block) -> Block:
        """The sources that stand for these detectors, given one for each."""
        return block

    def _single_block(self) -> Block:
        keys = np.array(list(self._singles), dtype=float).reshape(-1, 9)
        base, sigma, shape = keys[:, 4:7].astype(np.int64).T
        block = simple_block(keys[:, :4].T, (base, sigma, shape), keys[:, 7])
        if terms_per_source(self._design) == 1:
            return block
        expanded = expand_terms(self._design, block)
        is_find = np.repeat(keys[:, 8] > 0, terms_per_source(self._design))
        kept = np.flatnonzero(~is_find | (expanded.term == 0))
        return expanded._replace(term=np.where(is_find, -1, expanded.term)).take(kept)

    def finish(self, for_grid: bool) -> tuple[Sources, Fields]:
        """Lay out the sources, each field's ordered for a grid of nodes or else for points."""
        blocks, fields = (in_stripes if for_grid else in_cells)(self._blocks, self._n_singles)
        return as_sources([self._single_block(), *blocks]), fields
