"""Published surveys, against values from openCR and from an independent likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import pymc_scr as scr
from benchmarks.papers.dupont import ovenbird_model, wolverine_model
from pymc_scr.models.frame import frame_of

NAMES = ["survival", "recruitment", "lambda0", "sigma", "dispersal", "D[2005]"]


@pytest.fixture(scope="module")
def wolverines(field_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYMC_SCR_DATA", str(field_data / "original"))
        return scr.datasets.wolverine_open()


@pytest.mark.filterwarnings("ignore:The buffer is too narrow")
@pytest.mark.parametrize(
    ("kernel", "values", "tolerance"),
    [
        ("none", [0.533367, 0.439394, 0.0192388, 103.504, np.nan, 76.5647], 0.003),
        ("normal", [0.605516, 0.352168, 0.0278697, 79.9524, 175.06, 87.97], 0.01),
        ("laplace", [0.611448, 0.347848, 0.0283941, 78.3613, 184.02, np.nan], 0.01),
    ],
)
def test_ovenbirds(field_data, kernel, values, tolerance):
    table = scr.fit_mle(ovenbird_model(field_data / "peers" / "ovenbird_open", kernel))
    wanted = pd.Series(values, NAMES).dropna()
    np.testing.assert_allclose(table.loc[wanted.index, "estimate"], wanted, rtol=tolerance)
    error = {"none": 0.0606, "normal": 0.0699, "laplace": 0.0709}[kernel]
    assert table.loc["survival", "se"] == pytest.approx(error, rel=0.02)


def test_the_wolverines_are_those_of_the_tables(field_data, wolverines):
    survey, habitat, recoveries = wolverines
    folder, keys = field_data / "wolverine_open", ["individual", "session", "detector"]
    found = survey.table[[*keys, "count"]].astype(int).sort_values(keys)
    np.testing.assert_array_equal(found, pd.read_csv(folder / "detections.csv").sort_values(keys))
    np.testing.assert_allclose(recoveries, pd.read_csv(folder / "recoveries.csv"), atol=1e-3)
    assert len(habitat) == 499


@pytest.mark.parametrize(
    ("spacing", "value", "tolerance"), [(None, -3633.38, 0.2), (20, -3742.246, 1e-3)]
)
def test_the_wolverines_likelihood(wolverines, spacing, value, tolerance):
    population = frame_of(wolverine_model(*wolverines, method=scr.Marginal(spacing))).population
    density = population.predictors["density"].matrix @ [0, 0.63]
    rows = {
        "density": density + np.log(170 / (population.density.areas @ np.exp(density))[0]),
        "p0": population.predictors["p0"].matrix @ [-4.76, -4.19, -4.5, 0.64, -0.02, -0.02, 0.2],
        "sigma": np.log([7.1]),
        "dispersal": np.log([14.6]),
        "survival": -np.log(-np.log([0.8])),
        "recruitment": np.log([0.28]),
        "recovery": logit([0.29]),
    }
    rows = dict.fromkeys(population.terms, np.zeros(1)) | rows
    assert population.kernel.loglik(rows) == pytest.approx(value, abs=tolerance)


def test_the_wolverines_estimates(wolverines):
    table = scr.fit_mle(wolverine_model(*wolverines))
    wanted = {
        "survival": (0.8054, 0.0234),
        "recruitment": (0.2781, 0.0299),
        "recovery": (0.2877, 0.0416),
        "dispersal": (14.633, 0.804),
        "sigma": (7.1335, 0.1926),
        "density_coef[dens]": (0.6317, 0.0623),
        "N[1]": (168.5, 21.1),
        "N[7]": (272.6, 30.2),
    }
    for name, (estimate, error) in wanted.items():
        assert table.loc[name, "estimate"] == pytest.approx(estimate, abs=0.1 * error), name
        assert table.loc[name, "se"] == pytest.approx(error, rel=0.03), name
