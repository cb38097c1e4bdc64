import shutil

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr


def stations(*rows, **columns):
    """Station A, as given by (setup, retrieval) rows, and station B from 1 to 5 May."""
    rows = [("A", 0, *row) for row in rows or [("2024-05-01", "2024-05-05")]]
    rows.append(("B", 1000, "2024-05-01", "2024-05-05"))
    table = pd.DataFrame(rows, columns=["Station", "utm_x", "Setup_date", "Retrieval_date"])
    return table.assign(utm_y=0, **columns)


def records(*times, **columns):
    table = {"Station": "A", "Species": "lynx", "Individual": "F1", "DateTimeOriginal": list(times)}
    return pd.DataFrame(table | columns)


def deployments(**columns):
    pytest.importorskip("pyproj")
    table = {
        "deploymentID": ["d1", "d2"],
        "locationID": ["01", "1"],
        "latitude": [60, 60.01],
        "longitude": 15,
        "deploymentStart": "2024-05-01T08:00:00+02:00",
        "deploymentEnd": "2024-05-04T00:00:00Z",
    }
    return pd.DataFrame(table | columns)


def observations(*times, **columns):
    table = {
        "deploymentID": "d1",
        "eventStart": list(times),
        "observationLevel": "event",
        "observationType": "animal",
        "scientificName": "Lynx lynx",
        "individualID": "F1",
    }
    return pd.DataFrame(table | columns)


def occasions(survey):
    (session,) = survey.sessions
    return np.repeat(session.occasion + 1, session.count).tolist()


NONE = records()
OUTAGE = {"Problem1_from": ["2024-05-02", "NA"], "Problem1_to": ["2024-05-03", "NA"]}


def test_days_of_setup_and_retrieval_count_half_at_any_hour():
    seen = records("2024-05-01 00:00", "2024-05-05 23:59")
    survey = scr.read_camtrapr(seen, stations(wet=[1, 2]))
    assert survey.detectors.effort.tolist() == [[0.5, 1, 1, 1, 0.5]] * 2
    assert occasions(survey) == [1, 5] and survey.detectors.covariates.wet.tolist() == [1, 2]
    assert scr.read_camtrapr(seen, stations(), occasion=2).detectors.effort[0].tolist() == [
        1.5,
        2,
        0.5,
    ]
    assert scr.read_camtrapr(seen, stations(), occasion=None).detectors.effort.tolist() == [
        [4],
        [4],
    ]
    assert occasions(scr.read_camtrapr(seen, stations(), occasion="6 hours")) == [1, 20]


@pytest.mark.parametrize(
    ("table", "effort"),
    [
        (stations(**OUTAGE), [0.5, 0, 0, 1, 0.5]),
        (
            stations(Problem1_from=["2024-05-02 18:00", ""], Problem1_to=["2024-05-03 12:00", ""]),
            [0.5, 0.75, 0.5, 1, 0.5],
        ),
        (stations(("2024-05-02 06:00", "2024-05-03 06:00")), [0, 0.75, 0.25, 0, 0]),
        (stations(("2024-05-02", "2024-05-02")), [0, 0.5, 0, 0, 0]),
        (stations(("2024-05-01", "2024-05-03"), ("2024-05-03", "2024-05-05")), [0.5, 1, 1, 1, 0.5]),
        (stations(Problem1_from=["2024-05-01", ""], Problem1_to=["2024-05-05", ""]), [0] * 5),
    ],
)
def test_effort(table, effort):
    assert scr.read_camtrapr(NONE, table).detectors.effort[0].tolist() == effort


def test_records_while_the_camera_was_off():
    seen = records("2024-05-01 10:00", "2024-05-03 23:00", "2024-04-30 10:00", "2024-05-06 00:00")
    with pytest.raises(
        scr.DataError, match=r"off in rows 2 \(A at 2024-05-03 23:00:00\), 3 .*, 4 "
    ):
        scr.read_camtrapr(seen, stations(**OUTAGE))
    with pytest.raises(scr.DataError, match="off in row 1"):
        scr.read_camtrap_dp(deployments(), observations("2024-05-01T08:30:00+03:00"))


def test_two_deployments_at_one_place():
    table = stations(("2024-05-01", "2024-05-04"), ("2024-05-01", "2024-05-05"), bait=[0, 1, 1])
    with pytest.warns(scr.SCRWarning, match=r"A \(3 days\).*counts once"):
        detectors = scr.read_camtrapr(NONE, table).detectors
    assert detectors.effort.tolist() == [[0.5, 1, 1, 1, 0.5]] * 2
    np.testing.assert_array_equal(detectors.covariates.bait, [np.nan, 1])
    seen = observations("2024-05-02T00:00Z", "2024-05-03T00:00Z", deploymentID=["d1", "d2"])
    for location in ("01", ["01", "02"], ""):
        with pytest.warns(scr.SCRWarning) as caught:
            survey = scr.read_camtrap_dp(deployments(locationID=location, latitude=60), seen)
        assert "counts once" in str(caught[-1].message)
        assert survey.detectors.effort.tolist() == [[0.75, 1, 1]] and occasions(survey) == [2, 3]
    with pytest.raises(scr.DataError, match="more than 50 m"):
        scr.read_camtrap_dp(deployments(locationID="01"), seen)


