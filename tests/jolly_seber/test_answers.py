"""Numbers, maps, checks and forecasts from a Jolly-Seber fit."""

import numpy as np
import pytest
import shapely

import pymc_scr as scr
from pymc_scr.inference.fit import Fit
from pymc_scr.inference.latents import kept_pointwise
from pymc_scr.inference.peak import Peak

DRAWS = ["chain", "draw"]


@pytest.fixture(scope="module")
def halves(years):
    (west, south), (east, north) = years[1].xy.min(axis=0) - 25, years[1].xy.max(axis=0) + 25
    return {"w": shapely.box(west, south, 240, north), "e": shapely.box(240, south, east, north)}


def test_numbers_add_up_in_every_draw(fitted, years, halves):
    posterior = fitted[0].posterior
    change = posterior["N"].diff("session").to_numpy()
    np.testing.assert_array_equal(change, posterior["recruits"] - posterior["deaths"])
    assert (posterior["N"] >= [each.n_individuals for each in years[0].sessions]).all()
    counts = scr.abundance(*fitted, halves)
    np.testing.assert_array_equal(counts["N"].sum("region"), posterior["N"])
    expected = posterior["D"] * counts["area"].sum("region")
    np.testing.assert_allclose(counts["expected_N"].sum("region"), expected)
    errors = (posterior["N"].mean(DRAWS) - years[0].alive.sum(axis=0)) / posterior["N"].std(DRAWS)
    assert abs(errors).max() < 3


def test_a_fit_without_n_gets_a_realised_one(fitted):
    idata, model = fitted
    bare = idata.copy()
    bare["posterior"] = idata.posterior.to_dataset().drop_vars(["N", "lives_raw"])
    assert "N" not in model.named_vars
    counts = scr.abundance(bare, model)["N"].sum("region")
    np.testing.assert_allclose(counts.mean(DRAWS), idata.posterior["N"].mean(DRAWS), rtol=0.05)
    assert scr.density_surface(bare, model, draws=4)["realised"].notnull().any()


def test_maps_sum_to_the_numbers_and_their_change(fitted):
    posterior, maps = fitted[0].posterior, scr.density_surface(*fitted, draws=10)
    totals = (maps * maps["area"]).sum(["x", "y"])
    np.testing.assert_allclose(totals["realised"], posterior["N"].mean(DRAWS), rtol=1e-5)
    np.testing.assert_allclose(maps["expected"].mean(["x", "y"]), posterior["D"].mean(DRAWS), 1e-5)
    change = scr.density_change(*fitted, "2", "4", draws=10)
    for name in "expected", "realised":
        wanted = maps[name].sel(session="4") - maps[name].sel(session="2")
        np.testing.assert_allclose(change[f"{name}_change"], wanted, atol=1e-3)
    low, high = scr.plot_density(change).images[0].get_clim()
    assert low == -high
    by_session = scr.predict(*fitted, {"session": ["1", "4"]})["D"]
    np.testing.assert_allclose(by_session, posterior["D"].sel(session=["1", "4"]))


def test_chances_of_being_alive_and_paths(fitted, years):
    alive, dead = scr.alive_probability(*fitted, draws=4), years[0].recoveries
    for name, session in zip(dead["individual"], dead["session"], strict=True):
        assert alive.loc[name, session] == 1 and not alive.loc[name, session:].iloc[1:].any()
    ax = scr.plot_path(*fitted, dead["individual"].iloc[-1], draws=10)
    assert np.isfinite(ax.get_xlim()).all()


