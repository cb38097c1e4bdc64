"""Histories' likelihoods at continuous activity centres, with fields summed over a cell list."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, Parameters
from ..design import DetectionDesign
from ..edges.integrals import EdgeTables, deeper, piece_hazards
from ..hazard.on_grid import field_cutoffs
from ..hazard.rates import Rates, log_shares
from ..hazard.source import Hazard, hazard, several, span
from ..hazard.tabulated import add_to_table
from ..jit import inline, kernel, routine
from ..records import Animals, Detections
from ..simd import (
    WIDTH,
    Lanes,
    add_to,
    first,
    lane_numbers,
    load,
    maximum,
    splat,
    store,
    total,
    where,
)
from ..space.share_map import ONE_ROW_EVERYWHERE, ShareLattices, ShareMap, share_row
from ..tables import BY_BASE, BY_SHAPE, BY_SIGMA, HALF_X, HALF_Y, SHAPE, Fields, X, Y
from .batch import AT_X, AT_Y, COTANGENT, LOGLIK, Batch, State, new_batch
from .encode import encode_histories
from .likelihood import case_level, fill_loglik, pull_back_case

# Rows of the slopes, after the three that adjoints have too.
_BY_X, _BY_Y, _SQUARE, _N_SLOPES = range(3, 7)


class PointState(NamedTuple):
    state: State  # its `fields` are scratch: one set of lanes for each field
    ordering: Fields
    cutoffs: Floats
    lattices: ShareLattices
    log_shares: Floats  # by the lattices' row and class, in place of the state's own
    by_class: Floats  # scratch
    batch: Batch  # scratch
    outlines: EdgeTables  # of lines or polygons
    slopes: Floats  # scratch, if a pullback will follow: by source, its hazard's derivatives


@inline
def _strips(field: Any, y: float, radius: float) -> tuple[int, int]:
    low, high = (y - radius - field.y) / field.cell_size, (y + radius - field.y) / field.cell_size
    return span(low - 1, high, field.ny)


@inline
def _strip_sources(
    cells: Ints, field: Any, strip: int, x: float, y: float, radius: float
) -> tuple[int, int]:
    """The run of sources in one row of cells that may lie within the radius."""
    bottom = field.y + strip * field.cell_size
    gap = max(bottom - y, y - bottom - field.cell_size, 0.0)
    half = math.sqrt(max(radius * radius - gap * gap, 0.0))
    low, high = (x - half - field.x) / field.cell_size, (x + half - field.x) / field.cell_size
    start, stop = span(low - 1, high, field.nx)
    row = field.cell_start + strip * field.nx
    return cells[row + start], cells[row + stop]


@inline
def _in_view(history: Any, place: Lanes, n_lanes: int, value: Lanes) -> Lanes:
    """The value in the first lanes, where the source is in the animal's view; else 0."""
    across = maximum(history.xmin - place[X], place[X] - history.xmax) - place[HALF_X]
    up = maximum(history.ymin - place[Y], place[Y] - history.ymax) - place[HALF_Y]
    return where(maximum(maximum(across, up), lane_numbers() - (n_lanes - 1)) > 0.0, 0.0, value)


@inline
def _hazards(local: PointState, field: int, start: int, stop: int, x: float, y: float) -> Hazard:
    """The hazards at one centre of a field's next sources, one in each lane."""
    settings, place, rates = local.state.settings, local.state.place, local.state.rates
    if local.outlines.edges.size:
        depth = local.cutoffs[field, 0]
        return piece_hazards(local.outlines, place, rates, start, stop, x, y, depth)
    return hazard(settings, splat(x), splat(y), several(place, start), several(rates, start))


@inline
def _keep_slopes(slopes: Floats, start: int, stop: int, found: Hazard) -> None:
    # The last lanes may belong to another run of sources, whose slopes must stay.
    is_own = lane_numbers() < stop - start
    for row, slope in enumerate(found[1:]):
        store(slopes, row, start, where(is_own, slope, load(slopes, row, start)))


