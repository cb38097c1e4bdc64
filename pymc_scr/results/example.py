"""A small simulated study, for the demo and for trying the results on."""

from functools import cache

import numpy as np
import pymc as pm
import xarray as xr

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..inference.sample import sample
from ..models.closed.model import closed_model
from ..models.simulation.closed import SimulatedSurvey, simulate
from ..models.specs import Detection

_P0, _SIGMA = 0.25, 60.0
_INTERCEPT, _SLOPE = 3.5, 1.5


def _density(habitat: Habitat) -> np.ndarray:
    return np.exp(_INTERCEPT + _SLOPE * habitat.covariates["forest"].to_numpy())


def example_survey() -> tuple[SimulatedSurvey, Habitat]:
    """100 hair snags 100 m apart, checked five times, with more animals where there is forest."""
    snags = Detectors([(x, y) for x in range(0, 1000, 100) for y in range(0, 1000, 100)])
    habitat = Habitat.around(snags, buffer=250, spacing=25)
    x, y = habitat.xy.T
    forest = (1 + np.sin(x / 220) * np.cos(y / 300)) / 2
    habitat = habitat.with_covariates(forest=forest)
    survey = simulate(
        snags, habitat, density=_density(habitat), p0=_P0, sigma=_SIGMA, occasions=5, random_seed=1
    )
    return survey, habitat


def example_truth(survey: SimulatedSurvey, habitat: Habitat) -> dict[str, float]:
    """The values behind `example_survey`, by the names of `summary`."""
    return {
        "N": len(survey.centres),
        "D": float(_density(habitat).mean()),
        "density_coef[forest]": _SLOPE,
        "p0": _P0,
        "sigma": _SIGMA,
    }


def example_model(survey: SimulatedSurvey, habitat: Habitat) -> pm.Model:
    """The model that `example_survey` was simulated from."""
    return closed_model(survey, habitat, density="~ forest", detection=Detection(p0="~ 1"))


@cache
def example_fit() -> tuple[xr.DataTree, pm.Model]:
    """A short fit to `example_survey`, and its model. It is made once, and then shared."""
    model = example_model(*example_survey())
    options = {"progressbar": False, "compute_convergence_checks": False}
    return sample(model, draws=100, chains=2, cores=1, random_seed=1, **options), model
