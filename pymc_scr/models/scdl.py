"""The semi-complete data likelihood (King et al. 2016; Zhang et al. 2023)."""

import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from ..kernels.tables import Parameters
from ..ops.likelihoods import ExpectedDetected
from .assembly import Assembly


def build_scdl(assembly: Assembly) -> Parameters:
    structure = assembly.structure
    void = ExpectedDetected(structure.scheme, structure.void_landscape)
    parameters, expected = assembly.add_parameters(assembly.pilot.position)
    detected, animals, counts = void(*parameters), structure.animals, structure.counts
    assembly.add_abundance(expected, detected)
    if counts.any():
        assembly.add_latent_histories(parameters, assembly.whole_ground(), animals.session, animals)
    # The centres' density is intensity / E[N]; this makes theirs a Poisson process, thinned.
    pm.Potential(
        "number_detected", (counts * pt.log(expected) - detected - gammaln(counts + 1)).sum()
    )
    return parameters
