"""Where the animals are, given the parameters: what every population tells the results."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..space.mesh import Nodes

NEGLIGIBLE = 1e-8  # a chance that is not kept


class NodePosterior(NamedTuple):
    """One session's animals on the nodes of its mesh."""

    nodes: Nodes
    animals: Ints  # the known animals that may be there, by their place in the population
    # By those animals, and class then node: the chance that it is alive, of that class and there.
    centres: sparse.csr_array
    missed: Floats  # by class and node: the expected number of animals that were never known

    @property
    def anywhere(self) -> sparse.csr_array:
        """`centres` by node, whatever the class."""
        own, size = self.centres, self.nodes.size
        if own.shape[1] == size:
            return own
        folded = own.data.copy(), own.indices % size, own.indptr.copy()
        summed = sparse.csr_array(folded, (own.shape[0], size))
        summed.sum_duplicates()
        return summed

    def of_classes(self, members: Bools) -> Self:
        """The same, with no animals but of these classes."""
        centres = self.centres.copy()
        centres.data *= members[centres.indices // self.nodes.size]
        return self._replace(centres=centres, missed=self.missed * members[:, None])


class Residents(NamedTuple):
    """One draw of a session's animals, known or not."""

    nodes: Nodes
    node: Ints
    klass: Ints


def chances_by_animal(
    animal: Ints, column: Ints, chance: Floats, shape: tuple[int, int]
) -> sparse.csr_array:
    """The matrix of `NodePosterior.centres`, from entries that are sorted by animal."""
    kept = chance > NEGLIGIBLE
    starts = np.searchsorted(animal[kept], np.arange(shape[0] + 1))
    return sparse.csr_array((chance[kept], column[kept], starts), shape)


def draw_columns(matrix: sparse.csr_array, rows: Ints, rng: np.random.Generator) -> Ints:
    """One column for each listed row of a matrix, in proportion to its entries."""
    cumulative = np.append(0.0, np.cumsum(matrix.data))
    start, stop = matrix.indptr[rows], matrix.indptr[rows + 1]
    entry = np.searchsorted(cumulative, rng.uniform(cumulative[start], cumulative[stop]), "right")
    return matrix.indices[np.clip(entry - 1, start, stop - 1)]
