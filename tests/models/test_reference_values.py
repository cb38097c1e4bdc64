"""Published data, against secr's estimates and exact quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import gammaln

import pymc_scr as scr
from benchmarks.papers.wolverine_rows import POSTERIORS, read_norway, read_search
from benchmarks.peers.secr_rows import ROWS, read_example, relative_error
from pymc_scr._compat.linker import NUMPY_MODE


@pytest.mark.filterwarnings("ignore:detections. animal 15 moved 16.7 km")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_secr_examples(field_data, row):
    survey, habitat = read_example(field_data / "secr", row.data)
    found = scr.fit_mle(row.model(survey, habitat, scr.Marginal(spacing=habitat.spacing)))
    for name, reference in row.estimates.items():
        assert relative_error(name, found.estimate[name], reference) < 0.002, name
    for name, reference in row.errors.items():
        assert found.se[name] == pytest.approx(reference, rel=0.02), name
    by_default = scr.fit_mle(row.model(survey, habitat, "marginal"))
    name, reference = next(iter(row.estimates.items()))
    assert relative_error(name, by_default.estimate[name], reference) < 0.01


def integrals_and_chance(survey, habitat, relative, **detection):
    """Σ log ∫ f(s) P(history | s) ds, and P(detected)."""
    density = relative / (np.mean(relative) * habitat.area)
    histories = scr.MarginalHistories.dist(survey, habitat, density, **detection)
    total = pm.logp(histories, scr.histories(survey)).sum().eval(mode=NUMPY_MODE)
    chance = 1 - scr.void_probability(survey, habitat, density, **detection).eval(mode=NUMPY_MODE)
    return total + chance + gammaln(survey.n_individuals + 1), chance


def test_norway_log_likelihood(field_data):
    survey, habitat = read_norway(field_data)
    for p0, sigma, integrals, chance in [
        (0.05, 6.0, -2964.1072, 0.504569),
        (0.08, 4.5, -3004.4822, 0.461368),
        (0.03, 8.0, -2974.9375, 0.537905),
    ]:
        found = integrals_and_chance(survey, habitat, 1.0, p0=p0, sigma=sigma)
        assert found[0] == pytest.approx(integrals, abs=0.05)
        assert survey.n_individuals * abs(np.log(found[1] / chance)) < 0.05


def test_area_search_log_likelihood(field_data):
    survey, habitat = read_search(field_data)
    windows = survey.detectors.table
    log_rate = windows["county"].map({"c1": -4.75, "c2": -4.5, "c3": -4.2}).to_numpy(float)
    log_rate = log_rate + windows[["cov1", "cov2", "cov3"]].to_numpy() @ [0.26, -0.13, 0.14]
    relative = np.exp(0.64 * habitat.covariates["dens"].to_numpy())
    given = survey, habitat, relative
    detection = {"lambda0": np.exp(log_rate), "sigma": 5.2}
    integrals, chance = integrals_and_chance(*given, **detection)
    assert integrals == pytest.approx(-1803.60, abs=0.05)
    assert chance == pytest.approx(0.52526, abs=5e-5)
    for spacing, reference, digit in (3, -1803.71, 0.01), (12, -1833.2, 0.1):
        coarser = integrals_and_chance(*given, spacing=spacing, **detection)[0]
        assert coarser == pytest.approx(reference, abs=digit)


@pytest.mark.filterwarnings("ignore:The integration nodes, 60 apart, are too coarse")
@pytest.mark.parametrize(
    "row", [row for row in POSTERIORS if "marginal" in row.methods], ids=lambda row: row.name
)
def test_wolverine_posteriors(field_data, row):
    model = row.model(field_data, "marginal")
    idata = scr.sample(model, 1500, chains=2, cores=1, random_seed=1, progressbar=False)
    found = scr.summary(idata)
    for name, (mean, sd) in row.reference.items():
        error = 3 / np.sqrt(found.ess_bulk[name])
        assert abs(found["mean"][name] - mean) / sd < row.allowed + error, name
