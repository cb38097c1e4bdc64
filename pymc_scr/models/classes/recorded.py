"""The likelihood of the animals' measurements alone, for models in which they affect nothing."""

from collections.abc import Mapping

import numpy as np

from ...errors import ModelError, some
from ...kernels.arrays import Floats
from ...kernels.optimise import find_mode
from .measurement import Measurement
from .quadrature import MOST_COVARIATES, Quadrature, default_spacing
from .shares import FreeShares, class_names
from .table import Classes


def measurement_logs(known: Classes, measured: Mapping[str, Floats]) -> tuple[Floats, int]:
    """At their likeliest: each animal's log density given its class; and how many parameters."""
    table, recorded, names = known.known, known.recorded, class_names(known.known)
    if not measured:
        return np.zeros(len(recorded)), 0
    if len(measured) > MOST_COVARIATES:
        raise ModelError(
            f"These models use {some(map(repr, measured))}; one comparison can allow for "
            f"{MOST_COVARIATES} continuous covariates of the animal. Compare fewer at a time."
        )
    measurements = [Measurement.of(name, own, recorded, names) for name, own in measured.items()]
    spacings = [default_spacing(len(measured), 0)] * len(measured)
    quadrature = Quadrature(measurements, [], names, np.arange(len(table)), recorded, spacings)
    shares = FreeShares(table)
    classes = Classes(table, recorded, [shares], quadrature)

    def loglik(theta: Floats) -> tuple[float, Floats]:
        weights = np.exp(classes.rows(theta))
        sums = classes.allowed @ weights
        return np.log(sums).sum(), classes.pull_back(theta, weights * (1 / sums @ classes.allowed))

    theta = find_mode(loglik, np.zeros(classes.size)).position
    of_class = recorded @ np.exp(shares.rows(theta[: shares.size])[0])
    logs = np.log(classes.allowed @ np.exp(classes.rows(theta)) / of_class)
    return logs - classes.log_breadth, quadrature.size
