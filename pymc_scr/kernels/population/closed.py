"""The likelihood with activity centres integrated out, and E[n], with their gradient."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...errors import ModelError
from ..arrays import Floats, Ints, aligned_zeros, digest
from ..design import Animals, DetectionDesign, Detections
from ..hazard.on_grid import GridFields
from ..hazard.rates import LOG_DENSITY_LIMITS, Rates, clipped_exp
from ..histories.encode import encode_histories
from ..histories.likelihood import State
from ..histories.on_mesh import (
    Adjoints,
    Surfaces,
    expected_detected,
    integrate_histories,
    new_window,
)
from ..simd import WIDTH
from ..space.mesh import Mask, Nodes
from ..tables import Parameters

MOST_FIELD_VALUES = 100_000_000
_NO_COTANGENTS = np.empty(0)
_NO_ADJOINTS = Adjoints(*np.empty((3, 0, 0)), np.empty(0))  # type: ignore[call-arg]


class Site(NamedTuple):
    """The sessions that share one habitat, hence one set of nodes."""

    sessions: Ints
    nodes: Nodes
    areas: sparse.csc_array  # by surface and node, and density row
    areas_transposed: sparse.csr_array
    surface_of: Ints  # by session of this site


@dataclass(frozen=True, eq=False)
class Mesh:
    """Every session's terrain, and the spacing of the nodes that integrate over it."""

    terrains: tuple[Mask, ...]
    n_rows: int
    spacings: tuple[float, ...]

    @cached_property
    def sites(self) -> list[Site]:
        shared: dict[tuple[int, float], list[int]] = {}
        for index, terrain in enumerate(self.terrains):
            shared.setdefault((id(terrain.cells), self.spacings[index]), []).append(index)
        return [self._site(sessions) for sessions in shared.values()]

    def _site(self, sessions: list[int]) -> Site:
        nodes = Nodes(self.terrains[sessions[0]].cells, self.spacings[sessions[0]])
        rows = [self.terrains[session].density_row for session in sessions]
        _, first, surface_of = np.unique([digest(row) for row in rows], True, True)
        areas = sparse.vstack([nodes.areas_by_row(rows[i], self.n_rows) for i in first], "csc")
        return Site(np.array(sessions), nodes, areas, areas.T, surface_of)

    def refined(self) -> "Mesh":
        return replace(self, spacings=tuple(spacing / 2 for spacing in self.spacings))


class SessionPosterior(NamedTuple):
    """Where one session's animals are, given the parameters."""

    session: int
    nodes: Nodes
    weights: Floats  # expected animals by node
    hazards: Floats  # Λ by class and node
    animals: Ints
    centres: sparse.csr_array  # by those animals and node: the chance that the centre is there


