"""The likelihood with activity centres integrated out, and E[n], with their gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints, Parameters, ranges
from ..hazard.rates import LOG_DENSITY_LIMITS, clipped_exp, log_shares
from ..histories.emissions import Emissions, HistoriesOnNodes, NodeWindows
from ..histories.on_mesh import Surfaces
from ..observation import DetectorArray
from ..records import Animals, Detections
from ..simd import WIDTH
from ..space.mesh import Mesh, Nodes, SharedNodes
from .posterior import NEGLIGIBLE, NodePosterior, Residents, chances_by_animal, draw_columns

# Past this Λ nobody is missed, but the map of those who were must still add up.
_LARGEST_HAZARD = 600.0


class SessionVoid(NamedTuple):
    """One session's nodes, the animals expected at each, and Λ by class and node."""

    nodes: Nodes
    weights: Floats
    hazards: Floats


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
    """By animal, and class then node: share × weight × emission, scaled to sum to 1."""
    animal, klass = np.nonzero(case_of >= 0)
    case, size = case_of[animal, klass], len(weights)
    levels = np.where(case_of >= 0, windows.log_scale[case_of] + log_share, -np.inf)
    scales = np.exp(levels - levels.max(axis=1, keepdims=True))[animal, klass]
    lengths = np.diff(windows.starts)[case] * WIDTH
    entry = ranges(windows.starts[case] * WIDTH, lengths)
    node, animal = windows.nodes[entry], np.repeat(animal, lengths)
    chance = windows.values[entry] * weights[node] * np.repeat(scales, lengths)
    chance *= chance > NEGLIGIBLE * np.bincount(animal, chance)[animal]
    chance /= np.bincount(animal, chance)[animal]
    column = np.repeat(klass * size, lengths) + node
    return chances_by_animal(animal, column, chance, (len(case_of), len(log_share) * size))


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
        self._parts = [_part(shared, observation, animals, detections) for shared in mesh.parts]

    def _at(self, parameters: Parameters) -> Iterator[tuple[_Part, Emissions, Surfaces]]:
        density = clipped_exp(parameters["density"], LOG_DENSITY_LIMITS)
        for part in self._parts:
            surfaces = Surfaces(*part.shared.surfaces(density))
            yield part, part.histories.emissions(parameters), surfaces

    def evaluate(
        self, parameters: Parameters, cotangents: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Parameters]:
        """Both values, and the gradient of their sum weighted by the cotangents, in one pass."""
        integrals, expected = np.empty(self._counts.sum()), np.empty(len(self._counts))
        gradient: Parameters = {}
        for (shared, animals, *_), emissions, surfaces in self._at(parameters):
            own = cotangents and (cotangents[0][animals], cotangents[1][shared.sessions])
            integrals[animals], expected[shared.sessions], found = emissions.integrate(
                surfaces, log_shares(parameters), own
            )
            if cotangents is not None:
                found["density"] = shared.areas_transposed @ found["density"].ravel()
                gradient = {name: found[name] + gradient.get(name, 0.0) for name in found}
        if cotangents is not None:
            gradient["density"] *= clipped_exp(parameters["density"], LOG_DENSITY_LIMITS)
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
            session: SessionVoid(part.shared.nodes, surfaces.weights[surface], hazards)
            for part, emissions, surfaces in self._at(parameters)
            for session, surface, hazards in zip(
                part.shared.sessions, surfaces.of_session, emissions.void(), strict=True
            )
        }
        return [found[session] for session in sorted(found)]

    def posteriors(self, parameters: Parameters) -> list[NodePosterior]:
        """By session."""
        found, log_share = {}, log_shares(parameters)
        for part, emissions, surfaces in self._at(parameters):
            windows, void = emissions.windows(surfaces), emissions.void()
            for index, session in enumerate(part.shared.sessions):
                weights, here = surfaces.weights[surfaces.of_session[index]], part.session == index
                centres = _centres(windows, part.histories.case_of[here], weights, log_share)
                escaped = np.exp(log_share[:, None] - np.minimum(void[index], _LARGEST_HAZARD))
                found[session] = NodePosterior(
                    part.shared.nodes, part.animals[here], centres, weights * escaped
                )
        return [found[session] for session in sorted(found)]

    def residents(self, parameters: Parameters, rng: np.random.Generator) -> list[Residents]:
        """By session: one draw of all its animals, given how many there are, as "N"."""
        found, abundance = [], np.rint(parameters["N"]).astype(np.int64)
        for where, size in zip(self.posteriors(parameters), abundance - self._counts, strict=True):
            seen = draw_columns(where.centres, np.arange(len(where.animals)), rng)
            missed = where.missed.ravel()
            unseen = rng.choice(len(missed), size, p=missed / missed.sum())
            klass, node = np.divmod(np.append(seen, unseen), where.nodes.size)
            found.append(Residents(where.nodes, node, klass))
        return found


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
