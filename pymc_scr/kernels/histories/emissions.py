"""What a detector array tells a population about activity centres at the nodes of a mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ..arrays import Floats, Ints, Parameters, aligned_zeros
from ..design import DetectionDesign
from ..edges.on_grid import PieceFields, PiecesOnNodes
from ..functions import specialised
from ..hazard.ladder import Ladder, LadderFields
from ..hazard.on_grid import GridFields
from ..hazard.rates import Rates
from ..records import Animals, Detections
from ..simd import WIDTH
from ..space.mesh import Nodes
from ..tables import Settings
from .batch import State, new_batch
from .encode import encode_histories
from .on_mesh import (
    Adjoints,
    Surfaces,
    expected_detected,
    fill_windows,
    integrate_histories,
    new_window,
    pull_back_windows,
)

type SummedFields = GridFields | LadderFields | PieceFields

MOST_FIELD_VALUES = 100_000_000
_NO_COTANGENTS = np.empty(0)
_NO_ADJOINTS = Adjoints(*np.empty((3, 0, 0)), np.empty(0))  # type: ignore[call-arg]


class NodeWindows(NamedTuple):
    """P(records | centre) for each case, on the packets of nodes where it matters."""

    starts: Ints  # by case, into the packets
    packets: Ints
    values: Floats  # eight for each packet, to be multiplied by the case's scale
    log_scale: Floats

    @property
    def nodes(self) -> Ints:
        """The node of each value."""
        return np.add.outer(self.packets * WIDTH, np.arange(WIDTH, dtype=np.int32)).ravel()


class HistoriesOnNodes:
    """Some animals' records, encoded for one set of nodes. Animals with equal ones share cases."""

    def __init__(
        self, design: DetectionDesign, nodes: Nodes, animals: Animals, found: Detections
    ) -> None:
        self.design, self.nodes = design, nodes
        self.encoded = encode_histories(design, animals, found, for_grid=True)
        if (n_fields := len(self.encoded.fields.table)) * nodes.size > MOST_FIELD_VALUES:
            raise ModelError(
                f"This model needs {n_fields:,} distinct hazard fields on "
                f"{nodes.size:,} nodes; the limit is {MOST_FIELD_VALUES:,} values. Give a "
                "larger spacing=, a habitat for each session, or fewer distinct occasions."
            )

    @cached_property
    def case_of(self) -> Ints:
        """By animal and class: its case, or −1 if it cannot be of that class with its records."""
        histories, klass = self.encoded.cases.histories, self.encoded.cases.table["klass"]
        cases = np.full((len(histories), self.design.n_classes), -1)
        owner = np.repeat(np.arange(len(histories)), histories["stop"] - histories["start"])
        cases[owner, klass] = np.arange(len(klass))
        return cases[self.encoded.history_of]

    @cached_property
    def pieces(self) -> PiecesOnNodes:
        """What the fields of lines or polygons keep from one set of parameters to the next."""
        tables = self.encoded.sources, self.encoded.fields, self.encoded.edges
        return PiecesOnNodes(self.design, self.nodes.grid, *tables)

    @cached_property
    def ladder(self) -> Ladder | None:
        return Ladder.of(self.design, self.nodes, self.encoded.sources, self.encoded.fields)

    def emissions(self, parameters: Parameters) -> "Emissions":
        return Emissions(self, parameters)


