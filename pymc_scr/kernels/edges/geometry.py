"""Lines and polygons as geometries: each detector is some pieces, and each piece some edges."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Bools, Floats, Ints, changes, group_ids, ranges
from ..functions import Decay
from ..geometry import Geometry, Scales, one_for_each_find
from ..records import Detections
from ..tables import HALF_X, HALF_Y, X, Y
from .integrals import FIRST_EDGE
from .placing import draw_places
from .remainder import extra_terms

_PIECES_AT_ONCE = 50_000
_PLACING_DEPTH = 20.0


@dataclass(frozen=True, eq=False)
class EdgedGeometry(Geometry):
    """Ground made of straight edges. `xy` is a point on each detector's own."""

    ends: Floats  # by edge: its two ends
    pieces: Floats  # their places, as columns
    first_piece: Ints  # by detector, and one past the last

    bases = ("lambda0",)

    @classmethod
    def of(cls, xy: Floats, ends: Floats, piece: Ints, detector: Ints) -> Self:
        """From edges in order, with the piece and the detector of each."""
        first = np.flatnonzero(changes(piece))
        low = np.minimum.reduceat(ends.min(axis=1), first)
        high = np.maximum.reduceat(ends.max(axis=1), first)
        stops = np.append(first[1:], len(ends))
        pieces = np.vstack([(low + high).T / 2, (high - low).T / 2, first, stops])
        starts = np.searchsorted(detector[first], np.arange(len(xy) + 1))
        away = np.maximum(xy[detector[first]] - low, high - xy[detector[first]])
        return cls(xy, np.maximum.reduceat(away, starts[:-1]), ends, pieces.copy(), starts)

    @property
    @abstractmethod
    def sizes(self) -> Floats:
        """Each detector's length or area."""

    @property
    @abstractmethod
    def _simplices(self) -> tuple[Floats, Ints]:
        """The ground as segments or triangles: their corners, and where each piece's start."""

    @cached_property
    def _first_edge(self) -> Ints:
        """By piece, and one past the last."""
        return np.append(self.pieces[FIRST_EDGE], len(self.ends)).astype(np.int64)

    def _by_detector(self, by_edge: Floats) -> Floats:
        return np.add.reduceat(by_edge, self._first_edge[self.first_piece[:-1]])

    def pieces_of(self, detector: Ints) -> tuple[Ints, Ints]:
        """These detectors' pieces, each after its detector's place in the list."""
        return _members(self.first_piece, detector)

    def _near(self, detector: Ints, xy: Floats, reach: Floats, past_nearest: bool) -> Any:
        """Yield, a batch at a time, some points with the pieces of their detectors in reach."""
        batch = np.cumsum(np.diff(self.first_piece)[detector]) // _PIECES_AT_ONCE
        for own in np.split(np.arange(len(xy)), np.flatnonzero(np.diff(batch)) + 1):
            point, piece = self.pieces_of(detector[own])
            apart = np.abs(self.pieces[X : Y + 1, piece] - xy[own][point].T)
            half, most = self.pieces[HALF_X : HALF_Y + 1, piece], reach[own]
            if past_nearest:
                starts = np.flatnonzero(changes(point))
                most = most + np.minimum.reduceat(np.hypot(*(apart + half)), starts)
            kept = np.hypot(*np.maximum(apart - half, 0)) <= most[point]
            yield own, point[kept], piece[kept]

    def needs_gaussian_sum(self, function: Decay) -> bool:
        return not function.is_separable

    def extra_terms(self, function: Decay) -> int:
        return extra_terms(function)

    def detected_at(self, detector: int, x: float, y: float) -> tuple[float, float]:
        return x, y

    def impossible(self, detector: Ints, xy: Floats, is_repeat: Bools) -> Bools:
        allowed = 1e-5 + 1e-6 * self.half[detector].max(axis=1, initial=0)
        is_off = np.ones(len(xy), dtype=bool)
        for own, point, piece in self._near(detector, xy, allowed, past_nearest=False):
            pair, edge = _members(self._first_edge, piece)
            find = own[point[pair]]
            start, end = ((self.ends[edge] - xy[find, None]) @ [1, 1j]).T
            share = np.clip((start / (start - end)).real, 0, 1)
            is_off[find[np.abs(start + share * (end - start)) <= allowed[find]]] = False
            if self.dimensions == 2:
                is_off &= np.bincount(find, np.angle(end * start.conj()), len(xy)) < math.pi
        return is_off

    def place_finds(
        self, found: Detections, centres: Floats, scales: Scales, most: int | None, rng: Any
    ) -> Detections:
        if len(found.count) == 0:
            return found
        finds, record = one_for_each_find(found, most)
        centres, sigma, shape = centres[record], scales.sigma[record], scales.shape[:, record]
        reach = sigma * scales.function.reach_at(_PLACING_DEPTH, shape)
        xy, (corners, starts) = np.empty((len(record), 2)), self._simplices
        for own, point, piece in self._near(finds.detector, centres, reach, past_nearest=True):
            pair, simplex = _members(starts, piece)
            find = own[point[pair]]
            seen = (corners[simplex] - centres[find, None]) @ [1, 1j] / sigma[find, None]
            drawn = draw_places(seen, point[pair], scales.function, shape[:, own], rng)
            xy[own] = centres[own] + sigma[own, None] * np.column_stack([drawn.real, drawn.imag])
        return finds._replace(xy=xy)

    def least_rpsv(self) -> float:
        return 0.0

    def expected_records(self, rates: Floats, volume: float, area: float, occasions: int) -> float:
        return float(rates @ self.sizes) * min(volume / area, 1.0)


