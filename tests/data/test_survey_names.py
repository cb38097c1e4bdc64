"""Names of animals, classes, detectors and sessions, and the order of sessions."""

import pickle

import pytest

import pymc_scr as scr
from pymc_scr.data.validation.schedule import order_doubt

TRAPS = scr.Detectors({"detector": ["A", "B"], "x": [0, 100], "y": 0}, "count")


def survey(individual, options=None, **columns):
    return scr.Survey(
        TRAPS, {"individual": individual, "detector": "A", **columns}, **options or {}
    )


@pytest.mark.parametrize("pair", [["M7", "m7"], ["Big Ear", "Big\xa0Ear"], ["M7", "M7."]])
def test_lookalikes(pair):
    with pytest.warns(scr.SCRWarning, match="the animals .* differ only"):
        assert survey(pair).n_individuals == 2
    with pytest.warns(scr.SCRWarning, match="The sessions .* differ only"):
        survey("a", session=pair)
    with pytest.warns(scr.SCRWarning, match="the classes .* differ only"):
        survey("a", group=pair)
    with pytest.warns(scr.SCRWarning, match="the detectors .* differ only"):
        scr.Detectors({"detector": pair, "x": [0, 9], "y": 0})


def test_a_lookalike_that_matches_nothing_is_pointed_out():
    with pytest.raises(scr.DataError, match="'b' is not 'B'"):
        survey(["a"], detector="b")
    with pytest.raises(scr.DataError, match="'May' is not 'may'"):
        scr.Survey({"May": TRAPS}, {"individual": ["a"], "detector": "A", "session": "may"})


@pytest.mark.parametrize("label", ["unknown", "Unidentifiable", "?", "-99", "9999"])
def test_an_animal_that_was_not_identified(label):
    names = ["12", label, label]
    with pytest.warns(scr.SCRWarning, match="'not identified' in rows 2 "):
        survey(names)
    with pytest.warns(scr.SCRWarning, match="2 of 3 rows are left out"):
        assert survey(names, {"unidentified": label}).table["individual"].tolist() == ["12"]
    assert survey(names, {"unidentified": []}).n_individuals == 2


def test_real_names():
    assert survey(["NA", "U", "0", "01", "1", "998", "999"], injury="none").n_individuals == 7


def test_a_class_or_session_that_is_not_known():
    with pytest.warns(scr.SCRWarning, match="in sex, 'Unknown' is read as a class"):
        survey(["a", "b"], sex=["F", "Unknown"])
    with pytest.warns(scr.SCRWarning, match="in sex, 'u' is read as a class"):
        survey(["a", "b"], {"unknown": "U"}, sex=["U", "u"])
    assert survey(["a", "b"], {"unknown": "?"}, sex=["F", "?"]).table["sex"].isna().sum() == 1
    with pytest.warns(scr.SCRWarning, match="session 'unknown' seems"):
        survey("a", session=["2020", "unknown"])


@pytest.mark.parametrize(
    "order",
    [
        "S9, S10, S11",
        "dry, Wet",
        "May, June, July",
        "Nov 2019, Feb 2020",
        "spring2020, autumn2020",
        "2020-9, 2020-10",
        "28/02/2021, 01/03/2021",
        "12/30/2020, 01/15/2021",
        "11.2020, 03.2021",
        "PreFire, PostFire",
        "VIII, IX",
    ],
)
def test_a_doubtful_order_is_listed(order):
    assert f" {order}" in order_doubt(order.split(", ")).partition(", but")[2]


@pytest.mark.parametrize(
    "names",
    ["9 10", "2019.5 2020.25", "S09 S10", "a b", "2020-12-01 2021-01-05", "2019fall 2020spring"],
)
def test_a_plain_order(names):
    assert order_doubt(names.split()) is None


def test_a_list_paired_with_doubtful_sessions():
    seen = {"individual": "a", "detector": "A", "occasion": 1, "session": ["S9", "S10"]}
    with pytest.warns(scr.SCRWarning, match="detectors is a list.*dict"):
        scr.Survey([TRAPS, TRAPS.subset([0])], seen)
    with pytest.warns(scr.SCRWarning, match="occasions is a list"):
        assert scr.Survey(TRAPS, seen, [2, 3]).sessions[0].name == "S10"
    scr.Survey([TRAPS, TRAPS], seen, [3, 3])


def test_reorder():
    by_name = survey("a", session=["S9", "S9", "S10"], detector=["A", "B", "A"], mass=[1, 2, 3])
    assert "S9, S10" in pickle.loads(pickle.dumps(by_name)).order_doubt
    stated = by_name.reorder(["S9", "S10"])
    assert stated.order_doubt is None
    assert stated.table[["session", "mass"]].to_numpy().tolist() == [
        ["S9", 1],
        ["S9", 2],
        ["S10", 3],
    ]
    with pytest.raises(scr.DataError, match="each of the sessions S10, S9 once"):
        by_name.reorder(["S9"])


def test_summaries_print_on_windows_and_stay_text_in_html():
    name = "<b>\u96ea"
    whole = survey("a", session=[name, "2"], **{name: 1})
    traps = scr.Detectors({"x": [0], "y": 0, name: 1})
    for shown in whole, whole.sessions[1], traps:
        assert b"<b>\\u96ea" in str(shown).encode("cp1252")
        assert "&lt;b&gt;\u96ea" in shown._repr_html_()
