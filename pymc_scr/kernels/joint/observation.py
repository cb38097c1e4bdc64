"""Several sources, as one observation. Given an animal's activity centre they are independent."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats, Ints, Parameters
from ..functions import Decay
from ..geometry import Geometry
from ..histories.simulate import Given, draw_categories
from ..observation import DetectorArray
from ..records import EVERYWHERE, Animals, Detections
from ..space.mesh import Nodes
from ..space.share_map import ShareMap
from .at_centres import JointAtCentres
from .collars import Collars
from .elsewhere import FixesElsewhere
from .on_nodes import JointOnNodes
from .parts import SourcePart


class JointSession(NamedTuple):
    n_occasions: int  # over all its surveys
    # Of the first of them, whose occasions and detectors keep their numbers.
    geometry: Geometry
    exposure: Floats


@dataclass(frozen=True, eq=False)
class JointObservation:
    """Surveys, and then any collars. It answers all that a population asks of a `DetectorArray`."""

    parts: tuple[SourcePart, ...]
    n_rows: dict[str, int]
    n_classes: int
    n_occasions: Ints  # by session, over all the surveys
    elsewhere: FixesElsewhere | None = None
    share_map: ShareMap | None = None

    @property
    def parameter_rows(self) -> dict[str, int]:
        n_rows = self.share_map.n_rows if self.share_map else 1
        return self.n_rows | {"class_share": n_rows * self.n_classes}

    @property
    def sessions(self) -> tuple[JointSession, ...]:
        first: dict[int, Any] = {}
        for part in reversed(self.parts):
            first |= zip(part.sessions.tolist(), part.observation.sessions, strict=True)
        sizes = enumerate(self.n_occasions.tolist())
        return tuple(JointSession(n, first[at].geometry, first[at].exposure) for at, n in sizes)

    @property
    def tolerance(self) -> float:
        return float(self.parts[0].observation.tolerance)

    @property
    def function(self) -> Decay:
        return most_demanding(part.observation.function for part in surveys_of(self))

    def of_classes(self, classes: Ints) -> Self:
        parts = tuple(replace(x, observation=x.observation.of_classes(classes)) for x in self.parts)
        elsewhere = self.elsewhere and self.elsewhere.of_classes(classes)
        return replace(self, parts=parts, n_classes=len(classes), elsewhere=elsewhere)

    def rows_by_class(self, name: str) -> Ints | None:
        """As for one array; None too if the surveys do not all have the same."""
        found = np.full((self.n_classes, len(self.n_occasions)), -1)
        for part in surveys_of(self):
            own = part.observation.rows_by_class(name) if part.names.get(name) == name else None
            known = found[:, part.sessions]
            if own is None or ((known >= 0) & (known != own)).any():
                return None
            found[:, part.sessions] = own
        return found

    def of_sessions(self, sessions: Iterable[int]) -> Self:
        kept = np.fromiter(sessions, np.int64)
        parts = (part.of_sessions(kept) for part in self.parts)
        own = tuple(part for part in parts if len(part.sessions))
        return replace(self, parts=own, n_occasions=self.n_occasions[kept])

    def on_nodes(self, nodes: Nodes, animals: Animals, found: Detections) -> JointOnNodes:
        shape = len(self.n_occasions), self.n_classes
        return JointOnNodes(self.parts, list(self.n_rows), shape, nodes, animals, found)

    def at_centres(self, animals: Animals, found: Detections) -> JointAtCentres:
        return JointAtCentres(self.parts, list(self.n_rows), animals, found, self.share_map)

    def unknown_animals(self, session: Ints) -> Animals:
        one = self.parts[0].observation.unknown_animals(np.zeros(len(session), dtype=np.int64))
        view = np.tile(EVERYWHERE, (len(session), 1))
        return one._replace(session=session, last_occasion=self.n_occasions[session] - 1, view=view)

    @property
    def simulator(self) -> "JointSimulator":
        return JointSimulator(self)


def most_demanding(functions: Iterable[Decay]) -> Decay:
    """The first of those that need the closest nodes. It stands for them all where one must."""
    return max(functions, key=lambda function: function.has_cusp)


def surveys_of(observation: Any) -> list[SourcePart]:
    """An observation's arrays of detectors, whether it has one or several."""
    if isinstance(observation, DetectorArray):
        sessions, names = np.arange(len(observation.sessions)), {x: x for x in observation.n_rows}
        return [SourcePart("", observation, names, sessions, 0 * sessions, 0 * sessions)]
    return [part for part in observation.parts if not isinstance(part.observation, Collars)]


