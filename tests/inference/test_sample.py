import _thread
import signal
import tempfile
import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.inference import latents, steps
from pymc_scr.inference.convergence import sampler_warnings
from pymc_scr.kernels.population.closed import MarginalKernel

TRAPS = scr.Detectors(100.0 * np.argwhere(np.ones((6, 6))), "count")
QUIET = {"progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def habitat():
    return scr.Habitat.around(TRAPS, buffer=280, spacing=35)


@pytest.fixture(scope="module")
def survey(habitat):
    return scr.simulate(TRAPS, habitat, density=70, lambda0=1.5, sigma=60, random_seed=1)


@pytest.fixture(scope="module")
def model(survey, habitat):
    return scr.closed_model(survey, habitat)


@pytest.mark.parametrize(
    ("method", "options"),
    [("marginal", {}), ("augmentation", {}), ("marginal", {"sampler": "nuts"})],
)
def test_a_seed_fixes_the_draws_on_any_cores(survey, habitat, monkeypatch, method, options):
    monkeypatch.setattr(steps, "_LEAST_PARALLEL_SECONDS", 0.0)
    model = scr.closed_model(survey, habitat, method=method)
    one, two, other = (
        scr.sample(model, 25, tune=20, chains=2, cores=cores, random_seed=seed, **QUIET, **options)
        .posterior["D"]
        .to_numpy()
        for cores, seed in ((1, 5), (2, 5), (1, 6))
    )
    assert (one == two).all()
    assert (one != other).all()
    assert (one[0] != one[1]).all()


def test_a_default_fit_converges_and_shows_progress(model, survey, capsys):
    idata = scr.sample(model, chains=2, random_seed=1)
    shown = capsys.readouterr().out
    assert "Sampler: Metropolis through a transport map." in shown and "draws/s" in shown
    assert idata.attrs["sampler"] == idata.posterior.attrs["sampler"] == "transport"
    assert list(scr.summary(idata).index) == ["N", "D", "lambda0", "sigma"]
    assert (idata.posterior["N"] % 1 == 0).all() and (idata.sample_stats["sweeps"] == 1).all()
    assert idata.posterior["N"].min() >= survey.n_individuals
    assert idata.observed_data["histories"].sizes["individual"] == survey.n_individuals


@pytest.mark.parametrize("cores", [1, 2])
def test_nuts_takes_over_from_a_chain_that_is_held(model, monkeypatch, cores):
    trace = steps.RecordedTransport.trace

    def after_the_trial(step, model):
        step._longest_hold = 0
        return trace(step, model)

    monkeypatch.setattr(steps.RecordedTransport, "trace", after_the_trial)
    monkeypatch.setattr(steps, "_LEAST_PARALLEL_SECONDS", 0.0)
    idata = scr.sample(model, 100, chains=2, cores=cores, random_seed=1, **QUIET)
    assert idata.attrs["sampler"] == "nuts" and "n_steps" in idata.sample_stats


def test_a_draw_takes_one_kernel_pass(model, monkeypatch):
    passes, evaluate, counts = [], MarginalKernel.evaluate, []
    monkeypatch.setattr(MarginalKernel, "evaluate", lambda *x: passes.append(1) or evaluate(*x))
    scr.sample(model, 30, chains=1, callback=lambda **_: counts.append(len(passes)), **QUIET)
    assert set(np.diff(counts)) == {1}


def test_a_hand_written_n_keeps_its_own_parameters(survey, habitat):
    def void(sigma):
        return scr.void_probability(survey, habitat, lambda0=1.0, sigma=sigma)

    with pm.Model() as own:
        sigma = pm.LogNormal("sigma", 4, 0.05)
        pm.Potential("missed", void(sigma))
        pm.Deterministic("N", void(sigma / 2))
    idata = scr.sample(own, 5, sampler="transport", chains=1, random_seed=1, **QUIET)
    last = idata.posterior.isel(chain=0, draw=-1)
    assert last["N"] == pytest.approx(void(float(last["sigma"]) / 2).eval(mode=NUMPY_MODE))


@pytest.fixture(scope="module")
def two_modes(model):
    """A prior with a spike on either side of the likelihood's peak, and that peak."""
    middle = scr.fit_mle(model).estimate["sigma"]
    spikes = pm.LogNormal.dist(np.log(middle) + np.array([-0.08, 0.08]), 0.002)
    return {"sigma": pm.Mixture.dist([0.5, 0.5], spikes)}, middle


def test_every_chain_visits_both_modes(survey, habitat, two_modes):
    priors, middle = two_modes
    model = scr.closed_model(survey, habitat, priors=priors)
    idata = scr.sample(model, 200, random_seed=1, **QUIET)
    upper = (idata.posterior["sigma"] > middle).mean("draw")
    assert ((upper > 0.2) & (upper < 0.8)).all()


@pytest.mark.parametrize(("method", "sampler"), [("marginal", "nuts"), ("scdl", "auto")])
def test_nuts_warns_of_a_second_mode(survey, habitat, two_modes, method, sampler):
    model = scr.closed_model(survey, habitat, method=method, priors=two_modes[0])
    with pytest.raises(scr.SCRWarning, match="has 2 modes"):
        scr.sample(model, 10, sampler=sampler, random_seed=1, **QUIET)


def test_transport_refuses_a_posterior_that_the_data_barely_shape(habitat):
    survey = scr.Survey(TRAPS, {"individual": list("aabcdefg"), "detector": [8, 9, *range(20, 26)]})
    priors = {"D": pm.HalfFlat.dist(), "lambda0": pm.Uniform.dist(0, 5)}
    detection = scr.Detection("power", sigma=60)
    model = scr.closed_model(survey, habitat, detection=detection, priors=priors)
    with pytest.raises(scr.ModelError, match="transport sampler does not suit"):
        scr.sample(model, 2000, sampler="transport", chains=1, random_seed=1, **QUIET)


@pytest.mark.parametrize("options", [{"cores": 1}, {"sampler": "nuts"}])
def test_ctrl_c_stops_a_fit(model, monkeypatch, request, options):
    # A process started in the background ignores SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    passes, evaluate = [], MarginalKernel.evaluate

    def interrupting(*arguments):
        passes.append(1)
        if len(passes) == 1000:
            _thread.interrupt_main()
        return evaluate(*arguments)

    monkeypatch.setattr(MarginalKernel, "evaluate", interrupting)
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        scr.sample(model, 200_000, chains=2, **QUIET, **options)
    assert len(passes) < 50_000
    assert threading.active_count() <= threads + 2


def test_latents_too_large_to_keep_are_left_out_unless_named(survey, habitat, monkeypatch):
    monkeypatch.setattr(latents, "MOST_STORED_BYTES", 1000)
    model = scr.closed_model(survey, habitat, method="scdl")
    assert "centres" not in scr.sample(model, 10, chains=1, random_seed=1, **QUIET).posterior
    names = ["D", "lambda0", "sigma", "centres"]
    idata = scr.sample(model, 10, chains=1, random_seed=1, var_names=names, **QUIET)
    assert sorted(idata.posterior.data_vars) == sorted(names)


def test_bad_settings_are_refused(model):
    with pytest.raises(scr.ModelError, match=r"(?s)draws must be.*chains must be"):
        scr.sample(model, 0, chains=1.5)
    with pytest.raises(scr.ModelError, match=r"Expected a pm\.Model"):
        scr.sample("model")
    with pytest.raises(scr.ModelError, match=r"var_names has 'sigam'.*Choose from .*sigma"):
        scr.sample(model, var_names=["D", "sigam"])
    with pytest.raises(scr.ModelError, match=r"no sampler 'nut'\. Did you mean 'nuts'"):
        scr.sample(model, sampler="nut")
    with pytest.raises(scr.ModelError, match="cannot be used with target_accept="):
        scr.sample(model, sampler="transport", target_accept=0.9)


def test_quiet_changes_nothing_but_the_output(model, capsys):
    usual, quiet = (
        scr.sample(model, 20, chains=1, random_seed=1, **QUIET, **options).posterior["D"]
        for options in ({}, {"quiet": True})
    )
    assert (usual == quiet).all()
    assert capsys.readouterr() == ("", "")


def test_a_fit_leaves_no_temporary_files(model, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    scr.sample(model, 20, chains=1, random_seed=1, **QUIET)
    assert list(tmp_path.iterdir()) == []


def test_poor_chains_are_reported_in_plain_words():
    def fit(draws, diverging=False):
        dims, flags = ("chain", "draw"), np.full(draws.shape, diverging)
        groups = {"posterior": {"N": (dims, draws)}, "sample_stats": {"diverging": (dims, flags)}}
        return xr.DataTree.from_dict({name: xr.Dataset(each) for name, each in groups.items()})

    good = np.random.default_rng(0).normal(size=(4, 500))
    assert sampler_warnings(fit(good)) == []
    apart, few = sampler_warnings(fit(good + np.arange(4)[:, None]))
    assert "disagree about N" in apart
    assert "too few effective draws of N" in few
    assert "2000 divergences" in sampler_warnings(fit(good, True))[0]


def test_a_narrow_buffer_and_coarse_nodes_are_reported(survey, habitat):
    narrow = scr.closed_model(survey, scr.Habitat.around(TRAPS, buffer=80, spacing=20))
    with pytest.warns(scr.SCRWarning, match="buffer is too narrow"):
        scr.sample(narrow, 50, chains=1, random_seed=1, **QUIET)
    coarse = scr.closed_model(survey, habitat, method=scr.Marginal(spacing=140))
    with pytest.warns(scr.SCRWarning, match="140 apart, are too coarse"):
        scr.fit_mle(coarse)


def test_priors_do_not_move_the_mle(model, survey, habitat):
    tight = scr.closed_model(survey, habitat, priors={"sigma": pm.Uniform.dist(10, 20)})
    pd.testing.assert_frame_equal(scr.fit_mle(tight), scr.fit_mle(model))


def test_the_mle_of_a_graph_is_that_of_the_formulas(model, survey, habitat):
    with pm.Model() as own:
        log_sigma = pm.Normal("log_sigma", 4, 0.01)
        scr.closed_model(survey, habitat, detection=scr.Detection(sigma=log_sigma))
    found, expected = scr.fit_mle(own), scr.fit_mle(model)
    shared = ["N", "D", "lambda0"]
    np.testing.assert_allclose(found.loc[shared], expected.loc[shared], rtol=2e-3)
    assert found.attrs["aic"] == pytest.approx(expected.attrs["aic"], abs=1e-3)


def test_fit_mle_names_the_method_to_use(survey, habitat):
    with pytest.raises(scr.ModelError, match="method='marginal'"):
        scr.fit_mle(scr.closed_model(survey, habitat, method="scdl"))


def test_plain_pm_sample_finds_our_steps_in_spawned_processes(survey, habitat):
    model = scr.closed_model(survey, habitat, method="augmentation")
    options = {"cores": 2, "mp_ctx": "spawn", "compile_kwargs": {"mode": NUMPY_MODE}}
    idata = pm.sample(30, tune=30, chains=2, model=model, random_seed=1, **options, **QUIET)
    assert idata.sample_stats["centre_acceptance"].mean() > 0.3
    assert (idata.posterior["N"] == idata.posterior["z"].sum("individual")).all()
    assert (idata.posterior["N"].std("draw") > 0).all()
