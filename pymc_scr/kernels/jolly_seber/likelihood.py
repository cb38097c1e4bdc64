"""The likelihood of the known animals' records, and the expected number of such animals."""

import math

import numpy as np

from ..arrays import Bools, Floats, Ints, Parameters
from ..hazard.rates import LOG_SIGMA_LIMITS, clipped_exp
from ..histories.emissions import NodeWindows
from ..simd import WIDTH
from .boxes import BREADTH, HEIGHT
from .chains import Marginals, Patches, add_adjoints, backward, forward, link_boxes
from .finds import FindDensities, Finds
from .links import Margins, lay_out, responding
from .passes import N_FIELDS, Passes
from .process import Dynamics, OpenDesign
from .records import LifeRecords

_WIDEST_CONTRAST = 12.0  # in log density, that a window's box allows for


class EncodedLives:
    """The records of animals whose possible classes are given, encoded for one design."""

    def __init__(self, design: OpenDesign, records: LifeRecords, allowed: Bools) -> None:
        self.design, self.records, turnover = design, records, design.turnover
        ends, lattice, n_states = records.ends, design.lattice, turnover.n_states
        state = responding(records, n_states)
        strata = np.arange(turnover.n_classes) * n_states + state[:, None]
        sightings = design.observation.unknown_animals(records.session)
        sightings.classes[:] = False
        np.put_along_axis(sightings.classes, strata, allowed[records.animal], axis=1)
        is_removal = records.is_last & (ends.removed_on[records.animal] >= 0)
        sightings.last_occasion[is_removal] = ends.removed_on[records.animal[is_removal]]
        self.histories = design.observation.on_nodes(lattice.nodes, sightings, records.found)
        case_of = np.take_along_axis(self.histories.case_of, strata, axis=1)
        n_cases = int(self.histories.case_of.max(initial=-1)) + 1
        if design.find_scale is None:
            allowed = allowed & ~ends.is_placed[:, None]
        self.chains = chains = lay_out(records, allowed, case_of, n_cases, turnover)
        self.margins, self.finds, placed = Margins(records), None, chains.placed
        if len(placed) and design.find_scale:
            given = ends.place[chains.animal[placed]], chains.klass[placed], chains.last[placed]
            self.finds = Finds(design.find_scale, lattice, *given)
        self.dead = dead = np.flatnonzero(ends.last_alive[chains.animal] >= 0)
        self.deaths = chains.klass[dead], chains.last[dead], ends.cause[chains.animal[dead]]


def _joined(one: NodeWindows, other: NodeWindows) -> NodeWindows:
    starts = np.append(one.starts, one.starts[-1] + other.starts[1:])
    return NodeWindows._make([starts, *map(np.concatenate, zip(one[1:], other[1:], strict=True))])


