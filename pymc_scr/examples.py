"""Small simulated studies to try things on. Lengths are in metres.

>>> survey()[0].n_individuals
81
"""

from functools import cache

import numpy as np
import pymc as pm
import xarray as xr

from .data.detectors import Detectors
from .data.habitat import Habitat
from .data.survey import Survey
from .inference.sample import sample
from .models.cjs.model import open_model
from .models.closed.model import closed_model
from .models.jolly_seber.model import jolly_seber_model
from .models.simulation.closed import SimulatedSurvey, simulate
from .models.simulation.lives import SimulatedJollySeberSurvey, simulate_jolly_seber
from .models.simulation.open import simulate_open
from .models.specs import Detection

TRUTH = {"density_coef[forest]": 1.5, "p0": 0.25, "sigma": 60.0}


def grid(side: int, step: int, kind: str = "count", buffer: int = 300) -> tuple[Detectors, Habitat]:
    """A square grid of detectors, so many to a side, and a habitat of 50 m cells around it."""
    detectors = Detectors(step * np.indices((side, side)).reshape(2, -1).T, kind=kind)
    return detectors, Habitat.around(detectors, buffer=buffer, spacing=50)


def one_animal() -> tuple[Survey, Habitat]:
    """One animal, seen at each of two cameras 300 m apart."""
    cameras = Detectors({"x": [0, 300], "y": [0, 0]}, kind="count")
    seen = Survey(cameras, {"individual": ["a", "a"], "detector": [1, 2]})
    return seen, Habitat.around(seen, buffer=900, spacing=50)


def survey() -> tuple[SimulatedSurvey, Habitat]:
    """100 hair snags 100 m apart, checked five times, with more animals where there is forest."""
    snags = grid(10, 100, "proximity")[0]
    habitat = Habitat.around(snags, buffer=250, spacing=25)
    x, y = habitat.xy.T
    forest = (1 + np.sin(x / 220) * np.cos(y / 300)) / 2
    slope, p0, sigma = TRUTH.values()
    habitat = habitat.with_covariates(forest=forest, true_density=np.exp(3.5 + slope * forest))
    truth: dict = {"density": "true_density", "p0": p0, "sigma": sigma}
    return simulate(snags, habitat, **truth, occasions=5, random_seed=1), habitat


def model() -> pm.Model:
    """The model that `survey` was simulated from."""
    return closed_model(*survey(), density="~ forest", detection=Detection(p0="~ 1"))


def open_survey() -> tuple[Survey, Habitat]:
    """Three sessions at 36 traps 10 m apart, at times 0, 1 and 3, with deaths and moves between."""
    traps = grid(6, 10, "multi")[0]
    habitat = Habitat.around(traps, buffer=25, spacing=5)
    truth: dict = {"density": 5000, "survival": 0.8, "dispersal": 6, "lambda0": 0.6, "sigma": 6}
    found = simulate_open(traps, habitat, times=[0, 1, 3], occasions=5, random_seed=1, **truth)
    return found, habitat


def years() -> tuple[SimulatedJollySeberSurvey, Habitat]:
    """Four yearly surveys by 36 cameras 100 m apart, with a third of the dead recovered."""
    cameras, habitat = grid(6, 100, buffer=200)
    truth: dict = {"density": 60, "survival": 0.7, "recruitment": 0.4, "dispersal": 80}
    truth |= {"recovery": 1 / 3, "lambda0": 1.2, "sigma": 60}
    return simulate_jolly_seber(cameras, habitat, times=range(4), random_seed=1, **truth), habitat


def _short_fit(built: pm.Model, draws: int, tune: int | None) -> tuple[xr.DataTree, pm.Model]:
    quiet: dict = {"progressbar": False, "compute_convergence_checks": False}
    return sample(built, draws, tune=tune, chains=2, cores=1, random_seed=1, **quiet), built


@cache
def fit() -> tuple[xr.DataTree, pm.Model]:
    """A short fit of `model`, and that model. It is made once, and then shared."""
    return _short_fit(model(), 100, None)


@cache
def open_fit() -> tuple[xr.DataTree, pm.Model]:
    """Likewise, of `open_model` to `open_survey`."""
    return _short_fit(open_model(open_survey()[0], time="time"), 60, 40)


@cache
def years_fit() -> tuple[xr.DataTree, pm.Model]:
    """Likewise, of `jolly_seber_model` to `years`."""
    found, habitat = years()
    return _short_fit(jolly_seber_model(found, habitat, recoveries=found.recoveries), 50, None)
