"""Every method and sampler against one posterior, worked out by quadrature."""

from functools import cache
from itertools import product

import arviz as az
import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import numpy_function
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import starting_point
from pymc_scr.steps.sweep import collapsed_logp, latent_steps, settled

KINDS = ("proximity", "count", "multi", "count windows", "exclusive windows")


@cache
def holed_survey(kind):
    """A lake among the detectors, and density that follows a covariate."""
    x, y = (50.0 * np.argwhere(np.ones((16, 16))) - 175).T
    land = np.hypot(x - 150, y - 250) > 70
    habitat = scr.Habitat({"x": x[land], "y": y[land], "food": np.sin(x / 120)[land]}, closed=True)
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
def exact_moments(kind):
    """Mean and sd by Gauss-Hermite quadrature, on fine nodes, under the default priors."""
    population = frame_of(model_of(kind, scr.Marginal(spacing=12.5))).population
    likelihood = Likelihood(population)
    peak = likelihood.pilot()
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    masses, rows, missed = [], [], []
    for index in map(list, product(range(5), repeat=4)):
        theta = peak.position + peak.scale_matrix() @ nodes[index]
        seen, [detected], _ = population.kernel.evaluate(likelihood.parameters(theta))
        row = {
            name: link.inverse(value)
            for name, link, value in likelihood.population.quantities(theta)
        }
        # The default prior is on mean density, where theta holds the intercept.
        centre, width, _ = population.density.predictor.default
        squares = theta[1:] @ theta[1:] + ((np.log(row["D"]) - centre) / width) ** 2
        log_mass = seen.sum() - detected + (nodes[index] @ nodes[index] - squares) / 2
        masses.append(log_mass + np.log(weights[index]).sum())
        missed.append(row["N"] - detected)
        rows.append(row | {"N": len(seen) + missed[-1]})
    masses = np.exp(masses - np.max(masses))
    moments = {}
    for name in ("N", "D", "density_coef[food]", "lambda0", "sigma"):
        values = np.array([row[name] for row in rows])
        mean = np.average(values, weights=masses)
        squares = (values - mean) ** 2 + np.array(missed) * (name == "N")
        moments[name] = mean, np.sqrt(np.average(squares, weights=masses))
    return moments


def assert_exact(idata, kind):
    for name, (mean, sd) in exact_moments(kind).items():
        draws = idata.posterior[name.partition("[")[0]].to_numpy()
        draws = draws[..., 1] if "[" in name else draws
        assert az.ess(draws) > 80, name
        # Four Monte Carlo errors, and 0.03 sd for the default nodes.
        assert abs(draws.mean() - mean) < 4 * az.mcse(draws) + 0.03 * sd, name
        assert abs(draws.std() - sd) < 4 * az.mcse(draws, method="sd") + 0.03 * sd, name


OPTIONS = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.mark.parametrize("method", ["marginal", "scdl", "augmentation"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_gives_the_exact_posterior(kind, method):
    draws = {"marginal": 2000, "scdl": 600, "augmentation": 600}[method]
    idata = scr.sample(model_of(kind, method), draws, **OPTIONS)
    assert "n_steps" not in idata.sample_stats
    assert_exact(idata, kind)


@pytest.mark.parametrize("method", ["marginal", "scdl", "augmentation"])
def test_nuts_gives_it_too(method):
    draws = 1500 if method == "augmentation" else 500
    idata = scr.sample(model_of("count", method), draws, target_accept=0.8, **OPTIONS)
    assert "n_steps" in idata.sample_stats
    assert_exact(idata, "count")


def test_collapsing_takes_out_the_centres_of_excluded_animals_and_nothing_else():
    model, (_, habitat) = model_of("count", "augmentation"), holed_survey("count")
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