@inline
def _fill_fields(local: PointState, history: Any, case: Any, x: float, y: float) -> None:
    state = local.state
    for use in range(case.use_start, case.use_stop):
        index = state.cases.uses[use]
        field, radius, summed = local.ordering.table[index], local.cutoffs[index, 1], splat(0.0)
        first_strip, stop_strip = _strips(field, y, radius)
        for strip in range(first_strip, stop_strip):
            start, stop = _strip_sources(local.ordering.cells, field, strip, x, y, radius)
            for at in range(start, stop, WIDTH):
                place, found = several(state.place, at), _hazards(local, index, at, stop, x, y)
                summed += _in_view(history, place, stop - at, found.value)
                if local.slopes.size:
                    _keep_slopes(local.slopes, at, stop, found)
        store(state.fields, index, 0, total(summed))


@inline
def _pull_back_field(
    local: PointState,
    history: Any,
    index: int,
    x: float,
    y: float,
    cotangent: float,
    adjoints: Floats,
) -> tuple[float, float]:
    state, field, radius = local.state, local.ordering.table[index], local.cutoffs[index, 1]
    slopes, by_x, by_y = local.slopes, splat(0.0), splat(0.0)
    first_strip, stop_strip = _strips(field, y, radius)
    for strip in range(first_strip, stop_strip):
        start, stop = _strip_sources(local.ordering.cells, field, strip, x, y, radius)
        for at in range(start, stop, WIDTH):
            push = _in_view(history, several(state.place, at), stop - at, splat(cotangent))
            for row in (BY_BASE, BY_SIGMA, BY_SHAPE):
                add_to(adjoints, row, at, push * load(slopes, row, at))
            square, shape = load(slopes, _SQUARE, at), load(state.rates, SHAPE, at)
            add_to_table(state.settings.table, square, shape, push * load(slopes, BY_SHAPE, at))
            by_x += push * load(slopes, _BY_X, at)
            by_y += push * load(slopes, _BY_Y, at)
    return total(by_x), total(by_y)


@routine
def point_loglik(local: PointState, history: Any, x: float, y: float) -> float:
    """One history's log-likelihood at one activity centre, with its class summed out."""
    summed = -np.inf
    if not abs(x) + abs(y) < 1e30:
        return summed
    store(local.batch.values, AT_X, 0, x)
    store(local.batch.values, AT_Y, 0, y)
    row = share_row(local.lattices, history.session, x, y)
    for slot in range(history.stop - history.start):
        case = local.state.cases.table[history.start + slot]
        _fill_fields(local, history, case, x, y)
        fill_loglik(local.state, case, local.batch, WIDTH)
        level = case_level(local.state, case) + local.log_shares[row, case.klass]
        local.by_class[slot] = level + local.batch.values[LOGLIK, 0]
        summed = np.logaddexp(summed, local.by_class[slot])
    return summed


@inline
def is_empty(state: State, history: Any) -> bool:
    """Whether this is the history of an animal that was never detected."""
    if history.stop == history.start:
        return False
    case = state.cases.table[history.start]
    return case.detection_stop == case.detection_start


