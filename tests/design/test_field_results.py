import csv
import json

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.design import compare, evaluate, from_pilot, grid, sensitivity
from pymc_scr.design.search.trials import simulated_error

NAMES = ["=SUM(A1)", "+1", "-2+3", "@home", "Øst, 1", "a\r=b"]


@pytest.fixture(scope="module")
def sloping(valley):
    guess = valley.guess | {"density": 60 * np.exp(valley.habitat.covariates["east"])}
    return grid(*valley.given, 30, cost="cost", **guess)


def test_simulated_fits_agree_with_the_information(sloping):
    [row] = compare(sloping, replicates=120, workers=1, progressbar=False).itertuples()
    assert (row.Index, row.detectors, row.failed) == ("2σ grid", 30, 0)
    assert row.cost == pytest.approx(sloping.table["cost"].sum())
    assert row.cv_simulated == pytest.approx(row.cv, abs=3 * row.cv_simulated_mcse)
    assert row.cv**2 == pytest.approx(1 / row.n + row.cv_area**2)


def test_a_scenario_fits_known_patterns_and_empty_ground(valley):
    cameras = valley.sites.subset(slice(None, None, 3))
    east = valley.habitat.covariates["east"].to_numpy()
    guess = {
        "density": 2000 * np.exp(2 * east) * (east > 0),
        "lambda0": np.where(cameras.covariates["trail"], 0.6, 0.2) * (np.arange(100) > 0),
        "formulas": {"density": "~ 1", "lambda0": "~ trail"},
    }
    scenario = evaluate(cameras, valley.habitat, sigma=75, **guess).scenario()
    fit = pd.DataFrame(scenario(np.random.default_rng(1))).set_index("parameter")
    assert len(fit) == 5  # N, D, σ, and two coefficients of lambda0
    assert fit.loc["N", "estimate"] == pytest.approx(guess["density"].sum() * 0.05**2, rel=0.08)


def test_the_luck_of_n_is_taken_out_of_a_ranking(sloping):
    rng = np.random.default_rng(1)
    animals = rng.poisson(sloping.n, 300)
    estimate = animals / sloping.n + rng.normal(0, 0.02, 300)
    error, mcse = simulated_error(sloping.guess, sloping.n, animals, estimate).values()
    assert error == pytest.approx((1 / sloping.n + 0.02**2) ** 0.5, abs=3 * mcse)
    assert mcse < error / 600**0.5 / 2


def test_sensitivity_is_the_layout_under_other_truths(valley, sloping):
    table = sensitivity(sloping, [0.5], {"scarce": {"density": sloping.guess.density / 4}})
    table = table.droplevel("layout")
    guess = valley.guess | {"density": sloping.guess.density, "sigma": 37.5}
    narrow = scr.design.expected_counts(sloping.detectors, valley.habitat, **guess)
    assert table.loc["sigma × 0.5", "r"] == pytest.approx(narrow.r)
    assert table.loc["scarce", "cv"] == pytest.approx(2 * table.loc["as guessed", "cv"], rel=1e-3)
    guess = valley.guess | {"density": sloping.guess.density.mean()}
    flat = scr.design.expected_counts(sloping.detectors, valley.habitat, **guess)
    assert table.loc["density flat", "n"] == pytest.approx(flat.n)
    assert table["few_recaptures"].sum() >= 2 and "density reversed" in table.index
    with pytest.raises(scr.ModelError, match="truths must map"):
        sensitivity(sloping, truths={"odd": {"colour": 1}})
    with pytest.raises(scr.ModelError, match="evaluate"):
        compare([sloping.detectors])


def test_coverage_is_the_share_of_habitat_within_the_sites_range(valley, sloping):
    cameras = scr.Detectors([(10, 10), (410, 10)], kind="count")
    table = evaluate(cameras, valley.habitat, **valley.guess).coverage()
    cells = valley.habitat.covariates
    assert table.loc["east", "covered"] == pytest.approx(cells["east"].between(0, 0.45).mean())
    assert table.loc["cover", "covered"] == pytest.approx((cells["cover"] == "wood").mean())
    with pytest.raises(scr.DataError, match="east, cover"):
        sloping.coverage("height")


