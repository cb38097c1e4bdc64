import pytest

from benchmarks import reference_posteriors, secr_examples


@pytest.fixture
def quick(field_data, monkeypatch, tmp_path):
    monkeypatch.setenv("PYMC_SCR_FIELD_DATA", str(field_data))
    return ["--quick", "--runs", str(tmp_path)]


def test_secr_examples_run(quick, capsys):
    secr_examples.main(quick)
    printed = capsys.readouterr().out
    assert printed.count("| capt, half-normal lambda0 |") == 2
    assert "| 1 | 8 | proximity | `~ season` |" in printed


def test_reference_posteriors_run(quick, capsys):
    reference_posteriors.main(quick)
    assert capsys.readouterr().out.count("| `N` | 109.2 (8.6) |") == 3
