"""The likelihood of a tagged animal's fixes, at given activity centres or over a lattice."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats, Ints, Parameters, ranges
from ..functions import Decay
from ..home_range import HomeRange
from ..simd import WIDTH
from ..tables import Settings
from .fix_sums import SUM, SUM_BY_PARAMETERS, SUM_BY_X, SUM_BY_Y, sum_fixes

_FIRST_SQUARES, _SPLIT = 24, 4  # along one side
_MOST_TERMS = 400_000  # for one case; only absurd parameters need more
_NEGLIGIBLE = 1e-12  # of the largest cotangent
_OWN_WEIGHT = 8  # fixes, at which a collar's own spread counts as much as that of all


class FixSets(NamedTuple):
    """Each collar's fixes, as terms: weight × log density at √(distance² + extra)."""

    starts: Ints  # by collar, into the terms, which are padded to fill their lanes
    terms: Floats  # rows: x and y from the mean of the collar's fixes, weight, and extra
    counts: Ints  # by collar
    spreads: Floats  # of its fixes along one axis, taken on the low side
    furthest: Floats  # of its terms from that mean

    @classmethod
    def of(cls, function: Decay, collar: Ints, offsets: Floats, guess: float) -> Self:
        """From fixes sorted by collar. `guess` is the spread if no collar has two."""
        counts, squares = np.bincount(collar), np.bincount(collar, (offsets**2).sum(axis=1))
        lengths, own = counts, np.vstack([offsets.T, np.ones(len(collar)), np.zeros(len(collar))])
        if function.is_separable:
            # log g is linear in the square, so one term stands for them all.
            lengths = np.ones_like(counts)
            own = np.vstack([np.zeros((2, len(counts))), counts, squares / counts])
        starts = np.append(0, np.cumsum(-(-lengths // WIDTH) * WIDTH))
        terms = np.zeros((len(own), starts[-1]))
        terms[:, ranges(starts[:-1], lengths)] = own
        furthest = np.maximum.reduceat(np.hypot(*terms[:2]), starts[:-1])
        return cls(starts, terms, counts, collar_spreads(counts, squares, guess), furthest)


def collar_spreads(counts: Ints, squares: Floats, guess: float) -> Floats:
    """By collar: the pooled spread, or less where its own fixes show that to be too wide."""
    pooled = squares.sum() / (2 * max(int((counts - 1).sum()), 1)) or guess**2
    own = (squares / 2 + _OWN_WEIGHT * pooled) / (counts - 1 + _OWN_WEIGHT)
    return np.sqrt(np.clip(own, pooled / 25, pooled))


class CollarCases(NamedTuple):
    """Collars, each under one class of animal."""

    collar: Ints
    means: Floats
    scale: Ints  # see `HomeRange`


class AtPoints(NamedTuple):
    """log P(fixes | centre) at some points, with what its gradient needs."""

    values: Floats
    case: Ints
    points: Floats


class Lattices(NamedTuple):
    """By case: the points origin + (i, j) × step, for whole i and j within the limits."""

    origin: Floats
    step: Floats
    low: Floats
    high: Floats
    anchor: Floats  # the i and j of one point that is known to count


class FixLikelihood:
    """The fixes' likelihood at one set of parameters."""

    def __init__(self, sets: FixSets, cases: CollarCases, home: HomeRange) -> None:
        self._sets, self._cases, self._home = sets, cases, home
        self._lengths = np.diff(sets.starts)[cases.collar]
        self.log_proper = home.log_proper[cases.scale]  # by case, to add to its values
        blank = Settings(home.function.index, False, False, False, False, 0.0)
        self._settings, numbers = home.function.for_kernels(blank, home.shapes)
        self._numbers = np.broadcast_to(numbers, home.sigma.shape)

    def _sums(self, case: Ints, points: Floats, slack: Any, n_rows: int) -> Floats:
        cases, given = self._cases, np.empty((5, len(case)))
        collar, means, scale = cases.collar[case], cases.means[case], cases.scale[case]
        given[:2], given[2] = (points - means).T, slack
        given[3], given[4] = self._home.sigma[scale], self._numbers[scale]
        fixed = self._settings, self._sets.terms, self._sets.starts
        return sum_fixes(*fixed, collar.astype(np.int64), given, n_rows)

    def at(self, case: Ints, points: Floats, slack: Any = 0.0) -> AtPoints:
        """At each case's point. With `slack`, an upper bound for anywhere that near to it."""
        levels = self._sets.counts[self._cases.collar] * self._home.level[self._cases.scale]
        return AtPoints(self._sums(case, points, slack, 1)[SUM] + levels[case], case, points)

    def pull_back(self, found: AtPoints, cotangents: Floats) -> tuple[Parameters, Floats]:
        """The gradient by the parameters, and that by the points."""
        sizes = np.abs(cotangents)
        at = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max(initial=0.0))
        case, n_rows = found.case[at], SUM_BY_PARAMETERS + len(self._home.function.parameters)
        sums = self._sums(case, found.points[at], 0.0, n_rows) * cotangents[at]
        by_points = np.zeros(found.points.shape)
        by_points[at] = sums[[SUM_BY_X, SUM_BY_Y]].T
        by_level = cotangents[at] * self._sets.counts[self._cases.collar[case]]
        given = self._cases.scale[case], by_level, sums[SUM_BY_PARAMETERS:]
        return self._home.pull_back(*given), by_points

    def over(self, lattices: Lattices, depths: Floats) -> tuple[Ints, Ints, AtPoints]:
        """The case, i and j of every point that is within its case's depth of the anchor's value.

        Squares of points are split only while a bound says that they may hold such a one.
        """
        origin, step, every = lattices.origin, lattices.step, np.arange(len(depths))
        floor = self.at(every, origin + lattices.anchor * step[:, None]).values - depths
        middle, half = (self._cases.means - origin) / step[:, None], self._radii(floor) / step
        low = np.minimum(np.fmax(np.ceil(middle - half[:, None]), lattices.low), lattices.anchor)
        high = np.maximum(np.fmin(np.floor(middle + half[:, None]), lattices.high), lattices.anchor)
        sides = (high - low + 1).astype(np.int64)
        levels = np.ceil(np.log(np.maximum(sides.max(axis=1) / _FIRST_SQUARES, 1)) / np.log(_SPLIT))
        size = _SPLIT ** levels.astype(np.int64)
        case, corner = _squares(low.astype(np.int64), -(-sides // size[:, None]), size)
        while (size > 1).any():
            side = size[case]
            middles = origin[case] + (corner + (side[:, None] - 1) / 2) * step[case, None]
            bounds = self.at(case, middles, (side - 1) * step[case] / math.sqrt(2)).values
            kept = self._best(case, bounds, (bounds >= floor[case]) & (corner <= high[case]).all(1))
            parts, size = np.where(side[kept] > 1, _SPLIT, 1), np.maximum(size // _SPLIT, 1)
            case = case[kept]
            parent, corner = _squares(corner[kept], np.c_[parts, parts], size[case])
            case = case[parent]
        kept = np.flatnonzero((corner <= high[case]).all(axis=1))
        case, corner = case[kept], corner[kept]
        return case, corner, self.at(case, origin[case] + corner * step[case, None])

    def _radii(self, floor: Floats) -> Floats:
        """By case: a distance from the mean, beyond which the likelihood is below the floor."""
        sets, cases = self._sets, self._cases
        reach = self._home.reach(floor / sets.counts[cases.collar], cases.scale)
        extra = sets.terms[-1, sets.starts[cases.collar]]
        beyond = np.sqrt(np.maximum(np.minimum(reach, 1e100) ** 2 - extra, 0.0))
        return sets.furthest[cases.collar] + beyond

    def _best(self, case: Ints, bounds: Floats, is_kept: np.ndarray) -> Ints:
        """The squares to keep: for a case with too many, those with the highest bounds."""
        kept = np.flatnonzero(is_kept)
        most = np.maximum(_MOST_TERMS // (_SPLIT**2 * self._lengths), 400)
        if (np.bincount(case[kept], minlength=len(most)) <= most).all():
            return kept
        kept = kept[np.lexsort((-bounds[kept], case[kept]))]
        rank = np.arange(len(kept)) - np.searchsorted(case[kept], case[kept])
        return kept[rank < most[case[kept]]]

    def widths(self, per_spread: float) -> Floats:
        """By case: about how wide the peak is under these parameters."""
        spreads = self._home.sigma[self._cases.scale] / per_spread
        return spreads / np.sqrt(self._sets.counts[self._cases.collar])


def _squares(corners: Ints, shapes: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """Fill rectangles, so many squares across and up: each square's rectangle, and its corner."""
    counts = shapes[:, 0] * shapes[:, 1]
    owner = np.repeat(np.arange(len(counts)), counts)
    up, across = np.divmod(ranges(np.zeros_like(counts), counts), shapes[owner, 0])
    return owner, corners[owner] + np.column_stack([across, up]) * sizes[owner, None]


def peaks(case: Ints, values: Floats, n_cases: int) -> Floats:
    """The largest value of each case."""
    found = np.full(n_cases, -1e300)
    np.maximum.at(found, case, values)
    return found
