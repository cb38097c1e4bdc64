import math
import pickle
from fractions import Fraction

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_scr._compat.linker import NUMPY_MODE, numpy_function
from pymc_scr.distributions.encoding import padded
from pymc_scr.inference.latents import POINTWISE, kept_variables, logp_and_variables
from pymc_scr.kernels.population.closed import MarginalKernel
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.ops.intensity import LogPartialExp
from pymc_scr.ops.likelihoods import ExpectedDetected, LocalLikelihood, MarginalLikelihood
from pymc_scr.steps.flat import FlatDensity, starting_point
from tests.brute_force import Design


@pytest.fixture(scope="module")
def model():
    return Design("multi", "power", "p0", has_behaviour=False, is_even=True).model()


@pytest.fixture(scope="module")
def calls(model):
    """For each Op: a function of its differentiable inputs, and values for those."""
    own = frame_of(model).population
    rows = list(Likelihood(own).parameters(np.zeros(own.n_coefficients)).values())
    histories, centres = padded(own.detections, 7), np.random.default_rng(0).uniform(0, 300, (7, 2))
    marginal = MarginalLikelihood(own.observation, own.mesh, own.animals)
    local = LocalLikelihood(own.observation, own.animals)
    return {
        "void": (ExpectedDetected(own.observation, own.mesh), rows),
        "marginal": (lambda *given: pt.concatenate(marginal(*given, histories)), rows),
        "local": (lambda *given: local(*given, np.ones(7), histories), [*rows[1:], centres]),
    }


@pytest.mark.parametrize("name", ["void", "marginal", "local"])
def test_pullback_matches_differences(calls, name):
    function, values = calls[name]
    pytensor.gradient.verify_grad(
        function, values, rng=np.random.default_rng(1), eps=1e-6, n_tests=1, mode=NUMPY_MODE
    )


@pytest.mark.parametrize("x", [0.5, 40.0, 5000.0])
def test_the_weight_of_a_count_with_a_ceiling_is_its_sum(x):
    terms = [Fraction(x) ** k / math.factorial(k) for k in range(31)]
    [[value]], gradient = LogPartialExp(np.array([30])).compute({"x": np.array([x])}, [np.ones(1)])
    assert value == pytest.approx(math.log(sum(terms)), rel=1e-12)
    assert gradient["x"][0] == pytest.approx(float(sum(terms[:-1]) / sum(terms)), rel=1e-9)


def test_inputs_of_the_wrong_shape_never_reach_a_kernel(calls):
    op, rows = calls["void"]
    with pytest.raises(TypeError, match="p0 must have rank 1, not 2"):
        op(rows[0], rows[1][None], *rows[2:])
    base = pt.vector()
    with pytest.raises(ValueError, match="p0 must have shape"):
        numpy_function([base], [op(rows[0], base, *rows[2:])])(rows[1][:-1])


def test_the_numpy_linker_agrees_with_numba(model):
    point = starting_point(model, frame_of(model).starts)
    density = FlatDensity(model.logp(), model.value_vars, [], point)
    flat = density.flatten(point) + 0.1
    compiled = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    for ours, theirs in zip(density(flat), compiled(density.unflatten(flat)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", ["evaluate", "values"])
def test_density_gradient_and_abundance_take_one_kernel_pass(model, monkeypatch, method):
    kept = kept_variables(model, {}, 1, None)
    assert {"N", POINTWISE} <= {each.name for each in kept}
    logp, variables = logp_and_variables(model, model.logp(), kept)
    density = FlatDensity(logp, model.value_vars, [], starting_point(model, {}), variables)
    passes, evaluate = [], MarginalKernel.evaluate
    monkeypatch.setattr(MarginalKernel, "evaluate", lambda *x: passes.append(1) or evaluate(*x))
    getattr(density, method)(density.flatten(density.point) + 0.123)
    assert len(passes) == 1


def test_a_numpy_function_can_go_to_another_process(calls):
    op, rows = calls["void"]
    level = pt.scalar()
    function = numpy_function([level], [op(rows[0] + level, *rows[1:])])
    doubled = pickle.loads(pickle.dumps(function))(np.log(2))[0]
    np.testing.assert_allclose(doubled, 2 * function(np.float64(0))[0])
