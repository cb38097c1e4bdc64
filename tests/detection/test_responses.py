"""Behavioural responses and covariates by occasion, against a likelihood written out."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_scr as scr
from pymc_scr.kernels.responses import RESPONSES
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from tests import brute_force
from tests.kernels.test_likelihood_kernels import differences, local_kernel


def responses(records, name, occasion, at):
    """Each response of one animal at one detector, from everyone's records."""
    since, is_own, is_here = occasion - records[:, 1], records[:, 0] == name, records[:, 2] == at
    whose = {"caught": is_own, "caught_here": is_own & is_here, "detector_caught": is_here}
    when = {"before": since > 0, "last": since == 1}
    return {f"{a}_{b}": (x & y).any() for a, x in whose.items() for b, y in when.items()}


class Responsive(brute_force.Design):
    def __post_init__(self):
        super().__post_init__()
        self.bait = np.random.default_rng(0).normal(size=self.effort.shape)
        detector, occasion = np.nonzero(self.effort)
        rows = {"detector": detector + 1, "occasion": occasion + 1}
        layout = self.survey.detectors
        long = pd.DataFrame(rows).assign(bait=self.bait[detector, occasion])
        layout = layout.with_covariates(long.rename(columns={"detector": layout.id_column}))
        self.survey = scr.Survey(layout, self.survey.table, self.survey.sessions[0].occasions)
        self.everyone = self.records[["individual", "occasion", "at_"]].to_numpy()

    def likelihood(self, values, centres, name=None):
        self.name = name
        return super().likelihood(values, centres, name)

    def _rates(self, values, sex, occasion, at, earlier):
        covariates = responses(self.everyone, self.name, occasion, at) | {
            "Intercept": 1,
            "sex[m]": sex == "m",
            "cover": self.cover[at],
            "bait": self.bait[at, occasion],
            "bait:rain": self.bait[at, occasion] * self.rain[occasion],
        }
        base, sigma = (
            sum(values.get(f"{name}_coef[{term}]", 0) * x for term, x in covariates.items())
            for name in (self.form, "sigma")
        )
        return (special.expit if self.form == "p0" else np.exp)(base), np.exp(sigma), 1.0


@pytest.mark.parametrize(
    ("kind", "form", "base", "sigma"),
    [
        *(("multi", "lambda0", name, "1") for name in RESPONSES[2:]),
        ("proximity", "p0", "caught_last + caught_here_before", "detector_caught_last"),
        ("count", "lambda0", "caught_before + caught_here_last", "caught_last + bait"),
        ("multi", "p0", " + ".join(RESPONSES), "caught_here_last"),
        ("proximity", "lambda0", "bait + cover + bait:rain", "1"),
        ("exclusive", "lambda0", "bait + caught_here_last + detector_caught_before", "1"),
    ],
)
def test_likelihoods_and_gradient_match_brute_force(kind, form, base, sigma):
    design = Responsive(kind, "halfnormal", form, seed=3, is_area=kind == "exclusive")
    model = scr.closed_model(
        design.survey,
        design.habitat,
        density="~ food",
        detection=scr.Detection(**{form: f"~ {base}"}, sigma=f"~ sex + {sigma}"),
        method=scr.Marginal(spacing=brute_force.SPACING, tolerance=1e-12),
    )
    likelihood = Likelihood(population := frame_of(model).population)
    theta = np.random.default_rng(1).normal(0, 0.2, population.n_coefficients)
    values = {each.name: each.value for each in population.quantities(theta)}
    value, gradient = likelihood(theta)
    assert value == pytest.approx(design.loglik(values), abs=1e-6)
    expected = differences(lambda at: likelihood(at)[0], theta)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)

    centres = np.random.default_rng(1).uniform(0, 300, (7, 2))
    found = local_kernel(likelihood).evaluate(likelihood.parameters(theta), centres, np.ones(7))[0]
    names = enumerate(population.animal_names)
    expected = [design.likelihood(values, centres[[at]], name)[0] for at, name in names]
    np.testing.assert_allclose(found, np.log(expected), rtol=0, atol=1e-6)


