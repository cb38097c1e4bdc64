"""The field Λ(s) at every node of a grid, and its pullback to the sources."""

import math

import numpy as np

from ..arrays import Floats, Records, aligned_zeros
from ..functions import HALFNORMAL, specialised
from ..jit import in_place, inline
from ..simd import WIDTH, Lanes, add_to, lane_numbers, largest, load, splat
from ..tables import DISTANCES, HALF_X, HALF_Y, PROBABILITY, SHAPE, Fields, NodeGrid, Settings, X, Y
from .separable import LINEAR, hazard_series, separable_field
from .source import add_adjoints, cutoff_depth, cutoff_radius, greatest, hazard, one, span
from .tabulated import add_to_table

_NO_ADJOINTS = np.empty((0, 0))


@inline
def disc_blocks(grid: NodeGrid, x: float, radius: float) -> tuple[int, int]:
    """The blocks of columns that hold a node within the radius of x."""
    low = (x - radius - grid.x) / grid.spacing - (WIDTH - 1)
    return span(low / WIDTH, (x + radius - grid.x) / (grid.spacing * WIDTH), grid.packet.shape[0])


@inline
def disc_rows(grid: NodeGrid, block: int, x: float, y: float, radius: float) -> tuple[int, int]:
    """The rows of one block that hold a node within the radius of (x, y)."""
    left = grid.x + block * WIDTH * grid.spacing
    gap = max(left - x, x - left - (WIDTH - 1) * grid.spacing, 0.0)
    half = math.sqrt(max(radius * radius - gap * gap, 0.0))
    low, high = (y - half - grid.y) / grid.spacing, (y + half - grid.y) / grid.spacing
    return span(low, high, grid.packet.shape[1])


@inline
def nodes_of(grid: NodeGrid, packet: int) -> tuple[Lanes, Lanes]:
    at = np.uint64(packet)
    return lane_numbers() * grid.spacing + grid.packet_x[at], splat(grid.packet_y[at])


@in_place
def _direct_field(
    settings: Settings,
    grid: NodeGrid,
    ordering: Fields,
    place: Floats,
    rates: Floats,
    index: int,
    depth: float,
    values: Floats,
    fields: Floats,
    adjoints: Floats,
) -> None:
    # Windows always take the separable path; saying so drops their branch from the loops.
    table, least = settings.table, settings.least_resistance
    settings = Settings(settings.function, settings.is_p0, False, False, False, depth, table, least)
    for source in range(ordering.table[index].start, ordering.table[index].stop):
        farthest = cutoff_radius(settings, rates, source, source + 1, depth)
        radius, own = farthest / least if least else farthest, int(place[DISTANCES, source])
        at, rate = one(place, source), one(rates, source)
        by_base = by_sigma = by_shape = splat(0.0)
        first_block, stop_block = disc_blocks(grid, place[X, source], radius)
        for block in range(first_block, stop_block):
            first, stop = disc_rows(grid, block, place[X, source], place[Y, source], radius)
            for row in range(first, stop):
                packet = grid.packet[block, row]
                if packet == 0:
                    continue
                x, y = nodes_of(grid, packet)
                if least:
                    distance = load(values, own, packet * WIDTH)
                    if largest(-1.0 * distance) < -farthest:
                        continue
                    x, y = at[X] + distance, at[Y]
                if adjoints.size == 0:
                    add_to(fields, index, packet * WIDTH, hazard(settings, x, y, at, rate).value)
                else:
                    found = hazard(settings, x, y, at, rate)
                    adjoint = load(fields, index, packet * WIDTH)
                    by_base += adjoint * found.by_base
                    by_sigma += adjoint * found.by_sigma
                    by_shape += adjoint * found.by_shape
                    add_to_table(table, found.square, rate[SHAPE], adjoint * found.by_shape)
                    if least:
                        add_to(fields, own, packet * WIDTH, adjoint * found.by_x)
        if adjoints.size:
            add_adjoints(adjoints, source, by_base, by_sigma, by_shape)


def field_cutoffs(settings: Settings, ordering: Fields, place: Floats, rates: Floats) -> Floats:
    """By field: its depth, its extent from a source's centre, and its largest p0."""
    cutoffs = np.empty((len(ordering.table), 3))
    _fill_cutoffs(settings, ordering.table, place, rates, cutoffs)
    return cutoffs


@in_place
def _fill_cutoffs(
    settings: Settings, fields: Records, place: Floats, rates: Floats, cutoffs: Floats
) -> None:
    for index in range(len(fields)):
        start, stop = fields[index].start, fields[index].stop
        depth = cutoff_depth(settings, rates, start, stop)
        half, probability = 0.0, greatest(rates, PROBABILITY, start, stop, 1.0, 1e-300)
        if settings.is_area:
            for source in range(start, stop):
                half = max(half, math.hypot(place[HALF_X, source], place[HALF_Y, source]))
        cutoffs[index, 0] = depth
        cutoffs[index, 1] = half + cutoff_radius(settings, rates, start, stop, depth)
        cutoffs[index, 2] = probability


class GridFields:
    """Every field's values on a grid, at one set of rates.

    Under least cost, `values` is given: rows of zeros for the fields, then the distances.
    """

    def __init__(
        self,
        settings: Settings,
        grid: NodeGrid,
        ordering: Fields,
        place: Floats,
        rates: Floats,
        values: Floats | None = None,
    ) -> None:
        settings = specialised(settings._replace(has_singles=False))
        self._inputs = settings, grid, ordering, place, rates
        self._cutoffs = field_cutoffs(settings, ordering, place, rates).tolist()
        size = len(ordering.table), len(grid.packet_x) * WIDTH
        self.values = aligned_zeros(*size) if values is None else values
        self._sweep(self.values, _NO_ADJOINTS)

    def pull_back(self, field_adjoints: Floats, adjoints: Floats) -> None:
        """Add to the sources' adjoints what follows from those of the fields."""
        self._sweep(field_adjoints, adjoints)

    def _sweep(self, fields: Floats, adjoints: Floats) -> None:
        settings = self._inputs[0]
        is_straight = not settings.least_resistance
        for index, (depth, extent, probability) in enumerate(self._cutoffs):
            series = None
            if settings.is_area or (settings.function == HALFNORMAL and is_straight):
                series = hazard_series(probability, depth) if settings.is_p0 else LINEAR
            if series is not None:
                cutoff = depth, extent, probability
                separable_field(*self._inputs, index, cutoff, series, fields, adjoints)
            else:
                _direct_field(*self._inputs, index, depth, self.values, fields, adjoints)
