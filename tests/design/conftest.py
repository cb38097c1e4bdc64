from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr


@pytest.fixture(scope="session")
def tost(field_data):
    folder = field_data / "tost"
    published = pd.read_csv(folder / "published_designs.csv")
    return SimpleNamespace(
        folder=folder,
        candidates=scr.Detectors(folder / "region.csv", kind="count"),
        habitat=scr.Habitat(folder / "habitat_buffered.csv"),
        published={
            size: scr.Detectors(rows[["x", "y"]].to_numpy(), kind="count")
            for size, rows in published.groupby("design")
        },
        guess={"density": 0.02, "lambda0": 1, "sigma": 3000},
    )


@pytest.fixture(scope="session")
def valley():
    """An L-shaped region of 300 candidates, with a covariate of density and one of cost."""
    xy = np.array([(x, y) for x in range(0, 1000, 50) for y in range(0, 1000, 50)], dtype=float)
    xy = xy[xy.min(axis=1) < 500]
    table = pd.DataFrame({"detector": [f"S{i}" for i in range(len(xy))]})
    table = table.assign(x=xy[:, 0], y=xy[:, 1], cost=1 + xy[:, 0] / 200, trail=xy[:, 1] % 100 == 0)
    candidates = scr.Detectors(table, kind="count")
    habitat = scr.Habitat.around(candidates, buffer=300, spacing=50)
    east = habitat.xy[:, 0] / 1000
    habitat = habitat.with_covariates(east=east, cover=np.where(east > 0.9, "bog", "wood"))
    guess = {"density": 80, "lambda0": 1, "sigma": 75}
    return SimpleNamespace(
        given=(candidates, habitat), sites=candidates, habitat=habitat, guess=guess
    )
