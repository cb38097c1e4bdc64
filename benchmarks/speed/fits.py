"""Effective draws per CPU second, the wait in a new process, and how a gradient scales."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_scr as scr

from ..harness import Run
from ..measure import Stopwatch, gradient_milliseconds, in_new_process, least_ess, peak_megabytes
from ..peers.surveys import fill_disk_cache, problem, square_survey
from ..tables import markdown

_SMALL = """
import pymc_scr as scr
traps = scr.Detectors([(x, y) for x in range(0, 1000, 100) for y in range(0, 1000, 100)])
habitat = scr.Habitat.around(traps, buffer=300, spacing=25)
survey = scr.simulate(traps, habitat, density=40, p0=0.2, sigma=70, occasions=5, random_seed=1)
"""
_NORWAY = "import pymc_scr as scr\nsurvey, habitat = scr.datasets.wolverine_norway()\n"
_FIT = """
model = scr.closed_model(survey, habitat, detection=scr.Detection(p0="~ 1"))
print(scr.summary(scr.sample(model, random_seed=1)))
"""


def _model(name: str, method: str) -> pm.Model:
    if name != "area search":
        return problem(name).model(method)
    detection = scr.Detection(lambda0="~ 0 + county + cov1 + cov2 + cov3")
    survey, habitat = scr.datasets.wolverine_search()
    return scr.closed_model(survey, habitat, density="~ dens", detection=detection, method=method)


def sampling_speed(name: str, method: str, draws: int, options: dict[str, Any]) -> dict[str, Any]:
    model = _model(name, method)
    with Stopwatch() as watch:
        idata = scr.sample(model, draws, random_seed=1, progressbar=False, **options)
    ess = least_ess(idata)
    return {
        "survey": name,
        "method": method + ", by NUTS" * bool(options),
        "ESS": ess,
        "CPU s": watch.cpu,
        "wall s": watch.wall,
        "ESS per CPU s": ess / watch.cpu,
        "peak MB": peak_megabytes(),
    }


def _seconds_to_summary(program: str, environment: dict[str, str]) -> float:
    setting = f"import os; os.environ.update({environment!r})\n"
    with Stopwatch() as watch:
        subprocess.run([sys.executable, "-c", setting + program], check=True, capture_output=True)
    return watch.wall


def waits(name: str, program: str) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        first, later = (_seconds_to_summary(program + _FIT, empty) for _ in range(2))
    return {"survey": name, "the first time ever, s": first, "from then on, s": later}


def gradient_cost(detectors: int) -> dict[str, Any]:
    """One animal for every hundred detectors, under the detection of Milleret et al. (2019)."""
    side = round(detectors**0.5)
    chosen = square_survey(side, 4, side**2 // 100, 0.07, 2.0)
    with Stopwatch() as watch:
        model = chosen.model()
    return {
        "detectors": side**2,
        "animals": side**2 // 100,
        "build, s": watch.cpu,
        "gradient, ms": gradient_milliseconds(model, 0.3),
        "peak MB": peak_megabytes(),
    }


def _plot_scaling(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(7, 2.8), layout="constrained")
    for ax, column in zip(axes, ("gradient, ms", "peak MB"), strict=True):
        ax.loglog(table["detectors"], table[column], "o-")
        ax.set(xlabel="detectors", ylabel=column)
    linear = table["detectors"] * (table["gradient, ms"] / table["detectors"]).iloc[0]
    axes[0].loglog(table["detectors"], linear, ":", color="0.5", label="in proportion")
    axes[0].legend()
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("speed.fits", __doc__, argv, parts=("sampling", "waits", "scaling"))

    def call(function: Any, *arguments: Any) -> Any:
        row = function(*arguments) if run.quick else in_new_process(function, *arguments)
        print(row, flush=True)
        return row

    if run.wants("sampling"):
        if not run.quick:
            in_new_process(fill_disk_cache, "augmentation")
        samplers = [("marginal", {}), ("marginal", {"target_accept": 0.8})]
        samplers += [("scdl", {}), ("augmentation", {})]
        rows = [
            call(sampling_speed, name, method, run.size(1000, 10), options)
            for name in run.size(("Norway", "area search"), ("100 traps",))
            for method, options in run.size(samplers, samplers[:1])
        ]
        run.publish("speed", "sampling", markdown(rows))
    if run.wants("waits") and not run.quick:
        rows = [waits("100 traps", _SMALL), waits("Norway", _NORWAY)]
        run.publish("speed", "waits", markdown(rows))
    if run.wants("scaling"):
        sizes = run.size((10**4, 31_623, 10**5, 316_228, 10**6), (900, 1600))
        table = pd.DataFrame([call(gradient_cost, size) for size in sizes])
        counts = {name: table[name].map("{:,}".format) for name in ("detectors", "animals")}
        run.publish("speed", "scaling", markdown(table.assign(**counts)))
        _plot_scaling(table, run.image("scaling"))


if __name__ == "__main__":
    main()
