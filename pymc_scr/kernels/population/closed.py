"""The likelihood with activity centres integrated out, and E[n], with their gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints, Parameters
from ..hazard.rates import LOG_DENSITY_LIMITS, clipped_exp, log_shares
from ..histories.emissions import Emissions, HistoriesOnNodes, NodeWindows
from ..histories.on_mesh import Surfaces
from ..observation import DetectorArray
from ..records import Animals, Detections
from ..space.mesh import Mesh, Nodes, SharedNodes
from .chances import window_chances
from .posterior import NEGLIGIBLE, NodePosterior, Residents, draw_columns
from .surfaces import ClassSurfaces, integrate_by_class

# Past this Λ nobody is missed, but the map of those who were must still add up.
_LARGEST_HAZARD = 600.0


class SessionVoid(NamedTuple):
    """One session's nodes, the animals expected at each, and by class and node Λ and its share."""

    nodes: Nodes
    weights: Floats
    hazards: Floats
    shares: Floats  # with one column, if they are the same everywhere


class _Expected(NamedTuple):
    """The animals expected on one set of nodes: a class's are its weights times its factor."""

    surfaces: Surfaces  # of all classes
    weights: Floats  # by surface, class (or 1) and node
    log_share: Floats  # the factors
    margins: Floats | None = None  # by animal, for its window

    def void(self, nodes: Nodes, session: int, hazards: Floats) -> SessionVoid:
        surface, shares = self.surfaces.of_session[session], np.exp(self.log_share)[:, None]
        weights = self.surfaces.weights[surface]
        if self.weights.shape[1] > 1:
            shares = self.weights[surface] / np.maximum(weights, 1e-300)
        return SessionVoid(nodes, weights, hazards, shares)

    def missed(self, session: int, hazards: Floats) -> Floats:
        """By class and node: the animals that are expected to go undetected."""
        escaped = np.exp(self.log_share[:, None] - np.minimum(hazards, _LARGEST_HAZARD))
        return self.weights[self.surfaces.of_session[session]] * escaped


class _Part(NamedTuple):
    """The sessions that share one set of nodes, and their animals."""

    shared: SharedNodes
    animals: Ints
    session: Ints  # by animal, among these sessions
    histories: HistoriesOnNodes


def _part(
    shared: SharedNodes, observation: DetectorArray, all_: Animals, found: Detections
) -> _Part:
    members = np.flatnonzero(np.isin(all_.session, shared.sessions))
    here = all_.take(members)
    here = here._replace(session=np.searchsorted(shared.sessions, here.session))
    found = found.take(np.isin(found.animal, members))
    found = found._replace(animal=np.searchsorted(members, found.animal))
    # An animal with no record is not one of the detected, whatever its class.
    here.classes[np.bincount(found.animal, minlength=len(members)) == 0] = False
    histories = observation.of_sessions(shared.sessions).on_nodes(shared.nodes, here, found)
    return _Part(shared, members, here.session, histories)


def _centres(
    windows: NodeWindows, case_of: Ints, weights: Floats, log_share: Floats
) -> sparse.csr_array:
    """By animal, and class then node: share × weight × emission, scaled to sum to 1.

    The weights are by class and node, with one row if it serves every class.
    """
    levels = np.where(case_of >= 0, windows.log_scale[case_of] + log_share, -np.inf)
    scales = np.exp(levels - levels.max(axis=1, keepdims=True))
    found = window_chances(*windows[:3], case_of, scales, weights, NEGLIGIBLE)
    return sparse.csr_array(found, (len(case_of), len(log_share) * weights.shape[1]))


def shared_out(by_session: Any, session: Ints, n_sessions: int | None = None) -> Any:
    """Each animal's equal share of its session's value, which may be a tensor."""
    counts = np.bincount(session, minlength=n_sessions or len(by_session))
    shares = by_session[session] / counts[session]
    if counts.all():
        return shares
    # A session with no animals has none to carry its value, so all others share it.
    return shares + by_session[np.flatnonzero(counts == 0)].sum() / max(len(session), 1)


