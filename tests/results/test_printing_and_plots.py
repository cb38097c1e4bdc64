"""Tables as they are printed, and what the plots show."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import pymc_scr as scr
from pymc_scr.io.display import rounded

TRAPS, HABITAT = scr.examples.grid(6, 100)


@pytest.fixture(scope="module")
def wanderer():
    """A fit in which one animal crosses the whole grid."""
    rows = scr.simulate(TRAPS, HABITAT, density=120, lambda0=2, sigma=45, random_seed=2).table
    far = pd.DataFrame({"individual": "$far$", "detector": ["1", "36"], "occasion": 1, "count": 1})
    with pytest.warns(scr.SCRWarning, match="moved"):
        survey = scr.Survey(TRAPS, pd.concat([rows, far], ignore_index=True))
    model = scr.closed_model(survey, HABITAT)
    return scr.fit_mle(model), model


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1234.56, 123, "1,230"), (0.123456, 0.0996, "0.12"), (-1e-4, 0.5, "0.00"), (7, 0, "7")],
)
def test_a_number_is_rounded_to_its_error(value, error, text):
    assert rounded(value, error) == text


def test_a_summary_prints_its_interval_unit_and_link_in_80_columns(sexed):
    table = scr.summary(sexed[0])
    lines = {line.split()[0]: line.split() for line in str(table).splitlines()[: len(table) + 1]}
    assert max(map(len, str(table).splitlines())) <= 80
    for name, row in table.iterrows():
        printed = [float(text.replace(",", "")) for text in lines[name][1:5]]
        assert printed == pytest.approx(row[["mean", "sd", "lower", "upper"]], abs=0.06 * row["sd"])
    assert lines["D"][5:7] == ["per", "km²"] and lines["sigma_coef[Intercept]"][5] == "log"
    assert table.loc["D", "mean"] == pytest.approx(float(sexed[0].posterior["D"].mean()), 1e-12)
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    assert "per km²" in str(table[:2]) and "per km²" not in str(table * 2)


def test_levels_are_every_class_and_the_typical_row_names_its_own(sexed):
    levels, typical = scr.predict(*sexed, "levels"), scr.predict(*sexed)
    assert levels["sex"].values.tolist() == ["female", "male"]
    assert (levels["sigma"].sel(row=0) == typical["sigma"].sel(row=0)).all()
    assert "sigma is at sex=female" in " ".join(str(scr.summary(typical)).split())


def test_models_are_compared_by_aicc_with_their_densities(wanderer):
    table, model = wanderer
    survey = scr.posterior_surveys(table, model, 1, random_seed=1)[0]
    models = {text: scr.closed_model(survey, HABITAT, density=text) for text in ("~ 1", "~ x")}
    fits = {name: (scr.fit_mle(each), each) for name, each in models.items()}
    ranked, n = scr.compare_models(fits, criterion="aicc"), survey.n_individuals
    assert ranked.loc["~ x", "aicc"] == pytest.approx(fits["~ x"][0].attrs["aic"] + 40 / (n - 5))
    assert ranked["delta"].tolist() == pytest.approx(ranked["aicc"] - ranked["aicc"].min())
    assert ranked.loc["~ x", ["D", "D_se"]].tolist() == fits["~ x"][0].loc["D"].tolist()[:2]
    assert max(map(len, str(ranked).splitlines())) <= 80
    with pytest.raises(scr.ModelError, match="criterion must be"):
        scr.compare_models(fits, criterion="bic")


def test_the_check_of_moves_shows_the_longest(wanderer):
    checks = scr.goodness_of_fit(*wanderer, draws=20)
    assert checks.longest[0] == pytest.approx(500 * 2**0.5) and checks.longest[1:].max() < 500
    ax = checks.plot()[1, 1]
    assert ax.get_xticklabels()[-1].get_text().startswith("≥")
    assert r"707 m, by animal \$far\$" in " ".join(ax.texts[0].get_text().split())
    assert ax.lines[-1].get_ydata()[-1] == pytest.approx(1)


def test_an_even_map_has_no_colour_bar_and_maps_take_boundaries(wanderer):
    surface, box = scr.density_surface(*wanderer, draws=4), shapely.box(0, 0, 300, 200)
    even = scr.plot_density(surface, wanderer[1], "expected", regions=box)
    assert len(even.figure.axes) == 1 and "everywhere" in even.get_title()
    assert len(scr.plot_density(surface).figure.axes) == 2
    [boundary] = [each for each in even.collections if each.get_gid() == "boundary"]
    assert shapely.Polygon(boundary.get_segments()[0]).equals(box)


def test_every_centre_is_named_and_no_two_names_lie_on_each_other(wanderer):
    ax = scr.plot_centres(*wanderer, draws=4)
    names = {name for text in ax.texts for name in text.get_text().replace("\\", "").split(", ")}
    assert len(names) > 40 and names == set(wanderer[1].coords["individual"])
    middles = np.array([text.get_window_extent().get_points().mean(axis=0) for text in ax.texts])
    assert np.sort(np.linalg.norm(middles[:, None] - middles, axis=2))[:, 1].min() > 5


def test_the_table_of_fit_mle_prints_so_too_with_a_slope_per_sd(wanderer):
    survey = scr.posterior_surveys(*wanderer, 1, random_seed=1)[0]
    table = scr.fit_mle(scr.closed_model(survey, HABITAT, density="~ x"))
    [line] = [line.split() for line in str(table).splitlines() if "per sd" in line]
    slope = table.loc["density_coef[x]"] * HABITAT.xy[:, 0].std()
    assert list(map(float, line[3:7])) == pytest.approx(slope.tolist(), abs=0.06 * slope["se"])
    assert "per km²" in str(table) and f"AIC {table.attrs['aic']:.2f}" in " ".join(
        str(table).split()
    )


def test_a_mean_that_one_draw_decides_is_printed_with_the_median():
    draws = xr.DataArray(np.r_[np.linspace(1, 3, 199), 1e9][None], dims=["chain", "draw"])
    assert "its median, 2.01, says more" in " ".join(str(scr.summary(draws)).split())
    assert "median" not in str(scr.summary(draws[:, :-1]))


def test_a_habitat_keeps_the_warnings_of_each_step_for_a_report():
    with pytest.warns(scr.SCRWarning) as caught:
        made = HABITAT.with_covariates(forest=np.r_[-9999, np.linspace(0, 1, len(HABITAT) - 1)])
    assert made.warnings == (str(caught[0].message),) and not HABITAT.warnings
