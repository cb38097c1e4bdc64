"""Every method and sampler against one posterior, worked out by quadrature."""

from functools import cache

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr._compat.linker import numpy_function
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.ops.likelihoods import ExpectedDetected
from pymc_scr.ops.random import process_of
from pymc_scr.steps.closed.collapse import collapsed_logp
from pymc_scr.steps.closed.slopes import SlopeMove
from pymc_scr.steps.flat import starting_point
from pymc_scr.steps.sweep import latent_steps, settled

KINDS = ("proximity", "count", "multi", "count windows", "exclusive windows")
PATCHY = ("count", "exclusive windows")  # where food changes from one cell to the next
LEAST_ESS = 400  # so that no mean can pass that is off by more than 0.23 sd


@cache
def holed_survey(kind):
    """A lake among the detectors, and density that follows a covariate."""
    x, y = (50.0 * np.argwhere(np.ones((16, 16))) - 175).T
    land = np.hypot(x - 150, y - 250) > 70
    food = np.sin(x / 120) + (kind in PATCHY) * np.random.default_rng(0).uniform(-2, 2, len(x))
    habitat = scr.Habitat({"x": x[land], "y": y[land], "food": food[land]}, closed=True)
    corners = 100.0 * np.argwhere(np.ones((5, 5)))
    if "windows" in kind:
        bounds = np.column_stack([corners - 40, corners + 40])[:, [0, 2, 1, 3]]
        layout, rate = scr.Windows(bounds, kind.split()[0]), 1.6e-4
    else:
        layout, rate = scr.Detectors(corners, kind), 0.8
    density = 80 * np.exp(0.6 * habitat.covariates["food"])
    truth = {"density": density, "lambda0": rate, "sigma": 55, "occasions": 4}
    return scr.simulate(layout, habitat, **truth, random_seed=KINDS.index(kind)), habitat


def model_of(kind, method):
    return scr.closed_model(*holed_survey(kind), density="~ food", method=method)


@cache
def exact_posterior(kind, ceiling=10_000):
    """Values and their masses by name, on fine nodes and under the default priors.

    The points are Sobol's, as a Gauss-Hermite rule has too few to place a quantile.
    """
    population = frame_of(model_of(kind, scr.Marginal(spacing=12.5))).population
    likelihood = Likelihood(population)
    peak, masses, rows, missed = likelihood.pilot(), [], [], []
    for point in stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(1024)):
        theta = peak.position + peak.scale_matrix() @ (1.25 * point)
        seen, [detected], _ = population.kernel.evaluate(likelihood.parameters(theta))
        row = {name: link.inverse(value) for name, link, value in population.quantities(theta)}
        # The default prior is on mean density, where theta holds the intercept.
        centre, width, _ = population.density.predictor.default
        squares = theta[1:] @ theta[1:] + ((np.log(row["D"]) - centre) / width) ** 2
        masses.append(seen.sum() - detected + (point @ point - squares) / 2)
        missed.append(row["N"] - detected)
        rows.append(row)
    room = stats.poisson.cdf(ceiling - len(seen), missed)
    masses = np.exp(masses - np.max(masses)) * room
    masses /= masses.sum()
    names = "D", "density_coef[food]", "lambda0", "sigma"
    counts = np.arange(min(int(2 * max(missed)) + 20, ceiling - len(seen) + 1))
    return {name: (np.array([row[name] for row in rows]), masses) for name in names} | {
        "N": (len(seen) + counts, stats.poisson.pmf(counts[:, None], missed) @ (masses / room))
    }


def departures(draws, values, masses):
    """What is wrong with the draws, by four Monte Carlo errors and a little for the nodes."""
    mean = masses @ values
    sd = np.sqrt(masses @ (values - mean) ** 2)
    holds = {
        "ESS": az.ess(draws) > LEAST_ESS,
        "mean": abs(draws.mean() - mean) < 4 * az.mcse(draws) + 0.03 * sd,
        "sd": abs(draws.std() - sd) < 4 * az.mcse(draws, method="sd") + 0.03 * sd,
    }
    for side, sign in ("lower tail", 1), ("upper tail", -1):
        end = np.quantile(sign * values, 0.05, weights=masses, method="inverted_cdf")
        chance, is_beyond = masses[sign * values <= end].sum(), 1.0 * (sign * draws <= end)
        ess = az.ess(is_beyond, method="mean") if is_beyond.any() else draws.size
        error = np.sqrt(chance * (1 - chance) / max(ess, LEAST_ESS))
        holds[side] = abs(is_beyond.mean() - chance) < 4 * error + 0.005
    return [name for name, is_right in holds.items() if not is_right]


def assert_exact(idata, *case):
    for name, exact in exact_posterior(*case).items():
        draws = idata.posterior[name.partition("[")[0]].to_numpy()
        assert departures(draws[..., 1] if "[" in name else draws, *exact) == [], name


