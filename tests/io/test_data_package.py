import gzip
import json
import zipfile

import pandas as pd
import pytest

import pymc_scr as scr

pytest.importorskip("pyproj")

PLACES = pd.DataFrame(
    {
        "deploymentID": ["01", "02", "03"],
        "latitude": [-3.0, -3.005, -3.01],
        "longitude": 33.0,
        "deploymentStart": "2022-03-01T00:00:00Z",
        "deploymentEnd": "2022-03-06T00:00:00Z",
    }
)
SEEN = pd.DataFrame(
    {
        "deploymentID": ["01", "02", "03"],
        "eventStart": [f"2022-03-0{day}T10:00:00Z" for day in (1, 3, 4)],
        "observationLevel": "event",
        "observationType": "animal",
        "scientificName": "Panthera pardus",
        "individualID": ["Bo, Jr", "Łucja", "Łucja"],
    }
)
EXPECTED = [["Bo, Jr", 1, "01"], ["Łucja", 3, "02"], ["Łucja", 4, "03"]]


def csv(frame, encoding="utf-8", **options):
    return frame.to_csv(index=False, **options).encode(encoding)


def package(folder, resource, files, zipped=False, **descriptor):
    resources = [{"name": "observations", **resource}]
    descriptor = json.dumps({"resources": resources, **descriptor}).encode()
    files = {"deployments.csv": csv(PLACES), "datapackage.json": descriptor} | files
    if zipped:
        with zipfile.ZipFile(folder / "export.zip", "w") as archive:
            for name, data in files.items():
                archive.writestr(f"export/{name}", data)
        return folder / "export.zip"
    for name, data in files.items():
        (folder / "export" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "export" / name).write_bytes(data)
    return folder / "export"


def rows(*source, **options):
    table = scr.read_camtrap_dp(*source, **options).table
    return table[["individual", "occasion", "detector"]].values.tolist()


