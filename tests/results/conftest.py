"""A small fit with sexes and a density covariate, and its centres by brute force."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr

SEXES = ("female", "male")


@pytest.fixture(scope="session")
def quick_fit():
    def fit(model, draws=100, chains=2, **options):
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return scr.sample(model, draws, chains=chains, cores=1, random_seed=1, **quiet, **options)

    return fit


@pytest.fixture(scope="session")
def plot():
    """Count detectors in a habitat with a hole, a covariate, and cells that are half usable."""
    traps = scr.Detectors([(x, y) for x in range(0, 600, 100) for y in range(0, 500, 100)], "count")
    cells = scr.Habitat.around(traps, buffer=330, spacing=30).table
    cells = cells[np.hypot(cells.x - 250, cells.y - 150) > 50]
    cells = cells.assign(cover=np.sin(cells.x / 200), usable=np.where(cells.y > 450, 0.5, 1.0))
    return traps, scr.Habitat(cells, closed=True)


@pytest.fixture(scope="session")
def sexed_survey(plot):
    traps, habitat = plot
    density, tables = 40 * np.exp(0.6 * habitat.covariates["cover"]), []
    for seed, (sex, sigma) in enumerate(zip(SEXES, (50, 85), strict=True)):
        rows = scr.simulate(
            traps, habitat, density=density, lambda0=0.4, sigma=sigma, occasions=3, random_seed=seed
        ).table
        is_known = rows["individual"].astype(int) % 3 > 0
        rows["sex"] = pd.Series(sex, rows.index).where(is_known)
        tables.append(rows.assign(individual=sex[0] + rows["individual"]))
    return scr.Survey(traps, pd.concat(tables, ignore_index=True), occasions=3)


@pytest.fixture(scope="session")
def sexed(plot, sexed_survey, quick_fit):
    model = scr.closed_model(
        sexed_survey,
        plot[1],
        density="~ cover",
        detection=scr.Detection(sigma="~ sex"),
        method=scr.Marginal(spacing=30),
    )
    return quick_fit(model, draws=60), model


@pytest.fixture(scope="session")
def exact(sexed, sexed_survey, plot):
    """By draw, from the reported parameters alone, with centres at the cells."""
    (traps, habitat), [session] = plot, sexed_survey.sessions
    draws = sexed[0].posterior.to_dataset().stack(sample=("chain", "draw")).transpose("sample", ...)
    area = habitat.usable * 30**2 / 1e6
    density = np.exp(draws["density_coef"].values @ [np.ones(len(area)), habitat.table["cover"]])
    sigma = np.exp(draws["sigma_coef"].values @ [[1, 1], [0, 1]])
    counts = np.zeros((session.n_individuals, len(traps)))
    np.add.at(counts, (session.animal, session.detector), session.count)
    sex = session.individuals["sex"]
    allowed = np.array([sex.isna() | sex.isin([each]) for each in SEXES]).T
    squares = ((traps.xy[:, None] - habitat.xy) ** 2).sum(axis=2)
    joint, void = [], []
    for at, share in enumerate(draws["class_share"].values):
        log_rate = np.log(draws["lambda0"].values[at]) - squares / (
            2 * sigma[at, :, None, None] ** 2
        )
        void.append(share[:, None] * np.exp(-3 * np.exp(log_rate).sum(axis=1)))
        likelihood = np.exp(counts @ log_rate) * void[-1][:, None] * allowed.T[:, :, None]
        joint.append(likelihood * density[at] * area)
    joint, void = np.array(joint), np.array(void)  # by draw, sex, [animal,] cell
    missed = void * (density * area)[:, None]
    return SimpleNamespace(
        area=area,
        density=density,
        sigma=sigma,
        void=void.sum(axis=1),
        integrals=joint.sum(axis=(1, 3)),
        seen=joint / joint.sum(axis=(1, 3), keepdims=True),
        unseen=missed / missed.sum(axis=(1, 2), keepdims=True),
        n_missed=draws["N"].values - session.n_individuals,
    )
