"""Awkward surveys that must simply work."""

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_scr as scr
from pymc_scr.kernels.histories.encode import encode_histories
from pymc_scr.models.frame import frame_of


def test_a_camera_with_no_effort_changes_nothing(grid_study, build, resurvey):
    idle = pd.DataFrame({"detector": ["idle"], "x": [250.0], "y": [250.0], "days": [0]})
    traps = pd.concat([grid_study.traps.table.assign(days=1), idle])
    found = scr.fit_mle(build(resurvey(traps=scr.Detectors(traps, effort="days"))))
    pd.testing.assert_frame_equal(found, scr.fit_mle(build()), rtol=1e-3)


def test_sex_unknown_for_most_animals(grid_study, build, resurvey):
    tables = []
    for seed, (sex, density, sigma) in enumerate([("F", 450, 40), ("M", 150, 70)]):
        truth = {"density": density, "p0": 0.3, "sigma": sigma, "occasions": 5}
        table = scr.simulate(grid_study.traps, grid_study.habitat, **truth, random_seed=seed).table
        known = np.where(table.individual.astype(int) % 5 == 0, sex, None)
        tables.append(table.assign(individual=table.individual + sex, sex=known))
    found = scr.fit_mle(build(resurvey(pd.concat(tables)), p0="~ 1", sigma="~ 0 + sex"))
    truth = {"D": 600, "class_share[F]": 0.75, "sigma_coef[sex[F]]": np.log(40)}
    truth = pd.Series(truth | {"sigma_coef[sex[M]]": np.log(70)})
    assert ((found.estimate - truth) / found.se).abs().max() < 3
    assert found.se["class_share[F]"] < 0.1


def test_one_name_in_two_sessions_is_two_histories(grid_study, build, resurvey):
    truth = {"density": 80, "p0": 0.3, "sigma": 60, "occasions": 5}
    later = scr.simulate(grid_study.traps, grid_study.habitat, **truth, random_seed=2).table
    assert set(later.individual) & set(grid_study.table.individual)

    def fit(second):
        both = pd.concat([grid_study.table.assign(session="a"), second.assign(session="b")])
        return scr.fit_mle(build(resurvey(both), density="~ session"))

    renamed = later.assign(individual="new " + later.individual)
    pd.testing.assert_frame_equal(fit(later), fit(renamed), rtol=1e-4)


def test_an_empty_session_counts_against_density(grid_study, build, resurvey):
    survey = resurvey(grid_study.table.assign(session=1), sessions={"session": [1, 2]})
    found, alone = scr.fit_mle(build(survey)).estimate, scr.fit_mle(build()).estimate
    np.testing.assert_allclose(found[["D[1]", "D[2]"]], alone["D"] / 2, rtol=1e-3)
    assert found["sigma"] == pytest.approx(alone["sigma"], rel=1e-3)


def test_a_shore_is_no_narrow_buffer(grid_study, build):
    land = shapely.box(-30, -2000, 2000, 2000)
    habitat = scr.Habitat.around(grid_study.traps, buffer=300, spacing=40, within=land)
    truth = {"density": 80, "p0": 0.3, "sigma": 60, "occasions": 5}
    survey = scr.simulate(grid_study.traps, habitat, **truth, random_seed=1)
    found = scr.fit_mle(build(survey, habitat)).estimate  # a warning would fail the test
    assert found["N"] == pytest.approx(found["D"] * habitat.area / 1e6)
    assert habitat.xy[:, 0].min() > -50
    with pytest.warns(scr.SCRWarning, match="buffer is too narrow"):
        scr.fit_mle(build(survey, scr.Habitat.around(survey, buffer=80, spacing=20, within=land)))


