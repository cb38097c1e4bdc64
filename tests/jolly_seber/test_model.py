"""What the Jolly-Seber model must equal, and how it behaves under PyMC."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import gammaln

import pymc_scr as scr
from pymc_scr.kernels.jolly_seber.convolution import FourierConvolution, SeparableConvolution
from pymc_scr.kernels.jolly_seber.moves import MOVEMENT_KERNELS, MoveTables
from pymc_scr.models.classes.find import ClassOptions
from pymc_scr.models.closed.population import ClosedPopulation
from pymc_scr.models.frame import frame_of
from pymc_scr.models.jolly_seber.model import jolly_seber_population
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import without_compiling

RATES = {"survival": 0.7, "recruitment": 0.4, "dispersal": 80, "lambda0": 1.2, "sigma": 60}


@pytest.mark.parametrize("kind", ["multi", "proximity", "count", "windows", "exclusive"])
def test_with_no_turnover_it_is_the_closed_model(kind):
    layout, habitat = scr.examples.grid(5, 100, kind if kind in ("multi", "proximity") else "count")
    rate = 0.4
    if kind in ("windows", "exclusive"):
        sides = {"xmin": [0, 220], "xmax": [200, 400], "ymin": [0, 0], "ymax": [400, 400]}
        layout, rate = scr.Windows(sides, "count" if kind == "windows" else kind), 4e-5
    closed = scr.simulate(
        layout, habitat, density=40, lambda0=rate, sigma=60, occasions=6, random_seed=1
    )
    session, occasion = np.divmod(closed.table["occasion"] - 1, 2)
    split = scr.Survey(layout, closed.table.assign(session=session, occasion=occasion + 1), 2)
    method = scr.Marginal(spacing=50, tolerance=1e-10)
    still = {"survival": 1, "recruitment": 0, "kernel": "none"}
    one = scr.fit_mle(scr.closed_model(closed, habitat, method=method))
    other = scr.fit_mle(scr.jolly_seber_model(split, habitat, **still, method=method))
    pairs = {"N": "N[2]", "D": "D[0]", "lambda0": "lambda0", "sigma": "sigma"}
    np.testing.assert_allclose(other.loc[list(pairs.values())], one.loc[list(pairs)], rtol=1e-3)
    whole = one.attrs["loglik"] + gammaln(closed.n_individuals + 1)
    assert other.attrs["loglik"] == pytest.approx(whole, abs=1e-4)


def test_days_and_years_give_the_same_yearly_growth(years):
    times = np.array([0, 1, 2.5, 3])
    yearly, daily = (scr.fit_mle(scr.jolly_seber_model(*years, time=times * n)) for n in (1, 365))
    for name in "growth", "survival":
        assert daily.loc[name, "estimate"] ** 365 == pytest.approx(
            yearly.loc[name, "estimate"], 1e-3
        )
    np.testing.assert_allclose(daily.loc["N[4]"], yearly.loc["N[4]"], rtol=2e-3)
    rates = yearly.loc[["survival", "recruitment"], "estimate"]
    assert yearly.loc["growth", "estimate"] == pytest.approx(rates.sum())


def test_the_two_convolutions_agree():
    tables = MoveTables.of(MOVEMENT_KERNELS["normal"], np.array([2.5]), (21, 32), 30.0)
    field, cotangent = np.random.default_rng(0).random((2, 2, 21, 32))
    found = []
    for move in SeparableConvolution(tables, 0), FourierConvolution(tables, 0):
        moved, kept = move(field)
        found.append(np.append([moved, move.pull_back(cotangent, kept)], move.by_dispersal))
    np.testing.assert_allclose(*found, rtol=1e-10)


@pytest.mark.parametrize("kernel", ["normal", "laplace", "exponential"])
def test_a_very_long_move_is_exact(kernel):
    """One animal goes from one end of a strip to the other, where k is far below rounding."""
    cells = scr.Habitat({"x": 10.0 * np.arange(200), "y": np.zeros(200)}, spacing=10, closed=True)
    traps = scr.Detectors([(0, 0), (20, 0), (1990, 0)], "count")
    seen = {"individual": "a", "session": [1, 1, 2], "detector": [1, 2, 3]}
    survey, rates = scr.Survey(traps, seen, 1), {"survival": 0.5, "recruitment": 1e-250, "sigma": 8}
    means = 90.0 * np.exp(1e-3 * np.arange(4)) / (1 if kernel == "normal" else 5)

    def rows(mean):
        given = rates | {"dispersal": mean, "lambda0": 1.0}
        detection = scr.Detection(**{name: given.pop(name) for name in ("sigma", "lambda0")})
        options = {"detection": detection, "kernel": kernel, "method": scr.Marginal(10)}
        model = scr.jolly_seber_model(survey, cells, **given, **options)
        return Likelihood(frame_of(model).population)(np.zeros(1))[0]

    values = np.array([rows(mean) for mean in means])
    assert values.max() < -100 and np.isfinite(values).all()
    assert np.abs(np.diff(values, 3)).max() < 1e-5  # smooth, where rounding would be ragged


def test_the_graph_has_the_kernel_s_value_and_the_distribution_s(years):
    survey, habitat = years
    with pm.Model() as by_hand:
        survival = pm.Uniform("survival")
        given = RATES | {"survival": survival, "recoveries": survey.recoveries, "recovery": 0.3}
        observed = scr.life_histories(survey, survey.recoveries)
        scr.JollySeberHistories("y", survey, habitat, 60.0, **given, observed=observed)
    fixed = {name: RATES[name] for name in ("recruitment", "dispersal")}
    detection = scr.Detection(lambda0=1.2, sigma=60)
    model = scr.jolly_seber_model(
        survey, habitat, **fixed, detection=detection, recoveries=survey.recoveries, recovery=0.3
    )
    own = scr.fit_mle(by_hand)
    held = scr.fit_mle(pm.do(model, {"D_first": 60.0}))
    assert own.attrs["loglik"] == pytest.approx(held.attrs["loglik"], abs=1e-4)
    assert own.loc["survival", "estimate"] == pytest.approx(held.loc["survival", "estimate"], 1e-3)


def test_drawn_histories_have_a_score_of_zero(years):
    """Given their number, the mean gradient of their log density at the truth is 0."""
    survey, habitat = years
    detection = scr.Detection(lambda0="~ caught_last_session")
    model = scr.jolly_seber_model(
        survey, habitat, detection=detection, recoveries=survey.recoveries
    )
    population, process = frame_of(model).population, model["histories"].owner.op.process
    rows = Likelihood(population).parameters(np.array([0, 0, 0.3, 0, 0, 0, 0, 0.0]))
    wider = type(process)(population.design, np.ones((300, 1), bool), 40)
    rng, scores = np.random.default_rng(0), []
    for _ in range(20):
        kernel = wider.op.kernel_for(wider.draw(rng, rows))
        known = kernel.evaluate(rows)[1]
        gradient = kernel.evaluate(rows, (np.ones(300), -300 / known))[2]
        names = "lambda0", "sigma", "survival", "recruitment", "dispersal", "recovery"
        scores.append(np.concatenate([gradient[name] for name in names]))
    errors = np.std(scores, axis=0, ddof=1) / np.sqrt(len(scores))
    assert (np.abs(np.mean(scores, axis=0)) < 4 * errors).all()


def test_simulated_surveys_recover_their_truth():
    truth = RATES | {"density": 400, "recovery": {"shot": 0.3, "car": 0.1}, "kernel": "laplace"}
    cameras, habitat = scr.examples.grid(8, 100, buffer=200)
    survey = scr.simulate_jolly_seber(cameras, habitat, times=[0, 1, 3], random_seed=1, **truth)
    given = {"time": "time", "kernel": "laplace", "recoveries": survey.recoveries}
    table = scr.fit_mle(scr.jolly_seber_model(survey, habitat, **given, recovery={"shot": 1}))
    wanted = RATES | {"D[1]": 400, "growth": 1.1, "cause_share[shot]": 0.3, "recovery": 0.1 / 0.7}
    wanted |= {"recovery_by_cause[car]": 0.1, "mortality_by_cause[shot]": 0.09}
    errors = (table["estimate"] - pd.Series(wanted)) / table["se"]
    assert errors[list(wanted)].abs().max(skipna=False) < 3.5


def test_random_effects_and_a_scale_of_the_recoveries_own(years):
    survey, habitat = years
    model = scr.jolly_seber_model(
        survey,
        habitat,
        survival="~ (1|session)",
        recoveries=survey.recoveries,
        detection=scr.Detection(sigma="~ scale(x)"),
    )
    assert {"survival_sd_session", "recovery_sigma", "growth_mean"} <= set(model.named_vars)
    assert model.named_vars_to_dims["growth"] == ("interval",)


def test_a_study_of_an_open_population():
    scenario = scr.JollySeberScenario(
        *scr.examples.grid(6, 100), times=[0, 1, 2], density=80, **RATES
    )
    table = scr.study(scenario, 2, workers=1, progressbar=False).set_index("parameter")
    assert table["failed"].max() == 0 and table["truth"].notna().all()
    assert table.loc["N[3]", "truth"] == pytest.approx(table.loc["N[1]", "truth"] * 1.1**2)
    assert scenario.replace(survival=0.5).simulate(0).alive.shape[1] == 3


def test_open_model_says_what_its_default_biases():
    survey = scr.examples.open_survey()[0]
    with pytest.warns(scr.SCRWarning, match="raises sigma.*lowers survival.*jolly_seber_model"):
        scr.open_model(survey)


def test_hidden_classes_and_measurements_sum_as_in_the_closed_model():
    cameras, habitat = scr.examples.grid(4, 100, buffer=200)
    table = scr.simulate(
        cameras, habitat, density=30, lambda0=1, sigma=60, occasions=2, random_seed=1
    ).table
    table["mass"] = table["individual"].astype(int).pipe(lambda n: (10 + n / 7).where(n % 4 > 0))
    closed = scr.Survey(cameras, table, 2)
    split = scr.Survey(cameras, table.assign(session=table["occasion"], occasion=1), 1)
    options = {
        "detection": scr.Detection(lambda0="~ mass", sigma="~ mixture"),
        "method": scr.Marginal(50, tolerance=1e-10),
        "mixture": 2,
    }
    still = {"time": None, "survival": 1, "recruitment": 0, "dispersal": "none", "kernel": "none"}
    given = {"density": "~ 1", "settlement": "habitat", "recoveries": None, "recovery": "~ 1"}
    given |= {"class_share": None, "class_spacing": None}
    opened = jolly_seber_population(split, habitat, **still, **given, **options)
    one = ClosedPopulation(
        closed, habitat, "~ 1", options["detection"], options["method"], ClassOptions(2)
    )
    theta = np.random.default_rng(0).normal(0, 0.2, one.n_coefficients)
    rows = Likelihood(opened).parameters(theta) | Likelihood(one).parameters(theta)
    whole = one.kernel.loglik(rows) + gammaln(closed.n_individuals + 1)
    assert opened.kernel.loglik(rows) == pytest.approx(whole, abs=1e-6)


def test_a_mixture_in_survival_and_the_density_of_each_class(years):
    given = {"survival": "~ mixture", "mixture": 2, "class_share": [0.3, 0.7], "dispersal": 80}
    model = scr.jolly_seber_model(*years, **given, detection=scr.Detection(lambda0=1.2, sigma=60))
    with without_compiling():
        draws = pm.sample_prior_predictive(4, model, [x.name for x in model.unobserved_RVs], 1)
    idata = xr.DataTree.from_dict({"posterior": draws["prior"].to_dataset()})
    found = scr.predict(idata, model, {"session": ["1", "2", "1", "2"], "mixture": [1, 1, 2, 2]})
    first, second = found["D"][..., ::2].to_numpy(), found["D"][..., 1::2].to_numpy()
    np.testing.assert_allclose(second / first, (found["survival"] + found["recruitment"])[..., ::2])
    np.testing.assert_allclose(second.sum(axis=-1), idata["posterior"]["D"].sel(session="2"))


def test_models_of_other_records_are_not_compared(years):
    models = {"with": scr.jolly_seber_model(*years, recoveries=years[0].recoveries)}
    for other in scr.jolly_seber_model(*years), scr.closed_model(*years):
        with pytest.raises(scr.ModelError, match="same data"):
            scr.compare_models(models | {"other": other})
