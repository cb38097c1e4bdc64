"""The report as a file, and as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import shapely
import xarray as xr

import pymc_scr as scr
from tests.release import programs

MARKUP = "<img src=x onerror=alert(1)>$\\frac$&amp;"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
# The report forbids scripts, so a page around it does the measuring, at an exact width.
MEASURING = """<body><script>
const found = {};
for (const width of [360, 1280]) {
  const frame = document.createElement("iframe");
  frame.style = `width: ${width}px; height: 800px; border: 0`;
  frame.src = "report.html";
  frame.onload = () => {
    const page = frame.contentDocument, all = (name) => [...page.querySelectorAll(name)];
    found[width] = {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      images: all("img").map((image) => image.naturalWidth),
      answerEnds: page.querySelector("#answer p").getBoundingClientRect().bottom,
      title: page.querySelector("h1").textContent,
      links: all("a").map((link) => page.querySelector(link.hash) !== null),
    };
    document.title = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def words(path):
    body = path.read_text("utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A fit with markup in every name, a wild move, a narrow buffer and short chains."""
    traps = scr.examples.grid(6, 100)[0]
    habitat = scr.Habitat.around(traps, buffer=80, spacing=40)
    rows = scr.simulate(traps, habitat, density=150, lambda0=2, sigma=45, random_seed=2).table
    rows["sex"] = [MARKUP if int(name) % 2 else "f" for name in rows["individual"]]
    far = pd.DataFrame({"individual": MARKUP, "detector": ["1", "36"], "occasion": 1, "count": 1})
    with warnings.catch_warnings(record=True, action="always") as caught:
        survey = scr.Survey(traps, pd.concat([rows, far], ignore_index=True))
        model = scr.closed_model(survey, habitat, detection=scr.Detection(sigma="~ sex"))
        idata = scr.sample(model, 60, chains=2, cores=1, random_seed=1, progressbar=False)
    folder = tmp_path_factory.mktemp("report")
    regions = {MARKUP: shapely.box(0, 0, 250, 500), "east": shapely.box(250, 0, 500, 500)}
    fit = scr.load(scr.save(folder / "fit.nc", idata, model))
    path = scr.report(*fit, folder / "report.html", regions=regions, title=MARKUP, draws=40)
    assert not plt.get_fignums()
    return path, idata, [str(each.message) for each in caught if each.category is scr.SCRWarning]


def test_the_answer_comes_first(written):
    path, idata, _ = written
    headings = re.findall(r"<h2>(.*?)</h2>", path.read_text("utf-8"))
    assert headings == [
        "Answer",
        "Maps",
        "Data",
        "Model",
        "Diagnostics",
        "Warnings",
        "What to cite",
    ]
    found = re.search(
        r"Answer An estimated (\S+) animals \(95% interval (\S+) to (\S+)\)", words(path)
    )
    wanted = scr.summary(idata).loc["N", ["mean", "lower", "upper"]]
    assert list(map(float, found.groups())) == pytest.approx(wanted.tolist(), abs=0.51)
    assert "N by sex[east, f]" in words(path) and "Borchers" in words(path)


def test_every_warning_since_the_data_were_read_survives_saving(written):
    path, _, given = written
    listed = words(path).rpartition(" Warnings ")[2]
    assert all(any(kind in text for text in given) for kind in ("moved", "buffer", "effective"))
    assert [text for text in given if text not in listed] == []


def test_users_text_stays_text_and_nothing_is_fetched(written):
    page = written[0].read_text("utf-8")
    assert "<img src=x" not in page and "<script" not in page
    assert words(written[0]).count(MARKUP) > 10
    targets = re.findall(r'<[^>]* (?:src|href)="(.{1,14})', page)
    assert targets and all(each.startswith(("#", "data:image/png")) for each in targets)


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_shows_it_on_a_narrow_screen_and_a_wide_one(written):
    folder = written[0].parent
    (folder / "measuring.html").write_text(MEASURING)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync disable-dev-shm-usage "
    flags += "allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'user'}",
    ]
    shown = subprocess.run(
        [*command, (folder / "measuring.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=180,
    )
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", shown.stdout)[1]))
    assert list(found) == ["360", "1280"]
    for seen in found.values():
        assert seen["overflow"] == 0 and seen["answerEnds"] < 800 and seen["title"] == MARKUP
        assert len(seen["images"]) == 5 and min(seen["images"]) > 300 and all(seen["links"])


def test_maximum_likelihood_over_sessions_is_reported(tmp_path):
    model = programs.MODELS["sessions"]()
    table = scr.fit_mle(model)
    text = words(scr.report(table, model, tmp_path / "report.html"))
    assert "In session 3, an estimated" in text and f"AIC is {table.attrs['aic']:.2f}" in text
    assert "D[2]" in text and "Priors" not in text and "The report has no" not in text


def test_an_open_model_is_reported_without_abundance(tmp_path):
    fit = xr.load_datatree(programs.STORED / "open.nc"), programs.MODELS["open"]()
    text = words(scr.report(*fit, tmp_path / "report.html"))
    assert "Answer Survival, movement and detection" in text and "Ergon" in text
    # So short a fit cannot be checked, which is said in place and among the warnings.
    lacking = re.findall("The report has no (.*?)[.]", text)
    assert lacking == ["check of fit", "check of the priors"] * 2
    assert "needs at least 100 draws" in text


def test_mistakes_are_refused_before_any_work(written, tmp_path):
    idata, model = scr.load(written[0].with_name("fit.nc"))
    with pytest.raises(scr.DataError, match="no folder"):
        scr.report(idata, model, tmp_path / "missing" / "report.html")
    with pytest.raises(scr.DataError, match="path comes last"):
        scr.report("report.html", idata, model)
    with pytest.raises(scr.ModelError, match="another model"):
        scr.report(idata, programs.MODELS["binomial"](), tmp_path / "report.html")
    assert not list(tmp_path.iterdir())
