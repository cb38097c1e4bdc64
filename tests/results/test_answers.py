"""Counts by class and over new ground, home ranges, averages and sensitivity to priors."""

import numpy as np
import pymc as pm
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import pymc_scr as scr
from pymc_scr.kernels.functions import FUNCTIONS
from pymc_scr.results.answers.home_range import scaled_radius

TRAPS, HABITAT = scr.examples.grid(6, 100)
HALVES = {"w": shapely.box(-900, -900, 240, 900), "e": shapely.box(240, -900, 900, 900)}


def flat(values):
    return values.stack(sample=("chain", "draw")).transpose("sample", ...).to_numpy()


@pytest.fixture(scope="module")
def survey():
    truth = scr.Detection(lambda0=1.5, sigma=50)
    return scr.simulate(TRAPS, HABITAT, density=90, detection=truth, random_seed=3)


@pytest.fixture(scope="module")
def rivals(survey):
    models = {text: scr.closed_model(survey, HABITAT, density=text) for text in ("~ 1", "~ x")}
    return {name: (scr.fit_mle(model), model) for name, model in models.items()}


def test_classes_sum_to_n_and_match_brute_force(sexed, exact):
    counts = scr.abundance(*sexed, by="sex").squeeze("region")
    assert (counts["N"].sum("sex") == sexed[0].posterior["N"]).all()
    missed = exact.n_missed[:, None] * exact.unseen.sum(axis=2)
    errors = flat(counts["N"]) - exact.seen.sum(axis=(2, 3)) - missed
    assert np.abs(errors.mean(axis=0)).max() < 4 * errors.std() / np.sqrt(len(errors))
    shares = flat(sexed[0].posterior["class_share"])
    assert_allclose(flat(counts["expected_N"]), (exact.density @ exact.area)[:, None] * shares)
    assert_allclose(counts["expected_D"].sum("sex"), sexed[0].posterior["D"])
    assert_allclose(counts["D"] * exact.area.sum(), counts["N"])


def test_classes_share_out_each_region(sexed):
    whole, split = (scr.abundance(*sexed, HALVES, by=by, draws=10) for by in (None, "Sex"))
    xr.testing.assert_allclose(split[list(whole)].sum("sex"), whole)
    with pytest.raises(scr.ModelError, match=r"'age' makes no classes.*'sex'"):
        scr.abundance(*sexed, by="age")


def test_the_fitted_habitat_as_new_ground_changes_nothing(sexed, plot):
    again, plain = (scr.abundance(*sexed, habitat=each, draws=20) for each in (plot[1], None))
    xr.testing.assert_allclose(again[list(plain)], plain)


def test_new_ground_adds_a_poisson_number_to_the_fitted_animals(sexed, plot):
    old = plot[1].table
    beyond = old.assign(x=old["x"] + 1500, cover=old["cover"] + 0.5)
    wider = scr.Habitat(old.merge(beyond, how="outer"), spacing=30, closed=True)
    parts = {"old": shapely.box(-900, -900, 1000, 900), "new": shapely.box(1000, -900, 3000, 900)}
    with pytest.warns(scr.SCRWarning, match=r"'cover' was fitted from -0.9.* to 0.9.*runs .* 1.4"):
        counts = scr.abundance(*sexed, parts, habitat=wider, by="sex").sum("sex")
    assert (counts["N"].sel(region="old") == sexed[0].posterior["N"]).all()
    coefficients, new = flat(sexed[0].posterior["density_coef"]), counts.sel(region="new")
    means = np.exp(coefficients @ [np.ones(len(old)), beyond["cover"]]) @ old["usable"] * 9e-4
    assert_allclose(flat(new["expected_N"]), means)
    z = (flat(new["N"]) - means) / np.sqrt(means)
    assert abs(z.mean()) < 0.35 and 0.75 < z.std() < 1.25
    with pytest.raises(scr.ModelError, match="depends on 'cover'"):
        scr.abundance(*sexed, habitat=HABITAT)


def test_a_wider_habitat_on_another_grid_counts_no_ground_twice(survey):
    land = shapely.Point(250, 250).buffer(480)
    model = scr.closed_model(survey, HABITAT.clip(land))
    table, regions = scr.fit_mle(model), {"in": land, "all": land.buffer(300)}
    wider = scr.Habitat(regions["all"], spacing=130, closed=True)
    counts = scr.abundance(table, model, regions, habitat=wider, draws=200)
    fitted = scr.abundance(table, model, draws=200).squeeze("region")
    assert (counts["N"].sel(region="in") == fitted["N"]).all()
    whole = scr.abundance(table, model, habitat=wider, draws=200)["N"].squeeze()
    assert (whole == counts["N"].sel(region="all")).all()
    added = counts["N"].diff("region").mean() / fitted["expected_N"].mean()
    assert float(added) == pytest.approx(regions["all"].area / land.area - 1, rel=0.03)


def test_wider_nodes_for_a_cusp_place_animals_as_the_fits_own_do(survey):
    model = scr.closed_model(survey, HABITAT, detection=scr.Detection("exponential"))
    table, square = scr.fit_mle(model), shapely.box(50, 50, 250, 350)
    counts = scr.abundance(table, model, square, draws=300)["N"]
    inside = scr.density_surface(table, model, draws=20).sel(x=slice(50, 250), y=slice(50, 350))
    wanted = float((inside["realised"] * inside["area"]).sum())
    assert float(counts.mean()) == pytest.approx(wanted, abs=4 * float(counts.std()) / 300**0.5)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.95, 0.9999])
