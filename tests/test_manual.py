"""Every example in the manual and every notebook runs, in an empty folder."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from IPython.core.inputtransformer2 import TransformerManager

import pymc_scr as scr
from tests.conftest import SHARED_DATA

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").rglob("*.md")} - {TUTORIAL})]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
NEEDS_DATA = "<!-- needs field data -->"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYMC_SCR_QUICK", "1")
    monkeypatch.setenv("PYMC_SCR_DATA", str(SHARED_DATA / "original"))

    def run_blocks(path, blocks):
        namespace = {"__name__": "__main__", "display": print}
        for index, block in enumerate(blocks):
            exec(compile(block, f"{path.name}, block {index + 1}", "exec"), namespace)
        plt.close("all")

    return run_blocks


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_a_pages_examples_run(page, run):
    text = page.read_text("utf-8")
    run(page, BLOCK.findall(text if SHARED_DATA.is_dir() else text.partition(NEEDS_DATA)[0]))


def test_the_tutorial_goes_from_the_bears_files_to_a_report(
    run, field_data, tmp_path, capsys, monkeypatch
):
    blocks = BLOCK.findall(text := TUTORIAL.read_text("utf-8"))
    assert len([line for block in blocks for line in block.splitlines() if line]) <= 25
    for pattern in "blackbear*.txt", "GSMboundary.*":
        for path in (field_data / "secr").glob(pattern):
            shutil.copyfile(path, tmp_path / path.name)
    # Nodes twice as far apart make it four times as quick.
    monkeypatch.setattr(scr, "closed_model", partial(scr.closed_model, method=scr.Marginal(500)))
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):
        run(TUTORIAL, blocks)
    printed = (each.partition("\nN ")[2].split()[:2] for each in (capsys.readouterr().out, text))
    (mean, sd), (shown, _) = (map(float, each) for each in printed)
    assert abs(mean - shown) < sd / 4
    assert (tmp_path / "bears.html").stat().st_size < 3e6
    page = (tmp_path / "bears.html").read_text("utf-8")
    assert "animal 15 moved 16.7 km" in page and "The report has no" not in page


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, run):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
    blocks = [TransformerManager().transform_cell("".join(cell["source"])) for cell in cells]
    if not SHARED_DATA.is_dir() and any("datasets." in block for block in blocks):
        pytest.skip("the field data are not beside this checkout")
    with warnings.catch_warnings():
        # Chains this short are rightly warned about.
        warnings.simplefilter("ignore", scr.SCRWarning)
        run(path, blocks)


def test_the_manual_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr


def test_the_reference_lists_every_public_name():
    listed = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    names = set(re.findall(r"^::: \S*\.(\w+)$", listed, re.MULTILINE))
    assert set(scr.__all__) - names == set()
