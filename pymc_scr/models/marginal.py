"""The marginal method: every activity centre is integrated out."""

import numpy as np
import pymc as pm

from ..distributions.histories import MarginalHistories
from ..distributions.processes import DetectedHistories
from ..kernels.tables import Parameters
from ..ops.likelihoods import ExpectedDetected
from .assembly import Assembly


def build_marginal(assembly: Assembly) -> Parameters:
    structure = assembly.structure
    kernel = structure.kernel  # refuses a design that is too large before the model is touched
    parameters, expected = assembly.add_parameters(np.zeros(structure.n_coefficients))
    detected = ExpectedDetected(structure.scheme, structure.landscape)(*parameters)
    assembly.add_abundance(expected, detected)
    if not structure.counts.any():
        pm.Potential("none_detected", -detected.sum())
        return parameters
    values, dims = assembly.observed(structure.counts.sum())
    process = DetectedHistories(
        structure.scheme, structure.landscape, structure.animals, values.shape[1]
    )
    process.op.remember(values, kernel)
    histories = MarginalHistories.over(process, *parameters)
    pm.modelcontext(None).register_rv(histories, "histories", observed=values, dims=dims)
    return parameters
