"""A model in words, and the priors that it really has."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_scr as scr
from tests.release import programs


def described(name):
    return scr.describe(programs.MODELS[name]())


@pytest.mark.parametrize("name", ["marginal", "own_priors", "sessions", "open"])
def test_each_interval_holds_95_percent_of_the_models_own_prior(name):
    model = programs.MODELS[name]()
    table = scr.describe(model).priors.dropna().query("prior != ''")
    names = sorted(
        {term.partition("[")[0] for term in table.index} - {"D"} | {"D"} & {*model.named_vars}
    )
    names = ["D_mean" if each == "D" and "D_mean" in model else each for each in names]
    drawn = pm.draw([model[each] for each in names], 1500, random_seed=1, mode="FAST_COMPILE")
    assert len(table) >= 4
    for term, row in table.iterrows():
        variable, _, label = term.partition("[")
        values = drawn[names.index(variable)]
        if label:
            values = values[
                :, model.coords[model.named_vars_to_dims[variable][0]].index(label[:-1])
            ]
        shares = np.mean(values < row["lower"]), np.mean(values > row["upper"])
        assert shares == pytest.approx((0.025, 0.025), abs=0.016), term


def test_given_priors_are_printed_as_they_were_written():
    priors = {"D": pm.Gamma.dist(2, 0.05), "sigma": pm.Normal.dist(20, 50)}
    priors |= {"density_coef": pm.Laplace.dist(0, 3), "lambda0_coef": pm.Normal.dist([-1, 0], 2)}
    model = programs.closed("count", density="~ forest", priors=priors, lambda0="~ cover")()
    table = scr.describe(model).priors
    assert table["prior"].to_dict() == {
        "D": "Gamma(alpha=2, beta=0.05)",
        "density_coef[Intercept]": "follows from D and the slopes",
        "density_coef[forest]": "Laplace(mu=0, b=3)",
        "lambda0_coef[Intercept]": "Normal(mu=-1, sigma=2)",
        "lambda0_coef[cover]": "Normal(mu=0, sigma=2)",
        "sigma": "Normal(mu=20, sigma=50), above 0",
    }
    assert set(table["source"]) == {"given", ""} and table.loc["sigma", "lower"] > 0


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        (
            "marginal",
            ["~ forest log per km²", "p0 ~ 1 logit", "sex (", "25 m apart", "exp(−d² / 2σ²)"],
        ),
        ("scdl", ["semi-complete", "50 m apart"]),
        ("augmentation", ["150, detected or augmented"]),
        ("less", ["with LESS", "ac_width 500", "psi Uniform(lower=0, upper=1)"]),
        ("categorical", ["cell centres"]),
        ("fixed_kappa", ["kappa fixed at 1.5"]),
        (
            "random_effect",
            ["~ 1 + (1|detector)", "p0_by_detector Normal(mu=0,", "HalfNormal(sigma=1)"],
        ),
        ("search", ["ground that was searched", "per m²", "per sd ("]),
        (
            "expressions",
            ["an expression in D, slope", "Normal(mu=4, sigma=0.5)", "Given: slope, log_"],
        ),
        ("open", ["neither recruitment nor abundance", "loglog", "time 0, 1, 3", "exponential"]),
    ],
)
def test_every_kind_of_model_is_told_in_80_columns(name, phrases):
    found = described(name)
    text = " ".join(str(found).split())
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert max(map(len, str(found).splitlines())) <= 80
    assert not re.search(r"_raw|\bnan\b", text) and "<table" in found._repr_html_()


def test_classes_and_a_random_effect_of_the_animal_are_told():
    detection = scr.Detection(lambda0="~ (1|individual)", sigma="~ mixture")
    priors = {"sigma_coef[Intercept]": pm.Gamma.dist(40, 10)}
    data = programs.survey("count"), programs.habitat()
    found = scr.describe(scr.closed_model(*data, detection=detection, mixture=2, priors=priors))
    assert found.parameters.loc["lambda0", "formula"] == "~ 1 + (1|individual)"
    assert found.priors.query("source == 'given'")["prior"].to_dict() == {
        "sigma_coef[Intercept]": "Gamma(alpha=40, beta=10)"
    }
    assert "lambda0_sd_individual" in found.priors.index and "mixture (1, 2)" in found.text
