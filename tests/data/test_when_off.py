"""Detections where effort or trials is 0."""

import numpy as np
import pytest

import pymc_scr as scr

XY = [(0, 0), (100, 0)]
SEEN = {"individual": ["a", "a", "b"], "detector": [1, 2, 1], "occasion": [2, 1, 2]}
USE = [[2, 0, 3, 7], [1, 1, 1, 0]]


@pytest.mark.parametrize("what", ["effort", "trials"])
def test_refuse_keep_or_drop(what):
    traps = scr.Detectors(XY, **{what: USE})
    with pytest.raises(scr.DataError, match=f"where {what} is 0 in rows 1 .*when_off='keep'"):
        scr.Survey(traps, SEEN)
    with pytest.warns(scr.SCRWarning, match="kept 2 detections.*On 1 occasion "):
        (kept,) = scr.Survey(traps, SEEN, when_off="keep").sessions
    assert getattr(kept, what).tolist() == [[2, 3, 3, 7], [1, 1, 1, 0]]
    assert kept.count.sum() == 3
    assert getattr(traps, what).tolist() == USE
    with pytest.warns(scr.SCRWarning, match="dropped 2 detections.*1 animal: b"):
        dropped = scr.Survey(traps, SEEN, when_off="drop")
    assert dropped.table[["individual", "detector"]].to_numpy().tolist() == [["a", "2"]]


def test_keep_changes_only_its_own_session_and_occasion():
    traps = scr.Detectors(XY, effort=[0, 5])
    with pytest.warns(scr.SCRWarning, match="kept"):
        survey = scr.Survey(traps, SEEN | {"session": [1, 2, 1]}, 2, when_off="keep")
    assert [s.effort.tolist() for s in survey.sessions] == [[[0, 1], [5, 5]], [[0, 0], [5, 5]]]
    assert scr.Survey(survey.detectors, survey.table, 2).table.equals(survey.table)


def test_kept_trials_hold_the_count():
    traps = scr.Detectors(XY, trials=[0, 5])
    with pytest.warns(scr.SCRWarning, match="kept 3"):
        survey = scr.Survey(
            traps, {"individual": ["a"], "detector": 1, "count": 3}, when_off="keep"
        )
    assert survey.sessions[0].trials.tolist() == [[3], [5]]


def test_windows():
    windows = scr.Windows([(0, 10, 0, 10), (10, 20, 0, 10)], effort=[0, 2])
    finds = {"individual": "a", "x": [5, 15], "y": 5, "removed": [1, 0]}
    with pytest.raises(scr.DataError, match=r"its window.*when_off="):
        scr.Survey(windows, finds)
    with pytest.warns(scr.SCRWarning, match="dropped 1 detection .*removal of a"):
        assert scr.Survey(windows, finds, when_off="drop").table["x"].tolist() == [15]
    with pytest.warns(scr.SCRWarning, match="kept 1"):
        assert np.ravel(scr.Survey(windows, finds, when_off="keep").detectors.effort)[0] == 1


def test_dropping_everything_and_a_wrong_choice():
    with pytest.warns(scr.SCRWarning, match="2 animals: a, b"):
        assert scr.Survey(scr.Detectors(XY, effort=0), SEEN, when_off="drop").n_individuals == 0
    with pytest.raises(scr.DataError, match="when_off must be"):
        scr.Survey(scr.Detectors(XY), SEEN, when_off="ignore")
