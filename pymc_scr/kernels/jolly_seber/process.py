"""The population on its lattice, before any animal's records."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Parameters
from ..hazard.rates import LOG_SIGMA_LIMITS, clipped_exp
from ..population.surfaces import ClassSurfaces
from ..space.mesh import Mask, Mesh, SharedNodes
from ..space.share_map import ShareMap
from .convolution import convolution
from .finds import FindScale
from .lattice import Lattice
from .moves import MoveTables
from .passes import Cotangent, Expectation, Setting
from .rates import Chances, IntervalRates, Turnover

# The shared fields cut moves off this much deeper than the tolerance, as they have room to.
_EXTRA_DEPTH = 3.0


@dataclass(frozen=True, eq=False)
class OpenDesign:
    """All of the model that does not depend on who was recorded."""

    observation: Any  # whose classes are the population's, each in every behavioural state
    mesh: Mesh
    turnover: Turnover
    find_scale: FindScale | None  # None where no recovery has a place
    share_map: ShareMap | None = None  # None where the classes' shares never vary

    @cached_property
    def _shares(self) -> ShareMap:
        even = (
            Mask(mask.cells, np.zeros(len(mask.density_row), np.int64)) for mask in self.mesh.masks
        )
        return self.share_map or ShareMap(tuple(even), 1)

    @cached_property
    def surfaces(self) -> ClassSurfaces:
        return ClassSurfaces(self.mesh, self._shares)

    @property
    def shared(self) -> SharedNodes:
        [shared] = self.surfaces.mesh.parts
        return shared

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.shared.nodes, self.turnover.n_classes * self.turnover.n_sessions)

    def log_densities(self, parameters: Parameters, session: int) -> Floats:
        """By class and habitat cell: the surface on which a session's new animals arrive."""
        shares = parameters["class_share"].reshape(self._shares.n_rows, -1)
        density = parameters["density"][self.mesh.masks[session].density_row]
        return density + shares[self._shares.masks[session].density_row].T

    @property
    def depth(self) -> float:
        return -np.log(self.observation.tolerance)

    @cached_property
    def occasions(self) -> Ints:
        return np.array([session.n_occasions for session in self.observation.sessions])

    @property
    def turnover_rows(self) -> dict[str, int]:
        """The number of rows of each parameter that expected numbers depend on."""
        own = {
            "density": self.mesh.n_rows,
            "class_share": self._shares.n_rows * self.turnover.n_classes,
        }
        return own | self.turnover.parameter_rows

    @property
    def parameter_rows(self) -> dict[str, int]:
        finds = self.find_scale.rows if self.find_scale else {}
        sizes = {name: 1 + int(rows.max()) for name, rows in finds.items()}
        return sizes | self.observation.parameter_rows | self.turnover_rows