class Emissions:
    """The void hazard and each case's emission at one set of parameters, with their pullback."""

    def __init__(self, histories: HistoriesOnNodes, parameters: Parameters) -> None:
        self._histories, self._grid = histories, histories.nodes.grid
        self._encoded = encoded = histories.encoded
        settings, place, self._fields = self._summed(parameters)
        tables, shares = (place, self._rates.values), np.zeros(histories.design.n_classes)
        settings = specialised(settings._replace(has_singles=encoded.settings.has_singles))
        self._state = State(settings, encoded.cases, *tables, self._fields.values, shares)

    def _summed(self, parameters: Parameters) -> tuple[Settings, Floats, SummedFields]:
        """Set the sources' rates. Returns the settings, the sources' places, and the fields."""
        histories, sources = self._histories, self._encoded.sources
        if ladder := histories.ladder:
            self._rates = rates = Rates(histories.design, ladder.sources, parameters)
            if fields := ladder.fields(rates.settings, rates.values):
                return rates.settings, ladder.sources.place, fields
        self._rates = rates = Rates(histories.design, sources, parameters)
        if self._encoded.edges.size:
            return rates.settings, sources.place, PieceFields(histories.pieces, rates)
        tables = self._grid, self._encoded.fields, sources.place, rates.values
        return rates.settings, sources.place, GridFields(rates.settings, *tables)

    def void(self) -> Floats:
        """Λ of an animal that was never detected, by session, class and node."""
        strata, design = self._encoded.strata, self._histories.design
        hazards = np.maximum(strata["scale"][:, None] * self._fields.values[strata["field"]], 0.0)
        return hazards.reshape(len(design.sessions), design.n_classes, -1)

    def windows(self, surfaces: Surfaces, margins: Floats | None = None) -> NodeWindows:
        """Each case's emission, wherever its product with its session's surface matters.

        `margins` says, by animal, how much deeper than the tolerance its window must reach.
        """
        depths = np.zeros(len(self._encoded.cases.histories))
        if margins is not None:
            np.maximum.at(depths, self._encoded.history_of, margins)
        window, depths = new_window(self._state, self._grid), depths + self._state.settings.depth
        return NodeWindows(*fill_windows(self._state, self._grid, surfaces, window, depths))

    def pull_back(self, by_void: Floats, windows: NodeWindows, by_log_values: Floats) -> Parameters:
        """The gradient, given the cotangents of `void` and of the log of the windows' values."""
        adjoints, strata = self._zero_adjoints((0, 0)), self._encoded.strata
        for stratum, cotangent in zip(strata, by_void.reshape(len(strata), -1), strict=True):
            adjoints.fields[stratum["field"]] += stratum["scale"] * cotangent
        given = windows.starts, windows.packets, by_log_values[None]
        batch = new_batch(len(self._grid.packet_x))
        pull_back_windows(self._state, self._grid, *given, batch, adjoints)
        return self._gradient(adjoints)

    def integrate(
        self, surfaces: Surfaces, log_share: Floats, cotangents: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats, Parameters]:
        """log Σ share × surface × emission by animal, and E[n] by session, in one fused pass.

        With their cotangents, also the gradient, in which "density" is by surface and node.
        """
        encoded, state = self._encoded, self._state._replace(log_share=log_share)
        by_history, by_session, adjoints = _NO_COTANGENTS, _NO_COTANGENTS, _NO_ADJOINTS
        histories = encoded.cases.histories
        integrals, expected = np.empty(len(histories)), np.zeros(len(surfaces.of_session))
        if cotangents is not None:
            by_history = np.bincount(encoded.history_of, cotangents[0], len(histories))
            by_session, adjoints = cotangents[1], self._zero_adjoints(surfaces.weights.shape)
        if len(histories):
            window = new_window(state, self._grid)
            integrate_histories(
                state, self._grid, surfaces, window, histories, by_history, adjoints, integrals
            )
        expected_detected(
            encoded.strata, state.fields, log_share, surfaces, by_session, adjoints, expected
        )
        gradient = {} if cotangents is None else self._gradient(adjoints)
        gradient |= {"density": adjoints.weights, "class_share": adjoints.log_share}
        return integrals[encoded.history_of], expected, gradient

    def _zero_adjoints(self, weights: tuple[int, ...]) -> Adjoints:
        fields, shares = self._fields.values.shape, np.zeros(len(self._state.log_share))
        blank = aligned_zeros(*weights), aligned_zeros(*fields)
        return Adjoints(*blank, self._rates.zero_adjoints(), shares)

    def _gradient(self, adjoints: Adjoints) -> Parameters:
        self._fields.pull_back(adjoints.fields, adjoints.sources)
        return self._rates.pull_back(adjoints.sources)