def test_checks_between_sessions_find_transients(fitted, years):
    checks = scr.goodness_of_fit(*fitted, draws=30)
    assert list(checks.index[4:]) == ["session", "return", "dispersal", "recovery"]
    assert checks.counts["session"].iloc[0].sum() == sum(s.n_individuals for s in years[0].sessions)
    assert checks.counts["recovery"].iloc[0].sum() == len(years[0].recoveries)
    assert checks.plot().shape == (4, 2)
    # Animals that are only ever seen again two sessions later.
    table = years[0].table
    table["individual"] += (table["session"].astype(int) % 2).map(["even", "odd"].__getitem__)
    model = scr.jolly_seber_model(scr.Survey(years[0].detectors, table, 1), years[1])
    found = scr.goodness_of_fit(scr.fit_mle(model), model, draws=40)
    assert found.loc["return", "p"] < 0.05 < checks.loc["return", "p"]


def test_a_forecast_has_the_mean_of_its_rates(fitted):
    posterior = fitted[0].posterior
    ahead = scr.forecast(*fitted, 2, harvest={"none": 0, "some": [10, 5], "all": 10**6}, target=60)
    start, growth = posterior["N"].isel(session=-1), posterior["growth"]
    np.testing.assert_array_equal(ahead["N"].sel(harvest="some", ahead=0), start)
    means = {"none": start * growth**2, "some": ((start - 10) * growth - 5) * growth}
    for name, mean in means.items():
        errors = ahead["N"].sel(harvest=name, ahead=2) - mean
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)
    np.testing.assert_array_equal(ahead["chance_below"].sel(harvest="all")[1:], 1)
    np.testing.assert_allclose(ahead["chance_below"], (ahead["N"] < 60).mean(DRAWS))
    assert (ahead["chance_ever_below"] >= ahead["chance_below"])[:, 1:].all()
    assert "density" in ahead.attrs["assumptions"] and "below 60" in str(scr.summary(ahead))
    labels = scr.plot_trend(*fitted, ahead).get_xticklabels()
    assert [each.get_text() for each in labels] == ["1", "2", "3", "4", "+1", "+2"]


def test_a_harvest_can_stand_in_for_recovered_deaths(fitted):
    posterior = fitted[0].posterior
    ahead = scr.forecast(*fitted, 1, instead_of="recovered", interval=3)["N"]
    growth = posterior["survival"] ** (1 - posterior["recovery"]) + posterior["recruitment"]
    errors = ahead.sel(ahead=1) - ahead.sel(ahead=0) * growth**3
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"harvest": [1, 2]}, "one for each of the 3"),
        ({"harvest": 0.1}, "whole numbers"),
        ({"sessions": 0}, "positive whole"),
        ({"sessions": 10**6}, "limit"),
        ({"instead_of": "hunting"}, "no cause"),
        ({"like": "4"}, "no session"),
    ],
)
def test_a_forecast_s_mistakes(fitted, options, message):
    with pytest.raises(scr.ModelError, match=message):
        scr.forecast(*fitted, **options)


def test_a_closed_fit_has_no_forecast():
    with pytest.raises(scr.ModelError, match="jolly_seber_model"):
        scr.forecast(*scr.examples.fit())


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_map_from_fit_mle_makes_only_the_draws_asked_for(fitted, monkeypatch):
    model, asked, points = fitted[1], [], Peak.points
    monkeypatch.setattr(Peak, "points", lambda *x: asked.append(x[1]) or points(*x))
    scr.density_surface(scr.fit_mle(model), model, draws=6)
    assert max(asked) == 6


def test_loo_and_a_saved_fit(fitted, tmp_path):
    fit = Fit.of(*fitted, 4)
    afresh = [fit.whole.kernel.pointwise(each) for each in fit.parameters()]
    kept = kept_pointwise(fit.kept, fit.model, fit.frame, fit.posterior)
    np.testing.assert_allclose(kept, afresh, atol=1e-5)
    assert scr.loo(*fitted).elpd == pytest.approx(-scr.fit_mle(fitted[1]).attrs["aic"] / 2, abs=4)
    scr.save(tmp_path / "fit.nc", *fitted)
    again = scr.forecast(*scr.load(tmp_path / "fit.nc"), draws=10)
    np.testing.assert_array_equal(again["N"], scr.forecast(*fitted, draws=10)["N"])
