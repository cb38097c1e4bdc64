"""Observations: what was recorded of an animal, given its activity centre."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .arrays import Ints
from .design import DetectionDesign
from .histories.at_centres import LocalKernel
from .histories.emissions import HistoriesOnNodes
from .histories.simulate import Simulator
from .records import Animals, Detections
from .space.mesh import Nodes
from .space.share_map import ShareMap


@dataclass(frozen=True, eq=False)
class DetectorArray(DetectionDesign):
    """Detections at one kind of detector. Populations ask nothing else of an observation."""

    share_map: ShareMap | None = None  # of the classes that it sums out

    @property
    def parameter_rows(self) -> dict[str, int]:
        """The number of rows of each parameter that it reads."""
        n_rows = self.share_map.n_rows if self.share_map else 1
        return self.n_rows | {"class_share": n_rows * self.n_classes}

    def of_sessions(self, sessions: Iterable[int]) -> Self:
        return replace(self, sessions=tuple(self.sessions[index] for index in sessions))

    def of_classes(self, classes: Ints) -> Self:
        """For only these classes, numbered anew."""
        sessions = tuple(
            replace(own, rows=tuple(x[classes] if len(x) > 1 else x for x in own.rows))  # type: ignore[arg-type]
            for own in self.sessions
        )
        return replace(self, sessions=sessions, n_classes=len(classes))

    def rows_by_class(self, name: str) -> Ints | None:
        """A function parameter's row by class and session; None if it varies within any."""
        place = self.function.parameters.index(name)
        rows = [session.rows[1 + bool(place)] for session in self.sessions]
        if place and self.shape_rows is not None:
            rows = [self.shape_rows[place - 1][own] for own in rows]
        if any(np.ptp(own, axis=(1, 2, 3)).any() for own in rows):
            return None
        return np.column_stack([np.broadcast_to(own[:, 0, 0, 0], self.n_classes) for own in rows])

    def on_nodes(self, nodes: Nodes, animals: Animals, found: Detections) -> HistoriesOnNodes:
        """Its emissions, for a population that sums over activity centres."""
        return HistoriesOnNodes(self, nodes, animals, found)

    def at_centres(self, animals: Animals, found: Detections) -> LocalKernel:
        """Its likelihood, for a population whose activity centres are latent."""
        return LocalKernel(self, animals, found, self.share_map)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
