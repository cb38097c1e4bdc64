"""Telemetry, as an observation.

A tagged member of the population has one record: its collar as the detector, at the mean of its
fixes. Where animals were tagged before the survey, each was so with one chance, `tagged_share`.
That splits the Poisson process in two, of which the untagged have a density of their own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from ..arrays import Floats, Ints, Parameters
from ..functions import Decay
from ..histories.emissions import NodeWindows
from ..histories.on_mesh import Surfaces
from ..histories.simulate import Given
from ..home_range import HomeRange
from ..records import Animals, Detections
from ..simd import WIDTH
from ..space.mesh import Nodes
from .fixes import AtPoints, CollarCases, FixLikelihood, FixSets, Lattices, collar_spreads, peaks

SHARE = "tagged_share"
# Many fixes make a narrow peak. Nodes up to this many widths apart integrate it to 0.2%. Past
# that it is summed on a finer lattice, in steps of so many widths, and shared among its nodes;
# but only where those are near enough, in spreads, for the detections' terms to vary little.
_RESOLVED, FINE_STEP, NEAR_NODES = 1.7, 1.1, 0.46
LEAST_STEP = 0.4  # in widths under the parameters, however wild those are
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def widest_spacing(counts: Ints, squares: Floats, guess: float) -> float:
    """The spacing of nodes on which every one of these collars is integrated well."""
    spreads = collar_spreads(counts, squares, guess)
    # Short of the limit, as nodes that are aligned with the cells can be a quarter further apart.
    return float((spreads * np.maximum(_RESOLVED / np.sqrt(counts), 0.79 * NEAR_NODES)).min())


@dataclass(frozen=True, eq=False)
class SessionCollars:
    """One session's tagged members."""

    collars: Ints  # among those of all sessions
    scale: Ints  # by class
    share_row: int  # −1 unless they were tagged before the survey

    n_occasions = 1


