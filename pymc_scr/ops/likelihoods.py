"""The likelihood Ops. Parameters come by row of their design, on the link scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..kernels.arrays import Floats, Parameters, digest
from ..kernels.histories.at_centres import LocalKernel
from ..kernels.joint.elsewhere import FixesElsewhere
from ..kernels.observation import DetectorArray
from ..kernels.population.closed import MarginalKernel
from ..kernels.records import RECORD_COLUMNS, Animals, Detections
from ..kernels.space.mesh import Mesh
from .base import Computed, Cotangents, KernelOp, row_shapes

_REMEMBERED = 16


class HistoryOp(KernelOp):
    """An Op that reads a padded array of histories, encoded once while it is the same."""

    given = ("histories", "z")
    _encoded: tuple[Floats, Any] | None = None

    def _encode(self, detections: Detections) -> Any:
        raise NotImplementedError

    def remember(self, histories: Floats, kernel: Any) -> None:
        """Use a kernel that has already been encoded for these histories."""
        self._encoded = histories.copy(), kernel

    def kernel_for(self, histories: Floats) -> Any:
        encoded = self._encoded
        if encoded is None or not np.array_equal(encoded[0], histories):
            encoded = self._encoded = (
                histories.copy(),
                self._encode(Detections.from_padded(histories)),
            )
        return encoded[1]


class ExpectedDetected(KernelOp):
    """E[n] by session: the expected abundance times one less the void probability."""

    def __init__(self, observation: DetectorArray, mesh: Mesh) -> None:
        self.scope = digest(observation, mesh)
        self._observation, self._mesh = observation, mesh
        self._kernel: MarginalKernel | None = None
        self._recent: dict[bytes, tuple[Floats, Parameters]] = {}
        inputs = {"density": (mesh.n_rows,), **row_shapes(observation.parameter_rows)}
        super().__init__(inputs, [(len(observation.sessions),)], self.scope)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        # Moving the latent centres leaves this as it was, so samplers often ask for it again.
        key = b"".join(part.tobytes() for part in (*inputs.values(), *(cotangents or ())))
        found = self._recent.pop(key, None)
        if found is None:
            self._kernel = self._kernel or MarginalKernel(self._observation, self._mesh)
            weights = None if cotangents is None else (np.zeros(0), cotangents[0])
            found = self._kernel.evaluate(inputs, weights)[1:]
        self._recent[key] = found
        for stale in list(self._recent)[:-_REMEMBERED]:
            self._recent.pop(stale, None)
        return [found[0].copy()], {name: part.copy() for name, part in found[1].items()}

    def found_in(self, other: KernelOp) -> list[int] | None:
        if isinstance(other, MarginalLikelihood) and other.scope == self.scope:
            return [1]
        return super().found_in(other)


class MarginalLikelihood(HistoryOp):
    """log ∫ density × P(history) by animal, and E[n] by session."""

    def __init__(self, observation: DetectorArray, mesh: Mesh, animals: Animals) -> None:
        self.scope = digest(observation, mesh)
        self._given = observation, mesh, animals
        n_animals = len(animals.session)
        inputs = {
            "density": (mesh.n_rows,),
            **row_shapes(observation.parameter_rows),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,), (len(observation.sessions),)], self.scope, animals)

    def _encode(self, detections: Detections) -> MarginalKernel:
        return MarginalKernel(*self._given, detections)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        *values, gradient = self.kernel_for(inputs["histories"]).evaluate(inputs, cotangents)
        return values, gradient


class LocalLikelihood(HistoryOp):
    """log P(history | activity centre, z) by animal."""

    def __init__(self, observation: DetectorArray, animals: Animals) -> None:
        self._observation, self._animals = observation, animals
        n_animals = len(animals.session)
        inputs = {
            **row_shapes(observation.parameter_rows),
            "centres": (n_animals, 2),
            "z": (n_animals,),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,)], observation, animals)

    def _encode(self, detections: Detections) -> LocalKernel:
        return self._observation.at_centres(self._animals, detections)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        values, gradient = self.kernel_for(inputs["histories"]).evaluate(
            inputs, inputs["centres"], inputs["z"], cotangents and cotangents[0]
        )
        return [values], gradient


class FixesLikelihood(KernelOp):
    """The log-likelihood of the fixes of animals that are no members of the population."""

    def __init__(self, fixes: FixesElsewhere, n_rows: Mapping[str, int]) -> None:
        self._fixes, names = fixes, [*fixes.names.values(), "class_share"]
        super().__init__({name: (n_rows[name],) for name in names}, [(1,)], fixes)

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        value, gradient = self._fixes.evaluate(inputs)
        scale = 0.0 if cotangents is None else cotangents[0][0]
        return [np.array([value])], {name: scale * each for name, each in gradient.items()}
