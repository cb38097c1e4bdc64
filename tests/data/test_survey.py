import pickle

import numpy as np
import pandas as pd
import pytest

from pymc_scr import DataError, Detectors, SCRWarning, Session, Survey, Windows

XY = [[0, 0], [100, 0], [200, 0]]
COUNT = Detectors(XY, "count")
WINDOWS = [[0, 10, 0, 10], [10, 20, 0, 10]]


def rows(*records, extra=()):
    return pd.DataFrame(list(records), columns=["individual", "occasion", "detector", *extra])


@pytest.mark.parametrize("seed", range(3))
def test_records_are_sorted_and_summed_whatever_the_row_order(seed):
    table = rows(
        (10, 2, 3, "F", 0), (10, 2, 3, None, 1), (10, 1, 1, "M", 0), (9, 3, 2, None, 0),
        extra=["Sex", "removed"],
    )  # fmt: skip
    survey = Survey(COUNT, table.sample(frac=1, random_state=seed))
    (session,) = pickle.loads(pickle.dumps(survey)).sessions
    assert session.individuals.fillna("?").to_numpy().tolist() == [["9", "?"], ["10", "M"]]
    records = np.c_[session.animal, session.occasion, session.detector, session.count]
    assert records.tolist() == [[0, 2, 1, 1], [1, 0, 0, 1], [1, 1, 2, 2]]
    assert session.xy[:, 0].tolist() == [100, 0, 200]
    assert session.removed_on.tolist() == [-1, 1]
    assert session.effort.shape == (3, 3)
    assert not session.count.flags.writeable
    assert session.conflicts == Survey(COUNT, survey.table).sessions[0].conflicts == {"sex": ["10"]}


def test_repeats_count_once_at_proximity_detectors_unless_there_are_trials():
    table = rows(*[("a", 1, 1)] * 3)
    with pytest.warns(SCRWarning, match="2 repeated detections"):
        assert Survey(Detectors(XY), table).sessions[0].count.tolist() == [1]
    assert Survey(Detectors(XY, trials=3), table).sessions[0].count.tolist() == [3]


def test_zero_counts_are_no_detections():
    with pytest.warns(SCRWarning, match="animal b has only counts of 0"):
        survey = Survey(COUNT, rows(("a", 1, 1, 4), ("b", 2, 1, 0), extra=["count"]))
    assert (survey.n_individuals, survey.sessions[0].n_occasions) == (1, 2)


def test_codes_for_unknown():
    survey = Survey(COUNT, rows(("a", 1, 1, "U"), ("a", 2, 1, "F"), extra=["sex"]), unknown="U")
    assert survey.table["sex"].tolist() == ["F", "F"]


@pytest.mark.parametrize(
    ("detectors", "table", "message"),
    [
        (COUNT, rows(("a", 1, "01")), r"unknown detector in row 1 \(01\)"),
        (COUNT, rows(("a", 3, 1)), r"out of range in row 1 \(3\)"),
        (COUNT, rows(("a", 0, 1), ("a", 1.5, 1)), r"out of range in rows 1 \(0\), 2 \(1.5\)"),
        (COUNT, rows((None, 1, 1)), "individual is empty"),
        (COUNT, {"individual": ["a"], "detector": [1]}, "no column 'occasion'"),
        (COUNT, {"occasion": [1]}, r"(?s)no column 'individual'.*no column 'detector'"),
        (COUNT, rows(("a", 1, 1, -1), extra=["count"]), "count is not"),
        (COUNT, rows(("a", 1, 1, "maybe"), extra=["removed"]), "neither true nor false"),
        (COUNT, rows(("a", 2, 1, 0), ("a", 1, 1, 1), extra=["removed"]), "its removal in row 1"),
        (COUNT, {"animal": ["a"], "occasion": [1], "x": [40], "y": [0]}, "exactly one detector"),
        (Detectors(XY, effort=[0, 1, 1]), rows(("a", 1, 1)), "effort is 0 in row 1"),
        (Detectors(XY, effort=np.ones((3, 4))), rows(("a", 1, 1)), "has 4 columns"),
        (Detectors(XY, trials=1), rows(("a", 1, 1), ("a", 1, 1)), "than trials"),
        (Detectors(XY, "multi"), rows(("a", 1, 1), ("a", 1, 2)), "twice on one occasion in rows"),
        (Detectors([[10.1, 60], [10.2, 60]]), rows(("a", 1, 1)), "degrees"),
        (Windows(WINDOWS), {"id": [1], "occ": [1], "x": [25], "y": [1]}, "outside every window"),
        (Windows(WINDOWS), rows(("a", 1, 1)), "no column 'x'"),
        (pd.DataFrame(XY), rows(("a", 1, 1)), "Wrap the table"),
        ([COUNT, COUNT], rows(("a", 1, 1)), "lists 2 sessions"),
        ({1: COUNT, 2: COUNT}, rows(("a", 1, 1)), "no column 'session'"),
        ({1: COUNT}, rows(("a", 1, 1, 2), extra=["session"]), "nothing for session 2"),
        ({1: COUNT, 2: Detectors(XY)}, rows(("a", 1, 1, 2), extra=["session"]), "sessions mix"),
    ],
)
def test_mistakes(detectors, table, message):
    with pytest.raises(DataError, match=message):
        Survey(detectors, table, occasions=2)