class _SiteLikelihood:
    def __init__(
        self, site: Site, scheme: DetectionDesign, animals: Animals, found: Detections
    ) -> None:
        self.site = site
        self.animals = np.flatnonzero(np.isin(animals.session, site.sessions))
        here = animals.take(self.animals)
        here = here._replace(session=np.searchsorted(site.sessions, here.session))
        found = found.take(np.isin(found.animal, self.animals))
        found = found._replace(animal=np.searchsorted(self.animals, found.animal))
        # An animal with no record is not one of the detected, whatever its class.
        here.classes[np.bincount(found.animal, minlength=len(self.animals)) == 0] = False
        scheme = replace(scheme, sessions=tuple(scheme.sessions[index] for index in site.sessions))
        self.plan = encode_histories(scheme, here, found, for_grid=True)
        size = len(self.plan.fields.table) * site.nodes.size
        if size > MOST_FIELD_VALUES:
            raise ModelError(
                f"This model needs {len(self.plan.fields.table):,} distinct hazard fields on "
                f"{site.nodes.size:,} nodes; the limit is {MOST_FIELD_VALUES:,} values. Give a "
                "larger spacing=, a habitat for each session, or fewer distinct occasions."
            )

    def _prepare(
        self, parameters: Parameters, density: Floats
    ) -> tuple[Rates, GridFields, State, Surfaces]:
        plan, site = self.plan, self.site
        rates, place = Rates(plan.settings, plan.sources, parameters), plan.sources.place
        fields = GridFields(plan.settings, site.nodes.grid, plan.fields, place, rates.values)
        weights = (site.areas @ density).reshape(-1, site.nodes.size)
        log_share = np.fmin(np.fmax(parameters.log_share, -1e6), 0.0)
        state = State(plan.settings, plan.cases, place, rates.values, fields.values, log_share)
        return rates, fields, state, Surfaces(weights, site.surface_of, np.log(weights.max(axis=1)))

    def evaluate(
        self,
        parameters: Parameters,
        density: Floats,
        cotangents: tuple[Floats, Floats] | None,
        gradient: Parameters,
    ) -> tuple[Floats, Floats]:
        plan, grid = self.plan, self.site.nodes.grid
        rates, fields, state, surfaces = self._prepare(parameters, density)
        by_history, by_session, adjoints = _NO_COTANGENTS, _NO_COTANGENTS, _NO_ADJOINTS
        histories = plan.cases.histories
        if cotangents is not None:
            by_history = np.bincount(plan.history_of, cotangents[0][self.animals], len(histories))
            by_session = cotangents[1][self.site.sessions]
            blank = aligned_zeros(*surfaces.weights.shape), aligned_zeros(*fields.values.shape)
            adjoints = Adjoints(*blank, rates.zero_adjoints(), gradient.log_share)
        integrals = np.empty(0)
        if len(histories):
            window = new_window(state, grid)
            integrals = integrate_histories(
                state, grid, surfaces, window, histories, by_history, adjoints
            )
        expected = expected_detected(
            plan.strata, fields.values, state.log_share, surfaces, by_session, adjoints
        )
        if cotangents is not None:
            fields.pull_back(adjoints.fields, adjoints.sources)
            rates.pull_back(adjoints.sources, gradient)
            by_density = self.site.areas_transposed @ adjoints.weights.ravel()
            gradient.log_density[:] += density * by_density
        return integrals[plan.history_of], expected

    def posteriors(self, parameters: Parameters, density: Floats) -> Iterator[SessionPosterior]:
        plan, nodes = self.plan, self.site.nodes
        _, _, state, surfaces = self._prepare(parameters, density)
        window, histories = new_window(state, nodes.grid), plan.cases.histories
        for index, session in enumerate(self.site.sessions.tolist()):
            weights = surfaces.weights[surfaces.of_session[index]]
            members = np.flatnonzero(histories["session"][plan.history_of] == index)
            chances, places, stops = [np.zeros(0)], [np.zeros(0, dtype=np.int32)], [0]
            for history in plan.history_of[members].tolist():
                one = histories[history : history + 1]
                [total] = integrate_histories(
                    state, nodes.grid, surfaces, window, one, _NO_COTANGENTS, _NO_ADJOINTS
                )
                stops.append(stops[-1])
                for slot in range(one[0]["stop"] - one[0]["start"]):
                    packets = window.packets[slot, : window.counts[slot]]
                    at = (packets[:, None] * WIDTH + np.arange(WIDTH, dtype=np.int32)).ravel()
                    share = np.exp(window.log_integrals[slot] - total) / window.sums[slot]
                    chance = window.likelihood[slot, : len(at)] * weights[at] * share
                    kept = chance > 1e-8
                    chances.append(chance[kept])
                    places.append(at[kept])
                    stops[-1] += len(places[-1])
            centres = sparse.csr_array(
                (np.concatenate(chances), np.concatenate(places), stops), (len(members), nodes.size)
            )
            strata = plan.strata[plan.strata["session"] == index]
            hazards = np.maximum(strata["scale"][:, None] * state.fields[strata["field"]], 0.0)
            yield SessionPosterior(session, nodes, weights, hazards, self.animals[members], centres)


class MarginalKernel:
    """log ∫ density × P(history) for each animal, and E[n] for each session."""

    def __init__(
        self,
        scheme: DetectionDesign,
        landscape: Mesh,
        animals: Animals | None = None,
        detections: Detections | None = None,
    ) -> None:
        if animals is None or detections is None:
            animals, detections = Animals.unknown(scheme, np.zeros(0, int)), Detections.none()
        self._sizes = len(animals.session), len(scheme.sessions)
        self._parts = [
            _SiteLikelihood(site, scheme, animals, detections) for site in landscape.sites
        ]

    def evaluate(
        self, parameters: Parameters, cotangents: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Parameters]:
        """Both values, and the gradient of their sum weighted by the cotangents, in one pass."""
        density = clipped_exp(parameters.log_density, LOG_DENSITY_LIMITS)
        integrals, expected = np.empty(self._sizes[0]), np.empty(self._sizes[1])
        gradient = Parameters(*(np.zeros(len(values)) for values in parameters))
        for part in self._parts:
            values = part.evaluate(parameters, density, cotangents, gradient)
            integrals[part.animals], expected[part.site.sessions] = values
        return integrals, expected, gradient

    def loglik(self, parameters: Parameters) -> float:
        """The log-likelihood of the whole survey, up to Σ log n!."""
        integrals, expected, _ = self.evaluate(parameters)
        return float(integrals.sum() - expected.sum())

    def loglik_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        cotangents = np.ones(self._sizes[0]), -np.ones(self._sizes[1])
        integrals, expected, gradient = self.evaluate(parameters, cotangents)
        return float(integrals.sum() - expected.sum()), gradient

    def posteriors(self, parameters: Parameters) -> list[SessionPosterior]:
        """Each session's fields and activity centres, in the order of the sessions."""
        density = clipped_exp(parameters.log_density, LOG_DENSITY_LIMITS)
        found = [each for part in self._parts for each in part.posteriors(parameters, density)]
        return sorted(found, key=lambda posterior: posterior.session)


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
