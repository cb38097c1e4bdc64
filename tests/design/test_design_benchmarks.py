import pytest

from benchmarks import design_speed, durbach


@pytest.fixture
def quick(field_data, monkeypatch, tmp_path):
    monkeypatch.setenv("PYMC_SCR_DATA", str(field_data / "original"))
    return ["--quick", "--runs", str(tmp_path)]


def test_durbach_tables_run_and_resume(quick, capsys, monkeypatch):
    durbach.main([*quick, "--only", "headline", "tables"])
    first = capsys.readouterr().out
    assert (
        "| exp(ruggedness), 40 |" in first
        and "| 2h | density slope 1, rate slope 0.75 | 5 |" in first
    )
    monkeypatch.setattr("pymc_scr.design.optimize", None)
    durbach.main([*quick, "--only", "headline", "tables", "--report"])
    assert capsys.readouterr().out == first


def test_durbach_figure_needs_no_field_data(tmp_path, capsys):
    durbach.main(["--quick", "--runs", str(tmp_path), "--only", "figure2"])
    assert capsys.readouterr().out.count("0 of 3") == 3
    assert (tmp_path / "durbach-quick" / "design-grid-spacing.png").exists()


def test_design_speed_runs(quick, capsys):
    design_speed.main(quick)
    printed = capsys.readouterr().out
    assert "| 20 | 11.3096 |" in printed and "| precision |" in printed
