from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr


@pytest.fixture(scope="session")
def grid_study():
    """A 7 × 7 grid with covariates, its habitat, and one survey of five occasions."""
    rng = np.random.default_rng(0)
    x, y = np.indices((7, 7)).reshape(2, -1) * 100.0
    table = pd.DataFrame({"detector": [f"T{at}" for at in range(49)], "x": x, "y": y})
    table["cover"] = rng.choice(["open", "wood"], 49)
    table["height"] = rng.normal(3000, 50, 49)
    table["code"] = rng.integers(1, 4, 49)
    traps = scr.Detectors(table)
    habitat = scr.Habitat.around(traps, buffer=300, spacing=40)
    habitat = habitat.with_covariates(forest=np.sin(habitat.xy[:, 0] / 200))
    survey = scr.simulate(traps, habitat, density=80, p0=0.3, sigma=60, occasions=5, random_seed=1)
    return SimpleNamespace(traps=traps, habitat=habitat, survey=survey, table=survey.table)


@pytest.fixture(scope="session")
def build(grid_study):
    """Build a model of that study. Keywords go to the factory, or else to `Detection`."""

    def build(survey=grid_study.survey, habitat=grid_study.habitat, **given):
        own = {key: given.pop(key) for key in ("density", "method", "priors") if key in given}
        return scr.closed_model(survey, habitat, detection=scr.Detection(**given), **own)

    return build


@pytest.fixture(scope="session")
def resurvey(grid_study):
    """That study's survey again, with other detections or detectors."""

    def resurvey(table=grid_study.table, traps=grid_study.traps, occasions=5, **options):
        return scr.Survey(traps, table, occasions=occasions, **options)

    return resurvey
