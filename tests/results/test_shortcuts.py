"""What results take from the fit, or from a few nodes, in place of a pass of the kernel."""

import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import pymc_scr as scr
from pymc_scr.inference import latents
from pymc_scr.inference.fit import _SPOT_CHECKS, Fit
from pymc_scr.inference.latents import POINTWISE
from pymc_scr.kernels.population.closed import MarginalKernel
from pymc_scr.kernels.population.placing import CentrePlacer
from pymc_scr.results.answers import counting


@pytest.fixture
def passes(monkeypatch):
    made, pointwise = [], MarginalKernel.pointwise
    monkeypatch.setattr(MarginalKernel, "pointwise", lambda *x: made.append(1) or pointwise(*x))
    return made


def passes_taken(passes, idata, model, draws=None):
    """Beyond the spot checks, for entries that must be the kernel's own."""
    fit = Fit.of(idata, model, draws)
    passes.clear()
    found, taken = fit.pointwise(), len(passes)
    wanted = [fit.whole.kernel.pointwise(each) for each in fit.parameters()]
    assert_allclose(found, wanted, atol=1e-5)
    return taken - _SPOT_CHECKS


def test_kept_likelihoods_follow_their_draws(sexed, passes, tmp_path):
    idata, model = sexed
    assert not any(POINTWISE in str(name) for name in idata.posterior.variables)
    assert passes_taken(passes, idata, model, 20) == 0
    assert passes_taken(passes, *scr.load(scr.save(tmp_path / "fit.nc", *sexed)), 10) == 0
    # Cut alike in every group; and the posterior alone, backwards and numbered anew.
    assert passes_taken(passes, idata.isel(draw=slice(3, 9), missing_dims="ignore"), model) == 0
    turned = idata.copy()
    part = idata.posterior.to_dataset().isel(chain=[1], draw=slice(9, None, -1))
    turned["posterior"] = part.assign_coords(chain=[0], draw=range(10))
    assert passes_taken(passes, turned, model) == 0


def test_whatever_was_edited_is_worked_out_again(sexed, passes):
    idata, model = sexed[0].isel(draw=slice(8), missing_dims="ignore"), sexed[1]
    edited = idata.copy(deep=True)
    edited["posterior"]["lambda0"].values[0, 2] *= 1.001
    assert passes_taken(passes, edited, model) == 1
    edited = idata.copy(deep=True)
    edited[POINTWISE]["loglik"].values[:, :, 3] += 0.01
    assert passes_taken(passes, edited, model) > 4
    for spoilt in xr.Dataset(), idata[POINTWISE].to_dataset().isel(individual=slice(1, None)):
        edited[POINTWISE] = spoilt
        assert passes_taken(passes, edited, model) > 4
    assert passes_taken(passes, idata.drop_nodes(POINTWISE), model) > 4


def test_a_kernel_that_disagrees_overrules_what_was_kept(sexed, passes, monkeypatch):
    pointwise = MarginalKernel.pointwise
    monkeypatch.setattr(MarginalKernel, "pointwise", lambda *x: pointwise(*x) + 0.001)
    assert passes_taken(passes, *sexed, 10) == 10


def test_nuts_keeps_them_too_but_not_past_the_limit(sexed, quick_fit, passes, monkeypatch):
    model = sexed[1]
    idata = quick_fit(model, 6, tune=5, sampler="nuts", discard_tuned_samples=False)
    assert passes_taken(passes, idata, model) == 0
    assert POINTWISE not in idata["warmup_posterior"]
    monkeypatch.setattr(latents, "MOST_POINTWISE", 12 * len(model.coords["individual"]) - 1)
    kept = [latents.kept_variables(model, {}, draws, None)[-1].name for draws in (11, 12)]
    assert [name == POINTWISE for name in kept] == [True, False]


def test_placed_animals_have_the_exact_chances_in_the_farthest_draw(
    sexed, exact, plot, monkeypatch
):
    monkeypatch.setattr(counting, "_NODES_FOR_A_TRY", 0)
    habitat, fit, rng = plot[1], Fit.of(*sexed), np.random.default_rng(1)
    # Within σ of the detectors or not, so that it tells a draw's own σ from any other.
    is_in = (abs(habitat.xy - (250, 200)) < (300, 240)).all(axis=1)
    core = shapely.union_all(shapely.box(*(habitat.xy[is_in] - 15).T, *(habitat.xy[is_in] + 15).T))
    index = counting.RegionIndex(habitat, [core], habitat.overlap(core)[1])
    placer = counting.placer(fit, [index], np.arange(2), rng)
    assert isinstance(placer, CentrePlacer)
    draw, repeats = int(exact.sigma[:, 1].argmin()), 1500
    parameters, n = list(fit.parameters())[draw], exact.seen.shape[2]
    found = [placer.residents(parameters | {"N": [n + 20]}, rng)[0] for _ in range(repeats)]
    cell = habitat.locate([each.nodes.xy[each.node] for each in found])
    outcome = 2 * np.array([each.klass for each in found]) + is_in[cell]
    shares = (outcome[..., None] == np.arange(4)).mean(axis=0)
    sides = np.column_stack([~is_in, is_in])
    seen = (exact.seen[draw] @ sides).transpose(1, 0, 2).reshape(n, 4)
    assert (abs(shares[:n] - seen) < 4.5 * np.sqrt((seen * (1 - seen) + 1e-3) / repeats)).all()
    errors = np.sqrt((seen * (1 - seen)).sum(axis=0) / repeats)
    assert (abs((shares[:n] - seen).sum(axis=0)) < 4 * errors).all()
    unseen = (exact.unseen[draw] @ sides).ravel()
    assert (abs(shares[n:].mean(axis=0) - unseen) < 4 * np.sqrt(unseen / 20 / repeats)).all()

    # Where hardly anyone goes undetected, tries cannot find the undetected, and sums take over.
    certain = parameters | {"lambda0": parameters["lambda0"] + 8, "sigma": parameters["sigma"] + 1}
    assert len(placer.residents(certain | {"N": [n + 3]}, rng)[0].node) == n + 3
    # Nor is it trusted with draws that are far from those of its proposals.
    assert not placer.passes_trial([parameters | {"sigma": parameters["sigma"] - 1.5}], rng)
