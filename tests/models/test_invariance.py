"""What must not change an answer, and layouts that the defaults must suit."""

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood

FORMULAS = {"density": "~ x * y + I(x**2)", "p0": "~ cover * height"}


def first_estimate(model):
    """The peak under the default priors, so that they are tested with the likelihood."""
    likelihood = Likelihood(frame_of(model).population)
    found = likelihood.population.quantities(likelihood.pilot().position)
    return pd.Series({each.name: each.link.inverse(each.value) for each in found})


def moved(table, scale=1.0, shift=(0.0, 0.0)):
    return table.assign(x=table.x * scale + shift[0], y=table.y * scale + shift[1])


@pytest.mark.parametrize(
    ("scale", "shift", "unit"),
    [(1, (-1234.5, 77.7), "m"), (1, (512_345.6, 6_712_345.6), "m"), (0.001, (512.3, 6712.3), "km")],
)
def test_origin_and_unit_do_not_matter(grid_study, build, resurvey, scale, shift, unit):
    table = moved(grid_study.traps.table, scale, shift)
    table["height"] = (table["height"] - 2000) * 3.28
    survey = resurvey(traps=scr.Detectors(table), unit=unit)
    habitat = scr.Habitat(moved(grid_study.habitat.table, scale, shift))
    for fit in first_estimate, lambda model: scr.fit_mle(model).estimate:
        before, after = fit(build(**FORMULAS)), fit(build(survey, habitat, **FORMULAS))
        np.testing.assert_allclose(after[["N", "D"]], before[["N", "D"]], rtol=1e-3)
        assert after["sigma"] == pytest.approx(before["sigma"] * scale, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_does_not_matter(grid_study, build, resurvey, seed):
    def shuffled(table):
        return table.sample(frac=1, random_state=seed)

    survey = resurvey(shuffled(grid_study.table), scr.Detectors(shuffled(grid_study.traps.table)))
    formulas = {"density": "~ forest", "p0": "~ cover + caught_here_before"}
    after = scr.fit_mle(build(survey, scr.Habitat(shuffled(grid_study.habitat.table)), **formulas))
    pd.testing.assert_frame_equal(after, scr.fit_mle(build(**formulas)), rtol=1e-4)


def test_a_wider_buffer_adds_animals_but_not_density(grid_study, build):
    wide = scr.Habitat.around(grid_study.survey, buffer=1500, spacing=40)
    for fit in first_estimate, lambda model: scr.fit_mle(model).estimate:
        before, after = fit(build()), fit(build(habitat=wide))
        assert after["D"] == pytest.approx(before["D"], rel=1e-3)
        assert after["N"] == pytest.approx(after["D"] * wide.area / 1e6)


def lattice(across, up, gap):
    return np.indices((across, up)).reshape(2, -1).T * float(gap)


def plots(corners, width, height, kind):
    x, y = corners.T
    return scr.Windows({"xmin": x, "xmax": x + width, "ymin": y, "ymax": y + height}, kind)


CLUSTERS = (lattice(3, 3, 100) + lattice(2, 2, 5000)[:, None]).reshape(-1, 2)
# Layout, side of a cell in σ, density, σ, and the base rate.
DESIGNS = {
    "line": (scr.Detectors(lattice(40, 1, 50)), 0.3, 200, 60, {"p0": 0.3}),
    "clusters": (scr.Detectors(CLUSTERS, "count"), 0.3, 100, 80, {"lambda0": 0.3}),
    "sparse": (scr.Detectors(lattice(8, 8, 400), "count"), 0.5, 40, 90, {"lambda0": 1}),
    "tiny": (scr.Detectors(lattice(8, 8, 1), "multi"), 0.7, 1e6, 0.7, {"lambda0": 0.4}),
    "vast": (scr.Detectors(lattice(8, 8, 1e5) + 5e6), 0.3, 1e-4, 7e4, {"p0": 0.3}),
    "coarse cells": (scr.Detectors(lattice(8, 8, 100)), 4, 100, 60, {"p0": 0.3}),
    "fine cells": (scr.Detectors(lattice(8, 8, 100)), 0.08, 100, 60, {"p0": 0.3}),
    "many records": (scr.Detectors(lattice(5, 5, 100), "count"), 0.6, 60, 70, {"lambda0": 8}),
    "effort in seconds": (
        scr.Detectors(lattice(8, 8, 100), "count", effort=6e5),
        *(0.5, 100, 60, {"lambda0": 5e-7}),
    ),
    "strips": (plots(lattice(8, 1, 150), 4, 1000, "count"), 0.4, 60, 70, {"lambda0": 4e-4}),
    "quadrats": (plots(lattice(8, 8, 100), 5, 5, "exclusive"), 0.5, 100, 60, {"lambda0": 0.01}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_default_nodes_and_priors_suit_other_layouts(build, name):
    layout, cell, density, sigma, base = DESIGNS[name]
    habitat = scr.Habitat.around(layout, buffer=(4.5 + cell) * sigma, spacing=cell * sigma)
    truth = {"density": density, "sigma": sigma, **base}
    seed = list(DESIGNS).index(name)
    survey = scr.simulate(layout, habitat, **truth, occasions=5, random_seed=seed)
    form = dict.fromkeys(base, "~ 1")
    model = build(survey, habitat, **form)
    found = scr.fit_mle(model)
    finer = scr.Marginal(spacing=frame_of(model).population.mesh.spacings[0] / 2)

    def distance(other):
        return ((other - found.estimate) / found.se).abs().max()

    assert distance(scr.fit_mle(build(survey, habitat, **form, method=finer)).estimate) < 0.05
    assert distance(first_estimate(model)) < 0.25
    assert distance(pd.Series({"D": density, "sigma": sigma, **base})) < 4


def test_nodes_follow_the_class_that_moves_least(build):
    traps = scr.Detectors(lattice(20, 20, 30), "count")
    habitat = scr.Habitat.around(traps, buffer=700, spacing=10)
    tables = [
        scr.simulate(traps, habitat, density=density, lambda0=rate, sigma=sigma, random_seed=1)
        .table.assign(sex=sex)
        .assign(individual=lambda table: table.individual + table.sex)
        for sex, density, rate, sigma in [("F", 150, 1.0, 15), ("M", 80, 0.02, 150)]
    ]
    survey, formulas = scr.Survey(traps, pd.concat(tables)), {"lambda0": "~ sex", "sigma": "~ sex"}

    def spacing(**detection):
        return frame_of(build(survey, habitat, **detection)).population.mesh.spacings[0]

    assert max(spacing(**formulas), spacing(sigma=15)) < 15 < spacing()


def test_the_default_prior_lets_a_raw_square_curve(grid_study, build):
    height = grid_study.traps.table["height"].to_numpy()
    rate = np.exp(-(((height - 3000) / 50) ** 2))
    traps = scr.Detectors(grid_study.traps.table, "count")
    truth = {"density": 200, "lambda0": rate, "sigma": 60}
    survey = scr.simulate(traps, grid_study.habitat, **truth, occasions=3, random_seed=2)
    found = first_estimate(build(survey, lambda0="~ height + I(height**2)"))
    assert found["lambda0_coef[I(height ** 2)]"] == pytest.approx(-1 / 50**2, rel=0.25)
