"""Every example in the manual and every notebook runs, and the site shows what they give."""

import json
import os
import re
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from IPython.core.inputtransformer2 import TransformerManager
from mkdocs.commands.build import build
from mkdocs.config import load_config

import pymc_scr as scr
from scripts import example_outputs
from scripts.example_outputs import EXAMPLE, FIELD_DATA, NOT_RUN, empty_folder, with_outputs

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", sorted({*WITH_EXAMPLES} - {TUTORIAL}), ids=lambda page: page.stem)
def test_a_pages_examples_run_and_show_something(page):
    shown, _ = with_outputs(page.read_text("utf-8"), page.name)
    assert "{.text .output}" in shown or "this code draws" in shown or NOT_RUN in shown
    assert not re.findall(r"^SCRWarning: .*", shown, re.MULTILINE)


def test_the_tutorial_goes_from_the_bears_files_to_a_report(field_data, monkeypatch):
    text, reports, write = TUTORIAL.read_text("utf-8"), [], scr.report
    lines = [line for found in EXAMPLE.finditer(text) for line in found["code"].splitlines()]
    assert len([line for line in lines if line]) <= 25
    # Nodes twice as far apart make it four times as quick.
    monkeypatch.setattr(scr, "closed_model", partial(scr.closed_model, method=scr.Marginal(500)))
    monkeypatch.setattr(scr, "report", lambda *a, **k: reports.append(write(*a, **k).read_bytes()))
    shown, images = with_outputs(text, TUTORIAL.name)
    printed = (each.partition("\nN ")[2].split()[:2] for each in (shown, text))
    (mean, sd), (quoted, _) = (map(float, each) for each in printed)
    assert abs(mean - quoted) < sd / 4 and len(images) == 1 and len(reports[0]) < 3e6
    assert b"animal 15 moved 16.7 km" in reports[0] and b"The report has no" not in reports[0]


def small_site(folder, page):
    (folder / "docs").mkdir()
    (folder / "docs" / "page.md").write_text(page)
    (folder / "mkdocs.yml").write_text(
        f"site_name: Small\nplugins: []\nhooks: [{json.dumps(example_outputs.__file__)}]"
    )
    build(load_config(str(folder / "mkdocs.yml"), strict=True))
    return (folder / "site" / "page" / "index.html").read_text("utf-8")


def test_the_site_shows_prints_warnings_and_figures_in_place_of_quoted_output(tmp_path):
    first = "import warnings, matplotlib.pyplot as plt, pymc_scr as scr\nx = 6 * 7"
    second = "print('<', x)\nwarnings.warn('a' + 'b', scr.SCRWarning)\nplt.plot([x])"
    page = f"```python\n{first}\n```\n\n```python\n{second}\n```\n\n```text\nstale\n```\n"
    html = small_site(tmp_path, page)
    assert "&lt; 42\nSCRWarning: ab" in html and "stale" not in html and "../page-1.png" in html
    assert plt.imread(tmp_path / "site" / "page-1.png").std() > 0


def test_a_failing_example_fails_the_build_at_its_line(tmp_path):
    with pytest.raises(ZeroDivisionError) as caught:
        small_site(tmp_path, "# Title\n\n```python\nx = 0\n1 / x\n```\n")
    assert (str(caught.traceback[-1].path), caught.traceback[-1].lineno + 1) == ("page.md", 5)


def test_without_the_field_data_their_examples_are_left_as_written(tmp_path, monkeypatch):
    monkeypatch.setattr(example_outputs, "FIELD_DATA", tmp_path / "absent")
    later = "```python\n1 / 0\n```\n\n```text\nquoted\n```\n"
    shown, _ = with_outputs(
        f"```python\nprint(6 * 7)\n```\n<!-- needs field data -->\n{later}", "a"
    )
    assert "42" in shown and shown.endswith(f"{NOT_RUN}\n\n{later}")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, monkeypatch):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
    blocks = [TransformerManager().transform_cell("".join(cell["source"])) for cell in cells]
    if not FIELD_DATA.is_dir() and any("datasets." in block for block in blocks):
        pytest.skip("the field data are not beside this checkout")
    monkeypatch.setenv("PYMC_SCR_QUICK", "1")
    namespace = {"__name__": "__main__", "display": print}
    # Chains this short are rightly warned about.
    with empty_folder(), warnings.catch_warnings(action="ignore", category=scr.SCRWarning):
        for index, block in enumerate(blocks):
            exec(compile(block, f"{path.name}, cell {index + 1}", "exec"), namespace)


def test_no_example_imports_from_a_private_module():
    for path in WITH_EXAMPLES + NOTEBOOKS:
        assert not re.findall(r"(?:from|import) pymc_scr\.\S+", path.read_text("utf-8"))


def test_the_manual_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    settings = os.environ | {"PYMC_SCR_EXAMPLES": "false"}  # the tests above have run them
    built = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("api/*/index.html"))
    members = set(re.findall(r'id="pymc_scr\.[\w.]*\.[A-Z]\w*\.(\w+)"', reference))
    assert "with_covariates" in members and not members & {"from_sessions", "warm_up", "locate"}


def test_the_reference_lists_every_public_name():
    listed = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    names = set(re.findall(r"^::: \S*\.(\w+)$", listed, re.MULTILINE))
    assert set(scr.__all__) - names == set()
