"""The half-normal's integral along lines and over polygons, edge by edge.

Along a segment it is a difference of normal tails. Over a polygon it is the whole volume if the
centre is inside, less the shadow that each edge casts, which is Owen's T. A *piece* is a short run
of segments, or a polygon of few edges. It is one source, placed by its bounding box.
"""

import math
from typing import NamedTuple

from numpy.polynomial import Chebyshev, Polynomial, legendre
from scipy.special import erfcx

from ..arrays import Floats
from ..functions import HALFNORMAL
from ..hazard.source import Hazard
from ..jit import inline, routine
from ..simd import (
    TINY,
    WIDTH,
    Lanes,
    absolute,
    exp,
    lane_numbers,
    largest,
    load,
    load_fours,
    maximum,
    minimum,
    rint,
    splat,
    sqrt,
    total,
    where,
)
from ..tables import HALF_X, HALF_Y, INVERSE_SIGMA, WEIGHT, Settings, X, Y
from .remainder import BINS, EXTENT

# Rows of the edges. Polygons have their inside on the left.
FROM_X, FROM_Y, TO_X, TO_Y, INVERSE_LENGTH = range(5)
# Further rows of a piece's place. See remainder.py for the last.
FIRST_EDGE, STOP_EDGE, TABLE_ROW = 4, 5, 6

_HALF_MASS = math.sqrt(math.pi / 2)
_PIVOT = 4.0
_NUDGE = 1e-100
_PANEL = 0.12
_ALONG, _SHARES = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5), (5 / 18, 8 / 18, 5 / 18)


class EdgeTables(NamedTuple):
    is_area: bool
    edges: Floats
    remainders: Floats


class Integral(NamedTuple):
    """In units of σ."""

    value: Lanes
    by_sigma: Lanes
    by_x: Lanes
    by_y: Lanes


def deeper(settings: Settings) -> Settings:
    """The settings by which pieces are cut off.

    The two sides of a thin polygon nearly cancel, and so may the terms of a sum of half-normals.
    """
    margin = 4.0 if settings.function == HALFNORMAL else 12.0
    return settings._replace(is_area=True, depth=settings.depth + margin)


def _mills_series() -> tuple[float, ...]:
    """(z + pivot) × the Mills ratio, in falling powers of (z − pivot) / (z + pivot)."""

    def scaled(t: Floats) -> Floats:
        z = _PIVOT * (1 + t) / (1 - t)
        return (z + _PIVOT) * _HALF_MASS * erfcx(z / math.sqrt(2))

    fitted = Chebyshev.interpolate(scaled, 17, domain=[-1, 0.6]).convert(kind=Polynomial)
    return tuple(fitted.coef[::-1].tolist())


_MILLS = _mills_series()
# The integrand of Owen's T is even, so half of a Gauss-Legendre rule serves.
_SQUARES = tuple((legendre.leggauss(16)[0][8:] ** 2).tolist())
_WEIGHTS = tuple(legendre.leggauss(16)[1][8:].tolist())


@routine
def _tail(z: Lanes) -> tuple[Lanes, Lanes]:
    """The half-normal at z ≥ 0, and its integral from there outwards."""
    height, inverse = exp(-0.5 * z * z), 1.0 / (z + _PIVOT)
    t, series = (z - _PIVOT) * inverse, splat(0.0)
    for coefficient in _MILLS:
        series = series * t + coefficient
    return height, height * series * inverse


@routine
def _shadow(off: Lanes, along: Lanes, off_tail: Lanes, along_tail: Lanes) -> Lanes:
    """The volume behind a line, from its nearest point to one along it: 2π T(off, along/off)."""
    large, small = maximum(off, absolute(along)), minimum(off, absolute(along))
    ratio, summed = small / maximum(large, TINY), splat(0.0)
    for node in range(len(_SQUARES)):
        height = exp(-0.5 * (large * large + small * small * _SQUARES[node]))
        summed += _WEIGHTS[node] * height / (1.0 + ratio * ratio * _SQUARES[node])
    both = _HALF_MASS * (off_tail + along_tail) - off_tail * along_tail
    return _sign(along) * where(off < large, both - ratio * summed, ratio * summed)