SCHEMA = {"fields": [{"name": name} for name in SEEN]}
TIMED = SEEN.assign(eventStart=pd.to_datetime(SEEN["eventStart"]))
FORMS = {
    "gzip": ({}, {"observations.csv.gz": gzip.compress(csv(SEEN))}),
    "path": ({"path": "./data/o.csv"}, {"data/o.csv": csv(SEEN), "observations.csv": b"old"}),
    "parquet": ({"path": "o.parquet"}, {"o.parquet": TIMED.to_parquet()}),
    "parts": ({"path": ["a", "b"]}, {"a": csv(SEEN[:1]), "b": csv(SEEN.iloc[1:, ::-1])}),
    "bare part": ({"path": ["a", "b"]}, {"a": csv(SEEN[:1]), "b": csv(SEEN[1:], header=False)}),
    "objects": ({"data": SEEN.to_dict("records")}, {}),
    "arrays": ({"data": [list(SEEN), *SEEN.values.tolist()]}, {}),
    "text": ({"data": csv(SEEN).decode(), "format": "csv"}, {}),
    "encoding": ({"path": "o", "encoding": "iso-8859-2"}, {"o": csv(SEEN, "iso-8859-2")}),
    "dialect": (
        {"path": "o", "dialect": {"quoteChar": "'", "commentChar": "%"}},
        {"o": b"% note\n" + csv(SEEN, quotechar="'") + b"%01,,,,,\n"},
    ),
    "no header": (
        {"path": "o", "dialect": {"header": False, "delimiter": "\t"}, "schema": "s.json"},
        {"o": csv(SEEN, header=False, sep="\t"), "s.json": json.dumps(SCHEMA).encode()},
    ),
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_containers(tmp_path, form, zipped):
    assert rows(package(tmp_path, *FORMS[form], zipped)) == EXPECTED


@pytest.mark.parametrize(
    ("resource", "code"),
    [
        ({"schema": {"missingValues": ["", "0"]}}, "0"),
        (
            {"schema": {"fields": [{"name": "individualID", "missingValues": [{"value": "Z"}]}]}},
            "Z",
        ),
        ({"schema": "file:///observations-table-schema.json"}, "NA"),
        ({"dialect": {"nullSequence": r"\N"}}, r"\N"),
    ],
)
def test_missing_values(tmp_path, resource, code):
    files = {"observations.csv": csv(SEEN.replace("Bo, Jr", code))}
    with pytest.warns(scr.SCRWarning, match="1 of 3 records have no individual.*line 2"):
        assert rows(package(tmp_path, resource, files)) == EXPECTED[1:]


def test_nothing_outside_is_read(tmp_path):
    outside = tmp_path / "o.csv"
    outside.write_bytes(csv(SEEN[:1]))
    for path in ("../o.csv", str(outside), outside.as_uri(), "absent.csv"):
        with pytest.raises(scr.DataError, match="not in the package"):
            rows(package(tmp_path, {"path": path}, {}))
    source = package(tmp_path, {"path": outside.as_uri()}, {"observations.csv": csv(SEEN)})
    with pytest.warns(scr.SCRWarning, match="read instead"):
        assert rows(source) == EXPECTED


def test_broken_packages(tmp_path, monkeypatch):
    files = {"observations.csv": csv(SEEN), "datapackage.json": b"{"}
    with pytest.warns(scr.SCRWarning, match="no JSON"):
        assert rows(package(tmp_path, {}, files)) == EXPECTED
    with pytest.raises(scr.DataError, match="describes"):
        rows(package(tmp_path, {"data": 3}, {}))
    monkeypatch.setattr("pymc_scr.io.tables.files.MAX_BYTES", 1000)
    with pytest.raises(scr.DataError, match="limit of 1,000"):
        rows(package(tmp_path, {"path": "o"}, {"o": gzip.compress(csv(SEEN) * 9)}, zipped=True))


def test_accuracy_flags(tmp_path):
    files = {"observations.csv": csv(SEEN)}
    with pytest.warns(scr.SCRWarning, match="coordinatePrecision.*278 m.*553 m apart"):
        rows(package(tmp_path, {}, files, coordinatePrecision=0.005))
    with pytest.warns(scr.SCRWarning, match=r"coordinateUncertainty.* row 2 \(02\)"):
        rows(PLACES.assign(coordinateUncertainty=[10, 400, None]), SEEN)
    with pytest.warns(scr.SCRWarning, match=r"timestampIssues.* row 3 \(03\)"):
        rows(PLACES.assign(timestampIssues=[False, None, True]), SEEN)
    files["deployments.csv"] = csv(PLACES.assign(coordinateUncertainty=30, timestampIssues=False))
    assert rows(package(tmp_path, {}, files, coordinatePrecision=1e-4)) == EXPECTED


def test_identified_animals_are_not_lost_in_silence():
    seen = SEEN.assign(deploymentID="01", eventID=["e1", "e2", "e3"])
    with pytest.warns(scr.SCRWarning, match="'media' rows are left out: row 3"):
        rows(PLACES, seen.assign(observationLevel=["event", "event", "media"]))
    with pytest.warns(scr.SCRWarning, match="unclassified type are left out: row 1"):
        rows(PLACES, seen.assign(observationType=["unknown", "animal", "animal"]))
    assert len(rows(PLACES, pd.concat([seen, seen.assign(observationLevel="media")]))) == 3


def test_options(tmp_path):
    names = {"deploymentStart": "start", "individualID": "cat", "deploymentID": "dep"}
    assert rows(*(t.rename(columns=names) for t in (PLACES, SEEN)), columns=names) == EXPECTED
    TIMED.to_parquet(tmp_path / "o.parquet")
    with pytest.warns(scr.SCRWarning, match="off in row 3"):
        short = PLACES.assign(deploymentEnd="2022-03-04T00:00:00Z")
        assert rows(short, tmp_path / "o.parquet", when_off="drop") == EXPECTED[:2]
