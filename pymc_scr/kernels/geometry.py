"""Where a session's detectors are, and what follows from their being points or rectangles."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .arrays import Bools, Floats, Ints
from .functions import Decay
from .records import Detections

_PLACING_ROUNDS = 120


class Scales(NamedTuple):
    """The detection function, with the σ and shape that apply to each of some records."""

    function: Decay
    sigma: Floats
    shape: Floats  # by parameter and record


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """The ground that each detector covers, over which its hazard is summed or integrated."""

    xy: Floats
    half: Floats  # half the width and height of each detector

    bases: ClassVar[tuple[str, ...]]  # the forms of the baseline that it has
    dimensions: ClassVar[int]  # lambda0 is per unit of length to this power

    def __len__(self) -> int:
        return len(self.xy)

    def places(self, detector: Ints) -> Floats:
        """These detectors, as the columns of `Sources.place`."""
        return np.vstack([self.xy[detector].T, self.half[detector].T])

    def needs_gaussian_sum(self, function: Decay) -> bool:
        """Whether the kernels take this function as a sum of half-normals."""
        return False

    def extra_terms(self, function: Decay) -> int:
        """How many further terms correct that sum."""
        return 0

    @abstractmethod
    def detected_at(self, detector: int, x: float, y: float) -> tuple[float, float]:
        """The place whose distance from the activity centre a record tells."""

    @abstractmethod
    def impossible(self, detector: Ints, xy: Floats, is_repeat: Bools) -> Bools:
        """Which records cannot occur. A repeat has the last one's animal, occasion and detector."""

    @abstractmethod
    def place_finds(
        self, found: Detections, centres: Floats, scales: Scales, most: int | None, rng: Any
    ) -> Detections:
        """Give simulated counts their places. Those past `most` are counted but not placed."""

    @abstractmethod
    def least_rpsv(self) -> float:
        """The least spread of an animal's detections that these detectors can show."""

    @abstractmethod
    def coverage(self, rpsv: float) -> tuple[float, float]:
        """Roughly: the detectors, or their ground, in one home range; and the area sampled."""

    @abstractmethod
    def expected_records(self, rates: Floats, volume: float, area: float, occasions: int) -> float:
        """Roughly, for an animal anywhere in an area, given each detector's rate and g's volume."""


def one_for_each_find(found: Detections, most: int | None) -> tuple[Detections, Ints]:
    """Split counts into finds, each with its record. One more than `most` holds all the rest."""
    placed = found.count if most is None else np.minimum(found.count, most + 1)
    record = np.repeat(np.arange(len(placed)), placed)
    counts = np.ones(len(record), dtype=np.int64)
    counts[np.cumsum(placed) - 1] += found.count - placed
    return found.take(record)._replace(count=counts), record


class Points(Geometry):
    """Traps, cameras and hair snags."""

    bases, dimensions = ("lambda0", "p0"), 0

    def detected_at(self, detector: int, x: float, y: float) -> tuple[float, float]:
        x, y = self.xy[detector].tolist()
        return x, y

    def impossible(self, detector: Ints, xy: Floats, is_repeat: Bools) -> Bools:
        return is_repeat

    def place_finds(self, found: Detections, *_: Any) -> Detections:
        return found

    def least_rpsv(self) -> float:
        nearest = KDTree(self.xy).query(self.xy[:: 1 + len(self) // 500], k=[2, 3])[0]
        nearest = np.where(nearest[:, 0] > 0, *nearest.T)
        nearest = nearest[np.isfinite(nearest) & (nearest > 0)]
        return 0.3 * float(np.median(nearest)) if len(nearest) else 0.0

    def coverage(self, rpsv: float) -> tuple[float, float]:
        sample = self.xy[:: 1 + len(self) // 2000]
        # The half-normal has the volume of a disc of this radius.
        near = KDTree(self.xy).query_ball_point(sample, 1.414 * rpsv, return_length=True).mean()
        return float(near), 1.5 * len(self) * 2 * math.pi * rpsv**2 / float(near)

    def expected_records(self, rates: Floats, volume: float, area: float, occasions: int) -> float:
        return np.minimum(rates, occasions).sum() * min(volume / area, 1.0)


class Rectangles(Geometry):
    """Search windows, in which each find has its own place."""

    bases, dimensions = ("lambda0",), 2

    def needs_gaussian_sum(self, function: Decay) -> bool:
        return not function.is_separable

    def detected_at(self, detector: int, x: float, y: float) -> tuple[float, float]:
        return x, y

    def impossible(self, detector: Ints, xy: Floats, is_repeat: Bools) -> Bools:
        return ~(np.abs(xy - self.xy[detector]) <= 1.001 * self.half[detector]).all(axis=1)

    def place_finds(
        self, found: Detections, centres: Floats, scales: Scales, most: int | None, rng: Any
    ) -> Detections:
        if len(found.count) == 0:
            return found
        finds, record = one_for_each_find(found, most)
        centres = centres[record]
        function, sigma, shape = scales.function, scales.sigma[record], scales.shape[:, record]

        def log_g(index: Ints, xy: Floats) -> Floats:
            square = ((xy - centres[index]) ** 2).sum(axis=1) / sigma[index] ** 2
            return function.at(square, shape[:, index])[0]

        low, high = finds.xy - self.half[finds.detector], finds.xy + self.half[finds.detector]
        xy, waiting = np.clip(centres, low, high), np.arange(len(record))
        top = log_g(waiting, xy)
        extent = sigma[:, None] * function.reach_at(20.0, shape)
        low, high = np.maximum(low, xy - extent), np.minimum(high, xy + extent)
        # By rejection. A find unplaced after some million tries stays at the likeliest point.
        for attempt in range(_PLACING_ROUNDS):
            if len(waiting) == 0:
                break
            tries = max(1, min(4 << min(attempt, 12), 1_000_000 // len(waiting)))
            index = np.repeat(waiting, tries)
            tried = rng.uniform(low[index], high[index])
            kept = log_g(index, tried) - top[index] > -rng.standard_exponential(len(index))
            xy[index[kept]] = tried[kept]
            waiting = np.setdiff1d(waiting, index[kept])
        return finds._replace(xy=xy)

    def least_rpsv(self) -> float:
        return 0.0

    def coverage(self, rpsv: float) -> tuple[float, float]:
        searched = float(4 * self.half.prod(axis=1).sum())
        return min(2 * math.pi * rpsv**2, searched), (math.sqrt(searched) + 2 * rpsv) ** 2

    def expected_records(self, rates: Floats, volume: float, area: float, occasions: int) -> float:
        sizes = 4 * self.half.prod(axis=1)
        return float(rates @ np.minimum(sizes * min(volume / area, 1.0), volume))