def test_names_stay_text(grid_study, build, resurvey, tmp_path):
    marker = tmp_path / "ran"
    code = f"__import__('pathlib').Path({str(marker)!r}).touch()"
    table = grid_study.traps.table
    table["cover (1|x) ~ ^2"] = table.pop("cover").map({"open": code, "wood": "a + <b>"})
    table[code] = table["scale"] = table.pop("height")
    survey = resurvey(traps=scr.Detectors(table))
    found = scr.fit_mle(build(survey, p0=f"~ `cover (1|x) ~ ^2` + `{code}`", sigma="~ scale"))
    assert not marker.exists()
    assert "p0_coef[cover (1|x) ~ ^2[a + <b>]]" in found.index
    plain = scr.fit_mle(build(p0="~ cover + height", sigma="~ height"))
    np.testing.assert_allclose(found.estimate, plain.estimate, rtol=1e-4)


def test_a_trap_column_repeated_beside_each_record(grid_study, build, resurvey):
    merged = grid_study.table.merge(grid_study.traps.table[["detector", "cover"]])
    found = scr.fit_mle(build(resurvey(merged), p0="~ cover"))
    pd.testing.assert_frame_equal(found, scr.fit_mle(build(p0="~ cover")))


@pytest.mark.parametrize(
    "spellings",
    [
        ["~ cover * height", "~ cover / height", "~ cover:height + cover", "~ (cover + height)**2"],
        ["~ poly(height, 2)", "~ height + I(height**2)", "~ scale(height) + {scale(height)**2}"],
        ["~ cover", "~ 0 + cover", "~ S(cover)", "~ T(cover, 'wood')", "COVER", "p0 ~ cover"],
        ["~ cover * C(code)", "~ cover:C(code)", "~ 0 + cover:C(code)"],
        ["~ bs(height, df=3)", "~ poly(height, 3)"],
        ["~ 1", "~ offset(0.5)"],
    ],
    ids=lambda spellings: spellings[0],
)
def test_formulas_that_span_the_same_patterns_agree(build, spellings):
    first, *others = (scr.fit_mle(build(p0=formula)) for formula in spellings)
    for other in others:
        assert other.attrs["loglik"] == pytest.approx(first.attrs["loglik"], abs=1e-4)
        assert other.attrs["n_parameters"] == first.attrs["n_parameters"]


def test_fixed_values_and_offsets(build):
    free = scr.fit_mle(build(p0="~ 1")).estimate
    fixed = scr.fit_mle(build(p0=free["p0"], sigma=free["sigma"])).estimate
    assert list(fixed.index) == ["N", "D"] and fixed["D"] == pytest.approx(free["D"], rel=1e-4)
    offset = scr.fit_mle(build(p0="~ 1", sigma=f"~ 0 + offset({np.log(free['sigma'])})")).estimate
    assert offset["p0"] == pytest.approx(free["p0"], rel=1e-4)


def fields_and_sources(model):
    population = frame_of(model).population
    plan = encode_histories(
        population.observation, population.animals, population.detections, for_grid=True
    )
    return len(plan.fields.table), len(plan.sources.table)


def test_a_hundred_sessions_need_only_their_distinct_fields(grid_study, build, resurvey):
    few = grid_study.table[:20]
    sessions = pd.DataFrame({"session": range(100), "season": np.resize(["dry", "wet"], 100)})
    survey = resurvey(pd.concat([few.assign(session=at) for at in range(100)]), sessions=sessions)
    one = fields_and_sources(build(resurvey(few)))
    assert one[0] == 1
    assert fields_and_sources(build(survey, density="~ session")) == one
    assert fields_and_sources(build(survey, sigma="~ season")) == (2, 2 * one[1])


def test_daily_occasions_need_only_their_distinct_fields(grid_study, build):
    effort = np.random.default_rng(0).random((49, 365)) < 0.9
    traps = scr.Detectors(grid_study.traps.table, "count", effort=effort.astype(float))
    truth = {"density": 80, "lambda0": 0.005, "sigma": 60}
    table = scr.simulate(traps, grid_study.habitat, **truth, random_seed=1).table
    days = pd.DataFrame({"occasion": range(1, 366), "is_summer": np.arange(365) > 180})
    survey = scr.Survey(traps, table, occasions=days)
    fields, sources = fields_and_sources(build(survey))
    assert fields == 1 and sources <= 2 * 49  # one for the field, and one for detections
    fields, sources = fields_and_sources(build(survey, sigma="~ is_summer"))
    assert fields == 1 and sources <= 4 * 49