@kernel
def point_logliks(
    local: PointState,
    history_of: Ints,
    centres: Floats,
    included: Ints,
    cotangents: Floats,
    adjoints: Floats,
    by_share: Floats,
    by_centres: Floats,
) -> Floats:
    """Each animal's log-likelihood; with cotangents, the pullback too. z = 0 costs nothing."""
    state, values = local.state, np.empty(len(history_of))
    field_adjoints = np.zeros(state.fields.shape)
    for animal in range(len(history_of)):
        history = state.cases.histories[history_of[animal]]
        if not included[animal]:
            values[animal] = 0.0 if is_empty(state, history) else -np.inf
            continue
        x, y = centres[animal, 0], centres[animal, 1]
        values[animal] = point_loglik(local, history, x, y)
        if len(cotangents) == 0 or values[animal] == -np.inf:
            continue
        row = share_row(local.lattices, history.session, x, y)
        # `point_loglik` left the fields and slopes of all this history's classes in the scratch.
        for slot in range(history.stop - history.start):
            case = state.cases.table[history.start + slot]
            push = cotangents[animal] * math.exp(local.by_class[slot] - values[animal])
            by_share[row, case.klass] += push
            store(local.batch.values, COTANGENT, 0, where(lane_numbers() < 1.0, push, 0.0))
            direct = pull_back_case(state, case, local.batch, WIDTH, field_adjoints, adjoints)
            by_centres[animal, 0] += first(direct[0])
            by_centres[animal, 1] += first(direct[1])
            for use in range(case.use_start, case.use_stop):
                index = state.cases.uses[use]
                by_x, by_y = _pull_back_field(
                    local, history, index, x, y, field_adjoints[index, 0], adjoints
                )
                by_centres[animal, 0] += by_x
                by_centres[animal, 1] += by_y
                field_adjoints[index, 0] = 0.0
    return values


class LocalKernel:
    """log P(history | activity centre, z) for each animal."""

    def __init__(
        self,
        design: DetectionDesign,
        animals: Animals,
        detections: Detections,
        share_map: ShareMap | None = None,
    ) -> None:
        self._design = design
        self._lattices = share_map.lattices if share_map else ONE_ROW_EVERYWHERE
        self.encoded = encode_histories(design, animals, detections, for_grid=False)

    def prepare(self, parameters: Parameters) -> tuple[Rates, PointState]:
        """What `point_loglik` needs at these parameters."""
        sources, fields, cases = self.encoded[1:4]
        rates = Rates(self._design, sources, parameters)
        settings, blank = rates.settings, np.zeros(self._design.n_classes)
        shares = self._lattices, log_shares(parameters).reshape(-1, len(blank))
        scratch = np.zeros((len(fields.table), WIDTH))
        state = State(settings, cases, sources.place, rates.values, scratch, blank)
        outlines = EdgeTables(settings.is_area, self.encoded.edges, rates.remainders)
        cutoffs = field_cutoffs(
            deeper(settings) if outlines.edges.size else settings,
            fields,
            sources.place,
            rates.values,
        )
        return rates, PointState(
            state, fields, cutoffs, *shares, blank.copy(), new_batch(1), outlines, np.zeros((0, 0))
        )

    def evaluate(
        self,
        parameters: Parameters,
        centres: Floats,
        included: Ints | Bools,
        cotangents: Floats | None = None,
        prepared: tuple[Rates, PointState] | None = None,
    ) -> tuple[Floats, Parameters]:
        """The values, and their weighted sum's gradient by the parameters and by the centres."""
        n_animals = len(self.encoded.history_of)
        if centres.shape != (n_animals, 2) or included.shape != (n_animals,):
            raise ValueError(
                f"Expected centres of shape ({n_animals}, 2) and z of shape ({n_animals},), "
                f"but got {centres.shape} and {included.shape}."
            )
        rates, state = prepared or self.prepare(parameters)
        by_share = np.zeros(state.log_shares.shape)
        by_centres = np.zeros((n_animals, 2))
        adjoints = np.empty((0, 0)) if cotangents is None else rates.zero_adjoints()
        if cotangents is not None:
            state = state._replace(slopes=np.zeros((_N_SLOPES, adjoints.shape[1])))
        values = point_logliks(
            state,
            self.encoded.history_of,
            np.array(centres, dtype=np.float64, order="C"),
            np.array(included, dtype=np.int64),
            np.empty(0) if cotangents is None else np.array(cotangents, dtype=np.float64),
            adjoints,
            by_share,
            by_centres,
        )
        gradient = {"class_share": by_share.ravel()}
        if cotangents is not None:
            gradient |= rates.pull_back(adjoints)
        return values, gradient | {"centres": by_centres}
