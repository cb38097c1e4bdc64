"""A survey's summary, its subsets and its map."""

import pickle

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

import pymc_scr as scr
from pymc_scr.data.overview.drawing import distinct_colours
from pymc_scr.data.overview.summary import _closure
from tests.release import programs

TRAP = scr.Detectors([(0, 0)])


@pytest.mark.parametrize("name", ["count", "binomial", "search", "sessions"])
def test_the_counts_are_those_of_the_rows(name):
    survey = programs.survey(name)
    found, rows = survey.summary(), survey.table
    rows["session"] = rows.get("session", "1")
    by_occasion = rows.groupby(["session", "occasion"])
    counts = found.occasions.query("animals > 0")
    assert counts["detections"].tolist() == by_occasion["count"].sum().tolist()
    assert counts["animals"].tolist() == by_occasion["individual"].nunique().tolist()
    sums, by_animal = (
        found.occasions.groupby("session").sum(),
        rows.groupby(["session", "individual"]),
    )
    assert sums["new"].tolist() == found.sessions["animals"].tolist()
    assert sums[["detections", "effort"]].equals(found.sessions[["detections", "effort"]])
    times = found.frequencies.groupby("times").sum()
    assert times["by_detections"] @ times.index == rows["count"].sum()
    wanted = by_animal["occasion"].nunique().value_counts().to_dict()
    assert times["by_occasions"].loc[lambda n: n > 0].to_dict() == wanted
    rows[["x", "y"]] = np.concatenate([session.xy for session in survey.sessions])
    widest = rows.groupby(["session", "individual"])[["x", "y"]].apply(
        lambda a: pdist(a).max(initial=0)
    )
    assert found.moves["distance"].tolist() == pytest.approx(sorted(widest[widest > 0])[::-1])
    assert (
        widest.idxmax()[1] in found.moves.query("distance == distance.max()")["individual"].values
    )
    assert max(map(len, str(found).splitlines())) <= 80


def test_the_bear_that_moved_is_named(field_data):
    files = [field_data / "secr" / f"blackbear{name}.txt" for name in ("capt", "trap")]
    with pytest.warns(scr.SCRWarning):
        found = scr.read_secr(*files, "proximity").summary()
    assert "16.7 km, by animal 15" in " ".join(str(found).split())


def test_the_first_guess_is_near_sigma_and_an_empty_survey_has_none():
    traps, habitat = scr.examples.grid(15, 60)
    survey = scr.simulate(traps, habitat, density=300, lambda0=2, sigma=40, random_seed=1)
    assert survey.summary().sigma == pytest.approx(40, rel=0.06)
    empty = scr.Survey(traps, {"individual": [], "detector": []}).summary()
    assert np.isnan(empty.sigma) and "Nothing was detected" in str(empty)


def closure_p(rng, stay):
    """Animals differ, and each is there for `stay` of the 8 occasions."""
    since = np.arange(8) - rng.integers(0, 9 - stay, (80, 1))
    caught = (rng.random((80, 8)) < rng.beta(2, 4, (80, 1))) & (since >= 0) & (since < stay)
    animal, occasion = np.nonzero(caught[caught.any(axis=1)])
    records = {"animal": animal, "occasion": occasion, "detector": 0 * animal}
    session = scr.Session(detectors=TRAP, n_occasions=8, **records)
    return _closure(session)["p"]


def test_the_closure_test_holds_its_level_and_finds_turnover():
    rng = np.random.default_rng(0)
    assert 0.025 < np.mean([closure_p(rng, 8) < 0.05 for _ in range(500)]) < 0.08
    assert np.mean([closure_p(rng, 5) < 0.05 for _ in range(50)]) > 0.9


def test_a_subset_is_the_survey_of_those_rows():
    survey = programs.survey("count")
    rows = survey.table.query("occasion in (2, 4)").assign(occasion=lambda t: t["occasion"] // 2)
    traps = scr.Detectors(programs.TRAPS, "count", effort=programs.EFFORT[:, [1, 3]])
    part, direct = survey.subset(occasion=[4, 2]), scr.Survey(traps, rows, occasions=2)
    assert part.table.equals(direct.table) and part.detectors.equals(traps)
    assert (part.sessions[0].effort == traps.effort).all()


def test_subsets_by_session_and_class():
    survey = programs.survey("sessions")
    rows, part = survey.table, survey.subset(session=[3, "1"])
    assert part.table.equals(rows[rows["session"] != "2"].reset_index(drop=True))
    assert len(survey.subset(occasion=[1, 2]).layouts) == 1
    assert survey.session(3) is survey.sessions["3"] is survey.sessions[2]
    assert pickle.loads(pickle.dumps(survey)).sessions["3"].name == "3"
    sex = rows["sex"].dropna().iloc[0]
    assert survey.subset(sex=sex).table.equals(rows[rows["sex"] == sex].reset_index(drop=True))
    for wrong in ({"session": 4}, {"occasion": 0}, {"occasion": []}, {"sx": 1}, {"sex": "?"}):
        with pytest.raises(scr.DataError):
            survey.subset(**wrong)


def test_a_subset_warns_of_unknown_classes_and_keeps_a_removal():
    rows = {"individual": list("aabc"), "detector": 1, "occasion": [1, 2, 3, 3]}
    rows |= {"sex": ["f", "f", None, "m"], "removed": [False, True, False, False]}
    survey = scr.Survey(TRAP, rows)
    with pytest.warns(scr.SCRWarning, match="leaves out 1 animals whose sex"):
        assert survey.subset(sex="f").n_individuals == 1
    assert survey.subset(occasion=[1, 3]).sessions[0].removed_on.tolist() == [0, -1, -1]


def test_users_text_stays_text():
    traps = scr.Detectors({"detector": ["<i>", "\x1b[2J"], "x": [0, 90], "y": [0, 0]})
    found = scr.Survey(traps, {"individual": "<b>&", "detector": traps.ids}).summary()
    assert "&lt;b&gt;&amp;" in found.html and "<b>" not in found.html and "<i>" not in found.html
    assert "\x1b" not in found.text


def test_each_session_has_a_panel_with_the_boundary():
    survey = programs.survey("sessions")
    axes = survey.plot(regions=shapely.box(0, 0, 200, 200)).figure.axes
    assert [ax.get_title() for ax in axes if ax.get_visible()] == ["1", "2", "3"]
    for ax, session in zip(axes, survey.sessions, strict=False):
        assert np.array_equal(ax.collections[2].get_offsets(), session.xy)
        assert ax.collections[3].get_gid() == "boundary"
    assert len(survey.plot(session=2).figure.axes) == 1


def test_neighbours_have_different_colours():
    points = np.random.default_rng(0).random((139, 2))
    colours, gaps = distinct_colours(points), np.linalg.norm(points[:, None] - points, axis=2)
    nearest = np.argsort(gaps, axis=1)[:, 1:4]
    assert not (colours[nearest] == colours[:, None]).all(axis=2).any()


def test_a_habitat_has_a_colour_bar_only_where_it_varies():
    habitat = scr.Habitat.around(TRAP, 300, 50, within=shapely.Point(0, 0).buffer(220))
    habitat = habitat.with_covariates(flat=np.ones(len(habitat)), east=habitat.xy[:, 0])
    assert [len(habitat.plot(name).figure.axes) for name in (None, "flat", "east")] == [1, 1, 2]
