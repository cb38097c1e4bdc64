"""Ctrl-C never gives the draws so far as if they were a fit."""

import signal
from itertools import count

import nutpie
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE

SHORT = {"tune": 10, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def stop():
    raise KeyboardInterrupt


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("act", [stop, press])
@pytest.mark.parametrize(
    "at", [0, 5, 15, 35, 50], ids=["start", "tune", "draw", "next_tune", "next_draw"]
)
@pytest.mark.parametrize(
    "own", [{}, {"init": "adapt_diag", "compile_kwargs": {"mode": NUMPY_MODE}}]
)
def test_pymc_is_stopped_at_any_stage(model, act, at, own):
    calls = count()
    with pytest.raises(KeyboardInterrupt):
        scr.sample(model, 20, callback=lambda **_: next(calls) == at and act(), **SHORT, **own)


@pytest.mark.parametrize("route", [{"target_accept": 0.9}, {"nuts_sampler": "nutpie"}])
def test_nutpie_is_stopped(model, route, monkeypatch):
    running = nutpie.sample.__globals__["_BackgroundSampler"]
    monkeypatch.setattr(running, "wait", lambda *_, **__: press())
    with pytest.raises(KeyboardInterrupt):
        scr.sample(model, 20, **SHORT, **route)


def test_a_start_may_be_given_on_the_transformed_scale():
    with pm.Model() as model:
        pm.Uniform("x", 0, 1)
        pm.Potential("wall", pm.math.switch(model["x"] > 0.6, 0.0, -float("inf")))
    quiet = SHORT | {"compute_convergence_checks": False}
    idata = scr.sample(model, 5, initvals={"x_interval__": 1.5}, callback=lambda **_: 0, **quiet)
    assert idata.posterior["x"].min() > 0.6