def test_plots_show_every_site(sloping):
    ax = sloping.plot()
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), sloping.detectors.xy)
    assert np.nanmax(ax.images[0].get_array()) == pytest.approx(sloping.guess.density.max())
    assert len(sloping.plot_coverage("east").lines[0].get_xdata()) == 30
    assert sum(bar.get_height() for bar in sloping.plot_coverage("cover").patches) == pytest.approx(
        2
    )


def test_cv_falls_with_more_detectors(valley):
    options = {"thoroughness": 0.05, "random_seed": 1, "progressbar": False} | valley.guess
    curve = scr.design.cv_curve(*valley.given, [10, 20, 40], **options)
    assert curve["detectors"].tolist() == [10, 20, 40] and curve["cv"].is_monotonic_decreasing
    np.testing.assert_array_equal(scr.design.plot_cv(curve).lines[0].get_ydata(), curve["cv"])


@pytest.fixture
def awkward():
    x = 500.0 + np.arange(6) / 10
    table = pd.DataFrame({"detector": NAMES, "x": x, "y": 0.0, "=note": "=1+1", "slope": -1.5})
    cameras = scr.Detectors(table, kind="count")
    habitat = scr.Habitat.around(cameras, buffer=0.4, spacing=0.05)
    return evaluate(cameras, habitat, density=50, lambda0=1, sigma=0.1, unit="km")


def test_csv_has_no_formulas_and_keeps_its_numbers(awkward, tmp_path):
    awkward.to_csv(tmp_path / "sites.csv", crs="EPSG:32633")
    with open(tmp_path / "sites.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["detector"] for row in rows] == [f"'{name}" for name in NAMES[:4]] + NAMES[4:]
    assert (rows[0]["'=note"], rows[0]["slope"]) == ("'=1+1", "-1.5")
    assert (float(rows[0]["longitude"]), float(rows[0]["latitude"])) == (15, 0)


def test_a_csv_reads_back(sloping, tmp_path):
    sloping.to_csv(tmp_path / "sites.csv")
    again = scr.Detectors(tmp_path / "sites.csv", kind="count")
    assert list(again.ids) == list(sloping.detectors.ids)
    np.testing.assert_array_equal(again.xy, sloping.detectors.xy)


def test_geojson_is_in_degrees_or_says_not(awkward, tmp_path):
    path = tmp_path / "sites.geojson"
    awkward.to_geojson(path, crs="EPSG:32633")
    first = json.loads(path.read_text("utf-8"))["features"][0]
    assert first["geometry"] == {"type": "Point", "coordinates": [15, 0]}
    assert first["properties"]["detector"] == "'=SUM(A1)"
    with pytest.warns(scr.SCRWarning, match="projection is not known"):
        awkward.to_geojson(path)
    assert json.loads(path.read_text("utf-8"))["features"][0]["geometry"]["coordinates"] == [500, 0]


def test_a_pilot_with_covariates_predicts_its_own_catch(valley):
    cameras = valley.sites.subset(slice(None, None, 3))
    truth = {"density": 80 * np.exp(valley.habitat.covariates["east"]), "sigma": 75}
    rate = np.where(cameras.covariates["trail"], 0.8, 0.3)
    survey = scr.simulate(cameras, valley.habitat, lambda0=rate, random_seed=1, **truth)
    detection = scr.Detection(lambda0="~ trail")
    model = scr.closed_model(survey, valley.habitat, density="~ east", detection=detection)
    fit = scr.fit_mle(model)
    guess = from_pilot(fit, model, cameras, valley.habitat)
    assert guess["formulas"] == {"density": "~ east", "lambda0": "~ trail"}
    # At the peak of the likelihood, E(n) is n.
    counts = scr.design.expected_counts(cameras, valley.habitat, **guess)
    assert counts.n == pytest.approx(survey.n_individuals, rel=0.005)
    with pytest.warns(scr.SCRWarning, match="lambda0 is taken at trail = 0"):
        plain = from_pilot(fit, model)
    assert plain["density"] == fit.loc["D", "estimate"]
    assert plain["lambda0"] == pytest.approx(guess["lambda0"].min())
    with pytest.raises(scr.ModelError, match="The fit lacks sigma"):
        from_pilot(fit.drop("sigma"), model, cameras)
