"""Executors, kills and resumption."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import filelock
import pandas as pd
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr.studies.replicates import run_replicates

SETUP = """
import pymc as pm, pymc_scr as scr
traps = scr.Detectors([(x, y) for x in range(0, 500, 100) for y in range(0, 500, 100)])
habitat = scr.Habitat.around(traps, buffer=300, spacing=40)
mle = scr.Scenario(traps, habitat, density=60, p0=0.3, sigma=60, occasions=4)
bayes = mle.replace(
    fit="sample",
    model={"priors": {"sigma": pm.TruncatedNormal.dist(60, 30, lower=0)}},
    sampling={"draws": 20, "tune": 20, "chains": 1},
)
scenarios = {"mle": mle, "bayes": bayes}
"""
COUNTS = {"mle": 8, "bayes": 2}
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(scr.__file__).parents[1])}


@pytest.fixture(scope="module")
def scenarios():
    exec(SETUP, names := {})
    return names["scenarios"]


def fits(scenarios, replicates=COUNTS, **options):
    options = options if "executor" in options else {"workers": 1} | options
    table = scr.study(scenarios, replicates, progressbar=False, **options)
    return table.fits.drop(columns="seconds")


@pytest.fixture(scope="module")
def serial(scenarios):
    found = fits(scenarios)
    assert found["estimate"].nunique() == len(found) == 4 * 10
    return found


def stored(folder):
    lines = (folder / "results.jsonl").read_bytes().splitlines()
    return [(record["scenario"], record["replicate"]) for record in map(json.loads, lines)]


def test_local_processes_and_threads_give_the_same_fits(scenarios, serial):
    pd.testing.assert_frame_equal(fits(scenarios, workers=2), serial)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(fits(scenarios, executor=threads), serial)
        assert threads.submit(int, "7").result() == 7
    assert not fits(scenarios["mle"], 1, random_seed=1)["estimate"].isin(serial["estimate"]).any()


def test_a_spawned_process_gives_the_same_fits_and_keeps_study_callable(scenarios, serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(fits(scenarios, executor=pool), serial)
        # That process met the subpackage first, in a pickle.
        check = "callable(__import__('pymc_scr').study)"
        assert pool.submit(eval, check, {}).result()
        table = pool.submit(scr.study, scenarios["mle"], 2, workers=1, progressbar=False).result()
    assert list(table.fits["estimate"]) == list(serial["estimate"][:8])


def test_a_notebooks_own_code_that_mentions_the_package_reaches_the_workers(serial):
    # Like a notebook's classes, a local one is pickled whole, with the modules that it names.
    class Own(scr.Scenario):
        def simulate(self, random_seed=None):
            survey = super().simulate(random_seed)
            assert isinstance(survey, scr.Survey)
            return survey

    exec(SETUP, names := {})
    own = Own(names["traps"], names["habitat"], density=60, p0=0.3, sigma=60, occasions=4)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = fits({"mle": own}, 2, executor=pool)
    assert list(found["estimate"]) == list(serial["estimate"][:8])


def test_a_dask_cluster_gives_the_same_fits(scenarios, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        found = fits(scenarios, executor=client, folder=tmp_path / "study")
    pd.testing.assert_frame_equal(found, serial)
    assert len(stored(tmp_path / "study")) == 10


def test_study_stays_a_function_whatever_is_imported_first():
    code = "import pymc_scr.studies.run, pymc_scr; assert callable(pymc_scr.study)"
    subprocess.run([sys.executable, "-c", code], check=True, env=ENVIRONMENT)
    from pymc_scr import study
    from pymc_scr.studies.run import study as function

    assert study is function is scr.study


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(scenarios, tmp_path):
    code = SETUP + "import sys; scr.study(scenarios, {'mle': 10**5, 'bayes': 1}, workers=2, "
    code += "folder=sys.argv[1], progressbar=False)"
    results = tmp_path / "results.jsonl"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], env=ENVIRONMENT) as running:
        try:
            while running.poll() is None and (
                not results.exists() or results.read_bytes().count(b"\n") < 5
            ):
                time.sleep(0.01)
        finally:
            running.kill()
    before = (text := results.read_bytes())[: text.rfind(b"\n") + 1]
    results.write_bytes(before + b'{"scenario": "mle", "repl')
    last = max(json.loads(line)["replicate"] for line in before.splitlines())
    counts = {"mle": last + 4, "bayes": 1}
    pd.testing.assert_frame_equal(fits(scenarios, counts, folder=tmp_path), fits(scenarios, counts))
    assert before.count(b"\n") >= 5 and results.read_bytes().startswith(before)
    assert sorted(stored(tmp_path)) == [("bayes", 0)] + [("mle", at) for at in range(counts["mle"])]


def test_a_folder_can_grow_but_refuses_other_settings(scenarios, tmp_path):
    mle, bayes = scenarios.values()
    fits({"mle": mle}, 2, folder=tmp_path)
    fits(scenarios, {"mle": 3, "bayes": 1}, folder=tmp_path)
    assert len(fits(scenarios, 1, folder=tmp_path)) == 8
    moved = scr.Detectors(mle.detectors.xy + 1)
    prior = {"priors": {"sigma": pm.TruncatedNormal.dist(60, 31, lower=0)}}
    for changed, message in [
        ({"mle": mle.replace(sigma=60.001)}, "'mle' differs in sigma"),
        ({"mle": mle.replace(detectors=moved)}, "'mle' differs in detectors"),
        ({"mle": mle.replace(model={"method": scr.Marginal(spacing=20)})}, "differs in model"),
        ({"bayes": bayes.replace(model=prior)}, "'bayes' differs in model"),
        ({"bayes": bayes.replace(sampling={"draws": 21})}, "differs in sampling"),
    ]:
        with pytest.raises(scr.ModelError, match=f"from other settings.*{message}"):
            fits(scenarios | changed, 3, folder=tmp_path)
    with pytest.raises(scr.ModelError, match="its random_seed is 0, not 1"):
        fits(scenarios, 3, folder=tmp_path, random_seed=1)
    with pytest.raises(scr.ModelError, match="'bayes', which this study lacks"):
        fits({"mle": mle}, 3, folder=tmp_path)
    assert sorted(stored(tmp_path)) == [("bayes", 0), ("mle", 0), ("mle", 1), ("mle", 2)]


def test_a_busy_or_damaged_folder_is_refused(scenarios, tmp_path):
    fits(scenarios["mle"], 2, folder=tmp_path)
    with (
        filelock.FileLock(tmp_path / ".lock"),
        ThreadPoolExecutor(1) as other,
        pytest.raises(scr.ModelError, match="Another study is writing"),
    ):
        other.submit(fits, scenarios["mle"], 2, folder=tmp_path).result()
    results = tmp_path / "results.jsonl"
    results.write_bytes(b"oops\n" + results.read_bytes())
    with pytest.raises(scr.ModelError, match=r"Line 1 of .* is damaged"):
        fits(scenarios["mle"], 2, folder=tmp_path)


def test_a_dead_worker_stops_the_study_and_is_no_failed_fit(tmp_path):
    with pytest.raises(scr.ModelError, match="A worker process died"):
        run_replicates({"a": lambda _: os._exit(1)}, 4, folder=tmp_path, workers=2)
    assert stored(tmp_path) == []