def test_a_shift_a_wrong_width_and_a_missing_tail_are_each_noticed():
    values = np.linspace(-6, 6, 2001)
    exact = values, stats.norm.pdf(values) / stats.norm.pdf(values).sum()
    draws = np.random.default_rng(0).normal(size=(1, 1000))
    assert departures(draws, *exact) == []
    assert "mean" in departures(draws + 0.25, *exact)
    assert "sd" in departures(draws * 0.85, *exact)
    assert "upper tail" in departures(np.minimum(draws, 1.6), *exact)
    assert "lower tail" in departures(np.maximum(draws, -1.6), *exact)


OPTIONS = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture
def slope_moves(monkeypatch):
    """A list that grows with each. Surveys this small are at the edge of needing them."""
    monkeypatch.setattr("pymc_scr.steps.closed.slopes._LEAST_HOLD", 0.5)
    made, move = [], SlopeMove.__call__
    monkeypatch.setattr(SlopeMove, "__call__", lambda *given: made.append(1) or move(*given))
    return made


# A few long chains, not every pairing: tests/kernels checks each kind's likelihood by brute force.
@pytest.mark.parametrize(
    ("kind", "method", "draws"),
    [
        ("proximity", "marginal", 3000),
        ("exclusive windows", "marginal", 3000),
        ("multi", "scdl", 1200),
        ("count windows", "scdl", 1200),
        ("exclusive windows", "augmentation", 1500),
    ],
)
def test_each_method_gives_the_exact_posterior(kind, method, draws, slope_moves):
    idata = scr.sample(model_of(kind, method), draws, **OPTIONS)
    assert "n_steps" not in idata.sample_stats
    assert bool(slope_moves) == (kind in PATCHY and method != "marginal")
    assert_exact(idata, kind)


def test_a_ceiling_cuts_the_posterior_off_exactly():
    counts, chances = exact_posterior("proximity")["N"]
    ceiling = int(counts[np.cumsum(chances).searchsorted(0.5)])
    with pytest.warns(scr.SCRWarning, match="near the augmentation ceiling"):
        idata = scr.sample(model_of("proximity", scr.Augmentation(size=ceiling)), 1200, **OPTIONS)
    assert_exact(idata, "proximity", ceiling)
    assert (idata.posterior["z"].sum("individual") == idata.posterior["N"]).all()


def test_augmentation_is_exact_too_where_the_undetected_cannot_be_integrated_out(slope_moves):
    model = model_of("count", "augmentation")
    process_of(model["z"]).void = None  # as in a model written by hand
    assert_exact(scr.sample(model, 1500, **OPTIONS), "count")
    assert slope_moves


@pytest.mark.parametrize(("method", "draws"), [("marginal", 1000), ("augmentation", 1600)])
def test_nuts_gives_it_too(method, draws, slope_moves):
    idata = scr.sample(model_of("count", method), draws, target_accept=0.8, **OPTIONS)
    assert "n_steps" in idata.sample_stats
    assert bool(slope_moves) == (method != "marginal")
    assert_exact(idata, "count")


def test_with_the_undetected_integrated_out_augmentation_is_scdl():
    scdl = model_of("multi", scr.SemiComplete(spacing=25))
    model = model_of("multi", scr.Augmentation(size=400))
    population, gaps = frame_of(scdl).population, []
    process_of(model["z"]).void = ExpectedDetected(population.observation, population.void_mesh)
    point = starting_point(model, frame_of(model).starts) | {"N_raw": np.zeros(1)}
    logps = [numpy_function(x.value_vars, [collapsed_logp(x)]) for x in (model, scdl)]
    for name in "D_log__", "sigma_log__", "density_raw":
        point[name] = point[name] + 0.2
        seen = point | {"centres": point["centres"][: population.counts.sum()]}
        [one], [other] = (
            logp(*(np.asarray(at[value.name]) for value in x.value_vars))
            for logp, x, at in zip(logps, (model, scdl), (point, seen), strict=True)
        )
        gaps.append(one - other)
    assert np.ptp(gaps) < 1e-8


def test_collapsing_takes_out_the_centres_of_excluded_animals_and_nothing_else():
    model, (_, habitat) = model_of("count", "augmentation"), holed_survey("count")
    process_of(model["z"]).void = None  # as in a model written by hand
    start = starting_point(model, frame_of(model).starts)
    point = settled(latent_steps(model)[0], start, np.random.default_rng(0))
    point["density_raw"] = np.array([0.4])
    [coefficients] = model.replace_rvs_by_values([model["density_coef"]])
    evaluate = numpy_function(model.value_vars, [model.logp(), collapsed_logp(model), coefficients])
    whole, collapsed, (_, slope) = evaluate(*(point[value.name] for value in model.value_vars))
    surface = np.exp(slope * habitat.covariates["food"].to_numpy())
    excluded = habitat.locate(point["centres"][point["z"] == 0])
    assert len(excluded) > 20
    expected = np.log(surface[excluded] / surface.sum() / habitat.spacing**2).sum()
    assert whole - collapsed == pytest.approx(expected, rel=1e-9)
