"""A survey's detectors and occasions, and the row of each parameter that applies at each."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, Parameters
from .functions import Decay
from .geometry import Geometry
from .records import EVERYWHERE, Animals
from .responses import Responses
from .tables import Settings

TOLERANCE = 1e-6
ONE_CAPTURE_KINDS = ("multi", "exclusive")


@dataclass(frozen=True, eq=False)
class SessionDesign:
    """One session's detectors and occasions, and the parameter row that applies to each."""

    geometry: Geometry
    effort: Floats  # by detector and occasion
    trials: Ints | None
    group: Ints  # by occasion: occasions with equal parameters share a group
    # For base, σ and shape: rows by class, state, detector and group. A length of 1 broadcasts.
    rows: tuple[Ints, Ints, Ints]

    @property
    def n_occasions(self) -> int:
        return len(self.group)

    @cached_property
    def exposure(self) -> Floats:
        """What multiplies the unit hazard in Λ."""
        return self.effort if self.trials is None else self.effort * self.trials

    def rows_at(
        self, klass: int, state: Ints | int, detector: Ints | int, group: Ints | int
    ) -> tuple[Ints, Ints, Ints]:
        """The base, σ and shape rows of the given detectors and groups."""
        index = klass, state, detector, group
        base, sigma, shape = (
            rows[tuple(at * (size > 1) for at, size in zip(index, rows.shape, strict=True))]
            for rows in self.rows
        )
        return base, sigma, shape


@dataclass(frozen=True, eq=False)
class DetectionDesign:
    """Everything about detection that does not depend on who was caught."""

    sessions: tuple[SessionDesign, ...]
    kind: str
    function: Decay
    n_rows: dict[str, int]  # by name: the baseline's, then those of the function's parameters
    n_classes: int = 1
    responses: Responses = field(default_factory=Responses)
    is_conditional: bool = False
    tolerance: float = TOLERANCE
    # Where the function has several parameters beside σ: the row of each that each shape row has.
    shape_rows: Ints | None = None

    @property
    def base(self) -> str:
        """The form of the baseline: "lambda0" or "p0"."""
        return next(iter(self.n_rows))

    @property
    def geometry(self) -> Geometry:
        """The first session's. All are of one kind."""
        return self.sessions[0].geometry

    @cached_property
    def settings(self) -> Settings:
        return Settings(
            self.function.index,
            self.base == "p0",
            self.geometry.dimensions == 2,
            self.kind == "proximity",
            bool(self.is_conditional),
            -math.log(self.tolerance),
        )

    def shapes(self, parameters: Parameters) -> Floats:
        """The function's parameters beside σ, on their natural scale, by shape row."""
        values = [each.natural(parameters[each.name]) for each in self.function.shapes]
        if self.shape_rows is not None:
            values = [own[rows] for own, rows in zip(values, self.shape_rows, strict=True)]
        return np.array(values) if values else np.zeros((0, 1))

    def pull_back_shapes(self, by_shape: Floats) -> Parameters:
        """The gradient by each of those parameters' own rows, given that by shape row."""
        gradient = dict(zip(self.function.parameters[1:], by_shape, strict=True))
        for name, rows in zip(
            gradient, [] if self.shape_rows is None else self.shape_rows, strict=False
        ):
            gradient[name] = np.bincount(rows, gradient[name], self.n_rows[name])
        return gradient

    def unknown_animals(self, session: Ints) -> Animals:
        """Animals of any class, present throughout their sessions."""
        last = np.array([entry.n_occasions - 1 for entry in self.sessions])
        classes = np.ones((len(session), self.n_classes), dtype=bool)
        return Animals(session, classes, last[session], np.tile(EVERYWHERE, (len(session), 1)))
