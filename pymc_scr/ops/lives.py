"""The open model's Ops. Parameters come by row of their design, on the link scale."""

from collections.abc import Sequence

import numpy as np

from ..kernels.arrays import Floats, Ints
from ..kernels.dispersal import STILL, Stretch, move_scales, stretched, stretched_density
from ..kernels.ground import Ground, log_intensities
from ..kernels.lives import LifeKernel, LifeParameters, Lives
from ..kernels.scheme import RECORD_COLUMNS, Detections
from .base import KernelOp, Shape
from .likelihoods import HistoryOp


class LifeLikelihood(HistoryOp):
    """log P(history | activity centres) by animal, with the time of death summed out."""

    n_differentiable = 5

    def __init__(self, lives: Lives, n_survival_rows: int) -> None:
        self.lives, n_animals = lives, len(lives.starts) - 1
        sizes = *lives.scheme.n_rows, n_survival_rows
        inputs: dict[str, Shape] = {
            **{name: (size,) for name, size in zip(LifeParameters._fields, sizes, strict=True)},
            "centres": (len(lives.animal), 2),
            "histories": (n_animals, None, len(RECORD_COLUMNS)),
        }
        super().__init__(inputs, [(n_animals,)], lives)

    def _plan(self, detections: Detections) -> LifeKernel:
        return LifeKernel(self.lives, detections)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *rows, centres, histories = inputs
        kernel, parameters = self.kernel_for(histories), LifeParameters(*rows)
        if cotangents is None:
            return [kernel.values(parameters, centres)], []
        values, gradient, by_centres = kernel.pull_back(parameters, centres, cotangents[0])
        return [values], [*gradient, by_centres]


class StretchedDensity(KernelOp):
    """The log density of paths and histories, up to a constant, as paths stretch with dispersal.

    The inputs after `log_mean` say where the stretch starts. The outputs are the density, and
    the stretched centres.
    """

    n_differentiable = 5

    def __init__(
        self,
        likelihood: LifeLikelihood,
        histories: Floats,
        ground: Ground,
        region_of: Ints,
        shape: float,
        n_dispersal_rows: int,
    ) -> None:
        self._kernel, self._shape = likelihood.kernel_for(histories), shape
        self._intensity, self._region_of = ground.intensity(np.zeros(1)), region_of
        n_stays = len(likelihood.lives.animal)
        inputs: dict[str, Shape] = {
            **{name: likelihood.input_shapes[name] for name in LifeParameters._fields},
            "log_mean": (n_dispersal_rows,),
            "old_log_mean": (n_dispersal_rows,),
            "old_centres": (n_stays, 2),
            "pliancy": (n_stays,),
            "anchor": (n_stays,),
        }
        data = likelihood.token, histories, ground, region_of, shape
        super().__init__(inputs, [(1,), (n_stays, 2)], *data)

    def compute(
        self, inputs: Sequence[Floats], cotangents: Sequence[Floats] | None
    ) -> tuple[Sequence[Floats], Sequence[Floats]]:
        *rows, log_mean, old_log_mean = inputs[:6]
        lives, weight = self._kernel.lives, 1.0 if cotangents is None else cotangents[0][0]
        stretch, row = Stretch(lives.starts, *inputs[6:]), lives.dispersal_row
        centres = stretched(stretch, (log_mean - old_log_mean)[row])
        values, gradient, by_centres = self._kernel.pull_back(
            LifeParameters(*rows), centres, np.ones(len(self._region_of))
        )
        first = log_intensities(self._intensity, self._region_of, centres[lives.starts[:-1]])[0]
        moves, by_stay = 0.0, np.zeros(len(row))
        if self._shape != STILL:
            scale = move_scales(self._shape, log_mean)[row]
            moves, by_stay = stretched_density(stretch, self._shape, scale, centres, by_centres)
        gradients = [*gradient, np.bincount(row, by_stay, len(log_mean))]
        value = np.array([values.sum() + first.sum() + moves])
        return [value, centres], [weight * part for part in gradients]
