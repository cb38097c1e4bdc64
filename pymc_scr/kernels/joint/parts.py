"""One source within a joint observation: its parameters, its sessions and its records."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Ints, Parameters
from ..records import Animals, Detections


class Share(NamedTuple):
    """What one source has of some animals, in its own numbering."""

    members: Ints  # which of the animals these are
    animals: Animals
    found: Detections


@dataclass(frozen=True, eq=False)
class SourcePart:
    """A source. Within a session, occasions and detectors are numbered on through the sources."""

    name: str
    observation: Any
    names: dict[str, str]  # its own name for each parameter, and the model's
    sessions: Ints  # those that it has, in rising order
    first_occasion: Ints  # by those sessions
    first_detector: Ints

    def own(self, parameters: Parameters) -> Parameters:
        """The parameters, by the names under which it reads them."""
        return parameters | {own: parameters[name] for own, name in self.names.items()}

    def add_gradient(self, gradient: Parameters, found: Parameters) -> None:
        for own, name in self.names.items():
            gradient[name] = gradient[name] + found[own]

    def of_sessions(self, sessions: Ints) -> Self:
        own = self.local(sessions)
        kept = own[own >= 0]
        return replace(
            self,
            observation=self.observation.of_sessions(kept.tolist()),
            sessions=np.flatnonzero(own >= 0),
            first_occasion=self.first_occasion[kept],
            first_detector=self.first_detector[kept],
        )

    def local(self, session: Ints) -> Ints:
        """Each session's place among its own, or −1."""
        at = np.minimum(np.searchsorted(self.sessions, session), len(self.sessions) - 1)
        return np.where(self.sessions[at] == session, at, -1)

    @property
    def n_occasions(self) -> Ints:
        return np.array([session.n_occasions for session in self.observation.sessions])

    def share(self, animals: Animals, found: Detections, only_found: bool) -> Share:
        """The animals of its sessions, or only those that it recorded."""
        session = self.local(animals.session)
        at = session[found.animal]
        occasion = found.occasion - self.first_occasion[at]
        own = found._replace(occasion=occasion, detector=found.detector - self.first_detector[at])
        own = own.take((at >= 0) & (occasion >= 0) & (occasion < self.n_occasions[at]))
        members = np.unique(own.animal) if only_found else np.flatnonzero(session >= 0)
        session = session[members]
        # A removal ends a history only in the source that records it.
        last = animals.last_occasion[members] - self.first_occasion[session]
        whole = self.n_occasions[session] - 1
        last = np.where(last < 0, whole, np.minimum(last, whole))
        here = animals.take(members)._replace(session=session, last_occasion=last)
        return Share(members, here, own._replace(animal=np.searchsorted(members, own.animal)))

    def shared(self, found: Detections, members: Ints, session: Ints) -> Detections:
        """Its own records of those members, whose own sessions these are, in the joint numbers."""
        at = session[found.animal]
        return found._replace(
            animal=members[found.animal],
            occasion=found.occasion + self.first_occasion[at],
            detector=found.detector + self.first_detector[at],
        )


def strays(shares: list[Share], found: Detections, n_animals: int) -> Ints:
    """The animals that have a record which belongs to no source, and so cannot occur."""
    left = np.bincount(found.animal, minlength=n_animals)
    for share in shares:
        left -= np.bincount(share.members[share.found.animal], minlength=n_animals)
    return np.flatnonzero(left)