class SearchedLines(EdgedGeometry):
    """Transects and tracks."""

    dimensions = 1

    @cached_property
    def _lengths(self) -> Floats:
        return np.hypot(*(self.ends[:, 1] - self.ends[:, 0]).T)

    @property
    def sizes(self) -> Floats:
        return self._by_detector(self._lengths)

    @property
    def _simplices(self) -> tuple[Floats, Ints]:
        return self.ends, self._first_edge

    def coverage(self, rpsv: float) -> tuple[float, float]:
        # From the lines' second moments, which no cutting or turning changes.
        length, width = float(self._lengths.sum()), math.sqrt(2 * math.pi) * rpsv
        shares, middles = self._lengths / length, self.ends.mean(axis=1)
        away, step = middles - shares @ middles, self.ends[:, 1] - self.ends[:, 0]
        squares = np.linalg.eigvalsh((12 * away.T * shares) @ away + (step.T * shares) @ step)
        covered = min((np.sqrt(np.abs(squares)) + width).prod(), (length + width) * width)
        return length * width**2 / covered, float(covered)


class SearchedAreas(EdgedGeometry):
    """Polygons."""

    dimensions = 2

    @property
    def sizes(self) -> Floats:
        return self._by_detector(areas_beside(self.ends, self.ends[0, 0, 0]))

    @cached_property
    def _simplices(self) -> tuple[Floats, Ints]:
        # Cut each piece level with its vertices. Across each strip, edges enter and leave in turn.
        piece = np.repeat(np.arange(self.pieces.shape[1]), np.diff(self._first_edge))
        heights = self.ends[:, :, 1].ravel()
        level, example = group_ids(np.repeat(piece, 2), heights)
        lowest, highest = np.sort(level.reshape(-1, 2), axis=1).T
        edge, strip = (
            np.repeat(np.arange(len(piece)), highest - lowest),
            ranges(lowest, highest - lowest),
        )
        y = heights[example[np.column_stack([strip, strip + 1])]]
        (x0, y0), (x1, y1) = self.ends[edge].transpose(1, 2, 0)[..., None]
        x = x0 + (y - y0) / (y1 - y0) * (x1 - x0)
        order = np.lexsort((x.sum(axis=1), strip))
        sides = np.stack([x, y], axis=2)[order].reshape(-1, 4, 2)
        owner = np.repeat(piece[edge[order[::2]]], 2)
        starts = np.searchsorted(owner, np.arange(self.pieces.shape[1] + 1))
        return sides[:, [[0, 1, 2], [1, 2, 3]]].reshape(-1, 3, 2), starts

    def coverage(self, rpsv: float) -> tuple[float, float]:
        searched = float(self.sizes.sum())
        return min(2 * math.pi * rpsv**2, searched), (math.sqrt(searched) + 2 * rpsv) ** 2


def areas_beside(ends: Floats, x: float) -> Floats:
    """The signed area between each edge and an upright line. A polygon's sum to its own."""
    return (ends[:, :, 0].mean(axis=1) - x) * (ends[:, 1, 1] - ends[:, 0, 1])


def _members(starts: Ints, index: Ints) -> tuple[Ints, Ints]:
    """The members of some runs, each after its run's place in `index`."""
    counts = starts[index + 1] - starts[index]
    return np.repeat(np.arange(len(index)), counts), ranges(starts[index], counts)