class MarginalKernel:
    """log ∫ density × P(history) for each animal, and E[n] for each session."""

    def __init__(
        self,
        observation: DetectorArray,
        mesh: Mesh,
        animals: Animals | None = None,
        detections: Detections | None = None,
    ) -> None:
        if animals is None or detections is None:
            animals, detections = observation.unknown_animals(np.zeros(0, int)), Detections.none()
        self._session = animals.session
        self._counts = np.bincount(animals.session, minlength=len(observation.sessions))
        self._by_class = observation.share_map and ClassSurfaces(mesh, observation.share_map)
        mesh = self._by_class.mesh if self._by_class else mesh
        self._parts = [_part(shared, observation, animals, detections) for shared in mesh.parts]

    def _living(self, part: _Part, parameters: Parameters) -> _Expected:
        if self._by_class:
            surfaces, weights = self._by_class.at(part.shared, parameters)
            margins = np.full(len(part.animals), self._by_class.margin(parameters))
            return _Expected(surfaces, weights, np.zeros(weights.shape[1]), margins)
        density = clipped_exp(parameters["density"], LOG_DENSITY_LIMITS)
        surfaces = Surfaces(*part.shared.surfaces(density))
        return _Expected(surfaces, surfaces.weights[:, None], log_shares(parameters))

    def _at(self, parameters: Parameters) -> Iterator[tuple[_Part, Emissions, _Expected]]:
        for part in self._parts:
            yield part, part.histories.emissions(parameters), self._living(part, parameters)

    def evaluate(
        self, parameters: Parameters, cotangents: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Parameters]:
        """Both values, and the gradient of their sum weighted by the cotangents, in one pass."""
        integrals, expected = np.empty(self._counts.sum()), np.empty(len(self._counts))
        gradient: Parameters = {}
        for (shared, animals, session, histories), emissions, living in self._at(parameters):
            own = cotangents and (cotangents[0][animals], cotangents[1][shared.sessions])
            if self._by_class:
                windows = emissions.windows(living.surfaces, living.margins)
                surface_of = shared.surface_of[session], shared.surface_of
                *values, found = integrate_by_class(
                    emissions, windows, histories.case_of, surface_of, living.weights, own
                )
                if own:
                    found |= self._by_class.pull_back(shared, parameters, found["density"])
            else:
                *values, found = emissions.integrate(living.surfaces, living.log_share, own)
                if own:
                    found["density"] = shared.areas_transposed @ found["density"].ravel()
                    found["density"] *= clipped_exp(parameters["density"], LOG_DENSITY_LIMITS)
            integrals[animals], expected[shared.sessions] = values
            if own:
                gradient = {name: found[name] + gradient.get(name, 0.0) for name in found}
        return integrals, expected, gradient

    def loglik(self, parameters: Parameters) -> float:
        """The log-likelihood of the whole survey."""
        return self._summed(*self.evaluate(parameters)[:2])

    def loglik_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        cotangents = np.ones(self._counts.sum()), -np.ones(len(self._counts))
        integrals, expected, gradient = self.evaluate(parameters, cotangents)
        return self._summed(integrals, expected), gradient

    def _summed(self, integrals: Floats, expected: Floats) -> float:
        return float(integrals.sum() - expected.sum() - special.gammaln(self._counts + 1).sum())

    def pointwise(self, parameters: Parameters) -> Floats:
        """The log-likelihood, shared out among the animals."""
        integrals, expected, _ = self.evaluate(parameters)
        return integrals - shared_out(expected + special.gammaln(self._counts + 1), self._session)

    def voids(self, parameters: Parameters) -> list[SessionVoid]:
        """By session."""
        found = {
            part.shared.sessions[index]: living.void(part.shared.nodes, index, hazards)
            for part, emissions, living in self._at(parameters)
            for index, hazards in enumerate(emissions.void())
        }
        return [found[session] for session in sorted(found)]

    def posteriors(self, parameters: Parameters) -> list[NodePosterior]:
        """By session."""
        found = {}
        for part, emissions, living in self._at(parameters):
            surfaces, by_class, log_share, margins = living
            windows, void = emissions.windows(surfaces, margins), emissions.void()
            for index, session in enumerate(part.shared.sessions):
                weights, here = by_class[surfaces.of_session[index]], part.session == index
                centres = _centres(windows, part.histories.case_of[here], weights, log_share)
                found[session] = NodePosterior(
                    part.shared.nodes,
                    part.animals[here],
                    centres,
                    living.missed(index, void[index]),
                )
        return [found[session] for session in sorted(found)]

    def residents(self, parameters: Parameters, rng: np.random.Generator) -> list[Residents]:
        """By session: one draw of all its animals, given how many there are, as "N"."""
        found = []
        for own, size in zip(self.posteriors(parameters), parameters["N"], strict=True):
            seen, missed = np.arange(len(own.animals)), own.missed.ravel()
            unseen = rng.choice(len(missed), round(size) - len(seen), p=missed / missed.sum())
            columns = np.append(draw_columns(own.centres, seen, rng), unseen)
            klass, node = np.divmod(columns, own.nodes.size)
            found.append(Residents(own.nodes, node, klass))
        return found

    def intensities(self, parameters: Parameters) -> list[Floats]:
        """By session, and class then node: the animals expected, detected or not."""
        found = {}
        for part in self._parts:
            surfaces, weights, log_share, _ = self._living(part, parameters)
            by_surface = weights * np.exp(log_share)[:, None]
            for session, surface in zip(part.shared.sessions, surfaces.of_session, strict=True):
                found[session] = by_surface[surface].ravel()
        return [found[session] for session in sorted(found)]


# The first guess, by the Cornish-Fisher expansion, is never out by this many.
_MOST_CORRECTIONS = 20


def poisson_quantile(deviate: Floats, mean: Floats) -> Floats:
    """The smallest count whose Poisson distribution function reaches Φ(deviate)."""
    deviate, mean = np.fmin(np.fmax(deviate, -8.0), 8.0), np.fmin(np.fmax(mean, 1e-300), 1e300)
    counts = np.ceil(mean + np.sqrt(mean) * deviate + (deviate**2 - 4) / 6)
    counts, chance = np.fmax(counts, 0.0), special.ndtr(deviate)
    for _ in range(_MOST_CORRECTIONS):
        is_low = special.pdtr(counts, mean) < chance
        is_high = special.pdtr(counts - 1, mean) >= chance
        if not (is_low | is_high).any():
            break
        counts += 1.0 * is_low - is_high
    return counts