def without_collars(observation: Any) -> Any:
    """What the detectors alone see."""
    if isinstance(observation, DetectorArray):
        return observation
    return replace(observation, parts=tuple(surveys_of(observation)))


def widest_survey(observation: Any, parameters: Parameters) -> tuple[DetectorArray, Parameters]:
    """The array of detectors that has the largest σ, and the parameters by its own names."""
    part = max(surveys_of(observation), key=lambda each: each.own(parameters)["sigma"].max())
    return part.observation, part.own(parameters)


def telemetry_scale(observation: Any) -> tuple[Decay, dict[str, str]] | None:
    """The fixes' function, and the model's name for each of its parameters."""
    if fixes := fixes_elsewhere(observation):
        return fixes.function, fixes.names
    last = getattr(observation, "parts", [None])[-1]
    is_collars = last is not None and isinstance(last.observation, Collars)
    return (last.observation.function, last.names) if is_collars else None


def fixes_elsewhere(observation: Any) -> FixesElsewhere | None:
    """The term of the likelihood that is no part of any animal's history, if there is one."""
    return observation.elsewhere if isinstance(observation, JointObservation) else None


class JointSimulator:
    """Draws each source's records in turn. The collars keep the pattern of their real fixes."""

    def __init__(self, observation: JointObservation) -> None:
        self._observation = observation

    def draw(
        self,
        parameters: Parameters,
        centres: Floats,
        session: Ints,
        klass: Ints,
        rng: np.random.Generator,
        *,
        last_occasion: Ints | None = None,
        given: Given = Given.NOTHING,
        most_finds: int | None = None,
    ) -> Detections:
        """As `Simulator.draw`."""
        joint, found = self._observation, []
        animals = joint.unknown_animals(session)
        animals = animals._replace(classes=np.arange(joint.n_classes) == klass[:, None])
        if last_occasion is not None:
            animals = animals._replace(last_occasion=last_occasion)
        first = np.full(len(session), -1)
        if given is Given.DETECTED:
            first = self._first_sources(parameters, animals, centres, rng)
        for index, part in enumerate(joint.parts):
            members, own, _ = part.share(animals, Detections.none(), only_found=False)
            for how, is_drawn in (given, first == index), (Given.NOTHING, first < index):
                at = np.flatnonzero(is_drawn[members])
                where = centres[members[at]], own.session[at], klass[members[at]]
                if isinstance(part.observation, Collars):
                    new = part.observation.draw(part.own(parameters), *where, rng, how)
                else:
                    options = {"last_occasion": own.last_occasion[at], "most_finds": most_finds}
                    simulator = part.observation.simulator
                    new = simulator.draw(part.own(parameters), *where, rng, given=how, **options)
                found.append(part.shared(new, members[at], own.session[at]))
        return Detections.joined(found)

    def _first_sources(
        self, parameters: Parameters, animals: Animals, centres: Floats, rng: np.random.Generator
    ) -> Ints:
        """For animals that are known to be recorded: the first source that records each."""
        parts = self._observation.parts
        missed, is_there = np.zeros((2, len(centres), len(parts)))
        for index, part in enumerate(parts):
            members, own, _ = part.share(animals, Detections.none(), only_found=False)
            if isinstance(part.observation, Collars):
                missed[members, index] = part.observation.tagging(part.own(parameters))[1][
                    own.session
                ]
            else:
                where = centres[members], own.session, own.classes.argmax(axis=1), own.last_occasion
                missed[members, index] = -part.observation.simulator.voids(
                    part.own(parameters), *where
                )
                is_there[members, index] = 1
        chances = -np.expm1(missed) * np.exp(np.cumsum(missed, axis=1) - missed)
        return draw_categories(chances + 1e-200 * is_there, rng)