def test_home_ranges_match_the_closed_forms(share):
    for name, kappa, scale in ("halfnormal", 2, 2**0.5), ("exponential", 1, 1), ("power", 0.5, 1):
        wanted = scale * stats.gamma.ppf(share, 2 / kappa) ** (1 / kappa)
        assert scaled_radius(FUNCTIONS[name], [kappa], share) == pytest.approx(wanted, rel=3e-4)


def test_a_long_tail_has_a_wide_range_or_none():
    def missing(radius):
        inside = integrate.quad(lambda r: -2 * r * np.expm1(-(r**-3.0)), 1e-9, radius)[0]
        return inside / special.gamma(1 / 3) - 0.95

    function = FUNCTIONS["hazardrate"]
    assert scaled_radius(function, [3], 0.95) == pytest.approx(
        optimize.brentq(missing, 1, 99), 1e-3
    )
    assert (
        scaled_radius(function, [2.1], 0.95) > 1e12 and scaled_radius(function, [2], 0.5) == np.inf
    )


def test_each_class_has_its_home_range(sexed, exact):
    ranges = scr.home_range(*sexed)
    assert ranges["sex"].values.tolist() == ["female", "male"]
    assert_allclose(flat(ranges["radius"]), 2.4477 * exact.sigma, rtol=1e-4)
    assert_allclose(flat(ranges["area"]), np.pi * (2.4477e-3 * exact.sigma) ** 2, rtol=2e-4)
    with pytest.raises(scr.ModelError, match="between 0 and 1"):
        scr.home_range(*sexed, 95)


def test_an_average_is_the_mixture_by_akaike_weights(rivals):
    weights, found = scr.compare_models(rivals)["weight"], scr.average(rivals)
    assert found["weight"].to_series().to_dict() == pytest.approx(weights.to_dict())
    assert (found["from_model"] == "~ x").mean() == pytest.approx(weights["~ x"], abs=1e-3)
    logs = np.log([table.loc["D", ["estimate", "upper"]] for table, _ in rivals.values()])
    means, sds, weights = logs[:, 0], np.diff(logs)[:, 0] / 1.96, weights[list(rivals)]
    variance = weights @ (sds**2 + (means - weights @ means) ** 2)
    assert float(np.log(found["D"]).mean()) == pytest.approx(weights @ means, abs=0.01)
    assert float(np.log(found["D"]).var()) == pytest.approx(variance, rel=0.08)


def test_any_result_can_be_averaged(rivals):
    def at_two_places(*fit):
        return scr.predict(*fit, {"x": [0, 500]}, parameters="D")

    found = scr.average(rivals, at_two_places, weights={"~ 1": 3, "~ x": 1})
    assert list(scr.summary(found).index) == ["D[x=0]", "D[x=500]"]
    is_even = found["D"].diff("row").squeeze() == 0
    assert (is_even == (found["from_model"] == "~ 1")).all() and is_even.mean() == 0.75
    with pytest.raises(scr.ModelError, match="different variables, rows"):
        scr.average(rivals, lambda *fit: scr.predict(*fit, {"x": [len(fit[0])]}))
    with pytest.raises(scr.ModelError, match="weights must be"):
        scr.average(rivals, weights={"~ 1": 1})


def test_posteriors_are_stacked_and_a_strong_prior_is_found(survey, quick_fit):
    strong = {"sigma": pm.LogNormal.dist(np.log(65), 0.03), "lambda0": pm.Uniform.dist(0, 1)}
    models = [scr.closed_model(survey, HABITAT, priors=each) for each in (None, strong)]
    fits = {name: (quick_fit(model, 200), model) for name, model in zip("ab", models, strict=True)}
    weak, pulled = (scr.prior_sensitivity(*fit) for fit in fits.values())
    assert weak.attrs["priors"] == ["D", "lambda0", "sigma"] and (weak["diagnosis"] == "").all()
    assert pulled.loc["sigma", "diagnosis"] == "prior and data both pull"
    assert pulled.loc["lambda0", "diagnosis"] == "at the prior's bound"
    assert scr.prior_sensitivity(*fits["b"], priors="D").loc["sigma", "prior"] < 0.02
    found = scr.average(fits)
    assert found["weight"].sel(model="a") > 0.7
    assert np.isin(found["N"], [fit.posterior["N"] for fit, _ in fits.values()]).all()


def test_sensitivity_is_that_of_arviz_on_the_link_scale(sexed):
    import arviz_stats

    draws = sexed[0].posterior.to_dataset()
    default = scr.describe(sexed[1]).priors.loc["lambda0"]
    centre, width = np.log(default["lower"] * default["upper"]) / 2, 2.5
    log_prior = -0.5 * ((np.log(draws["lambda0"]) - centre) / width) ** 2
    tree = xr.DataTree.from_dict({"posterior": draws, "log_prior": log_prior.to_dataset()})
    wanted = arviz_stats.psense(tree, var_names="lambda0")["lambda0"].item()
    found = scr.prior_sensitivity(*sexed, parameters="lambda0", priors="lambda0")
    assert found["prior"].item() == pytest.approx(wanted, rel=0.1)


def test_shares_that_follow_the_habitat_are_counted_and_carried(sexed_survey, plot):
    model = scr.closed_model(sexed_survey, plot[1], class_share="sex ~ cover")
    table, cells = scr.fit_mle(model), plot[1].table
    fitted, again = (
        scr.abundance(table, model, HALVES, by="sex", habitat=each, draws=40)
        for each in (None, plot[1])
    )
    xr.testing.assert_allclose(fitted["expected_N"], again["expected_N"])
    west = cells[cells["x"] < 240]
    males = scr.predict(table, model, west[["cover"]].assign(sex="male"), parameters="D", draws=40)
    wanted = flat(males["D"]) @ west["usable"] * 9e-4
    assert_allclose(flat(fitted["expected_N"].sel(region="w", sex="male")), wanted)
