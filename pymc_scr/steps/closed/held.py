"""The centres that are held while the parameters move, and their part of the density."""

from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Ints, Parameters
from .animals import AtParameters
from .proposals import Drift, as_complex, as_real


class HeldCentres(NamedTuple):
    """The detected animals come first, and the drift carries them from these points."""

    animal: Ints
    points: Floats
    drift: Drift | None

    def placed(self, flat: Floats) -> Floats:
        """The centres, at these parameters."""
        if self.drift is None:
            return self.points
        points, size = as_complex(self.points), len(self.drift.mean)
        points[:size] = self.drift.carried(points[:size], flat)
        return as_real(points)

    def targets(self, at: AtParameters, flat: Floats) -> Floats:
        return at.log_target(self.animal, self.placed(flat))

    def smooth_targets(self, at: AtParameters, flat: Floats) -> Floats:
        """Those whose gradient `pull_back` gives: no centre drifts across a step in density."""
        prior = at.log_intensity(self.animal, self.points)
        # A centre's place at the drift's origin may be off the habitat. The gradient takes row 0.
        prior[prior == -np.inf] = at.intensity.log_density[0]
        return prior + at.loglik(self.animal, self.placed(flat))

    def log_density(self, at: AtParameters, flat: Floats, targets: Floats) -> float:
        log_jacobian = 0.0 if self.drift is None else self.drift.log_jacobian(flat)
        return float((targets - at.log_mass(self.animal)).sum()) + log_jacobian

    def pull_back(self, at: AtParameters, flat: Floats) -> tuple[Parameters, Floats]:
        """The gradient of `log_density` by parameter row, and by the parameters in the drift."""
        by_row = at.pull_back_loglik(self.animal, self.placed(flat))
        by_row["density"] = at.pull_back_prior(self.animal, self.points, np.ones(len(self.animal)))
        if self.drift is None:
            return by_row, np.zeros(len(flat))
        size = len(self.drift.mean)
        points, slopes = (as_complex(each[:size]) for each in (self.points, by_row["centres"]))
        return by_row, self.drift.pull_back(points, flat, slopes)
