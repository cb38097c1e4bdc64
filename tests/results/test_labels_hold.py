"""A number is what its label says, or comes with a warning."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr

import pymc_scr as scr

TRAPS = scr.Detectors(80.0 * np.argwhere(np.ones((5, 5))), "count")
HABITAT = scr.Habitat.around(TRAPS, buffer=240, spacing=40)


def caught(seed, detectors=TRAPS, habitat=HABITAT):
    truth = {"density": 120, "lambda0": 1.2, "sigma": 45}
    return scr.simulate(detectors, habitat, **truth, random_seed=seed).table


@pytest.fixture(scope="module")
def plain(quick_fit):
    table = caught(1)
    survey = scr.Survey(TRAPS, table.assign(age=table["individual"].astype(int) % 2))
    model = scr.closed_model(survey, HABITAT)
    return quick_fit(model, 20, 1), model


def test_density_of_a_class_is_its_share_of_the_whole(sexed):
    whole = scr.predict(*sexed, {"cover": 0.3})["D"].isel(row=0)
    found = scr.predict(*sexed, {"Sex": ["male", "female"], "cover": 0.3})["D"]
    np.testing.assert_allclose(found.sum("row"), whole)
    males = sexed[0].posterior["class_share"].sel({"class": "male"})
    np.testing.assert_allclose(found.isel(row=0), whole * males)
    with pytest.raises(scr.ModelError, match="no sex 'calf'"):
        scr.predict(*sexed, {"sex": "calf"}, parameters="D")


def test_density_is_not_split_by_a_class_that_no_formula_uses(plain):
    with pytest.warns(scr.SCRWarning, match="No formula uses 'age', so D is not split"):
        scr.predict(*plain, {"age": [0, 1]})
    scr.predict(*plain, {"age": [0, 1]}, parameters="sigma")


def test_a_region_past_the_buffer_is_named_with_its_share(plain):
    regions = {"core": shapely.box(0, 0, 300, 300), "strip": shapely.box(0, 0, 2240, 320)}
    with pytest.warns(scr.SCRWarning, match=r"region strip \(75%\) lies outside"):
        scr.abundance(*plain, regions, draws=2)
    scr.abundance(*plain, shapely.box(-240, -240, 560, 560), draws=2)


def test_a_region_past_a_real_edge_is_counted_whole(sexed):
    scr.abundance(*sexed, shapely.box(0, 0, 9000, 9000), draws=2)


@pytest.mark.parametrize("as_table", [False, True])
def test_distant_sites_are_advised_a_habitat_each(as_table):
    def survey(shift):
        layouts = {"a": TRAPS, "b": scr.Detectors(TRAPS.xy + shift, "count")}
        return scr.Survey(layouts, pd.concat([caught(1).assign(session=s) for s in layouts]))

    def shared(survey):
        habitat = scr.Habitat.around(survey, 240, 40)
        return scr.Habitat(habitat.table) if as_table else habitat

    far, near = survey(4000), survey(40)
    with pytest.warns(scr.SCRWarning, match=r"a \(50%\), b \(50%\).*Habitat.by_session"):
        scr.closed_model(far, shared(far))
    scr.closed_model(far, scr.Habitat.by_session(far, 240, 40))
    scr.closed_model(near, shared(near))


@pytest.mark.parametrize("empty", [["a"], ["c"], ["a", "c"]])
def test_empty_sessions_leave_the_other_errors_as_they_were(empty):
    table, sessions = caught(2).assign(session="b"), {"session": ["b", *empty]}
    alone = scr.fit_mle(scr.closed_model(scr.Survey(TRAPS, table), HABITAT))
    survey = scr.Survey(TRAPS, table, occasions=1, sessions=sessions)
    with pytest.warns(scr.SCRWarning, match=rf"do not bound.*D\[{empty[-1]}\]"):
        fit = scr.fit_mle(scr.closed_model(survey, HABITAT, density="~ session"))
    np.testing.assert_allclose(
        fit.loc[["D[b]", "lambda0", "sigma"]], alone.loc[["D", "lambda0", "sigma"]], rtol=2e-3
    )
    lost = fit.loc[[f"D[{name}]" for name in empty]]
    assert (lost["estimate"] < 1e-3).all()
    assert lost[["se", "lower", "upper"]].isna().all(axis=None)
    assert fit.attrs["loglik"] == pytest.approx(alone.attrs["loglik"], abs=1e-3)


def test_a_level_with_no_detections_is_named():
    table = pd.concat([TRAPS.table, pd.DataFrame({"detector": ["x"], "x": 120.0, "y": 120.0})])
    traps = scr.Detectors(table.assign(bait=["fish"] * 25 + ["none"]), "count")
    detection = scr.Detection(lambda0="~ bait")
    with pytest.warns(scr.SCRWarning, match=r"do not bound lambda0_coef\[bait\[none\]\]:"):
        fit = scr.fit_mle(
            scr.closed_model(scr.Survey(traps, caught(2)), HABITAT, detection=detection)
        )
    without = scr.fit_mle(scr.closed_model(scr.Survey(TRAPS, caught(2)), HABITAT))
    np.testing.assert_allclose(fit.loc["D"], without.loc["D"], rtol=5e-3)


def test_a_class_with_no_animals_is_named():
    table = caught(2)
    kind = pd.factorize(table["individual"])[0] % 3
    table = table.assign(sex=np.where(kind == 0, "f", "m"), age=np.where(kind == 2, "young", "old"))
    detection = scr.Detection(lambda0="~ age", sigma="~ sex")
    with pytest.warns(scr.SCRWarning, match=r"do not bound class_share\[young, f\]:"):
        fit = scr.fit_mle(scr.closed_model(scr.Survey(TRAPS, table), HABITAT, detection=detection))
    assert fit["se"].isna().sum() == 1


def sloped(values, wrap=lambda x: x):
    with pm.Model() as model:
        density = pm.Normal("slope") * wrap(values)
        pm.Deterministic("elsewhere", model["slope"] * pm.Data("new", 1.0))
        scr.closed_model(
            scr.Survey(TRAPS, caught(1)), HABITAT, density=density, method="augmentation"
        )
    return model


def test_a_fit_is_refused_once_its_expression_reads_other_values(quick_fit, tmp_path):
    east, north = HABITAT.xy.T / 300
    model = sloped(east, lambda values: pm.Data("cover", values))
    quick_fit(model, 5, 1, tune=5).to_netcdf(tmp_path / "fit.nc")
    idata = xr.load_datatree(tmp_path / "fit.nc")
    pm.set_data({"new": 2.0}, model=model)
    scr.predict(idata.isel(draw=slice(2, None), missing_dims="ignore"), model)
    scr.predict(idata, sloped(east))
    with pytest.raises(scr.ModelError, match="an expression had other values"):
        scr.predict(idata, sloped(north))
    pm.set_data({"cover": north}, model=model)
    del idata["posterior"].attrs["pymc_scr_expressions"]  # as in a fit by pm.sample
    for result in (
        *(scr.predict, scr.abundance, scr.effective_area, scr.density_surface, scr.centre_maps),
        *(scr.space_use, scr.loo, scr.goodness_of_fit, scr.posterior_surveys, scr.suggest_buffer),
        *(scr.plot_density, scr.plot_space_use, scr.plot_centres, scr.plot_detection),
    ):
        with pytest.raises(scr.ModelError, match="'cover' had other values"):
            result(idata, model)


def test_columns_keep_their_names_in_labels_and_can_be_stored(quick_fit, tmp_path):
    columns = {
        "wet/dry": list("abcde") * 5,
        "term": list("uv") * 12 + ["u"],
        "draw": [0, 1] + [2] * 23,
    }
    survey = scr.Survey(scr.Detectors(TRAPS.table.assign(**columns), "count"), caught(1))
    detection = scr.Detection(lambda0="~ draw + (1|`wet/dry`) + (1|term)")
    priors = {"lambda0_sd_wet_dry": pm.HalfNormal.dist(0.3)}
    model = scr.closed_model(survey, HABITAT, detection=detection, priors=priors)
    idata = quick_fit(model, 10, 1, tune=30)
    idata.to_netcdf(tmp_path / "fit.nc")
    scr.predict(idata, model, {"wet/dry": ["a", "b"], "draw": 1}).to_netcdf(tmp_path / "rows.nc")
    rows = xr.load_dataset(tmp_path / "rows.nc")
    assert scr.summary(rows, "lambda0").index[1] == "lambda0[wet/dry=b, draw=1]"
    effects = idata.posterior["lambda0_by_wet_dry"].values
    gap = np.log(rows["lambda0"]).diff("row").values
    np.testing.assert_allclose(gap[..., 0], effects[..., 1] - effects[..., 0])