class Dynamics:
    """Each class's `Setting` at one set of parameters, with their pullback."""

    def __init__(self, design: OpenDesign, parameters: Parameters) -> None:
        self.design, turnover, lattice = design, design.turnover, design.lattice
        self._parameters, self.rates = parameters, IntervalRates(turnover, parameters)
        self.surfaces, weights = design.surfaces.at(design.shared, parameters)
        self.dispersal = clipped_exp(parameters["dispersal"], LOG_SIGMA_LIMITS)
        given = self.dispersal / lattice.spacing, lattice.shape, design.depth
        self.tables = MoveTables.of(turnover.kernel, *given)
        reach = self.tables.reach * (1 + _EXTRA_DEPTH / design.depth)
        wider = self.tables._replace(reach=reach.astype(np.int64))
        self._moves = [convolution(wider, row) for row in range(len(self.dispersal))]
        self._weights = lattice.from_nodes(weights)
        self.settings = [self._setting(klass) for klass in range(turnover.n_classes)]

    def _setting(self, klass: int) -> Setting:
        turnover, lattice, rates = self.design.turnover, self.design.lattice, self.rates
        surface = self.surfaces.of_session.tolist()
        settling = density = self._weights[surface, klass]
        if not turnover.settles_by_density:
            settling, surface = np.broadcast_to(lattice.areas, settling.shape), [0] * len(surface)
        chances = (self._on_lattice(each[klass]) for each in rates.chances)
        return Setting(
            density,
            settling,
            surface,
            Chances(*chances),
            rates.recovered[klass].sum(axis=-1),
            rates.unrecovered[klass],
            [self._moves[row] for row in turnover.dispersal_row[klass]],
        )

    def _on_lattice(self, by_cell: Floats) -> Floats:
        if not self.design.turnover.varies_in_space:
            return by_cell[..., None]
        return (self.design.lattice.cell_means @ by_cell.T).T.reshape(
            -1, *self.design.lattice.shape
        )

    def _by_cell(self, by_point: Floats) -> Floats:
        by_point = by_point.reshape(len(by_point), -1)
        is_spatial = self.design.turnover.varies_in_space
        return by_point @ self.design.lattice.cell_means if is_spatial else by_point

    def expectations(self, as_maps: bool = False) -> list[Expectation]:
        """By class."""
        return [Expectation(setting, as_maps) for setting in self.settings]

    def expected_numbers(self) -> tuple[Floats, Floats]:
        """By class and session: the animals expected alive, and the new ones among them."""
        found = self.expectations()
        alive = [[np.sum(each) for each in own.alive] for own in found]
        return np.array(alive), np.array([own.born for own in found])

    def pull_back_numbers(
        self, by_alive: Floats, by_born: Floats, by_recovered: Floats
    ) -> Parameters:
        """The gradient, from the cotangents of `expected_numbers` and of the rates' `recovered`."""
        by = [Cotangent.zero(setting) for setting in self.settings]
        for klass, expectation in enumerate(self.expectations()):
            by_arrivals = by_born[klass, :, None, None] + np.zeros(by[klass].density.shape)
            by_leaving = np.zeros(by_arrivals[1:].shape)
            expectation.pull_back(by_arrivals, by_leaving, by[klass], by_alive[klass])
        return self.pull_back(by, by_recovered)

    def expected_by_cell(self) -> Floats:
        """By class, session and habitat cell: the animals expected alive."""
        design, lattice, found = self.design, self.design.lattice, []
        areas, sessions = lattice.nodes.areas, range(design.turnover.n_sessions)
        logs = np.stack([design.log_densities(self._parameters, t) for t in sessions], axis=1)
        surfaces = np.exp(logs - logs.max(axis=-1, keepdims=True))

        def shared_out(on_lattice: Floats, weights: Floats) -> Floats:
            totals = np.maximum(areas @ weights.T, 1e-300)
            return weights * (areas.T @ (lattice.to_nodes(on_lattice).T / totals)).T

        for own, relative in zip(self.expectations(as_maps=True), surfaces, strict=True):
            settling = relative if design.turnover.settles_by_density else np.ones(relative.shape)
            new = np.reshape(own.born, (-1, 1, 1)) * own.arrival
            survivors = np.maximum(np.array(own.alive) - new, 0.0)
            found.append(shared_out(new, relative) + shared_out(survivors, settling))
        return np.array(found)

    def outlook(self, start: Floats, like: Ints, ahead: IntervalRates) -> tuple[Floats, Floats]:
        """By class and further interval: the mean chance of surviving it, and recruits per head.

        `start` is the last session's animals by class, on the lattice. `like` says whose moves
        each interval has, and `ahead` has its rates.
        """
        size, found = len(like) + 1, []
        for klass, setting in enumerate(self.settings):
            density = np.repeat(setting.density[-1:], size, axis=0)
            density[0] = start[klass] if start[klass].any() else density[0]
            later = setting._replace(
                density=density,
                settling=np.broadcast_to(setting.settling[-1], density.shape),
                surface=[0] * size,
                chances=Chances(*(self._on_lattice(each[klass]) for each in ahead.chances)),
                moves=[setting.moves[t] for t in like],
            )
            own = Expectation(later)
            alive, born = np.array([np.sum(each) for each in own.alive]), np.array(own.born)
            found.append(
                np.array([alive[1:] - born[1:], born[1:]]) / np.maximum(alive[:-1], 1e-300)
            )
        survives, recruits = np.swapaxes(found, 0, 1)
        return np.clip(survives, 0.0, 1.0), recruits

    def pull_back(self, by: list[Cotangent], by_recovered: Floats) -> Parameters:
        """The gradient, from each class's cotangents and further ones by class and cause."""
        design, by_weights = self.design, np.zeros(self._weights.shape)
        for klass, own in enumerate(by):
            by_session = own.density + own.settling * design.turnover.settles_by_density
            for surface, cotangent in zip(self.surfaces.of_session, by_session, strict=True):
                by_weights[surface, klass] += cotangent
        chances = np.array([[self._by_cell(each) for each in own.chances] for own in by])
        by_recovered = by_recovered + np.array([own.recovered for own in by])[..., None]
        by_unrecovered = np.array([own.unrecovered for own in by])
        gradient = self.rates.pull_back(
            Chances(*chances.swapaxes(0, 1)), by_recovered, by_unrecovered
        )
        by_nodes = design.lattice.to_nodes(by_weights)
        gradient |= design.surfaces.pull_back(design.shared, self._parameters, by_nodes)
        return gradient | {"dispersal": np.array([move.by_dispersal for move in self._moves])}