def test_boundaries_go_by_the_instant():
    seen = observations(
        "2024-05-02T01:59:59+02:00", "2024-05-01T19:00:00-05:00", "2024-05-04T02:00:00+02:00"
    )
    survey = scr.read_camtrap_dp(deployments(), seen)
    assert occasions(survey) == [1, 2, 3] and survey.detectors.ids.tolist() == ["01", "1"]
    assert np.ptp(survey.detectors.xy[:, 1]) == pytest.approx(1113.68, abs=0.01)
    local = scr.read_camtrap_dp(deployments(), seen, timezone="Europe/Oslo")
    assert occasions(local) == [2, 2, 4]
    np.testing.assert_allclose(local.detectors.effort[0] * 24, [16, 24, 24, 2])
    mixed = records("2024-05-02 00:30", "2024-05-02T22:30Z")
    assert occasions(scr.read_camtrapr(mixed, stations(), timezone="+02:00")) == [2, 3]


def test_choice_of_records():
    seen = observations(
        *[f"2024-05-02T0{hour}:00Z" for hour in range(6)],
        individualID=["F1", "", "F1", "", "M1", "V1"],
        observationLevel=["event", "event", "media", "event", "Event", "event"],
        observationType=["animal", "animal", "animal", "blank", "animal", "animal"],
        scientificName=["Lynx lynx"] * 3 + ["", "lynx lynx", "Vulpes vulpes"],
        sex=["female", "", "", "", "unknown", ""],
    )
    with pytest.warns(scr.SCRWarning, match="1 of 3 records have no individual.*row 2"):
        survey = scr.read_camtrap_dp(deployments(), seen, species="Lynx lynx")
    assert survey.table.fillna("?")[["individual", "sex"]].values.tolist() == [
        ["F1", "female"],
        ["M1", "?"],
    ]
    for species in (None, "Lynx"):
        with pytest.raises(scr.DataError, match="Vulpes vulpes"):
            scr.read_camtrap_dp(deployments(), seen, species=species)
    with pytest.raises(scr.DataError, match="'media'"):
        scr.read_camtrap_dp(deployments(), seen.assign(observationLevel="media"))


def test_na_may_be_a_name():
    seen = records("2024-05-02 10:00", "2024-05-03 10:00", Individual=["NA", "F1"])
    with pytest.raises(scr.DataError, match=r"unidentified=\['NA'\]"):
        scr.read_camtrapr(seen, stations())
    assert scr.read_camtrapr(seen, stations(), unidentified=[]).n_individuals == 2
    with pytest.warns(scr.SCRWarning, match="no individual"):
        assert scr.read_camtrapr(seen, stations(), unidentified=["NA"]).n_individuals == 1


def test_bursts():
    seen = records(*[f"2024-05-02 10:{minute}" for minute in ("50", "00", "00", "20")])
    with pytest.warns(scr.SCRWarning, match="count once: row 3"):
        assert occasions(scr.read_camtrapr(seen, stations())) == [2, 2, 2]
    assert occasions(scr.read_camtrapr(seen, stations(), min_gap="30min")) == [2, 2]
    with pytest.warns(scr.SCRWarning, match="once"):
        assert occasions(scr.read_camtrapr(seen[:2], stations(), kind="proximity")) == [2]


def test_sessions_and_limits():
    seen = records("2024-05-01 10:00", "2024-05-03 10:00", "2024-05-05 10:00")
    sessions = {"early": ("2024-05-01", "2024-05-02"), "late": ("2024-05-04", "2024-05-05")}
    with pytest.warns(scr.SCRWarning, match="outside the dates.*row 2"):
        survey = scr.read_camtrapr(seen, stations(), sessions=sessions)
    assert survey.table[["session", "occasion"]].values.tolist() == [["early", 1], ["late", 2]]
    assert [s.effort[0].tolist() for s in survey.sessions] == [[0.5, 1], [1, 0.5]]


@pytest.mark.parametrize(
    ("seen", "table", "options", "message"),
    [
        (records("2024-05-02 10:00", Station="C"), stations(), {}, r"unknown in row 1 \(C\)"),
        (NONE, stations(("2024-05-03", "2024-05-02")), {}, "ends before it starts in row 1"),
        (NONE, stations(Problem1_from=["2024-05-02", ""], Problem1_to=""), {}, "only one of"),
        (NONE, stations().drop(columns="Setup_date"), {}, "no column 'Setup_date'"),
        (NONE.drop(columns="Individual"), stations(), {}, "no column 'Individual'"),
        (NONE, stations(session=[1, 2]), {}, "sessions="),
        (NONE, stations(), {"occasion": "1 month"}, "length of time"),
        (NONE, stations(), {"start": "2023-01-01", "end": "2023-02-01"}, "no camera ran"),
        (NONE, stations(("1924-05-01", "2024-05-05")), {"occasion": "1 min"}, "limit"),
        (
            NONE,
            stations(),
            {"sessions": {1: (None, "2024-05-03"), 2: ("2024-05-03", None)}},
            "overlap",
        ),
    ],
)
def test_mistakes(seen, table, options, message):
    with pytest.raises(scr.DataError, match=message):
        scr.read_camtrapr(seen, table, **options)


def test_other_column_names():
    names = {"Station": "Tree", "utm_x": "E", "Setup_date": "Out", "Individual": "Cat"}
    seen, table = (t.rename(columns=names) for t in (records("2024-05-02 10:00"), stations()))
    assert occasions(scr.read_camtrapr(seen, table, columns=names)) == [2]


def test_package_as_folder_or_zip(tmp_path):
    folder = tmp_path / "package"
    folder.mkdir()
    deployments().to_csv(folder / "deployments.csv", index=False)
    observations("2024-05-02T10:00:00Z").to_csv(folder / "observations.csv", index=False)
    archive = shutil.make_archive(tmp_path / "export", "zip", tmp_path, "package")
    for source in (folder, folder / "datapackage.json", archive):
        assert occasions(scr.read_camtrap_dp(source)) == [2]
    with pytest.raises(scr.DataError, match=r"deployments\.csv"):
        scr.read_camtrap_dp(tmp_path)
