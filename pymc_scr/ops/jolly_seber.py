"""The Jolly-Seber population's Ops, and the process behind its histories."""

import numpy as np

from ..kernels.arrays import Bools, Floats, Ints, Parameters
from ..kernels.histories.simulate import Given
from ..kernels.jolly_seber.process import Dynamics, OpenDesign
from ..kernels.jolly_seber.records import Ends, LifeRecords
from ..kernels.lives.kernel import JollySeberKernel
from ..kernels.lives.simulate import LifeSimulator, known_entrants
from ..kernels.records import RECORD_COLUMNS, Detections
from .base import Computed, Cotangents, KernelOp, Tensor, row_shapes
from .likelihoods import HistoryOp
from .processes import checked_logp, plainest_histories
from .random import Process


class ExpectedAlive(KernelOp):
    """By class and session, E[N] and its recruits; by class, interval and cause, share × r."""

    def __init__(self, design: OpenDesign) -> None:
        self._design, turnover = design, design.turnover
        shape = turnover.n_classes, turnover.n_sessions
        outputs = [shape, shape, turnover.recovery_row.shape]
        super().__init__(
            row_shapes(design.turnover_rows), outputs, design.mesh, turnover, design.share_map
        )

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        with np.errstate(all="ignore"):
            dynamics = Dynamics(self._design, inputs)
            values = *dynamics.expected_numbers(), dynamics.rates.recovered
            return values, {} if cotangents is None else dynamics.pull_back_numbers(*cotangents)


class JollySeberLikelihood(HistoryOp):
    """The log intensity of each known animal's records, and the expected number known."""

    def __init__(self, design: OpenDesign, allowed: Bools) -> None:
        self._design, self._allowed = design, allowed
        inputs = row_shapes(design.parameter_rows)
        inputs["histories"] = len(allowed), None, len(RECORD_COLUMNS)
        super().__init__(inputs, [(len(allowed),), (1,)], design, allowed)

    def _encode(self, detections: Detections) -> JollySeberKernel:
        design, allowed = self._design, self._allowed
        n_causes = design.turnover.recovery_row.shape[-1]
        records = LifeRecords.from_detections(detections, len(allowed), design.occasions, n_causes)
        return JollySeberKernel(design, records, allowed)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        rows = {name: inputs[name] for name in self.differentiable}
        *values, gradient = self.kernel_for(inputs["histories"]).evaluate(rows, cotangents)
        return values, gradient


class KnownLives(Process):
    """The records of the animals that were detected or recovered, with all else summed out.

    Each animal's entry has an equal share of the expected number known taken off, so the entries
    sum to the whole log-likelihood. A draw has new records for the same number of animals.
    """

    def __init__(self, design: OpenDesign, allowed: Bools, slots: int) -> None:
        self.op, self._design, self._allowed = (
            JollySeberLikelihood(design, allowed),
            design,
            allowed,
        )
        self.parameters = self.op.differentiable
        self._nobody: JollySeberKernel | None = None
        super().__init__((len(allowed), slots, len(RECORD_COLUMNS)), self.op.token)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        design, parts, sessions = self._design, [], []
        if self._nobody is None:
            none = LifeRecords.of(Detections.none(), np.zeros(0, np.int64), Ends.unknown(0))
            self._nobody = JollySeberKernel(design, none, self._allowed[:0])

        def detect(
            t: int, animals: Ints, centres: Floats, klass: Ints, must: Bools
        ) -> tuple[Ints, Ints]:
            seen = []
            for given, is_member in (Given.DETECTED, must), (Given.NOTHING, ~must):
                at = np.flatnonzero(is_member)
                own = centres[at], np.full(len(at), t), klass[at]
                found = design.observation.simulator.draw(
                    parameters, *own, rng, given=given, most_finds=self.shape[1]
                )
                parts.append(found._replace(animal=animals[at[found.animal]]))
                sessions.append(np.full(len(found.animal), t))
                seen.append(at[found.animal])
            detected = np.unique(np.concatenate(seen))
            return detected, np.full(len(detected), -1)

        found = self._nobody.at(parameters)
        entrants = known_entrants(found, self._allowed, rng)
        ends = LifeSimulator(found.dynamics, parameters).run(entrants, detect, rng)[1]
        records = Detections(*map(np.concatenate, zip(*parts, strict=True)))
        lives = LifeRecords.of(records, np.concatenate(sessions), ends)
        return lives.as_detections(design.occasions).padded(*self.shape[:2])

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        logs, known = self.op.of(parameters, histories=value)
        return checked_logp(logs - known / self.shape[0], parameters)

    def support_point(self) -> Floats:
        observation, size = self._design.observation, self.shape[0]
        t = int(np.argmax([session.exposure.any() for session in observation.sessions]))
        animals = observation.unknown_animals(np.full(size, t))
        value = plainest_histories(observation, animals, np.ones(size, int), self.shape[1])
        value[:, 0, 0] += self._design.occasions[:t].sum()
        return value
