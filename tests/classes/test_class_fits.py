"""Fits of animals that differ: against secr, against the truth, and through the results."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from scipy.special import expit
from scipy.stats import norm, poisson

import pymc_scr as scr
from benchmarks.peers.deermice import SECR, WEIGHT_ERRORS, as_secr_reports, deermouse_model
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.models.classes.mixture import Mixture
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import starting_point
from tests.classes import written_out

TRAPS = scr.Detectors(100.0 * np.indices((6, 6)).reshape(2, -1).T)
HABITAT = scr.Habitat(60.0 * np.indices((14, 14)).reshape(2, -1).T - 140, closed=True)
HABITAT = HABITAT.with_covariates(east=(HABITAT.xy[:, 0] - 250) / 250)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.mark.parametrize("name", SECR)
def test_deermice(field_data, name):
    found = as_secr_reports(scr.fit_mle(deermouse_model(field_data, name)).estimate)
    for key, value in SECR[name].items():
        allowed = 0.3 * WEIGHT_ERRORS[key] if name == "weight" and key in WEIGHT_ERRORS else 0
        assert found[key] == pytest.approx(value, rel=0.005, abs=allowed), key


@pytest.fixture(scope="module")
def survey():
    """Males range farther and live in the east. Mass goes with sex, and a third have neither."""
    rng, tables = np.random.default_rng(2), []
    for sex, sigma, sign, mass in ("F", 45, -1, 3.0), ("M", 90, 1, 3.3):
        density = 130 * expit(1.5 * sign * HABITAT.covariates["east"].to_numpy())
        truth = {"density": density, "lambda0": 0.3, "sigma": sigma, "occasions": 5}
        seen = scr.simulate(TRAPS, HABITAT, **truth, random_seed=rng).table
        number = seen.individual.astype(int)
        masses = rng.lognormal(mass, 0.15, number.max() + 1).round()[number]
        own = pd.DataFrame({"sex": sex, "mass": masses}).where(number % 3 > 0)
        tables.append(seen.assign(individual=sex + seen.individual).join(own))
    return scr.Survey(TRAPS, pd.concat(tables), occasions=5)


@pytest.fixture(scope="module")
def build(survey):
    def build(sigma="~ 1", lambda0="~ 1", **options):
        options.setdefault("method", scr.Marginal(spacing=30))
        detection = scr.Detection(lambda0=lambda0, sigma=sigma)
        return scr.closed_model(survey, HABITAT, detection=detection, **options)

    return build


@pytest.fixture(scope="module")
def by_sex(build):
    model = build("~ sex", class_share="~ east")
    return scr.fit_mle(model), model


def test_each_sex_has_its_own_surface(by_sex):
    table, label = by_sex[0], "class_share_coef[M:east]"
    assert abs(table.estimate[label] - 1.5) < 2.5 * table.se[label] and table.lower[label] > 0
    rows = {"sex": ["F", "M", "M"], "east": [1.0, 1.0, -1.0]}
    found = scr.predict(*by_sex, rows)["D"].median(("chain", "draw")).to_numpy()
    male = expit(
        table.estimate["class_share_coef[M:Intercept]"] + table.estimate[label] * np.r_[1, -1]
    )
    assert found == pytest.approx(table.estimate["D"] * np.r_[1 - male[0], male], rel=0.03)


def test_augmentation_agrees_on_surfaces_by_class(build, by_sex):
    model = build("~ sex", class_share="~ east", method="augmentation")
    found, table = scr.summary(scr.sample(model, 300, chains=1, random_seed=1, **QUIET)), by_sex[0]
    for name in "D", "class_share_coef[M:east]", "sigma_coef[sex[M]]":
        assert abs(found["median"][name] - table.estimate[name]) < 0.5 * table.se[name], name


def test_the_sexes_maps_add_up(by_sex):
    both, female, male = (
        scr.density_surface(*by_sex, of=of, draws=8) for of in (None, {"sex": "F"}, {"SEX": "M"})
    )
    for name in "expected", "realised":
        assert np.allclose(female[name] + male[name], both[name], rtol=1e-4)
    rows = {"sex": "M", "east": HABITAT.covariates["east"].max()}
    edge = male.isel(x=-1).mean()
    assert np.isclose(edge.expected, scr.predict(*by_sex, rows)["D"].mean(), rtol=1e-3)
    assert edge.realised > 3 * male.realised.isel(x=0).mean()
    with pytest.raises(scr.ModelError, match=r"no class of this model, which has {'sex': 'F'}"):
        scr.density_surface(*by_sex, of={"sex": "female"})


def test_hidden_classes_find_the_sexes_and_keep_their_order(build):
    model = build("~ mixture", mixture=2)
    table, label = scr.fit_mle(model), "sigma_coef[mixture[2]]"
    assert abs(table.estimate[label] - np.log(2)) < 2.5 * table.se[label]
    draws = scr.sample(
        model, 120, sampler="nuts", tune=60, chains=1, random_seed=1, **QUIET
    ).posterior
    contrast = draws["sigma_coef"].sel(sigma_term="mixture[2]")
    assert (contrast > 0).mean() > 0.9
    assert abs(contrast.mean() - table.estimate[label]) < table.se[label]


def test_the_order_shares_a_draw_among_its_labellings():
    detection = scr.Detection(lambda0="~ mixture", sigma="~ mixture + sex")
    priors = {
        "sigma_coef[sex[M]]": pm.Normal.dist()
    }  # which leaves the order alone in the potential
    model = scr.closed_model(
        written_out.survey(), written_out.HABITAT, detection=detection, mixture=3, priors=priors
    )
    frame = frame_of(model)
    likelihood, names = Likelihood(frame.population), ["lambda0", "sigma"]
    function = pm.compile(
        [frame.rows[x].owner.inputs[0] for x in names], model["mixture_prior"], mode=NUMPY_MODE
    )
    mixture = Mixture(frame.population, likelihood)
    theta = np.random.default_rng(0).normal(0, 0.3, frame.population.n_coefficients)
    orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
    rows = [likelihood.parameters(mixture.remixed(theta, order)) for order in orders]
    weights = np.exp([function(*(each[x] for x in names)) for each in rows])
    assert weights.sum() == pytest.approx(1) and weights.max() > 2 * weights.min()


def test_the_default_prior_keeps_a_class_in_sight(build, survey):
    model = build(lambda0="~ mixture", mixture=2, class_share=[0.75, 0.25])
    rows = frame_of(model).rows["lambda0"].owner.inputs[0]
    function, total = pm.compile([rows], model["mixture_prior"], mode=NUMPY_MODE), len(survey.table)
    for count in 0.1, 1, 3, 10, total / 2:
        chance = np.exp(function(np.log([(total - count) / 0.75, count / 0.25])))
        assert 0.9 < chance / poisson.sf(2, count) < 1.9


def test_a_prior_can_reverse_the_order(build):
    model = build("~ mixture", mixture=2, priors={"sigma_coef[mixture[2]]": pm.Uniform.dist(-2, 0)})
    starts = frame_of(model).starts
    assert -1 < starts["sigma_coef[mixture[2]]_raw"] < -0.4
    assert np.isfinite(model.compile_logp(mode=NUMPY_MODE)(starting_point(model, starts)))


def test_fixed_shares_name_the_hidden_classes(build):
    tables = [
        scr.fit_mle(build("~ mixture", mixture=2, class_share=x)) for x in ([0.3, 0.7], [0.7, 0.3])
    ]
    label = "sigma_coef[mixture[2]]"
    one, other = (each.estimate[label] for each in tables)
    assert one == pytest.approx(-other, rel=1e-3) and abs(one) > 2 * tables[0].se[label]


def test_an_expression_gives_the_formulas_fit(build):
    table = scr.fit_mle(build("~ log(mass)"))
    with pm.Model() as model:
        build("~ log(mass)", pm.Normal("log_rate"))
    found = scr.fit_mle(model)
    assert found.attrs["loglik"] == pytest.approx(table.attrs["loglik"], abs=1e-3)
    for name in "D", "log_mass_sd":
        assert found.loc[name].tolist() == pytest.approx(table.loc[name].tolist(), rel=5e-3)


def counted(counts, **options):
    """A fit to animals that were each counted so often, at each of two neighbouring detectors."""
    table = pd.DataFrame({"individual": np.repeat(np.arange(len(counts)), 2), "occasion": 1})
    table = table.assign(detector=table.index + 7, count=np.repeat(counts, 2))
    survey = scr.Survey(scr.Detectors(TRAPS.xy, "count"), table)
    detection = scr.Detection(lambda0="~ (1|individual)")
    return scr.fit_mle(scr.closed_model(survey, HABITAT, detection=detection, **options))


def test_an_effect_with_no_variance_leaves_a_usable_fit():
    with pytest.warns(scr.SCRWarning, match="do not bound lambda0_sd_individual:"):
        table = counted([1] * 9)
    assert table.attrs["converged"] and table.estimate["lambda0_sd_individual"] < 0.01


@pytest.mark.filterwarnings("ignore:The integration nodes")
def test_coarse_nodes_are_noticed():
    with pytest.warns(scr.SCRWarning, match=r"in lambda0, 1.5 sd apart, are too coarse for animal"):
        counted([1, 1, 2, 2, 3, 5, 8, 13, 21], class_spacing=1.5)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of so few draws
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": "~ log(mass)", "class_share": "sex ~ east"},
        {"sigma": "~ mixture", "mixture": 2, "class_share": {1: 0.5, 2: 0.5}},
        {"sigma": "~ (1|individual)"},
    ],
    ids=["covariate", "mixture", "effect"],
)
def test_results(build, options, tmp_path):
    model = build(**options)
    scr.save(tmp_path / "fit.nc", table := scr.fit_mle(model), model)
    fit, size = scr.load(tmp_path / "fit.nc"), table.estimate["N"]
    surface = scr.density_surface(*fit, draws=6)
    assert (surface.realised * surface.area).sum() == pytest.approx(size, rel=0.05)
    use = scr.space_use(*fit, draws=2)
    assert 0.75 * size < (use.space_use * use.area).sum() < size
    halves = {"west": shapely.box(-170, -170, 250, 670), "east": shapely.box(250, -170, 670, 670)}
    assert scr.abundance(*fit, halves, draws=20).N.sum("region").mean() == pytest.approx(
        size, rel=0.1
    )
    area = scr.effective_area(*fit, draws=20).median()
    assert area * table.estimate["D"] == pytest.approx(table.attrs["n_animals"], rel=0.05)
    assert 200 < scr.suggest_buffer(*fit) < 700
    elpd = scr.loo(*fit, draws=40).elpd
    assert table.attrs["loglik"] - 3 * table.attrs["n_parameters"] < elpd < table.attrs["loglik"]
    [simulated] = scr.posterior_surveys(*fit, draws=1, random_seed=0)
    assert ("mass" in simulated.table) == ("mass" in options["sigma"])
    assert "mixture" not in simulated.table


def test_a_model_with_no_measurement_is_given_its_likelihood(build, survey):
    models = {"none": build(), "mass": build("~ log(mass)"), "sex": build("~ sex")}
    found, plain = scr.compare_models(models), scr.fit_mle(models["none"]).attrs["loglik"]
    animals = survey.sessions[0].individuals.dropna()
    for _, own in animals.groupby("sex").mass:
        plain += len(own) * np.log(len(own) / len(animals))
    misses = np.log(animals.mass).groupby(animals.sex).transform(lambda x: x - x.mean())
    plain += (norm.logpdf(misses, 0, misses.std(ddof=0)) - np.log(animals.mass)).sum()
    assert found.loglik["none"] == pytest.approx(plain, abs=1e-3)
    assert found.n_parameters.to_dict() == {"sex": 8, "mass": 8, "none": 7}
    assert found.loglik["none"] < found.loglik["mass"] < found.loglik["sex"]
