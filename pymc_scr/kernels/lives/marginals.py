"""Who was alive and where, given the parameters and the records, without drawing."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ranges
from ..jolly_seber.boxes import BREADTH, COLUMN, ROW
from ..jolly_seber.likelihood import Evaluation
from ..jolly_seber.passes import GONE, LIVES, MISSED, SETTLING, UNSEEN, Passes
from ..population.posterior import NEGLIGIBLE, NodePosterior, chances_by_animal
from .draws import ratio


class _Entries(NamedTuple):
    """The chance that an animal is of a chain's class and at a point, in a session of the chain."""

    chain: Ints
    session: Ints
    point: Ints
    chance: Floats

    def where(self, is_kept: np.ndarray) -> "_Entries":
        return _Entries._make(column[is_kept] for column in self)


class LifeMarginals:
    """The posterior within each chain, and what follows from its two ends."""

    def __init__(self, found: Evaluation) -> None:
        self._found, self._chains = found, found.encoded.chains
        self._lattice, self._turnover = found.encoded.design.lattice, found.encoded.design.turnover
        chains, (boxes, starts, values) = self._chains, found.posterior(found.membership)[0]
        kept = np.flatnonzero(values > NEGLIGIBLE / 100)
        link, lengths = np.searchsorted(starts, kept, "right") - 1, np.diff(chains.links.starts)
        row, column = np.divmod(kept - starts[link], boxes[link, BREADTH])
        point = (boxes[link, ROW] + row) * self._lattice.shape[1] + boxes[link, COLUMN] + column
        chain, session = np.repeat(np.arange(len(lengths)), lengths), ranges(chains.first, lengths)
        entries = _Entries(chain[link], session[link], point, values[kept])
        self._within = entries.where(entries.session <= chains.last[entries.chain])

    def _ends(self, klass: int) -> tuple[_Entries, _Entries]:
        """Where one class's chains begin, and where those end whose animals may have lived on."""
        chains, own = (
            self._chains,
            self._within.where(self._chains.klass[self._within.chain] == klass),
        )
        is_last = (own.session == chains.last[own.chain]) & chains.is_open[own.chain]
        return own.where(own.session == chains.first[own.chain]), own.where(is_last)

    def _pooled(self, entries: _Entries) -> Floats:
        n_sessions, lattice = self._turnover.n_sessions, self._lattice
        at = entries.session * lattice.size + entries.point
        return np.bincount(at, entries.chance, n_sessions * lattice.size).reshape(
            -1, *lattice.shape
        )

    def _others(self, klass: int, passes: Passes) -> Floats:
        """By session: the animals expected to be alive outside any chain, known or not."""
        fields, moves, state = passes.fields, passes.setting.moves, self._turnover.n_states - 1
        firsts, lasts = map(self._pooled, self._ends(klass))
        others = np.array(passes.undetected) * fields[:, GONE]
        before = after = np.zeros(self._lattice.shape)
        for t in reversed(range(len(moves))):
            arrived = ratio(firsts[t + 1] + before, fields[t + 1, UNSEEN]) * fields[t + 1, SETTLING]
            before = passes.undetected[t] * fields[t, LIVES] * moves[t](arrived)[0]
            others[t] += before
        for t, move in enumerate(moves):
            leaving = np.stack(
                [ratio(after, fields[t, GONE]), ratio(lasts[t], fields[t, GONE + state])]
            )
            after = (move(leaving * fields[t, LIVES])[0] * passes.onward(t + 1)[[0, state]]).sum(
                axis=0
            )
            others[t + 1] += after
        return others

    def by_session(self) -> list[NodePosterior]:
        """An animal has a map of its own from its first record to its last."""
        chains, lattice, found = self._chains, self._lattice, []
        others = np.array([self._others(*pair) for pair in enumerate(self._found.passes)])
        for session, missed in enumerate(lattice.to_nodes(others).swapaxes(0, 1)):
            own = self._within.where(self._within.session == session)
            animals, row = np.unique(chains.animal[own.chain], return_inverse=True)
            column = chains.klass[own.chain] * lattice.nodes.size + lattice.node_of[own.point]
            centres = chances_by_animal(row, column, own.chance, (len(animals), missed.size))
            found.append(NodePosterior(lattice.nodes, animals, centres, missed))
        return found

    def alive(self) -> Floats:
        """By known animal and session: the chance that it is alive."""
        chains, n_sessions = self._chains, self._turnover.n_sessions
        table, state = np.zeros((len(self._found.logs), n_sessions)), self._turnover.n_states - 1

        def add(ends: _Entries, t: int, share: Floats, then: int) -> None:
            own = ends.where(ends.session == t)
            weights = own.chance * share.ravel()[own.point]
            table[:, then] += np.bincount(chains.animal[own.chain], weights, len(table))

        for klass, passes in enumerate(self._found.passes):
            (firsts, lasts), fields, moves = self._ends(klass), passes.fields, passes.setting.moves
            for then in range(n_sessions):
                # The parts of U, and of χ, in which the animal is alive then.
                unseen, gone = fields[then, UNSEEN], fields[then, GONE]
                for t in range(then, n_sessions - 1):
                    staying = unseen * fields[t, MISSED] * fields[t, LIVES]
                    unseen = fields[t + 1, SETTLING] * moves[t](staying)[0]
                    add(firsts, t + 1, ratio(unseen, fields[t + 1, UNSEEN]), then)
                for t in reversed(range(then)):
                    onward = (
                        fields[t + 1, MISSED : MISSED + state + 1] * fields[t + 1, SETTLING] * gone
                    )
                    by_state = fields[t, LIVES] * moves[t](onward)[0]
                    add(lasts, t, ratio(by_state[state], fields[t, GONE + state]), then)
                    gone = by_state[0]
        sessions = np.arange(n_sessions)
        is_spanned = (sessions >= chains.first[:, None]) & (sessions <= chains.last[:, None])
        table[chains.animal] = np.where(is_spanned, 1.0, np.minimum(table[chains.animal], 1.0))
        return table
