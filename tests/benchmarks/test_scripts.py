"""Each script behind the docs runs once, at its quick size, and what it computes is sound."""

import importlib
import json

import pandas as pd
import pytest

from benchmarks.digests import digested
from benchmarks.harness import ROOT, Run
from benchmarks.papers.wolverine_rows import POSTERIORS

pytestmark = pytest.mark.filterwarnings("ignore::pymc_scr.SCRWarning")  # the chains are short


@pytest.fixture
def data(field_data, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_FIELD_DATA", str(field_data))
    monkeypatch.setenv("PYMC_SCR_DATA", str(field_data / "original"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script. Gives its tables' cells by block, and the rows of its replicates."""

    def run_script(name, *arguments):
        tables = {}

        def publish(_, page, block, text):
            header, _, *body = (line[2:-2].split(" | ") for line in text.splitlines())
            page = (ROOT / "docs" / "evidence" / f"{page}.md").read_text("utf-8")
            assert f"<!-- table: {block} -->\n\n| {header[0]} |" in page
            tables[block] = pd.DataFrame(body, columns=header)

        monkeypatch.setattr(Run, "publish", publish)
        script = importlib.import_module(f"benchmarks.{name}")
        script.main(["--quick", "--runs", str(tmp_path), *arguments])
        files = sorted(tmp_path.rglob("*.jsonl"))
        records = [json.loads(line) for path in files for line in path.read_bytes().splitlines()]
        assert [record["failure"] for record in records if record["failure"]] == []
        return tables, pd.DataFrame([row for record in records for row in record["rows"]])

    return run_script


def test_the_manuals_digests_are_those_of_the_stored_tables():
    for page, block, text in digested():
        assert f"<!-- table: {block} -->\n\n{text}\n\n<!-- end -->" in page.read_text("utf-8")


def assert_near_the_truth(rows, count):
    rows = rows.dropna(subset="truth")
    assert len(rows) == count and (abs(rows.estimate - rows.truth) < 5 * rows.se).all()


def test_closed_calibration(run):
    tables, rows = run("calibration.closed")
    assert rows["rank"].between(0, 1).sum() == 2 * 5
    assert_near_the_truth(rows[rows.parameter == "sigma"], 1)
    shift = tables["agreement"]["sigma"][0]  # of the semi-complete method's mean, in sd
    assert abs(float(shift.replace("−", "-"))) < 2


def test_cjs_calibration(run):
    _, rows = run("calibration.cjs")
    assert rows["rank"].between(0, 1).sum() == 6
    sigma = rows[rows.parameter == "sigma"]
    assert list(sigma.estimate) == pytest.approx([6, 6], rel=0.25)


def test_milleret(run):
    _, rows = run("papers.milleret")
    # The paper's maps are off by 1.8e-4 for 50 animals; a transposed one would be off by over 3e-4.
    assert len(rows) == 9 and rows.map_error.between(1e-4, 2.7e-4).all()


def test_zhang(run):
    _, rows = run("papers.zhang", "--only", "recovery-mle", "centres", "likelihoods")
    assert_near_the_truth(rows[rows.parameter == "lambda0_coef[effort_score]"], 3)


def test_turek(run, data):
    errors = run("papers.turek")[1]["error"].dropna()
    assert len(errors) == 4 and errors.iloc[0] < 1e-8 and errors.max() < 1e-3


def test_wolverines(run, data):
    _, rows = run("papers.wolverines")
    assert list(rows.parameter) == list(POSTERIORS[-1].reference)
    for row in rows.itertuples():
        mean, sd = POSTERIORS[-1].reference[row.parameter]
        assert abs(row.mean - mean) < sd, row


def test_durbach_and_its_resumption(run, data, monkeypatch):
    tables, _ = run("papers.durbach")
    fisher = tables["fisher"].iloc[0, 1:].str.split().str[0].astype(float)
    assert fisher.idxmin() == "precision"
    monkeypatch.setattr("pymc_scr.design.optimize", None)
    again, _ = run("papers.durbach", "--only", "headline", "--report")
    assert again["headline"].equals(tables["headline"])


def test_secr(run, data):
    _, rows = run("peers.secr")
    assert rows.error.max() < 0.002 and rows.se_error.max() < 0.02 and rows.ess.max() >= 50


def test_sources(run, data):
    _, rows = run("peers.sources")
    assert (
        rows.default_error.max() < 0.5 and rows.error[rows.parameter == "sigma"].abs().max() < 0.2
    )


def test_peer_samplers(run):
    fits = run("peers.samplers")[0]["fits"].set_index("sampler")
    assert float(fits.loc["marginal", "σ"]) == pytest.approx(0.9, rel=0.2)


def test_speed_of_fits(run, data):
    tables, _ = run("speed.fits")
    timed = tables["search"]["ESS per CPU s"], tables["scaling"]["gradient, ms"]
    assert (pd.concat(timed).astype(float) > 0).sum() == 3


def test_speed_of_design(run, data):
    [search] = run("speed.design")[0]["search"].to_dict("records")
    assert float(search["published min(n, r)"]) == pytest.approx(11.3096)
    assert float(search["ours, worst seed"]) > 0.9 * 11.3096


def test_speed_of_a_study(run, data):
    assert list(run("speed.study")[0]["study"]["failed"]) == ["0"]


def test_speed_of_open_samplers(run, data):
    errors = run("speed.open_samplers")[1].groupby("tolerance")["error"].max()
    assert errors.is_monotonic_increasing and errors[1e-6] < 0.01 < errors[1e-2]


def test_deermice(run, data):
    _, rows = run("peers.deermice", "--only", "estimates")
    assert len(rows) == 9 and (abs(rows.estimate / rows.secr - 1) < 0.005).all()


def test_speed_of_searches(run, data):
    tables, _ = run("speed.searches")
    assert (tables["searches"]["largest difference"].str.rstrip("%").astype(float) < 0.5).all()
    assert float(tables["tracks"]["measured"].iloc[-1].split()[0]) == pytest.approx(6, rel=0.2)


def test_jolly_seber_calibration(run):
    assert_near_the_truth((rows := run("calibration.jolly_seber")[1])[rows.parameter == "sigma"], 3)


def test_speed_of_jolly_seber(run, data):
    tables, _ = run("speed.jolly_seber", "--only", "ovenbirds")
    assert float(tables["ovenbirds"]["survival"][0]) == pytest.approx(0.533367, rel=1e-3)


def test_side_by_side_counts_a_gain_as_more_draws_or_less_time(run, monkeypatch, tmp_path):
    def measure(root, seed, *names):
        return 6.0 if root == ROOT else 3.0

    monkeypatch.setattr("benchmarks.speed.side_by_side.measure", measure)
    monkeypatch.setattr("benchmarks.speed.side_by_side.release_in", lambda _: tmp_path)
    for job, gain in ("norway", "2.0 (2.0 to 2.0)"), ("tost-precision", "0.50"):
        table = run("speed.side_by_side", "--only", job)[0]["side-by-side"]
        assert table.iloc[0, 2:].tolist() == ["3.00", "6.00", gain]
