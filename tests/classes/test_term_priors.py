"""A prior for one term of a formula, by its label."""

import numpy as np
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE
from pymc_scr.models.frame import frame_of
from tests.classes.written_out import HABITAT, survey

DRAWS = 600


def build(priors, density="~ forest + session", **options):
    detection = scr.Detection(sigma="~ sex + x", lambda0="~ sex")
    given = {"density": density, "detection": detection, "priors": priors}
    return scr.closed_model(survey(), HABITAT, **given, **options)


def prior_draws(model, name):
    return pm.draw(model[name], DRAWS, random_seed=0, mode=NUMPY_MODE)


def assert_moments(draws, mean, sd):
    assert abs(draws.mean() - mean) < 4 * sd / DRAWS**0.5
    assert draws.std() == pytest.approx(sd, rel=4 / DRAWS**0.5)


def test_the_term_has_its_prior_and_the_others_keep_theirs():
    model = build({"sigma_coef[x]": pm.Normal.dist(0.01, 0.001)})
    found, usual = prior_draws(model, "sigma_coef"), frame_of(model).predictors["sigma"]
    assert model.coords["sigma_term"] == ("Intercept", "sex[M]", "x")
    assert_moments(found[:, 2], 0.01, 0.001)
    assert_moments(found[:, 1], 0.0, 1.0)
    # The default is on σ at the mean of x, whatever the slope.
    assert_moments(found @ [1, 0, 80], usual.default.centre, 1.5)


def test_a_prior_for_all_terms_serves_the_rest():
    priors = {"sigma_coef": pm.Normal.dist(3, 0.1), "sigma_coef[sex[M]]": pm.Exponential.dist(2)}
    found = prior_draws(build(priors), "sigma_coef")
    for draws, moments in zip(found.T, [(3, 0.1), (0.5, 0.5), (3, 0.1)], strict=True):
        assert_moments(draws, *moments)


@pytest.mark.parametrize(
    ("density", "term"),
    [("~ forest + session", "forest"), ("~ 0 + session + forest", "forest"), ("~ session", None)],
)
def test_a_term_of_density(density, term):
    term = term or "session[2024]"
    model = build({f"density_coef[{term}]": pm.Uniform.dist(1, 2)}, density)
    found = prior_draws(model, "density_coef")[:, model.coords["density_term"].index(term)]
    assert_moments(found, 1.5, 12**-0.5)


def test_a_term_of_the_shares_and_every_term_at_once():
    labels = ["class_share_coef[M:Intercept]", "class_share_coef[M:forest]"]
    priors = {label: pm.Normal.dist(at, 0.2) for at, label in enumerate(labels)}
    found = prior_draws(build(priors, class_share="~ forest"), "class_share_coef")
    assert np.allclose(found.mean(axis=0), [0, 1], atol=4 * 0.2 / DRAWS**0.5)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["sigma_coef[sexM]"], r"Did you mean 'sigma_coef\[sex\[M\]\]'"),
        (["forest"], r"Did you mean 'density_coef\[forest\]'"),
        (["density_coef[Intercept]"], "The prior on abundance is 'D'"),
        (["lambda0", "lambda0_coef[sex[M]]"], "are for the same thing"),
    ],
)
def test_wrong_labels(names, message):
    with pytest.raises(scr.ModelError, match=message):
        build(dict.fromkeys(names, pm.HalfNormal.dist()))


def test_one_term_takes_one_value():
    with pytest.raises(scr.ModelError, match=r"prior for 'sigma_coef\[x\]' has shape \(2,\)"):
        build({"sigma_coef[x]": pm.Normal.dist([0, 1])})
