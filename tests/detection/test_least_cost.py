"""Least-cost distance, against all-pairs shortest paths and a likelihood written out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special
from scipy.sparse.csgraph import shortest_path

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests import brute_force
from tests.kernels.test_likelihood_kernels import differences

CELL = 20.0
GRID = CELL * np.argwhere(np.ones((24, 20)))
# A fjord one cell wide, open to the north.
SHORE = GRID[(GRID[:, 0] != 240) | (GRID[:, 1] > 280)]
HABITAT = scr.Habitat(SHORE, closed=True).with_covariates(
    slope=np.sin(SHORE[:, 0] / 50) * np.cos(SHORE[:, 1] / 70) + 0.3
)
TRAPS = scr.Detectors(np.argwhere(np.ones((6, 6))) * (60.0, 50.0) + (93, 71))
TRUTH = {"density": 500, "lambda0": 0.4, "sigma": 40, "occasions": 5}
SLOPED = scr.Detection(cost="~ slope")


def path_costs(cells, spacing, resistance, places):
    """From each place to each cell. A step is open if points along it are all in the habitat."""
    present = {tuple(each) for each in np.rint((cells - cells[0]) / spacing).tolist()}
    offsets = np.rint((cells[None] - cells[:, None]) / spacing)
    is_open = np.isin((offsets**2).sum(axis=2), (1, 2, 5))
    for start, end in np.argwhere(is_open):
        (dx, dy), at = offsets[start, end], (cells[start] - cells[0]) / spacing
        along = at + np.outer([0.3, 0.5, 0.7], (dx, dy))
        sides = (np.rint(along + nudge * np.array([-dy, dx])).tolist() for nudge in (-0.01, 0.01))
        is_open[start, end] = any({*map(tuple, side)} <= present for side in sides)
    means = (resistance[:, None] + resistance) / 2
    between = shortest_path(is_open * spacing * np.linalg.norm(offsets, axis=2) * means)
    costs = []
    for place in places:
        gaps = np.hypot(*(cells - place).T)
        home = gaps.argmin()
        first = np.append(np.flatnonzero(is_open[home]), home)
        costs.append(((gaps * means[home])[first, None] + between[first]).min(axis=0))
    return np.array(costs)


class Costly(brute_force.Design):
    def _hazard(self, centres, at, base, *shape):
        linear = base * brute_force.decay(self.function, self.costs[at], *shape)
        return -np.log1p(-linear) if self.form == "p0" else linear


@pytest.mark.parametrize(
    ("kind", "function", "form"),
    [
        ("proximity", "halfnormal", "p0"),
        ("multi", "hazardrate", "lambda0"),
        ("count", "exponential", "lambda0"),
    ],
)
def test_likelihood_and_gradient_match_brute_force(kind, function, form):
    design = Costly(kind, function, form, seed=4)
    formulas = {form: "~ rain + caught_here_before", "sigma": "~ sex + cover"}
    formulas |= {"kappa": "~ sex"} if function == "hazardrate" else {}
    model = scr.closed_model(
        design.survey,
        design.habitat,
        density="~ food",
        detection=scr.Detection(function, cost="~ food", **formulas),
        method=scr.Marginal(spacing=brute_force.SPACING, tolerance=1e-12),
    )
    likelihood = Likelihood(population := frame_of(model).population)
    theta = np.random.default_rng(0).normal(0, 0.3, population.n_coefficients)
    values = {each.name: each.value for each in population.quantities(theta)}
    resistance = np.exp(values["cost_coef[food]"] * design.habitat.table.food.to_numpy())
    design.costs = path_costs(design.habitat.xy, brute_force.SPACING, resistance, design.xy)
    value, gradient = likelihood(theta)
    assert value == pytest.approx(design.loglik(values), abs=1e-7)
    expected = differences(lambda at: likelihood(at)[0], theta, 1e-6)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)
    for wild in -1e300, -700.0, 40.0, np.inf:
        rows = likelihood.parameters(theta)
        rows["cost"] = np.where(rows["cost"] > 0, wild, 0.0)
        with np.errstate(all="ignore"):
            value, gradient = population.kernel.loglik_and_gradient(rows)
        assert value < np.inf and not any(np.isnan(each).any() for each in gradient.values())


@pytest.fixture(scope="module")
def survey():
    resistance = np.exp(0.8 * HABITAT.table.slope)
    return scr.simulate(TRAPS, HABITAT, **TRUTH, cost=resistance, random_seed=1)


@pytest.fixture(scope="module")
def fit(survey):
    model = scr.closed_model(survey, HABITAT, detection=SLOPED, method=scr.Marginal(spacing=CELL))
    return scr.fit_mle(model), model


@pytest.mark.parametrize("lambda0", [0.3, 30.0])
def test_searches_that_stop_early_lose_nothing_even_for_a_far_recapture(survey, lambda0):
    far = pd.DataFrame({"individual": "far", "detector": ["1", "31"], "occasion": 1, "count": 1})
    wider = scr.Survey(TRAPS, pd.concat([survey.table, far]), 5)
    detection = scr.Detection(lambda0=lambda0, sigma=15, cost="~ slope")
    model = scr.closed_model(wider, HABITAT, detection=detection, method=scr.Marginal(spacing=CELL))
    likelihood, theta = Likelihood(frame_of(model).population), np.array([0.0, 0.2])
    rows, [session] = likelihood.parameters(theta), wider.sessions
    slope = likelihood.population.quantities(theta)[-1].value
    costs = path_costs(SHORE, CELL, np.exp(slope * HABITAT.table.slope.to_numpy()), TRAPS.xy)
    log_hazards = np.log(lambda0) - (costs / 15) ** 2 / 2
    hazards = np.exp(log_hazards)
    log_odds = log_hazards + np.log(special.exprel(hazards))
    counts = pd.crosstab(session.animal, session.detector).reindex(columns=range(36), fill_value=0)
    log_mass, void = rows["density"][0] + 2 * np.log(CELL), 5 * hazards.sum(axis=0)
    expected = special.logsumexp(counts.to_numpy() @ log_odds - void + log_mass, axis=1).sum()
    expected += np.exp(log_mass) * np.expm1(-void).sum() - special.gammaln(len(counts) + 1)
    assert likelihood(theta)[0] == pytest.approx(expected, abs=2e-3)


def test_a_fit_recovers_what_was_simulated(fit):
    for name, truth in {"D": 500, "sigma": 40, "cost_coef[slope]": 0.8}.items():
        assert abs(fit[0].estimate[name] - truth) < 3 * fit[0].se[name], name
    assert fit[0].se["cost_coef[slope]"] < 0.2
    resistance = scr.predict(*fit, {"slope": [0, 1]}, parameters="cost")["cost"]
    expected = np.exp([0, fit[0].estimate["cost_coef[slope]"]])
    np.testing.assert_allclose(np.exp(np.log(resistance).mean(["chain", "draw"])), expected, 1e-3)


def test_animals_go_round_a_fjord():
    shores = scr.Detectors([(220, 40), (260, 40), (180, 40)], "count")
    truth = TRUTH | {"density": 20_000}
    for cost, is_crossed in (None, True), (1, False):
        table = scr.simulate(shores, HABITAT, **truth, cost=cost, random_seed=1).table
        west, east, inland = (set(table.individual[table.detector == at]) for at in "123")
        assert len(west & inland) > 20 and bool(west & east) == is_crossed


def test_the_maps_are_sums_of_g_along_paths(fit):
    found, values = scr.connectivity(*fit), fit[0].estimate
    at = {axis: HABITAT.table[axis].to_xarray() for axis in "xy"}
    resistance = np.exp(values["cost_coef[slope]"] * HABITAT.table.slope.to_numpy())
    g = np.exp(-((path_costs(SHORE, CELL, resistance, SHORE) / values["sigma"]) ** 2) / 2)
    np.testing.assert_allclose(found["resistance"].sel(at), resistance, rtol=1e-3)
    np.testing.assert_allclose(found["potential_connectivity"].sel(at), g.sum(0) * 4e-4, rtol=2e-3)
    assert found["connectivity"].sel(x=240, y=0).isnull()
    centres = scr.density_surface(*fit)["realised"].sel(at).to_numpy() * 4e-4
    np.testing.assert_allclose(found["connectivity"].sel(at), centres @ g, rtol=0.1)
    use = scr.space_use(*fit)["space_use"].sel(at)
    np.testing.assert_allclose(use, centres / g.sum(axis=1) @ g / 4e-4, rtol=0.1)


@pytest.mark.filterwarnings("ignore:There are too few effective draws")
def test_a_posterior_agrees_with_it_and_is_saved_and_checked(fit, tmp_path):
    table, model = fit
    idata = scr.sample(model, 100, tune=50, chains=1, random_seed=1, progressbar=False)
    name = "cost_coef[slope]"
    assert abs(scr.summary(idata)["mean"][name] - table.estimate[name]) < 0.5 * table.se[name]
    idata, loaded = scr.load(scr.save(tmp_path / "fit.nc", idata, model))
    assert frame_of(loaded).fingerprint == frame_of(model).fingerprint
    sizes = [each.n_individuals for each in scr.posterior_surveys(idata, loaded, 20, random_seed=1)]
    assert np.mean(sizes) == pytest.approx(frame_of(model).survey.n_individuals, rel=0.15)
    with pytest.raises(scr.ModelError, match="least-cost"):
        scr.suggest_buffer(idata, loaded)
    with pytest.raises(scr.ModelError, match="straight distance"):
        scr.design.from_pilot(idata, loaded)
    assert "resistance 1" in scr.home_range(idata, loaded)["area"].attrs["note"]
    assert scr.plot_detection(idata, loaded).get_xlabel().startswith("least-cost")


def test_the_origin_and_unit_of_a_covariate_change_only_sigma_and_its_slope(survey, fit):
    habitat = HABITAT.with_covariates(height=1000 + 200 * HABITAT.table.slope)
    with pytest.warns(scr.SCRWarning, match="center"):
        model = scr.closed_model(
            survey,
            habitat,
            detection=scr.Detection(cost="~ height"),
            method=scr.Marginal(spacing=CELL),
        )
    found, expected = scr.fit_mle(model).estimate, fit[0].estimate
    assert found["D"] == pytest.approx(expected["D"], rel=1e-3)
    assert 200 * found["cost_coef[height]"] == pytest.approx(expected["cost_coef[slope]"], 5e-3)


def test_straight_and_least_cost_models_differ_in_fingerprint(survey):
    method = scr.Marginal(spacing=CELL)
    models = (
        scr.closed_model(survey, HABITAT, detection=scr.Detection(cost=cost), method=method)
        for cost in (None, "~ 1", "~ slope", "~ offset(slope)")
    )
    assert len({frame_of(model).fingerprint for model in models}) == 4


def test_coarse_nodes_are_pointed_out(survey):
    detection = scr.Detection(sigma=12, cost="~ 1")
    model = scr.closed_model(
        survey, HABITAT, detection=detection, method=scr.Marginal(spacing=CELL)
    )
    with pytest.warns(scr.SCRWarning, match="too coarse.*spacing=10"):
        scr.fit_mle(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "scdl"}, "needs method='marginal'"),
        ({"method": scr.Marginal(spacing=40)}, "Give spacing=20"),
        ({"method": scr.Marginal(spacing=0.2)}, "limits are"),
        ({"detection": scr.Detection(cost="~ 0 + C(slope > 0)")}, "baseline"),
        ({"detection": scr.Detection(cost="~ depth")}, "'depth' is not a column"),
        ({"detection": scr.Detection(cost=[1, 2])}, "one value for each"),
        ({"detection": scr.Detection(cost=0)}, "must be positive"),
        (
            {"habitat": SHORE[np.hypot(*(SHORE - (93, 71)).T) > 55]},
            "No habitat reaches detector 1:",
        ),
        ({"habitat": SHORE[SHORE[:, 1] != 200]}, "no path joins"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_scr.SCRWarning")
def test_mistakes_are_refused(survey, changes, message):
    habitat = scr.Habitat(changes.get("habitat", SHORE), closed=True)
    given = {"detection": replace(SLOPED, cost="~ x")} | changes
    given["habitat"] = habitat.with_covariates(slope=np.sin(habitat.xy[:, 0]))
    with pytest.raises(scr.ModelError, match=message):
        scr.closed_model(survey, **given)


def test_an_expression_for_resistance_has_the_formulas_gradient(survey, fit):
    with pm.Model() as model:
        cost = pm.Flat("slope") * HABITAT.table.slope.to_numpy()
        detection = scr.Detection(cost=cost)
        scr.closed_model(survey, HABITAT, detection=detection, method=scr.Marginal(spacing=CELL))
    found = scr.fit_mle(model).estimate["slope"]
    assert found == pytest.approx(fit[0].estimate["cost_coef[slope]"], rel=5e-3)
