"""The likelihood Ops. Parameters come by row of their design, on the link scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.arrays import Floats, digest
from ..kernels.design import RECORD_COLUMNS, Animals, DetectionDesign, Detections
from ..kernels.histories.at_centres import LocalKernel
from ..kernels.population.closed import MarginalKernel, Mesh
from ..kernels.tables import Parameters
from .base import KernelOp, Shape

NO_DENSITY = np.zeros(0)
_REMEMBERED = 16


def _detection_shapes(scheme: DetectionDesign) -> dict[str, Shape]:
    sizes = *scheme.n_rows, scheme.n_classes
    return {name: (size,) for name, size in zip(Parameters._fields[1:], sizes, strict=True)}


class HistoryOp(KernelOp):
    """An Op whose last input is a padded array of histories, planned once while it is the same."""

    _planned: tuple[Floats, Any] | None = None

    def _plan(self, detections: Detections) -> Any:
        raise NotImplementedError

    def remember(self, histories: Floats, kernel: Any) -> None:
        """Use a kernel that has already been planned for these histories."""
        self._planned = histories.copy(), kernel

    def kernel_for(self, histories: Floats) -> Any:
        planned = self._planned
        if planned is None or not np.array_equal(planned[0], histories):
            planned = self._planned = (
                histories.copy(),
                self._plan(Detections.from_padded(histories)),
            )
        return planned[1]


class ExpectedDetected(KernelOp):
    """E[n] by session: the expected abundance times one less the void probability."""

    n_differentiable = 5

    def __init__(self, scheme: DetectionDesign, landscape: Mesh) -> None:
        self.scope = digest(scheme, landscape)
        self._scheme, self._landscape = scheme, landscape
        self._kernel: MarginalKernel | None = None
        self._recent: dict[bytes, tuple[Floats, Parameters]] = {}
        inputs = {"log_density": (landscape.n_rows,), **_detection_shapes(scheme)}
        super().__init__(inputs, [(len(scheme.sessions),)], self.scope)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        # Moving the latent centres leaves this as it was, so samplers often ask for it again.
        key = b"".join(part.tobytes() for part in (*inputs, *(cotangents or ())))
        found = self._recent.pop(key, None)
        if found is None:
            self._kernel = self._kernel or MarginalKernel(self._scheme, self._landscape)
            weights = None if cotangents is None else (np.zeros(0), cotangents[0])
            found = self._kernel.evaluate(Parameters(*inputs), weights)[1:]
        self._recent[key] = found
        for stale in list(self._recent)[:-_REMEMBERED]:
            self._recent.pop(stale, None)
        return [found[0].copy()], [part.copy() for part in found[1]]

    def found_in(self, other: KernelOp) -> list[int] | None:
        if isinstance(other, MarginalLikelihood) and other.scope == self.scope:
            return [1]
        return super().found_in(other)


class MarginalLikelihood(HistoryOp):
    """log ∫ density × P(history) by animal, and E[n] by session."""

    n_differentiable = 5

    def __init__(self, scheme: DetectionDesign, landscape: Mesh, animals: Animals) -> None:
        self.scope = digest(scheme, landscape)
        self._given = scheme, landscape, animals
        n_animals = len(animals.session)
        inputs = {
            "log_density": (landscape.n_rows,),
            **_detection_shapes(scheme),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,), (len(scheme.sessions),)], self.scope, animals)

    def _plan(self, detections: Detections) -> MarginalKernel:
        return MarginalKernel(*self._given, detections)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *values, gradient = self.kernel_for(inputs[-1]).evaluate(
            Parameters(*inputs[:5]), cotangents
        )
        return values, gradient


class LocalLikelihood(HistoryOp):
    """log P(history | activity centre, z) by animal."""

    n_differentiable = 5

    def __init__(self, scheme: DetectionDesign, animals: Animals) -> None:
        self._given = scheme, animals
        n_animals = len(animals.session)
        inputs = {
            **_detection_shapes(scheme),
            "centres": (n_animals, 2),
            "z": (n_animals,),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,)], scheme, animals)

    def _plan(self, detections: Detections) -> LocalKernel:
        return LocalKernel(*self._given, detections)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *detection, centres, included, histories = inputs
        values, gradient, by_centres = self.kernel_for(histories).evaluate(
            Parameters(NO_DENSITY, *detection),
            centres,
            included,
            None if cotangents is None else cotangents[0],
        )
        return [values], [*gradient[1:], by_centres]