XY = np.indices((7, 7)).reshape(2, -1).T * 70.0
BAIT = np.random.default_rng(0).normal(size=(49, 5))
TABLE = pd.DataFrame({"detector": [f"T{at}" for at in range(49)], "x": XY[:, 0], "y": XY[:, 1]})
LONG = TABLE.merge(pd.Series(range(1, 6), name="occasion"), how="cross").assign(bait=BAIT.ravel())
TRAPS = scr.Detectors(TABLE)
HABITAT = scr.Habitat.around(TRAPS, 250, 30)
TRUTH = {"density": 200, "sigma": 45, "lambda0": 0.2 * np.exp(0.5 * BAIT), "occasions": 5}


@pytest.fixture(scope="module")
def detections():
    table = scr.simulate(TRAPS, HABITAT, **TRUTH, random_seed=1).table
    return table.assign(sex=np.where(table.individual.astype(int) % 2, "f", "m"))


def wide(spelling, values=BAIT):
    return TABLE.assign(**{spelling.format(k + 1): own for k, own in enumerate(values.T)})


def model_of(traps, detections, formula="~ bait", **options):
    survey = traps if detections is None else scr.Survey(traps, detections, 5)
    return scr.closed_model(survey, HABITAT, detection=scr.Detection(lambda0=formula, **options))


def loglik(model):
    population = frame_of(model).population
    return Likelihood(population)(np.linspace(-0.2, 0.3, population.n_coefficients))[0]


def test_a_simulation_follows_every_response_of_animals_and_detectors(detections):
    # Detectors that never caught anything in the real survey must respond too, in both classes.
    formula = "~ " + " + ".join(RESPONSES)
    population = frame_of(model_of(TRAPS, detections, formula, sigma="~ sex")).population
    slopes = dict(zip(RESPONSES, (0.3, -0.6, -0.5, 0.8, 0.5, -0.9), strict=True))
    predictor = population.predictors["lambda0"]
    coefficients = [np.log(0.25), *(slopes[term] for term in predictor.terms[1:])]
    parameters = Likelihood(population).parameters(np.zeros(population.n_coefficients))
    parameters["lambda0"], rng = predictor.matrix @ coefficients, np.random.default_rng(1)
    scores = []
    for _ in range(30):
        survey = population.simulate(parameters, rng)
        again = frame_of(model_of(survey, None, formula, sigma="~ sex")).population
        gradient = again.kernel.loglik_and_gradient(parameters)[1]
        scores.append(gradient["lambda0"] @ predictor.matrix)
    # At the truth, the likelihood's slope has a mean of 0.
    assert (np.abs(np.mean(scores, axis=0)) < 3.5 * np.std(scores, axis=0) / np.sqrt(30)).all()


def test_every_way_to_give_a_covariate_by_occasion_gives_one_model(detections):
    tdf = wide("bait.{}")
    tdf.insert(3, "sep", "/")
    layouts = [scr.Detectors(wide(each)) for each in ("bait{}", "Bait_{:02}")]
    layouts.append(TRAPS.with_covariates(LONG.sample(frac=1, random_state=0)))
    models = [model_of(each, detections) for each in layouts]
    models.append(model_of(scr.read_oscr(detections, tdf, occasions=5), None))
    models.append(model_of(layouts[0], detections.merge(LONG.drop(columns=["x", "y"]))))
    for one, other in combinations(models, 2):
        assert loglik(one) == loglik(other)
    table = scr.fit_mle(models[0])
    assert (
        abs(table.estimate["lambda0_coef[bait]"] - 0.5) < 3 * table.se["lambda0_coef[bait]"] < 0.4
    )
    rates = np.log(scr.predict(table, models[0], {"bait": [0, 1]})["lambda0"]).diff("row").mean()
    assert rates == pytest.approx(table.estimate["lambda0_coef[bait]"], rel=1e-3)


def test_a_subset_of_occasions_keeps_their_own_values(detections):
    part = scr.Survey(scr.Detectors(wide("bait{}")), detections, 5).subset(occasion=[2, 3, 5])
    part = part.subset(occasion=[1, 3])
    same = scr.Survey(scr.Detectors(wide("bait{}", BAIT[:, [1, 4]])), part.table, 2)
    assert loglik(model_of(part, None)) == loglik(model_of(same, None))


