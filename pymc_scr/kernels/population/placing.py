"""Draws a closed population's centres by trying a few nodes for each animal, not all of them.

An undetected animal is proposed from the density and kept with its chance of going undetected,
which is exact. A detected one takes Metropolis steps among proposals from its posterior under a
few other draws of the parameters, which is already near its own. A trial sets how many.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, Parameters, ranges
from ..histories.at_centres import LocalKernel, PointState, point_logliks
from ..observation import DetectorArray
from ..records import Animals, Detections
from ..space.mesh import Nodes
from .closed import MarginalKernel
from .posterior import NodePosterior, Residents

_RESIDUE = 0.01  # of a proposal's own error, that the steps may leave at worst
_MOST_STEPS, _TRIED, _MOST_ROUNDS, _AT_ONCE = 12, 4, 8, 48
_NO_PULLBACK = np.empty(0), *np.empty((3, 0, 0))


class _Proposals:
    """For one session's detected animals. A column is a class and a node."""

    def __init__(self, pilots: Sequence[NodePosterior], zones: Floats) -> None:
        self.nodes, self.animals, self._zones = pilots[0].nodes, pilots[0].animals, zones
        self._chances = sum((each.centres for each in pilots[1:]), pilots[0].centres) / len(pilots)
        self._cumulative = np.cumsum(self._chances.data)

    def drawn(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Ints, Floats, Bools]]:
        """Without end: so many columns for each animal, their chances, and if zones differ."""
        bounds, rows = self._chances.indptr[:, None], np.arange(len(self.animals))[:, None]
        while True:
            # Many at once, while an animal's row is in the cache. It starts at its own number.
            found = self._cumulative.searchsorted(rows + rng.random((len(rows), _AT_ONCE * count)))
            found = found.clip(bounds[:-1], bounds[1:] - 1).reshape(len(rows), _AT_ONCE, count)
            columns, chances = self._chances.indices[found], self._chances.data[found]
            zones = self._zones[columns]
            differ = (zones != zones[..., :1]).any(axis=2)
            yield from zip(*(x.swapaxes(0, 1) for x in (columns, chances, differ)), strict=True)