@inline
def _sign(x: Lanes) -> Lanes:
    return where(x < 0.0, -1.0, 1.0)


@routine
def _tabulated(
    remainders: Floats, row: float, off: Lanes, start: Lanes, end: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Along each edge, the integrals of a table's two columns, and of the second times t and t²."""
    half = sqrt(maximum(EXTENT**2 - off * off, 0.0))
    start = minimum(maximum(start, -1.0 * half), half)
    length = maximum(minimum(end, half) - start, 0.0)
    panels, first_bin = math.ceil(largest(length) / _PANEL), row * (remainders.shape[1] // 4)
    step = length / max(panels, 1)
    one = other = by_t = by_square = splat(0.0)
    for panel in range(panels):
        for node in range(len(_ALONG)):
            t, share = start + step * (panel + _ALONG[node]), step * _SHARES[node]
            at = BINS * minimum(sqrt(off * off + t * t), EXTENT)
            whole = maximum(rint(at - 0.5), 0.0)
            found = load_fours(remainders, first_bin + whole)
            second = share * (found[2] + (at - whole) * found[3])
            one, other = one + share * (found[0] + (at - whole) * found[1]), other + second
            by_t, by_square = by_t + second * t, by_square + second * t * t
    return one, other, by_t, by_square


@routine
def _seen_from(
    is_area: bool,
    remainders: Floats,
    row: float,
    edge: tuple[Lanes, ...],
    x: Lanes,
    y: Lanes,
    inverse_sigma: float,
    depth: float,
) -> Integral:
    """Each edge's part of the integral, for a centre at (x, y)."""
    ax, ay = (edge[FROM_X] - x) * inverse_sigma, (edge[FROM_Y] - y) * inverse_sigma
    bx, by = (edge[TO_X] - x) * inverse_sigma, (edge[TO_Y] - y) * inverse_sigma
    # A centre level with a vertex is put just above it, so that all edges agree on where it is.
    ay, by = where(ay == 0.0, -_NUDGE, ay), where(by == 0.0, -_NUDGE, by)
    ux = (edge[TO_X] - edge[FROM_X]) * edge[INVERSE_LENGTH]
    uy = (edge[TO_Y] - edge[FROM_Y]) * edge[INVERSE_LENGTH]
    off = (ax * by - ay * bx) * edge[INVERSE_LENGTH] / inverse_sigma
    start, end = ax * ux + ay * uy, bx * ux + by * uy
    if row >= 0:
        line, other, along, by_sigma = _tabulated(remainders, row, off, start, end)
        across = off * other
        if is_area:
            return Integral(across, 2.0 * across - off * line, -1.0 * uy * line, ux * line)
        by_sigma += off * across
        return Integral(line, by_sigma, across * uy + along * ux, along * uy - across * ux)
    value = nothing = splat(0.0)
    if is_area:
        rises = 0.5 * (_sign(by) - _sign(ay))
        value = where(rises == _sign(off), 2 * math.pi * rises, 0.0)
    past = maximum(maximum(start, -1.0 * end), 0.0)
    if largest(-0.5 * (off * off + past * past)) < -depth:
        return Integral(value, 2.0 * value, nothing, nothing)
    height, off_tail = _tail(absolute(off))
    at_start, start_tail = _tail(absolute(start))
    at_end, end_tail = _tail(absolute(end))
    line = _sign(start) * start_tail - _sign(end) * end_tail
    line = height * (line + _HALF_MASS * (_sign(end) - _sign(start)))
    if is_area:
        behind = _shadow(absolute(off), end, off_tail, end_tail)
        value -= _sign(off) * (behind - _shadow(absolute(off), start, off_tail, start_tail))
        return Integral(value, 2.0 * value - off * line, -1.0 * uy * line, ux * line)
    by_sigma = (off * off + 1.0) * line + height * (start * at_start - end * at_end)
    across, along = off * line, height * (at_start - at_end)
    return Integral(line, by_sigma, across * uy + along * ux, along * uy - across * ux)


@inline
def unit_size(is_area: bool, inverse_sigma: float) -> float:
    """The length or area that is 1 in units of σ."""
    return 1 / inverse_sigma**2 if is_area else 1 / inverse_sigma


@inline
def at_many_centres(
    tables: EdgeTables,
    place: Floats,
    piece: int,
    x: Lanes,
    y: Lanes,
    inverse_sigma: float,
    depth: float,
) -> tuple[Lanes, Lanes]:
    """One piece's integral and its derivative by log σ, in units of σ, at eight centres."""
    is_area, edges, remainders = tables
    row, value, by_sigma = place[TABLE_ROW, piece], splat(0.0), splat(0.0)
    for at in range(int(place[FIRST_EDGE, piece]), int(place[STOP_EDGE, piece])):
        ends = splat(edges[0, at]), splat(edges[1, at]), splat(edges[2, at]), splat(edges[3, at])
        edge = ends[0], ends[1], ends[2], ends[3], splat(edges[INVERSE_LENGTH, at])
        found = _seen_from(is_area, remainders, row, edge, x, y, inverse_sigma, depth)
        value, by_sigma = value + found.value, by_sigma + found.by_sigma
    return value, by_sigma


@routine
def at_one_centre(
    tables: EdgeTables,
    place: Floats,
    piece: int,
    row: float,
    x: float,
    y: float,
    inverse_sigma: float,
    depth: float,
) -> tuple[float, float, float, float]:
    """One piece's integral, and its derivatives by log σ and by the centre."""
    across = max(abs(x - place[X, piece]) - place[HALF_X, piece], 0.0)
    up = max(abs(y - place[Y, piece]) - place[HALF_Y, piece], 0.0)
    if (across * across + up * up) * inverse_sigma**2 > 2 * depth:
        return 0.0, 0.0, 0.0, 0.0
    value = by_sigma = by_x = by_y = splat(0.0)
    is_area, edges, remainders = tables
    stop = int(place[STOP_EDGE, piece])
    for at in range(int(place[FIRST_EDGE, piece]), stop, WIDTH):
        ends = load(edges, 0, at), load(edges, 1, at), load(edges, 2, at), load(edges, 3, at)
        edge = ends[0], ends[1], ends[2], ends[3], load(edges, INVERSE_LENGTH, at)
        found = _seen_from(is_area, remainders, row, edge, splat(x), splat(y), inverse_sigma, depth)
        size = where(lane_numbers() < stop - at, unit_size(is_area, inverse_sigma), 0.0)
        value, by_sigma = value + size * found.value, by_sigma + size * found.by_sigma
        by_x, by_y = by_x + size * found.by_x, by_y + size * found.by_y
    return total(value), total(by_sigma), total(by_x) * inverse_sigma, total(by_y) * inverse_sigma


@routine
def piece_hazards(
    tables: EdgeTables,
    place: Floats,
    rates: Floats,
    start: int,
    stop: int,
    x: float,
    y: float,
    depth: float,
) -> Hazard:
    """The hazards at one centre of consecutive pieces, one in each lane."""
    value = by_sigma = by_x = by_y = nothing = splat(0.0)
    for piece in range(start, min(start + WIDTH, stop)):
        row, inverse_sigma = place[TABLE_ROW, piece], rates[INVERSE_SIGMA, piece]
        found = at_one_centre(tables, place, piece, row, x, y, inverse_sigma, depth)
        lane = where(lane_numbers() == piece - start, 1.0, 0.0)
        value, by_sigma = value + lane * found[0], by_sigma + lane * found[1]
        by_x, by_y = by_x + lane * found[2], by_y + lane * found[3]
    weight = load(rates, WEIGHT, start)
    return Hazard(
        weight * value, value, weight * by_sigma, nothing, weight * by_x, weight * by_y, nothing
    )
