"""The emissions of several sources at the nodes: their product, given the activity centre."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Parameters
from ..histories.emissions import NodeWindows
from ..histories.on_mesh import Surfaces
from ..population.surfaces import integrate_by_class
from ..records import Animals, Detections
from ..simd import WIDTH
from ..space.mesh import Nodes
from .parts import SourcePart, strays
from .products import ABSENT, Factors, multiply, pull_back_product

# Each source's window must reach deeper than the tolerance by as much as the others disagree with
# it. This is enough for nearly all animals; past the largest, values are too small to hold.
_USUAL_MARGIN, _LARGEST_MARGIN = 7.0, 700.0
_LEEWAY = 2.0  # in log g: windows come from bounds, so they reach further than was asked


class _Source(NamedTuple):
    part: SourcePart
    histories: Any  # of the animals that it recorded
    members: Ints
    cases: Ints  # the joint cases of those animals
    own_cases: Ints  # by those


class _Product(NamedTuple):
    windows: NodeWindows
    factors: list[NodeWindows]  # by source
    entries: Ints


class JointOnNodes:
    """Some animals' records, each source's encoded by that source."""

    def __init__(
        self,
        parts: Sequence[SourcePart],
        names: Sequence[str],
        shape: tuple[int, int],
        nodes: Nodes,
        animals: Animals,
        found: Detections,
    ) -> None:
        self.names, self.nodes, n_animals = names, nodes, len(animals.session)
        self.shape = shape  # the numbers of sessions and of classes
        shares = [part.share(animals, found, only_found=True) for part in parts]
        encoded = [
            part.observation.on_nodes(nodes, share.animals, share.found)
            for part, share in zip(parts, shares, strict=True)
        ]
        allowed = animals.classes & (np.bincount(found.animal, minlength=n_animals) > 0)[:, None]
        allowed[strays(shares, found, n_animals)] = False
        for share, histories in zip(shares, encoded, strict=True):
            allowed[share.members] &= histories.case_of >= 0
        self.animal, self.klass = np.nonzero(allowed)  # by case
        self.n_animals, self.session = n_animals, animals.session[self.animal]
        self.of_animal = animals.session
        self.case_of = np.full(allowed.shape, -1)
        self.case_of[allowed] = np.arange(len(self.animal))
        self.sources, self.depth = [], -math.log(parts[0].observation.tolerance)
        self.void_row, first = np.full((len(self.animal), len(parts)), ABSENT), 0
        for at, (part, share, histories) in enumerate(zip(parts, shares, encoded, strict=True)):
            cases, session = (
                np.flatnonzero(np.isin(self.animal, share.members)),
                part.local(self.session),
            )
            member = np.searchsorted(share.members, self.animal[cases])
            own = histories.case_of[member, self.klass[cases]]
            self.sources.append(_Source(part, histories, share.members, cases, own))
            rows = (first + session) * shape[1] + self.klass
            self.void_row[session >= 0, at], first = rows[session >= 0], first + len(part.sessions)

    def emissions(self, parameters: Parameters) -> "JointEmissions":
        return JointEmissions(self, parameters)


class JointEmissions:
    """Hazards add, and emissions multiply. A source that missed an animal gives e^(−Λ)."""

    def __init__(self, joint: JointOnNodes, parameters: Parameters) -> None:
        self._joint, self._parameters = joint, parameters
        self._own = [s.histories.emissions(s.part.own(parameters)) for s in joint.sources]
        self._voids = np.concatenate([emissions.void() for emissions in self._own])
        self._sessions = np.concatenate([source.part.sessions for source in joint.sources])
        self._products: list[_Product] = []

    def void(self) -> Floats:
        """Λ of an animal that no source recorded, by session, class and node."""
        hazards = np.zeros((*self._joint.shape, self._joint.nodes.size))
        for session, own in zip(self._sessions, self._voids, strict=True):
            hazards[session] += own
        return hazards

    def windows(self, surfaces: Surfaces, margins: Floats | None = None) -> NodeWindows:
        """Each case's emission, wherever its product with its session's surface matters."""
        joint = self._joint
        given = np.zeros(joint.n_animals) if margins is None else margins
        extra = np.full(joint.n_animals, _USUAL_MARGIN)
        while True:
            product, conflicts = self._product(surfaces, given, extra)
            needed = np.zeros(joint.n_animals)
            np.maximum.at(needed, joint.animal, conflicts)
            if not (is_short := (needed > extra + _LEEWAY) & (extra < _LARGEST_MARGIN)).any():
                self._products.append(product)
                return product.windows
            extra[is_short] = np.minimum(needed, 4 * extra)[is_short]

    def _product(self, surfaces: Surfaces, given: Floats, extra: Floats) -> tuple[_Product, Floats]:
        """The product where the sources' windows meet; and by case, the margin that it needs."""
        joint, found, first = self._joint, [], 0
        starts, stops = np.full((2, *joint.void_row.shape), ABSENT)
        log_scale = np.zeros(len(joint.animal))
        for at, (source, emissions) in enumerate(zip(joint.sources, self._own, strict=True)):
            seen = surfaces._replace(of_session=surfaces.of_session[source.part.sessions])
            found.append(own := emissions.windows(seen, (given + extra)[source.members]))
            starts[source.cases, at] = first + own.starts[source.own_cases]
            stops[source.cases, at] = first + own.starts[source.own_cases + 1]
            log_scale[source.cases] += own.log_scale[source.own_cases]
            first += len(own.packets)
        factors = Factors(
            np.concatenate([own.packets for own in found]),
            np.concatenate([own.values for own in found]).reshape(-1, WIDTH),
            self._voids.reshape(-1, joint.nodes.size),
            starts,
            stops,
            joint.void_row,
        )
        surface = surfaces.of_session[joint.session].astype(np.int64)
        depths = joint.depth + _LEEWAY + given[joint.animal]
        *where, values, tops, conflicts, entries = multiply(
            factors, surfaces.weights, surface, depths
        )
        windows = NodeWindows(where[0], where[1], values.ravel(), log_scale + tops)
        return _Product(windows, found, entries), conflicts

    def pull_back(self, by_void: Floats, windows: NodeWindows, by_log_values: Floats) -> Parameters:
        """The gradient, given the cotangents of `void` and of the log of the windows' values."""
        _, factors, entries = next(
            x for x in self._products if x.windows.packets is windows.packets
        )
        joint, stops = self._joint, np.cumsum([len(own.packets) for own in factors])
        by_voids = np.ascontiguousarray(by_void.reshape(*joint.shape, -1)[self._sessions])
        by_values, by_logs = np.zeros((stops[-1], WIDTH)), by_log_values.reshape(-1, WIDTH)
        given = joint.void_row, windows.starts, windows.packets, entries, by_logs
        pull_back_product(*given, by_values, by_voids.reshape(-1, joint.nodes.size))
        gradient, first = {name: np.zeros(len(self._parameters[name])) for name in joint.names}, 0
        for source, emissions, own, by_own in zip(
            joint.sources, self._own, factors, np.split(by_values, stops[:-1]), strict=True
        ):
            by_own_void = by_voids[first : (first := first + len(source.part.sessions))]
            source.part.add_gradient(
                gradient, emissions.pull_back(by_own_void, own, by_own.ravel())
            )
        return gradient

    def integrate(
        self, surfaces: Surfaces, log_share: Floats, cotangents: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats, Parameters]:
        """log Σ share × surface × emission by animal, and E[n] by session.

        With their cotangents, also the gradient, in which "density" is by surface and node.
        """
        joint, windows = self._joint, self.windows(surfaces)
        shares, session = np.exp(log_share)[:, None], surfaces.of_session
        weights, surface_of = (
            surfaces.weights[:, None] * shares,
            (session[joint.of_animal], session),
        )
        *values, gradient = integrate_by_class(
            self, windows, joint.case_of, surface_of, weights, cotangents
        )
        if cotangents is not None:
            gradient["class_share"] = np.einsum("scn,scn->c", gradient["density"], weights)
            gradient["density"] = (gradient["density"] * shares).sum(axis=1)
        return values[0], values[1], gradient
