"""Joining surveys and reading fixes: what is kept, and what is refused or warned of."""

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from tests.sources.study import Study

GRID = np.argwhere(np.ones((3, 3))) * 100.0 + [500_000, 6_000_000]


def survey(names="aabc", xy=GRID, crs=None, unit="m", **columns):
    table = {"individual": list(names), "detector": np.arange(len(names)) + 1} | columns
    return scr.Survey(scr.Detectors(xy, crs=crs), table, unit=unit)


def fixes(name="a", size=6, middle=GRID[0], spread=60.0, seed=0):
    xy = middle + np.random.default_rng(seed).normal(0, spread, (size, 2))
    return pd.DataFrame({"individual": name, "x": xy[:, 0], "y": xy[:, 1]})


def test_animals_and_sessions_are_matched_by_name():
    study = Study(tagged="before")
    joint = scr.combine(study.surveys, study.fixes, tagged="before")
    for session in joint.sessions:
        assert session.individuals["individual"].tolist() == study.names(session.name)
    for name, source in joint.sources.items():
        own = study.surveys[name].table
        own = own.drop(columns="sex", errors="ignore")
        pd.testing.assert_frame_equal(source.table.drop(columns="sex"), own)
    assert joint.sources["traps"].table["sex"].notna().any()  # which only the cameras recorded
    assert len(joint.telemetry) == len(study.fixes)


def test_a_collars_steady_columns_are_its_animals_covariates():
    table = pd.concat([fixes("a"), fixes("q", seed=1)], ignore_index=True)
    table["sex"] = ["f", *[None] * 6, *["m"] * 5]
    table = table.assign(dop=np.arange(12.0), note=None, mass=np.repeat([20.5, 31.0], 6))
    animals = scr.combine(survey(), table, tagged="before").sessions[0].individuals
    known = animals.set_index("individual")[["sex", "mass"]].dropna()
    assert known.to_dict("index") == {
        "a": {"sex": "f", "mass": 20.5},
        "q": {"sex": "m", "mass": 31},
    }
    assert "dop" not in animals


def test_sources_that_share_no_name_are_warned_of():
    with pytest.warns(scr.SCRWarning, match="share no animal's name.*inflates density"):
        scr.combine({"cameras": survey("aabc"), "scats": survey("xxyz")})
    with pytest.warns(scr.SCRWarning, match="look alike"):
        scr.combine({"cameras": survey("aabc"), "scats": survey("aaBd")})
    scr.combine({"one": survey("ab"), "two": survey("xy"), "both": survey("bx")})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: survey(xy=GRID / 1000, unit="km"), "units differ"),
        (lambda: survey(crs="EPSG:32634"), "one projection"),
        (lambda: survey(xy=GRID / 1000 + 200), "different units or projections"),
        (lambda: survey(xy=GRID[:, ::-1]), "different units or projections"),
        (lambda: survey(session=["a", "a", "b", "b"]), "names no session"),
        (lambda: fixes(), "must be a scr.Survey"),
        (lambda: scr.Telemetry(fixes()), "telemetry="),
    ],
)
def test_sources_that_do_not_go_together_are_refused(other, message):
    with pytest.raises(scr.DataError, match=message):
        scr.combine({"cameras": survey(crs="EPSG:32633"), "other": other()})


@pytest.mark.parametrize(
    ("given", "tagged", "message"),
    [
        (lambda: fixes("q"), "caught", "q was never detected"),
        (lambda: fixes(), "after", "tagged must be"),
        (lambda: fixes(middle=GRID[0] / 1000, spread=0.06), "elsewhere", "another unit"),
        (lambda: scr.Telemetry(fixes(), unit="km"), "caught", "units differ"),
        (lambda: scr.Telemetry(fixes(), crs="EPSG:32634"), "caught", "one projection"),
        (lambda: fixes(spread=0), "caught", "no animal has fixes at two places"),
        (lambda: fixes().assign(x=np.nan), "caught", "x is"),
        (lambda: fixes()[:0], "caught", "no rows"),
    ],
)
def test_fixes_that_do_not_go_with_the_survey_are_refused(given, tagged, message):
    with pytest.raises(scr.DataError, match=message):
        scr.combine(survey(crs="EPSG:32633"), given(), tagged=tagged)


def test_a_member_must_live_in_the_habitat():
    habitat = scr.Habitat.around(survey(), 300, 50)
    away = pd.concat([fixes(), fixes("q", middle=GRID[0] - [700, 0])])
    with pytest.raises(scr.DataError, match=r"animal q \(\d+ m\) are centred that far outside"):
        scr.closed_model(survey(), habitat, telemetry=away, tagged="before")
    scr.closed_model(survey(), habitat, telemetry=away, tagged="elsewhere")
    near = fixes("q")
    near[["x", "y"]] += GRID[0] - [360, 0] - near[["x", "y"]].mean()
    with pytest.warns(scr.SCRWarning, match="just outside the habitat"):
        scr.closed_model(survey(), habitat, telemetry=pd.concat([fixes(), near]), tagged="before")


def test_thinning_keeps_each_animals_fixes_an_interval_apart():
    hours = [0, 5, 11, 12, 13, 25, 36, 37]
    table = pd.concat([fixes("a", 8), fixes("b", 8, seed=1)], ignore_index=True)
    table["timestamp"] = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours * 2, "h")
    kept = scr.Telemetry(table.sample(frac=1, random_state=0), thin="12 hours")
    assert kept.table["x"].tolist() == table["x"][[0, 3, 5, 7, 8, 11, 13, 15]].tolist()
    in_days = table.drop(columns="timestamp").assign(day=np.array(hours * 2) / 24)
    assert scr.Telemetry(in_days, thin=0.5).table.equals(kept.table)
    with pytest.raises(scr.DataError, match="needs a column 'time'"):
        scr.Telemetry(fixes(), thin="1 day")


def test_correlated_fixes_get_an_interval_that_cures_them():
    steps, xy = np.random.default_rng(0).normal(0, 20, (3000, 2)), np.zeros((3000, 2))
    for at in range(1, len(xy)):
        xy[at] = 0.9 * xy[at - 1] + steps[at]
    table = pd.DataFrame(xy, columns=["x", "y"]).assign(individual="a", time=np.arange(3000) / 24)
    with pytest.warns(scr.SCRWarning, match=r"correlated \(0\.[89]\d\).*thin='1 days?'"):
        scr.Telemetry(table)
    assert len(scr.Telemetry(table, thin="1 day")) == 125


def test_fixes_that_would_overrule_the_captures_are_warned_of():
    with pytest.warns(scr.SCRWarning, match="500, against 1 recaptures, so they overrule"):
        scr.combine(survey(), fixes(size=500))


def test_a_habitat_goes_around_every_source():
    surveys = {"west": survey(), "east": survey(xy=GRID + np.array([400, 0]))}
    for given in surveys, scr.combine(surveys):
        assert np.ptp(scr.Habitat.around(given, 200, 50).xy, axis=0).tolist() == [950, 550]
