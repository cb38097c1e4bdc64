import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pooch
import pytest

import pymc_scr as scr
from pymc_scr.datasets import _fetch

SOURCE = _fetch.Source("owner/repo", "abc", "a.RData", hashlib.sha256(b"content").hexdigest())


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "owner/repo/abc").mkdir(parents=True)
    (tmp_path / "owner/repo/abc/a.RData").write_bytes(b"content")
    httpd = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(_fetch, "BASE_URL", f"http://127.0.0.1:{httpd.server_port}")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("PYMC_SCR_DATA", raising=False)
    yield httpd
    stop(httpd)


def stop(httpd):
    httpd.shutdown()
    httpd.server_close()


@pytest.fixture
def originals(field_data, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_DATA", str(field_data / "original"))
    return field_data


def test_download_is_kept(server):
    assert _fetch.fetch(SOURCE).read_bytes() == b"content"
    stop(server)
    assert _fetch.fetch(SOURCE).read_bytes() == b"content"


def test_wrong_hash_is_discarded(server, tmp_path):
    with pytest.raises(scr.DataError, match="wrong SHA-256"):
        _fetch.fetch(replace(SOURCE, sha256="0" * 64, trimmable=True))
    assert not list((tmp_path / "cache").iterdir())


def test_offline(server):
    stop(server)
    with pytest.raises(OSError, match=r"http://127.*/WolverineData\.RData.*PYMC_SCR_DATA"):
        scr.datasets.wolverine_norway()


def test_folder_mistakes(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"PYMC_SCR_DATA.*http://127"):
        _fetch.fetch(SOURCE)
    (tmp_path / "a.RData").write_bytes(b"<html>")
    with pytest.raises(scr.DataError, match="hash"):
        _fetch.fetch(SOURCE)
    with pytest.raises(scr.DataError, match="cannot read data1"):
        _fetch.read_objects(replace(SOURCE, trimmable=True), "data1")


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "layout", "kind"),
    [("wolverine_norway", scr.Detectors, "proximity"), ("wolverine_search", scr.Windows, "count")],
)
def test_wolverines(originals, name, layout, kind):
    survey, habitat = getattr(scr.datasets, name)()
    folder = originals / name
    detectors = layout(folder / f"{layout.__name__.lower()}.csv", kind=kind)
    assert (survey.kind, survey.unit) == (kind, "km")
    assert_same(survey.detectors.table, detectors.table)
    assert_same(survey.table, scr.Survey(detectors, folder / "detections.csv", unit="km").table)
    assert_same(habitat.table, pd.read_csv(folder / "habitat.csv"))
    habitat.check_near(survey)
    with pytest.raises(scr.DataError, match="another unit"):
        scr.Habitat(habitat.xy * 1000).check_near(survey)


def test_voles(originals):
    survey, folder = scr.datasets.voles(), originals / "voles"
    traps = scr.Detectors(folder / "detectors.csv", kind="multi")
    expected = scr.Survey(traps, folder / "captures.csv", occasions=folder / "occasions.csv")
    assert survey.detectors.equals(traps)
    assert_same(survey.table, expected.table)
    for ours, theirs in zip(survey.sessions, expected.sessions, strict=True):
        assert_same(ours.occasions, theirs.occasions)


def test_tost(originals):
    tost, region = scr.datasets.tost(), pd.read_csv(originals / "tost/region.csv")
    assert tost.candidates.kind == "count"
    assert_same(tost.candidates.table.drop(columns="detector"), region)
    assert_same(tost.region.table, region)
    assert_same(
        tost.habitat.table[["x", "y"]], pd.read_csv(originals / "tost/habitat_buffered.csv")
    )
    ruggedness = tost.habitat.covariates.ruggedness
    np.testing.assert_allclose(
        ruggedness[tost.habitat.locate(tost.region.xy)], region.ruggedness, atol=1e-6
    )
    assert ruggedness.count() == 588
    tost.habitat.check_near(tost.candidates)
