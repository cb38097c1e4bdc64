import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr.kernels.population.movement import stretched_length
from pymc_scr.models.frame import frame_of
from pymc_scr.steps.flat import FlatDensity, starting_point, without_compiling
from pymc_scr.steps.paths.hmc import Hamiltonian
from pymc_scr.steps.paths.joint import OpenStep
from pymc_scr.steps.paths.stretch import NO_STRETCH, anchors, log_resolutions

TRAPS = scr.Detectors([(x, y) for x in range(0, 100, 10) for y in range(0, 100, 10)], kind="multi")
TRUTH = {"survival": 0.75, "dispersal": 8.0, "lambda0": 0.8, "sigma": 6.0}
QUIETLY = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def simulated(population, **changes):
    # Animals start among the traps, where conditioning on first capture selects nothing.
    inner = scr.Habitat([(x, y) for x in range(10, 85, 5) for y in range(10, 85, 5)])
    design = {"times": [0, 1, 3, 4], "density": 1, "occasions": 5, "random_seed": 1}
    return scr.simulate_open(TRAPS, inner, population=population, **design, **TRUTH | changes)


def test_simulated_parameters_are_recovered():
    model = scr.open_model(simulated(70), time="time")
    table = scr.summary(scr.sample(model, 150, tune=50, chains=1, **QUIETLY))
    assert sorted(table.index) == sorted(TRUTH)
    for name, truth in TRUTH.items():
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"] < 0.4 * truth


@pytest.mark.parametrize("kernel", ["exponential", "normal"])
def test_stretched_density_is_the_model_in_other_coordinates(kernel):
    detection = scr.Detection("power", sigma="~ trend", kappa="~ trend")
    model = scr.open_model(simulated(8), dispersal="~ session", kernel=kernel, detection=detection)
    point, rng = starting_point(model, {}), np.random.default_rng(0)
    step = OpenStep([model["centres"]], point=point, model=model)
    step.setup_chain(rng, 10, 0)
    point = step.step(point)[0]
    plain = FlatDensity(model.logp(), step.vars[1:], step.vars[:1], point)
    rows, periods = step.values_at(point), step.kernel.periods
    size = len(periods.animal)
    for resolution in (step._log_resolution, rng.normal(2, 1, size), np.full(size, NO_STRETCH)):
        step._log_resolution = resolution
        start, gaps = step._ridge.straightened(step._held_at(point, rows)), []
        np.testing.assert_allclose(step._ridge.evaluate(start)[2], plain.flatten(point), atol=1e-12)
        for straight in start + 0.05 * rng.standard_normal((3, len(start))):
            value, gradient, position, centres, values, *moved = step._ridge.evaluate(straight)
            moved = dict(zip(rows, moved, strict=True))
            np.testing.assert_allclose(values, step.kernel.values(moved, centres))
            plain.point = point | {"centres": centres}
            # Each move is scaled in x and in y.
            old, new = (np.diff(c, axis=0)[periods.later - 1] for c in (point["centres"], centres))
            jacobian = np.log(new / old).sum()
            gaps.append(value - plain(position)[0] - jacobian)
            shift = 1e-6 * rng.standard_normal(len(start))
            change = (step._ridge(straight + shift)[0] - step._ridge(straight - shift)[0]) / 2
            assert change == pytest.approx(gradient @ shift, rel=1e-3)
        assert np.ptp(gaps) < 1e-8


def test_short_moves_stretch_with_dispersal_and_long_ones_stay():
    population = frame_of(scr.open_model(simulated(30, dispersal=1.0))).population
    kernel, paths, rng = population.kernel, population.paths, np.random.default_rng(0)
    rows = {"lambda0": np.log([0.8]), "sigma": np.log([6.0]), "survival": np.ones(1)}
    known = paths.periods.later[~kernel.is_in_doubt[paths.periods.later]]
    firsts, powers = paths.near[paths.periods.starts[:-1]], []
    for mean in (0.1, 30.0):
        rows["dispersal"] = np.log([mean])
        draws = [(rows, paths.onward(firsts, rows["dispersal"], rng))]
        resolution = log_resolutions(1.0, kernel, anchors(paths, kernel), draws)
        powers.append(stretched_length(rows["dispersal"], resolution)[1])
    assert (powers[0][known] > 0.95).all()
    assert (powers[1][known] < 0.05).all()
    assert (powers[1][kernel.is_in_doubt] == 1).all()


