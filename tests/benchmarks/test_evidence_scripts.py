"""The studies behind the docs run at their quick size, and their shared tools are right."""

import importlib
import json
import re

import numpy as np
import pytest

from benchmarks import ranks, tables
from benchmarks.harness import ROOT


def run_quickly(name, folder, capsys):
    """Run a script twice. Returns its replicates, having checked that the rerun only reads them."""
    script, arguments = importlib.import_module(f"benchmarks.{name}"), ["--quick", "--runs", folder]
    script.main(list(map(str, arguments)))
    printed = capsys.readouterr().out
    script.main(list(map(str, arguments)))
    assert capsys.readouterr().out == printed
    page = (ROOT / "docs" / "evidence" / f"{name}.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^(\S+)\n\n(\|.*\|)$", printed, re.MULTILINE)
    assert blocks
    for block, header in blocks:
        assert f"<!-- table: {block} -->\n\n{header.split(' | ')[0]}" in page
    lines = [line for path in folder.rglob("*.jsonl") for line in path.read_bytes().splitlines()]
    records = list(map(json.loads, lines))
    assert [record["failure"] for record in records] == [""] * len(records)
    return [row for record in records for row in record["rows"]]


def test_calibration(tmp_path, capsys):
    rows = run_quickly("calibration", tmp_path, capsys)
    assert sum(0 < row.get("rank", -1) < 1 for row in rows) == 3 * 5
    assert (tmp_path / "calibration-quick" / "closed_ranks.png").stat().st_size > 0


def test_milleret(tmp_path, capsys):
    rows = run_quickly("milleret", tmp_path, capsys)
    # The paper's maps are off by 1.8e-4 for 50 animals; a transposed one would be off by over 3e-4.
    assert len(rows) == 9 and all(1e-4 < row["map_error"] < 2.7e-4 for row in rows)


def test_zhang(tmp_path, capsys):
    rows = run_quickly("zhang", tmp_path, capsys)
    slopes = [row for row in rows if row["parameter"] == "lambda0_coef[effort_score]"]
    assert len(slopes) == 7
    assert all(abs(row["estimate"] - row["truth"]) < 5 * row["se"] for row in slopes)


def test_turek(tmp_path, capsys, field_data, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_DATA", str(field_data / "original"))
    rows = run_quickly("turek", tmp_path, capsys)
    errors = [row["error"] for row in rows if "stage" in row]
    assert len(errors) == 4 and errors[0] < 1e-8 and max(errors) < 1e-3


def test_study_speed(capsys, field_data, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_FIELD_DATA", str(field_data))
    importlib.import_module("benchmarks.study_speed").main(["--quick"])
    assert "| 3 | 0 |" in capsys.readouterr().out


def test_ranks_are_uniform_for_the_right_posterior_alone():
    rng = np.random.default_rng(3)

    def p_value(draw, truth):
        return ranks.uniformity([ranks.rank(draw(), truth(), rng) for _ in range(1000)])

    assert p_value(lambda: rng.poisson(2, 200), lambda: rng.poisson(2)) > 1e-3
    assert p_value(lambda: rng.normal(0, 0.7, 200), rng.normal) < 1e-6
    assert p_value(lambda: rng.normal(0.4, 1, 200), rng.normal) < 1e-6


def test_a_table_replaces_its_own_block_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "a\n<!-- table: x -->\nold\n<!-- end -->\n<!-- table: y -->\nkept\n<!-- end -->"
    )
    tables.replace_block(page, "x", tables.markdown([{"n": 1234, "a|b": -0.012345}]))
    assert page.read_text() == (
        "a\n<!-- table: x -->\n\n| n | a\\|b |\n|---|---|\n| 1234 | −0.0123 |\n\n<!-- end -->\n"
        "<!-- table: y -->\nkept\n<!-- end -->"
    )
    with pytest.raises(ValueError, match="table: z"):
        tables.replace_block(page, "z", "")
