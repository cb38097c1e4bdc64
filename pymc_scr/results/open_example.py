"""A small simulated open study, for trying the results on."""

from functools import cache

import pymc as pm
import xarray as xr

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..inference.sample import sample
from ..models.cjs.model import open_model
from ..models.simulation.open import simulate_open


@cache
def example_open_fit() -> tuple[xr.DataTree, pm.Model]:
    """A short fit to three sessions at 36 traps, and its model. It is made once, then shared."""
    traps = Detectors([(x, y) for x in range(0, 60, 10) for y in range(0, 60, 10)], kind="multi")
    survey = simulate_open(
        traps,
        Habitat.around(traps, buffer=25, spacing=5),
        times=[0, 1, 3],
        density=5000,
        survival=0.8,
        dispersal=6,
        lambda0=0.6,
        sigma=6,
        occasions=5,
        random_seed=1,
    )
    model = open_model(survey, time="time")
    options = {"progressbar": False, "compute_convergence_checks": False}
    return sample(model, draws=60, tune=40, chains=2, cores=1, random_seed=1, **options), model