class CentrePlacer:
    """Gives the `residents` of a kernel, at a cost that does not grow with its nodes.

    `passes_trial` must come first.

    Parameters
    ----------
    pilots
        The kernel's `posteriors` at a few draws of the parameters.
    zones
        By session and column: equal numbers where the caller tells no places apart, else NaN.
    """

    def __init__(
        self,
        kernel: MarginalKernel,
        observation: DetectorArray,
        animals: Animals,
        detections: Detections,
        pilots: Sequence[list[NodePosterior]],
        zones: Sequence[Floats],
    ) -> None:
        self._kernel, self.steps = kernel, _MOST_STEPS
        self._drawn: list[Iterator[tuple[Ints, Floats, Bools]]] = []
        self._proposals = list(map(_Proposals, zip(*pilots, strict=True), zones))
        # Each animal once for each class that it may have; then one undetected for each session.
        every = animals.followed_by(observation.unknown_animals(np.arange(len(zones))))
        animal, klass = np.nonzero(every.classes)
        copies = every.take(animal)._replace(classes=klass[:, None] == range(observation.n_classes))
        starts = np.searchsorted(detections.animal, np.arange(len(every.session) + 1))
        lengths = np.diff(starts)[animal]
        records = detections.take(ranges(starts[animal], lengths))
        records = records._replace(animal=np.repeat(np.arange(len(animal)), lengths))
        self._local = LocalKernel(observation, copies, records)
        self._first_unseen = len(animals.session)
        self._history = np.zeros(every.classes.shape, np.int64)
        self._history[animal, klass] = self._local.encoded.history_of

    def _state(self, parameters: Parameters) -> PointState:
        # The classes' shares are in the intensities.
        shares = {"class_share": np.zeros(self._history.shape[1])}
        return self._local.prepare(parameters | shares)[1]

    def _logliks(self, state: PointState, nodes: Nodes, animal: Ints | int, column: Ints) -> Floats:
        klass, node = np.divmod(column, nodes.size)
        history = self._history[animal, klass].ravel()
        given = history, nodes.xy.take(node.ravel(), axis=0), np.ones_like(history)
        return point_logliks(state, *given, *_NO_PULLBACK).reshape(column.shape)

    def _weights(
        self, state: PointState, own: _Proposals, intensity: Floats, rows: Any, *drawn: Any
    ) -> Floats:
        """The log ratio of posterior to proposal, but for a constant of each animal."""
        columns, chances = drawn[0][rows], drawn[1][rows]
        logliks = self._logliks(state, own.nodes, own.animals[rows, None], columns)
        return logliks + np.log(np.maximum(intensity[columns], 1e-300) / chances)

    def passes_trial(self, draws: Sequence[Parameters], rng: np.random.Generator) -> bool:
        """Set the number of steps from the worst animal or draw, and say if that many will do."""
        gaps, tried = [], [own.drawn(_TRIED, rng) for own in self._proposals]
        for parameters in draws:
            sessions = self._proposals, self._kernel.intensities(parameters), map(next, tried)
            state = self._state(parameters)
            found = [
                self._weights(state, own, intensity, slice(None), *drawn)
                for own, intensity, drawn in zip(*sessions, strict=True)
            ]
            gaps.append(np.abs(np.diff(np.concatenate(found))))
        # The chance of refusing a step downhill: about twice that of refusing any step.
        refused = -np.expm1(-np.array(gaps)).mean(axis=2)
        worst = max(refused.mean(axis=0).max(), refused.mean(axis=1).max(), _RESIDUE)
        if not worst**_MOST_STEPS < _RESIDUE:
            return False
        self.steps = math.ceil(math.log(_RESIDUE, worst))
        self._drawn = [own.drawn(1 + self.steps, rng) for own in self._proposals]
        return True

    def _seen(
        self, state: PointState, session: int, intensity: Floats, rng: np.random.Generator
    ) -> Ints:
        columns, chances, differ = next(self._drawn[session])
        # Where all of an animal's proposals count alike, it cannot matter which is taken.
        own, rows = self._proposals[session], np.flatnonzero(differ)
        weights = self._weights(state, own, intensity, rows, columns, chances).T
        rivals, held = weights + rng.standard_exponential(weights.shape), weights[0]
        taken = np.zeros(len(rows), np.int64)
        for step in range(1, len(weights)):
            moves = rivals[step] > held
            taken[moves], held = step, np.where(moves, weights[step], held)
        columns[rows, 0] = columns[rows, taken]
        return columns[:, 0]

    def _unseen(
        self,
        state: PointState,
        session: int,
        intensity: Floats,
        size: int,
        rng: np.random.Generator,
    ) -> Ints | None:
        """None if too few would go undetected for this to find them."""
        own, cumulative = self._proposals[session], np.cumsum(intensity)
        found, tries = np.zeros(0, np.int64), 1.03 * (1 + len(own.animals) / max(size, 1))
        for _ in range(_MOST_ROUNDS):
            if len(found) >= size:
                break
            count = math.ceil((size - len(found) + 4) * tries)
            column = cumulative.searchsorted(cumulative[-1] * (1 - rng.random(count)))
            escapes = self._logliks(state, own.nodes, self._first_unseen + session, column)
            found = np.append(found, column[escapes > -rng.standard_exponential(count)])
            tries *= 1.5
        return found[:size] if len(found) >= size else None

    def residents(self, parameters: Parameters, rng: np.random.Generator) -> list[Residents]:
        """By session: one draw of all its animals, given how many there are, as "N"."""
        state, found = self._state(parameters), []
        for session, intensity in enumerate(self._kernel.intensities(parameters)):
            nodes, animals = self._proposals[session].nodes, self._proposals[session].animals
            size = round(parameters["N"][session]) - len(animals)
            if (unseen := self._unseen(state, session, intensity, size, rng)) is None:
                return self._kernel.residents(parameters, rng)
            seen = self._seen(state, session, intensity, rng)
            klass, node = np.divmod(np.append(seen, unseen), nodes.size)
            found.append(Residents(nodes, node, klass))
        return found
