"""The factory's models as PyMC sees them: its tools, priors, expressions and composing by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logit

import pymc_scr as scr
from pymc_scr.models.formulas.priors import LogitNormal
from pymc_scr.models.frame import frame_of
from pymc_scr.steps.flat import FlatDensity, starting_point, without_compiling

LESS = scr.Augmentation(less=scr.LESS(layers=40))
METHODS = pytest.mark.parametrize(
    "method", ["marginal", "scdl", "augmentation", pytest.param(LESS, id="LESS")]
)


@pytest.fixture(autouse=True)
def no_compiling():
    with without_compiling():
        yield


def logp_at_start(model, terms=None):
    point = starting_point(model, frame_of(model).starts)
    smooth = [value for value in model.continuous_value_vars if value.name != "centres"]
    others = [value for value in model.value_vars if value not in smooth]
    density = FlatDensity(model.logp(terms), smooth, others, point)
    value, gradient = density(density.flatten(point))
    return value, density.unflatten(gradient)


@METHODS
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_pymc_tools_take_the_model_as_it_is(grid_study, build, method):
    model = build(density="~ forest", p0="~ 1", method=method)
    assert "p0 ~ LogitNormal" in model.str_repr() and "histories" in model.str_repr("latex")
    if pytest.importorskip("graphviz"):
        assert "sigma -> histories" in pm.model_to_graphviz(model).source
    prior = pm.sample_prior_predictive(4, model=model, random_seed=1)
    assert prior.prior_predictive["histories"].shape[2:] == prior.observed_data["histories"].shape
    assert (prior.prior["N"] >= 0).all()
    idata = xr.DataTree.from_dict({"posterior": prior.prior.to_dataset()})
    again = pm.sample_posterior_predictive(idata, model=model, random_seed=2, progressbar=False)
    assert again.posterior_predictive["histories"].dims[2:] == ("individual", "slot", "record")
    by_animal = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood
    names = list(grid_study.survey.sessions[0].individuals["individual"])
    assert list(by_animal["individual"][: len(names)]) == names
    assert not by_animal["histories"].isnull().any()


def test_plain_sampling_gives_the_realised_number(grid_study, build):
    model = build()
    settings = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    posterior = pm.sample(
        300, tune=200, model=model, random_seed=1, nuts_sampler="pymc", **settings
    )
    abundance, found = posterior.posterior["N"].to_numpy(), scr.fit_mle(model)
    assert (abundance == abundance.round()).all()
    assert abundance.min() >= grid_study.survey.n_individuals
    assert abs(abundance.mean() - found.estimate["N"]) < 0.3 * found.se["N"]
    # The animals that were seen add nothing to its variance.
    variance = found.se["N"] ** 2 - found.estimate["N"]
    assert abundance.std() == pytest.approx(np.sqrt(variance), rel=0.25)


class Maker:
    """A prior in the manner of pymc-extras."""

    def __init__(self, kind, *arguments):
        self.kind, self.arguments = kind, arguments

    def create_variable(self, name):
        return self.kind(name, *self.arguments)


@pytest.fixture(scope="module")
def two_years(grid_study, resurvey):
    sex = np.array(["F", "M", None])[grid_study.table.individual.astype(int) % 3]
    table = grid_study.table.assign(sex=sex)
    return resurvey(pd.concat([table.assign(session=2005), table[:30].assign(session=2006)]))


@METHODS
def test_priors_that_create_their_variables(build, two_years, method):
    priors = {
        "sigma": Maker(pm.Gamma, 9, 0.15),
        "p0_coef": Maker(pm.Normal, 0, 2),
        "density_coef": Maker(pm.Normal, 0, 1),
        "class_share": Maker(pm.Dirichlet, [2.0, 3.0]),
    }
    formulas = {"density": "~ forest + trend", "p0": "~ cover", "sigma": "~ sex"}
    model = build(two_years, **formulas, priors=priors, method=method)
    assert np.isfinite(logp_at_start(model)[0])
    names = ["sigma_by_level", "p0_coef", "class_share"]
    sigma, coefficients, shares = pm.draw([model[name] for name in names], 400, random_seed=1)
    assert stats.kstest(sigma.ravel(), stats.gamma(9, scale=1 / 0.15).cdf).pvalue > 1e-3
    assert stats.kstest(coefficients.ravel(), stats.norm(0, 2).cdf).pvalue > 1e-3
    assert stats.kstest(shares[:, 0], stats.beta(2, 3).cdf).pvalue > 1e-3


def test_a_prior_by_level_is_on_the_natural_scale(build, two_years):
    priors = {"p0": pm.Uniform.dist(0.2, 0.3), "D": pm.Uniform.dist(50, 60)}
    model = build(two_years, density="~ session", p0="~ sex", priors=priors)
    p0, density, by_session = pm.draw([model[n] for n in ("p0_coef", "density_coef", "D")], 50)
    assert (logit(0.2) < p0.cumsum(axis=1)).all() and (p0.cumsum(axis=1) < logit(0.3)).all()
    np.testing.assert_allclose(np.exp(density.cumsum(axis=1)), by_session)
    assert by_session.shape == (50, 2) and (abs(by_session - 55) < 5).all()


def test_every_parameter_is_sampled_on_an_unbounded_scale(build):
    own = {"p0": pm.LogitNormal.dist(0, 1), "sigma": pm.Normal.dist(60, 30)}
    for priors in {}, own:
        names = [value.name for value in build(p0="~ 1", priors=priors).value_vars]
        assert names == ["D_log__", "p0_logodds__", "sigma_log__", "N_raw"]


def test_the_logit_normal():
    prior, grid = LogitNormal.dist(-1.0, 0.7), np.linspace(0, 1, 2001)
    np.testing.assert_allclose(
        pm.logp(prior, grid[1:-1]).eval(), pm.logp(pm.LogitNormal.dist(-1, 0.7), grid[1:-1]).eval()
    )
    draws = pm.draw(LogitNormal.dist(-1.0, 0.7, size=2000), random_seed=1)
    assert stats.kstest(logit(draws), stats.norm(-1, 0.7).cdf).pvalue > 1e-3


@METHODS
def test_expressions_and_random_effects_reach_the_likelihood(grid_study, build, two_years, method):
    with pm.Model(coords={"session": [2005, 2006]}) as model:
        process = pm.gp.HSGP(m=[3, 3], c=1.5, cov_func=pm.gp.cov.ExpQuad(2, ls=300.0))
        surface = process.prior("surface", X=grid_study.habitat.xy)
        scale = pm.Gamma("scale", mu=60, sigma=20)
        formula = "~ bs(height, df=3) + (1|detector) + (1|session)"
        build(two_years, density=surface, lambda0=formula, sigma=pt.log(scale), method=method)
    data = [rv for rv in model.basic_RVs if rv.name in ("histories", "centres", "z")]
    value, gradient = logp_at_start(model, data + model.potentials)
    assert np.isfinite(value)
    for name in "surface_hsgp_coeffs", "scale_log__", "lambda0_raw", "lambda0_by_session_raw":
        assert np.isfinite(gradient[name]).all() and gradient[name].all(), name
    assert np.count_nonzero(gradient["lambda0_by_detector_raw"]) == 49


def test_an_expression_gives_what_its_formula_gives(grid_study, build):
    is_wood = (grid_study.traps.table["cover"] == "wood").to_numpy()
    with pm.Model() as model:
        slope, b = pm.Flat("slope"), pm.Flat("b", shape=3)
        density = slope * grid_study.habitat.covariates["forest"].to_numpy()
        build(density=density, p0=b[0] + b[1] * is_wood[:, None] + b[2] * np.arange(1, 6))
    found, formulas = scr.fit_mle(model), build(density="~ forest", p0="~ cover + occasion")
    terms = ["Intercept", "cover[wood]", "occasion"]
    names = ["N", "density_coef[forest]", *(f"p0_coef[{term}]" for term in terms), "sigma"]
    np.testing.assert_allclose(
        found.loc[["N", "slope", "b[0]", "b[1]", "b[2]", "sigma"]],
        scr.fit_mle(formulas).loc[names],
        rtol=5e-3,
        atol=1e-3,
    )


def test_a_model_composed_by_hand_is_the_factorys(grid_study, build):
    survey, habitat = grid_study.survey, grid_study.habitat
    with pm.Model() as model:
        density, p0 = pm.Gamma("D", mu=50, sigma=30), pm.Uniform("p0")
        sigma, observed = pm.Gamma("sigma", mu=50, sigma=30), scr.histories(survey)
        scr.MarginalHistories("y", survey, habitat, density, p0=p0, sigma=sigma, observed=observed)
    found, wanted = scr.fit_mle(model), scr.fit_mle(build(p0="~ 1"))
    pd.testing.assert_frame_equal(found, wanted[1:], rtol=1e-3)
    assert found.attrs["loglik"] == pytest.approx(wanted.attrs["loglik"], abs=1e-4)


def test_latent_variables_composed_by_hand_get_their_steps(grid_study):
    survey, habitat = grid_study.survey, grid_study.habitat
    with pm.Model() as model:
        z = scr.PoissonInclusion("z", pm.Gamma("expected", mu=100, sigma=50), 300)
        centres = scr.BernoulliPointProcess("centres", habitat, 300, near=survey)
        observed = scr.histories(survey, n=300)
        scr.CaptureHistories("y", survey, centres, z, p0=0.3, sigma=60, observed=observed)
    chosen = pm.sampling.mcmc.assign_step_methods(model)[1]
    assert {step: [v.name for v in values] for step, values in chosen.items()} == {
        pm.NUTS: ["expected_log__"],
        scr.InclusionStep: ["z"],
        scr.ActivityCentreStep: ["centres"],
    }
    assert np.isfinite(model.compile_logp()(model.initial_point()))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (scr.Augmentation(size=70), "near the augmentation ceiling of 70"),
        (scr.Augmentation(less=scr.LESS(200, 300, 20)), "narrow: ac_width is 3.* sigma"),
        (scr.Augmentation(less=scr.LESS(480, 30, 100)), "narrow: extension is 0.5 sigma"),
        (scr.Augmentation(less=scr.LESS(480, layers=2)), "tiles fill up"),
    ],
    ids=["ceiling", "width", "extension", "layers"],
)
def test_warnings_of_augmentation(build, method, message):
    settings = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with pytest.warns(scr.SCRWarning, match=message):
        scr.sample(build(method=method), 40, random_seed=1, **settings)


def test_nodes_too_coarse(build):
    with pytest.warns(scr.SCRWarning, match="nodes, 160 apart, are too coarse"):
        scr.fit_mle(build(method=scr.Marginal(spacing=160)))


def test_the_automatic_size_is_ample_but_not_wasteful(build):
    found = scr.fit_mle(build()).loc["N"]
    size = len(build(method="augmentation").coords["individual"])
    assert found.estimate + 5 * found.se < size < 4 * found.estimate


def test_with_no_recaptures_the_automatic_size_follows_the_priors(grid_study, build, resurvey):
    survey = resurvey(grid_study.table.drop_duplicates("individual"))
    priors = {"sigma": pm.Gamma.dist(mu=60, sigma=3), "lambda0": pm.Gamma.dist(mu=0.03, sigma=1e-3)}
    found = scr.fit_mle(build(survey, lambda0=0.03, sigma=60)).loc["N"]
    size = len(build(survey, method="augmentation", priors=priors).coords["individual"])
    assert found.estimate + 4 * found.se < size < 4 * found.estimate
    flat = build(survey, method="scdl", priors=priors | {"lambda0": pm.HalfFlat.dist()})
    assert frame_of(flat).starts["sigma"] == pytest.approx(60, rel=0.1)