def test_all_mistakes_come_at_once():
    table = rows(("a", 1, 7), ("b", 9, 1), ("c", 1, 1), ("c", 1, 2))
    with pytest.raises(DataError, match="3 problems"):
        Survey(Detectors(XY, "multi"), table, occasions=2)


def test_units():
    close = Detectors([[10.1, 60], [10.2, 60]])
    assert Survey(close, rows(), unit="km").km_per_unit == 1
    with pytest.raises(DataError, match="'m' or 'km'"):
        Survey(COUNT, rows(), unit="ft")


def test_an_id_column_that_was_missed_is_pointed_out():
    detectors = Detectors({"cam_no": [2, 1], "x": [0, 100], "y": [0, 0]})
    with pytest.warns(SCRWarning, match="'cam_no' looks like one"):
        Survey(detectors, rows(("a", 1, 1), ("a", 1, 2)))


def test_sessions_with_covariates_an_empty_one_and_a_name_reused_after_removal():
    table = rows(("a", 1, 1, 9, True), ("a", 2, 2, 10, False), extra=["session", "removed"])
    survey = Survey(
        [COUNT, Detectors(XY, "count"), COUNT],
        table,
        occasions={10: 2, 9: 1, 11: 3},
        sessions={"session": [11, 10, 9], "rain": [0.3, 0.2, 0.1]},
    )
    assert [(s.name, s.n_individuals) for s in survey.sessions] == [("9", 1), ("10", 1), ("11", 0)]
    assert survey.sessions[1].occasions.to_dict("list") == {"occasion": [1, 2], "rain": [0.2, 0.2]}
    assert survey.detectors is COUNT
    assert survey.n_individuals == 1
    assert survey.table["session"].tolist() == ["9", "10"]


def test_a_detector_table_with_sessions():
    detectors = Detectors({"session": [1, 1, 2], "trap": list("aba"), "x": [0, 50, 90], "y": 0})
    survey = Survey(detectors, rows(("v", 1, "a", 1), ("v", 1, "a", 2), extra=["session"]))
    assert {name: len(part) for name, part in survey.detectors.items()} == {"1": 2, "2": 1}
    assert [s.xy[0, 0] for s in survey.sessions] == [0, 90]


def test_an_occasions_table_is_sorted_and_checked():
    survey = Survey(COUNT, rows(), {"occasion": [2, 1], "time": ["pm", "am"]})
    assert survey.sessions[0].occasions["time"].tolist() == ["am", "pm"]
    with pytest.raises(DataError, match="no gap or repeat"):
        Survey(COUNT, rows(), {"occasion": [1, 3]})


def test_finds_keep_their_places_until_converted_to_counts():
    finds = {"individual": "a", "x": [12, 3, 1], "y": 2, "count": [1, 1, 2]}
    survey = Survey(Windows(WINDOWS), finds)
    assert survey.sessions[0].xy[:, 0].tolist() == [1, 1, 3, 12]
    assert Survey(survey.detectors, survey.table).table.equals(survey.table)
    counts = survey.to_counts()
    assert not counts.is_area
    assert counts.sessions[0].count.tolist() == [3, 1]
    assert counts.sessions[0].xy.tolist() == [[5, 5], [15, 5]]
    assert survey.plot().get_xlabel() == counts.plot().get_xlabel() == "x (m)"
    with pytest.raises(DataError, match="twice on one occasion"):
        Survey(Windows(WINDOWS, "exclusive"), finds)


def test_sessions_built_directly():
    index = np.array([0, 1])
    session = Session(detectors=COUNT, n_occasions=2, animal=index, occasion=index, detector=index)
    expected = Survey(COUNT, rows((1, 1, 1), (2, 2, 2))).table
    pd.testing.assert_frame_equal(Survey.from_sessions([session], "m").table, expected)


def test_voles(field_data):
    folder = field_data / "voles"
    detectors = Detectors(folder / "detectors.csv", "multi")
    survey = Survey(detectors, folder / "captures.csv", folder / "occasions.csv")
    assert (survey.n_individuals, len(survey.sessions), len(survey.table)) == (158, 4, 1091)
    assert list(survey.sessions[0].occasions) == ["occasion", "months", "time_of_day"]