def test_a_chain_that_moves_on_during_tuning_gets_a_new_ridge():
    model = scr.open_model(simulated(8), detection=scr.Detection("power"))
    point = starting_point(model, {})
    step = OpenStep([model["centres"]], point=point, model=model)
    step.setup_chain(np.random.default_rng(0), 20, 0)
    point = step.step(point)[0]
    step._draw, ridge = 9, step._ridge
    step._adapt(point, step.values_at(point))
    assert step._ridge is ridge
    point |= {"kappa_log__": point["kappa_log__"] - 2}
    step._adapt(point, step.values_at(point))
    assert step._ridge is not ridge


def test_hamiltonian_learns_a_badly_scaled_normal():
    rng, covariance = np.random.default_rng(0), np.array([[1.0, 0.0099], [0.0099, 1e-4]])
    precision, sampler = np.linalg.inv(covariance), Hamiltonian(2, 0.8)
    sampler.set_precision(np.diag(np.diag(precision)))
    draws = [np.zeros(2)]
    for index in range(3400):
        if index in (100, 200, 300):
            sampler.learn_precision()
        move = sampler.move(
            lambda x: [-x @ precision @ x / 2, -precision @ x, x], draws[-1], index < 400, rng
        )
        draws += move.extras
    np.testing.assert_allclose(np.cov(np.transpose(draws[400:])), covariance, rtol=0.15)
    assert move.n_steps < 5


def test_hamiltonian_keeps_the_tails_of_a_skewed_density():
    """The logs of three exponential variables."""
    rng, sampler, draws = np.random.default_rng(0), Hamiltonian(3, 0.8), [np.zeros(3)]
    sampler.set_precision(np.eye(3))
    for index in range(6200):
        draws += sampler.move(
            lambda x: [(x - np.exp(x)).sum(), 1 - np.exp(x), x], draws[-1], index < 200, rng
        ).extras
    shares = np.array([0.025, 0.5, 0.975])
    found = (np.ravel(draws[200:])[:, None] < np.log(-np.log1p(-shares))).mean(axis=0)
    # Four standard errors, if a third of the draws are effective.
    assert (abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / 6000)).all()


def test_plain_pymc_samples_it_and_its_priors():
    with scr.open_model(simulated(12), time="time") as model, without_compiling():
        idata = pm.sample(30, tune=40, chains=1, quiet=True, **QUIETLY)
        pm.compute_log_likelihood(idata, progressbar=False)
        prior = pm.sample_prior_predictive(3, random_seed=1)
    assert "centre_acceptance" in idata.sample_stats
    assert abs(idata.posterior["sigma"].mean() - TRUTH["sigma"]) < 1.5
    assert idata.log_likelihood["histories"].shape == (1, 30, len(model.coords["individual"]))
    assert prior.prior_predictive["histories"].shape[2:] == idata.observed_data["histories"].shape


def test_draws_do_not_depend_on_the_cores():
    model = scr.open_model(simulated(10), dispersal="none", survival="~ (1|session)")
    one, two = (scr.sample(model, 5, tune=5, chains=2, cores=n, **QUIETLY) for n in (1, 2))
    assert one.posterior.to_dataset().equals(two.posterior.to_dataset())
    assert np.ptp(one.posterior["sigma"].values, axis=0).all()


def test_the_step_can_be_sent_to_a_spawned_chain():
    model = scr.open_model(simulated(8))
    point = starting_point(model, {})
    step = OpenStep([model["centres"]], point=point, model=model)
    sent = cloudpickle.loads(cloudpickle.dumps(step))
    for each in (step, sent):
        each.setup_chain(np.random.default_rng(0), 10, 0)
    np.testing.assert_array_equal(step.step(point)[0]["centres"], sent.step(point)[0]["centres"])


def test_a_short_first_reach_is_reported():
    with pytest.warns(scr.SCRWarning, match="first_reach=2 is too short"):
        scr.sample(scr.open_model(simulated(12), first_reach=2), 10, tune=10, chains=1, **QUIETLY)