def test_sessions_have_their_own_values_and_text_is_a_factor(detections):
    lure = np.where(BAIT > 0, "fish", "none")
    both = pd.concat([detections.assign(session=1), detections.assign(session=2)])
    rows = pd.concat(
        [LONG.assign(session=1, lure=lure.ravel()), LONG.assign(session=2, lure="oil")]
    )
    traps = scr.Detectors(pd.concat([TABLE.assign(session=1), TABLE.assign(session=2)]))
    population = frame_of(model_of(traps.with_covariates(rows), both, "~ lure")).population
    predictor, sessions = population.predictors["lambda0"], population.observation.sessions
    assert predictor.terms == ["Intercept", "lure[none]", "lure[oil]"]
    first, second = (predictor.matrix[own.rows[0][0, 0][:, own.group]] for own in sessions)
    assert (first[..., 1] == (lure == "none")).all() and second[..., 2].all()


def test_a_users_own_column_keeps_its_meaning(detections):
    numbered, first = scr.Detectors(wide("bait{}")), scr.Detectors(TABLE.assign(own=BAIT[:, 0]))
    expected = loglik(model_of(first, detections, "~ own"))
    assert loglik(model_of(numbered, detections, "~ bait1")) == expected
    for name in "bait", "caught_last", "detector_caught_before":
        traps = scr.Detectors(wide("bait{}").assign(**{name: BAIT[:, 0]}))
        assert loglik(model_of(traps, detections, f"~ {name}")) == expected
    as_class = model_of(TRAPS, detections.rename(columns={"sex": "caught_last"}), "~ caught_last")
    assert loglik(as_class) == loglik(model_of(TRAPS, detections, "~ sex"))


@pytest.mark.parametrize(
    ("table", "formula", "message"),
    [
        (wide("bait{}", BAIT[:, :4]), "~ bait", "bait1 to bait5"),
        (wide("bait{}").assign(bait0=1), "~ bait", "Number them from 1"),
        (wide("bait{}").merge(wide("bait_{}", -BAIT)), "~ bait", "Rename one set"),
        (wide("bait{}").assign(bait3=np.nan), "~ bait", "T0 on occasion 3"),
        (
            wide("bait{}").assign(gap=[np.nan, *range(48)]),
            "~ bait + gap",
            "missing for detector T0",
        ),
        (wide("bait{}").assign(bait2="some"), "~ bait", "text in bait2"),
        (TABLE, "~ B", "Use caught_last"),
        (TABLE, "~ Bk", "Use caught_here_last"),
        (TABLE, "~ k", "Use detector_caught_before"),
        (TABLE, "~ K", "Use detector_caught_last"),
        (TABLE, "~ h2", "Use mixture"),
        (TABLE, "~ caught_here_last * detector_caught_last", "collinear"),
    ],
)
def test_mistakes_in_a_formula_are_refused(detections, table, formula, message):
    with pytest.raises(scr.ModelError, match=message):
        model_of(scr.Detectors(table), detections, formula)


def test_columns_past_the_last_occasion_are_pointed_out(detections):
    with pytest.warns(scr.SCRWarning, match="bait6 is not used"):
        model_of(scr.Detectors(wide("bait{}").assign(bait6=1)), detections)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pd.concat([LONG, LONG[:1]]), "detector is repeated"),
        (LONG.drop(columns="occasion"), "add a column 'occasion'"),
        (LONG.replace({"T3": "T99"}), "unknown detector"),
        (LONG.assign(occasion=LONG.occasion - 1), "occasion is out of range"),
        (LONG.assign(x=LONG.x + 5), "other values of x"),
        (LONG.assign(session=LONG.occasion), "several sessions"),
        (LONG[:0], "no rows"),
        (LONG.drop(columns="bait"), "no new column"),
    ],
)
def test_mistakes_in_a_long_table_are_refused(rows, message):
    with pytest.raises(scr.DataError, match=message):
        TRAPS.with_covariates(rows)


def test_stray_text_in_a_long_table_is_pointed_out():
    with pytest.warns(scr.SCRWarning, match="about 2"):
        TRAPS.with_covariates(LONG.assign(bait=["about 2", *LONG.bait[1:]]))