@dataclass(frozen=True, eq=False)
class Collars:
    """The fixes of members of the population."""

    sessions: tuple[SessionCollars, ...]
    sets: FixSets
    function: Decay
    rows: Ints  # see `HomeRange`
    n_classes: int
    tolerance: float

    def of_sessions(self, sessions: Iterable[int]) -> Self:
        return replace(self, sessions=tuple(self.sessions[index] for index in sessions))

    def of_classes(self, classes: Ints) -> Self:
        sessions = tuple(replace(own, scale=own.scale[classes]) for own in self.sessions)
        return replace(self, sessions=sessions, n_classes=len(classes))

    def on_nodes(self, nodes: Nodes, animals: Animals, found: Detections) -> "CollarsOnNodes":
        return CollarsOnNodes(self, nodes, animals, found)

    def at_centres(self, animals: Animals, found: Detections) -> "CollarsAtCentres":
        return CollarsAtCentres(self, animals, found)

    def home_range(self, parameters: Parameters) -> HomeRange:
        return HomeRange(self.function, self.rows, parameters)

    def _collars(self, session: Ints, detector: Ints) -> Ints:
        sizes = np.array([len(each.collars) for each in self.sessions])
        collars = np.concatenate([each.collars for each in self.sessions])
        return collars[(np.cumsum(sizes) - sizes)[session] + detector]

    def n_fixes(self, session: Ints, detector: Ints) -> Ints:
        return self.sets.counts[self._collars(session, detector)]

    def tagging(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """By session: the log of the factor for an animal that is tagged, and for one not."""
        rows = np.array([session.share_row for session in self.sessions])
        logits = np.clip(np.append(parameters.get(SHARE, []), 0.0)[rows], -100.0, 30.0)
        return -np.logaddexp(0, -logits) * (rows >= 0), -np.logaddexp(0, logits) * (rows >= 0)

    def pull_back_tagging(self, parameters: Parameters, yes: Floats, no: Floats) -> Parameters:
        if SHARE not in parameters:
            return {}
        rows, shares = np.array([s.share_row for s in self.sessions]), expit(parameters[SHARE])
        yes, no = (np.bincount(rows + 1, each, len(shares) + 1)[1:] for each in (yes, no))
        return {SHARE: yes * (1 - shares) - no * shares}

    def draw(
        self,
        parameters: Parameters,
        centres: Floats,
        session: Ints,
        klass: Ints,
        rng: np.random.Generator,
        given: Given,
    ) -> Detections:
        """The records of those that were tagged beforehand, each with one of the real collars."""
        chance = -np.expm1(self.tagging(parameters)[1][session])
        animal = np.flatnonzero((rng.random(len(session)) < chance) | (given is Given.DETECTED))
        home, means = self.home_range(parameters), centres[animal]
        detector = np.zeros(len(animal), dtype=np.int64)
        for at, each in enumerate(animal.tolist()):
            own = self.sessions[session[each]]
            detector[at] = rng.integers(len(own.collars))
            classes = np.full(self.sets.counts[own.collars[detector[at]]], klass[each])
            means[at] += home.draw(own.scale[classes], rng).mean(axis=0)
        return Detections(animal, 0 * detector, detector, 0 * detector + 1, means)

    def cases(self, animals: Animals, found: Detections) -> tuple[Ints, CollarCases]:
        """By animal and class, its case or −1; and those cases."""
        session = animals.session[found.animal]
        sizes = np.array([len(each.collars) for each in self.sessions])
        is_possible = (found.detector >= 0) & (found.detector < sizes[session]) & (found.count == 1)
        is_possible &= np.bincount(found.animal)[found.animal] == 1
        record, klass = np.nonzero(animals.classes[found.animal] & is_possible[:, None])
        case_of = np.full(animals.classes.shape, -1)
        case_of[found.animal[record], klass] = np.arange(len(record))
        collar = self._collars(session[record], found.detector[record])
        scale = np.array([each.scale for each in self.sessions])[session[record], klass]
        return case_of, CollarCases(collar, found.xy[record], scale)


class CollarsOnNodes:
    """Tagged animals' fixes, for one set of nodes."""

    def __init__(self, design: Collars, nodes: Nodes, animals: Animals, found: Detections) -> None:
        self.design, self.nodes, grid = design, nodes, nodes.grid
        self.case_of, self.cases = design.cases(animals, found)
        self.animal = np.nonzero(self.case_of >= 0)[0]
        self.session = animals.session[self.animal]
        self.is_habitat = nodes.areas.sum(axis=1) > 0
        spreads = design.sets.spreads[self.cases.collar]
        ratio = grid.spacing * np.sqrt(design.sets.counts[self.cases.collar]) / spreads
        is_split = (ratio > _RESOLVED) & (grid.spacing <= NEAR_NODES * spreads)
        self.splits = np.where(is_split, np.ceil(ratio / FINE_STEP), 1)
        self.nearest = np.zeros(0, dtype=np.int64)
        if len(self.animal):
            inside = np.flatnonzero(self.is_habitat)
            tree = KDTree(nodes.xy[inside], balanced_tree=False)
            self.nearest = inside[tree.query(self.cases.means)[1]]

    def emissions(self, parameters: Parameters) -> "CollarEmissions":
        return CollarEmissions(self, parameters)

    def node_at(self, place: Ints) -> Ints:
        """The node in each column and row, or 0 where there is no habitat."""
        packets, (column, row) = self.nodes.grid.packet, np.moveaxis(place, -1, 0)
        block = column // WIDTH
        is_in = (block >= 0) & (block < packets.shape[0]) & (row >= 0) & (row < packets.shape[1])
        node = packets[block * is_in, row * is_in].astype(np.int64) * WIDTH + column % WIDTH
        return node * (is_in & self.is_habitat[node])

    def lattices(self, splits: Ints) -> Lattices:
        """Each node's square, cut into so many points along a side."""
        grid, k = self.nodes.grid, splits[:, None]
        corner, step = np.array([grid.x, grid.y]) - grid.spacing / 2, grid.spacing / k
        first = np.floor((self.nodes.xy[self.nearest] - corner) / grid.spacing) * k
        anchor = np.clip(np.floor((self.cases.means - corner) / step), first, first + k - 1)
        high = np.array(grid.packet.shape) * [WIDTH, 1] * k - 1
        return Lattices(corner + step / 2, step[:, 0], 0 * high, high, anchor)


class _Shared(NamedTuple):
    """What each point of the lattices gave to each of the windows' values."""

    windows: NodeWindows
    found: AtPoints
    point: Ints
    value: Ints
    amount: Floats


class CollarEmissions:
    def __init__(self, collars: CollarsOnNodes, parameters: Parameters) -> None:
        self._collars, self._parameters, design = collars, parameters, collars.design
        self._fixes = FixLikelihood(design.sets, collars.cases, design.home_range(parameters))
        self._tagged, self._untagged = design.tagging(parameters)
        self._shared: list[_Shared] = []

    def void(self) -> Floats:
        shape = len(self._untagged), self._collars.design.n_classes, self._collars.nodes.size
        return np.broadcast_to(-self._untagged[:, None, None], shape)

    def windows(self, surfaces: Surfaces, margins: Floats | None = None) -> NodeWindows:
        collars, design, size = self._collars, self._collars.design, self._collars.nodes.size
        n_cases, surface = len(collars.animal), surfaces.of_session[collars.session]
        at_anchor = np.maximum(surfaces.weights[surface, collars.nearest], 1e-300)
        depths = surfaces.log_peaks[surface] - np.log(at_anchor) - math.log(design.tolerance)
        depths += 0.0 if margins is None else margins[collars.animal]
        widths = self._fixes.widths(design.function.sigma_per_rpsv)
        needed = np.ceil(collars.nodes.grid.spacing / (LEAST_STEP * widths))
        splits = np.minimum(collars.splits, np.maximum(needed, 2)).astype(np.int64)
        case, place, found = self._fixes.over(collars.lattices(splits), depths)
        point, node, part = self._among_nodes(place, splits[case])
        case = case[point]
        top = peaks(case, found.values[point], n_cases)
        amount = part * np.exp(found.values[point] - top[case])
        keys, slot = np.unique(case * (size // WIDTH) + node // WIDTH, return_inverse=True)
        value = slot * WIDTH + node % WIDTH
        highest = np.maximum(peaks(case, np.bincount(value, amount)[value], n_cases), 1e-300)
        amount /= highest[case]
        owner, packets = np.divmod(keys, size // WIDTH)
        windows = NodeWindows(
            np.searchsorted(owner, np.arange(n_cases + 1)),
            packets.astype(np.int32),
            np.bincount(value, amount, len(keys) * WIDTH).astype(np.float64),
            top
            + np.log(highest / splits**2)
            + self._tagged[collars.session]
            + self._fixes.log_proper,
        )
        self._shared.append(_Shared(windows, found, point, value, amount))
        return windows

    def _among_nodes(self, place: Ints, splits: Ints) -> tuple[Ints, Ints, Floats]:
        """Share each point in the habitat among the nodes around it, keeping its mean place."""
        own = self._collars.node_at(place // splits[:, None])
        point = np.flatnonzero(own)
        if (splits == 1).all():
            return point, own[point], np.ones(len(point))
        below, fraction = np.divmod((place[point] + 0.5) / splits[point, None] - 0.5, 1)
        nodes = self._collars.node_at(below.astype(np.int64)[:, None] + _CORNERS)
        parts = np.abs(1 - _CORNERS - fraction[:, None]).prod(axis=2) * (nodes > 0)
        parts /= parts.sum(axis=1, keepdims=True)
        at, corner = np.nonzero(parts)
        return point[at], nodes[at, corner], parts[at, corner]

    def pull_back(self, by_void: Floats, windows: NodeWindows, by_log_values: Floats) -> Parameters:
        _, found, point, value, amount = next(s for s in self._shared if s.windows is windows)
        push = by_log_values[value] * (amount / np.maximum(windows.values[value], 1e-300))
        gradient = self._fixes.pull_back(found, np.bincount(point, push, len(found.values)))[0]
        session = np.repeat(self._collars.session, np.diff(windows.starts) * WIDTH)
        tagged = np.bincount(session, by_log_values, len(self._tagged))
        untagged = -by_void.sum(axis=(1, 2))
        return gradient | self._collars.design.pull_back_tagging(self._parameters, tagged, untagged)


class CollarsAtCentres:
    """log P(fixes, or none | activity centre) for animals that each have one class."""

    def __init__(self, design: Collars, animals: Animals, found: Detections) -> None:
        self._design, self._session = design, animals.session
        case_of, self._cases = design.cases(animals, found)
        self._case = case_of.max(axis=1, initial=-1)
        self._is_tagged = np.bincount(found.animal, minlength=len(animals.session)) > 0

    def at(
        self, parameters: Parameters, animal: Ints, points: Floats, cotangents: Any = None
    ) -> tuple[Floats, Parameters]:
        design, session, is_tagged = self._design, self._session[animal], self._is_tagged[animal]
        tagged, untagged = design.tagging(parameters)
        values = np.where(is_tagged, -np.inf, untagged[session])
        at = np.flatnonzero((self._case[animal] >= 0) & (np.abs(points).sum(axis=1) < 1e30))
        fixes = FixLikelihood(design.sets, self._cases, design.home_range(parameters))
        found = fixes.at(self._case[animal[at]], points[at])
        values[at] = found.values + tagged[session[at]] + fixes.log_proper[self._case[animal[at]]]
        if cotangents is None:
            return values, {}
        by_points = np.zeros(points.shape)
        gradient, by_points[at] = fixes.pull_back(found, cotangents[at])
        yes, no = (
            np.bincount(session, cotangents * x, len(tagged)) for x in (is_tagged, ~is_tagged)
        )
        gradient["centres"] = by_points
        return values, gradient | design.pull_back_tagging(parameters, yes, no)