class Evaluation:
    """The passes at one set of parameters.

    `logs` is each animal's log intensity, and `known` the expected number of known animals.
    """

    def __init__(self, encoded: EncodedLives, parameters: Parameters) -> None:
        self.encoded, design, chains = encoded, encoded.design, encoded.chains
        self.dynamics = dynamics = Dynamics(design, parameters)
        turnover, lattice = design.turnover, design.lattice
        self._emissions = encoded.histories.emissions(parameters)
        layers = turnover.n_classes, turnover.n_sessions
        hazards = lattice.from_nodes(self._emissions.void())
        hazards = hazards.reshape(*layers[::-1], turnover.n_states, *lattice.shape)
        self.fields = np.empty((*layers, N_FIELDS, *lattice.shape))
        self.passes = [
            Passes(setting, hazards[:, klass], self.fields[klass])
            for klass, setting in enumerate(dynamics.settings)
        ]
        self.known = sum(each.known for each in self.passes)

        boxes = self._place_windows(parameters)
        starts = np.append(0, np.cumsum(boxes[:, HEIGHT] * boxes[:, BREADTH]))
        self.ahead = Marginals(boxes, starts, np.empty(starts[-1]))
        stack = self.fields.reshape(-1, *lattice.shape)
        logs, self._weights = forward(
            chains.links, stack, self._patches, dynamics.tables, self.ahead
        )
        self._recovered = np.maximum(dynamics.rates.recovered[encoded.deaths], 1e-300)
        logs[encoded.dead] += np.log(self._recovered)
        self.logs = np.full(len(encoded.records.is_possible), -np.inf)
        np.logaddexp.at(self.logs, chains.animal, logs)
        # By chain: the chance that its animal is of its class.
        self.membership = np.exp(logs - np.maximum(self.logs, -1e300)[chains.animal])

    def _place_windows(self, parameters: Parameters) -> Ints:
        encoded, dynamics, design = self.encoded, self.dynamics, self.encoded.design
        chains, lattice, turnover = encoded.chains, design.lattice, design.turnover
        scales = [rows.min() for name, rows in parameters.items() if "sigma" in name.split("_")]
        if "cost" in parameters:  # σ is then a cost, and is shortest where resistance is greatest
            scales.append(min(scales) - parameters["cost"].max())
        sigma = clipped_exp(np.array(scales), LOG_SIGMA_LIMITS).min()
        # Detectors that missed an animal in other sessions push it away too.
        margins = encoded.margins.at(turnover.kernel, dynamics.dispersal.min(), sigma)
        margins += math.log(turnover.n_sessions) + design.surfaces.margin(parameters)
        windows = self._emissions.windows(dynamics.surfaces, margins[encoded.records.animal])
        self._windows, self._densities = windows, None
        contrast = np.fmin(np.ptp(parameters["density"]), _WIDEST_CONTRAST)
        depths = design.depth + contrast + margins[chains.animal]
        if encoded.finds:
            self._densities = FindDensities(encoded.finds, parameters, depths[chains.placed])
            windows = _joined(windows, self._densities.windows)
        self._patches = Patches(windows, lattice.packet_row, lattice.packet_column)
        reach = dynamics.tables.reach
        return link_boxes(chains.links, self._patches, np.exp(-depths), reach, lattice.shape)

    def posterior(self, scales: Floats) -> tuple[Marginals, Floats]:
        """Each link's posterior times its chain's scale; and the gradient by its own moves."""
        given = self.encoded.chains.links, self.dynamics.tables, self.ahead, self._weights
        values, by_dispersal = backward(*given, scales)
        return self.ahead._replace(values=values), by_dispersal

    def gradient(self, by_logs: Floats, by_known: float) -> Parameters:
        encoded, lattice, chains = self.encoded, self.encoded.design.lattice, self.encoded.chains
        scales = by_logs[chains.animal] * self.membership
        posterior, by_dispersal = self.posterior(scales)
        by_fields, by_values = (
            np.zeros(self.fields.shape),
            np.zeros(len(self._patches.windows.values)),
        )
        stack, by_stack = (each.reshape(-1, *lattice.shape) for each in (self.fields, by_fields))
        add_adjoints(chains.links, stack, self._patches, posterior, by_stack, by_values)
        by = [each.pull_back(by_fields[klass], by_known) for klass, each in enumerate(self.passes)]
        by_void = lattice.to_nodes(np.concatenate([own.hazards for own in by], axis=1))
        by_cases, by_finds = np.split(by_values, [len(self._windows.packets) * WIDTH])
        gradient = self._emissions.pull_back(by_void, self._windows, by_cases)
        if self._densities:
            self._densities.pull_back(by_finds, gradient)
        by_recovered = np.zeros(self.dynamics.rates.recovered.shape)
        np.add.at(by_recovered, encoded.deaths, scales[encoded.dead] / self._recovered)
        gradient |= self.dynamics.pull_back(by, by_recovered)
        gradient["dispersal"] += by_dispersal
        rows = encoded.design.parameter_rows.items()
        return {name: gradient.get(name, np.zeros(size)) for name, size in rows}
