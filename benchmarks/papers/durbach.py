"""Durbach et al. (2021): Figure 2 and Tables 1 and 2, with the layout of criterion="precision"."""

import shutil
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import zscore

import pymc_scr as scr
from pymc_scr.design import Design
from pymc_scr.kernels.arrays import digest
from pymc_scr.studies.table import performance

from ..harness import Run, grid
from ..tables import MISSING, beside, markdown, percent, with_error
from .durbach_cases import CASES, LAYOUTS, layouts

HEADLINE = {
    "1b": "uniform, 40",
    "1c": "uniform, 60",
    "rugged40": "exp(ruggedness), 40",
    "rugged60": "exp(ruggedness), 60",
}
SCARCE = ("1a", "1d", "1g", "1m")  # the cases with the fewest recaptures
SURFACES = ("uniform", "highest at the centre", "highest in the buffer")
SIMULATED, APPROXIMATE, AREA = range(3)
TABLE_REPLICATES = 100


def _identity(design: Design) -> str:
    guess = design.guess.at(np.lexsort(design.detectors.xy.round().T))
    values = [guess.values(name) for name in ("density", "lambda0", "sigma")]
    return digest(guess.detectors.xy.round(), guess.detectors.kind, guess.occasions, values)


class Trials:
    """Simulated fits of some designs."""

    def __init__(self, run: Run, part: str, designs: dict[str, Design], replicates: int) -> None:
        # Where two methods chose one layout, the same seeds would only repeat its fits.
        first: dict[str, str] = {}
        twin = {name: first.setdefault(_identity(each), name) for name, each in designs.items()}
        jobs = {name: designs[name].scenario() for name in first.values()}
        fits = run.replicate(part, jobs, replicates)
        fits = pd.concat(
            fits[fits["scenario"] == twin[name]].assign(scenario=name) for name in twin
        )
        table = performance(fits)
        self.designs, self.rows = designs, table[table["parameter"] == "D"].set_index("scenario")
        self.density, self.animals = (
            fits[fits["parameter"] == "D"].pivot(index="replicate", columns="scenario", values=each)
            for each in ("estimate", "animals")
        )

    def cv(self, name: str) -> str:
        row = self.rows.loc[name]
        return percent(row, "cv") + f" [{row['failed']}]" * bool(row["failed"])

    def area_cv(self, name: str) -> float:
        area = self.animals[name] / self.density[name]
        return float(area.std() / area.mean())

    def lead(self, name: str, others: Sequence[str]) -> str:
        """A layout's CV less the best of the others', with a bootstrap error that keeps pairs."""
        best = self.rows.loc[others, "cv"].idxmin()
        pairs = self.density[[name, best]].to_numpy()
        resampled = np.random.default_rng(0).choice(pairs, (2000, len(pairs)))
        cvs = np.nanstd(resampled, axis=1, ddof=1) / np.nanmean(resampled, axis=1)
        difference = self.rows.loc[name, "cv"] - self.rows.loc[best, "cv"]
        return with_error(difference, np.std(cvs[:, 0] - cvs[:, 1]), scale=100)


def run_cases(run: Run, part: str, names: Sequence[str], replicates: int) -> tuple[Trials, dict]:
    designs: dict[str, Design] = {}
    seconds = {}
    for name in names:
        # The headline layouts come from the default search, and the rest from a shorter one.
        shorter = {"thoroughness": 0.3, "replicates": 100 * (name in SCARCE)}
        options: dict[str, Any] = {} if name in HEADLINE else shorter
        options = run.size(options, {"thoroughness": 0.02, "replicates": 0})
        found, seconds[name] = layouts(name, run.folder / "layouts", **options)
        designs |= {f"{name} {layout}": design for layout, design in found.items()}
    return Trials(run, part, designs, replicates), seconds


def headline(run: Run, trials: Trials, seconds: dict[str, float]) -> None:
    rows, checks = [], []
    for name in seconds:
        keys, first = (
            [f"{name} {layout}" for layout in LAYOUTS],
            {"density, cameras": HEADLINE[name]},
        )
        cells = [beside(trials.cv(k), CASES[name].paper(SIMULATED, i)) for i, k in enumerate(keys)]
        last = {"precision − best other": trials.lead(keys[3], keys[:3])}
        print(f"The search for {HEADLINE[name]} took {seconds[name]:.0f} CPU s.")
        rows.append(first | dict(zip(LAYOUTS, cells, strict=True)) | last)
        pairs = ((trials.designs[key].cv, trials.rows.loc[key, "cv"]) for key in keys)
        cells = [f"{100 * cv:.1f} ({cv / true - 1:+z.0%})".replace("-", "−") for cv, true in pairs]
        checks.append(first | dict(zip(LAYOUTS, cells, strict=True)))
    run.publish("design", "headline", markdown(rows))
    run.publish("design", "fisher", markdown(checks))


def paper_tables(run: Run, sources: dict[str, Trials]) -> None:
    simulated, others = [], []
    for name, trials in sources.items():
        case, first = CASES[name], {"row": name, "scenario": CASES[name].label}
        simulated.append(first | {"fits": trials.rows.loc[f"{name} precision", "replicates"]})
        others.append({"row": name})
        for index, layout in enumerate(LAYOUTS):
            key = f"{name} {layout}"
            design = trials.designs[key]
            simulated[-1][layout] = beside(trials.cv(key), case.paper(SIMULATED, index))
            parts = (
                beside(f"{100 * design.counts.cv:.0f}", case.paper(APPROXIMATE, index)),
                beside(f"{100 * trials.area_cv(key):.0f}", case.paper(AREA, index)),
                f"{100 * design.cv:.1f}" if np.isfinite(design.cv) else MISSING,
            )
            others[-1][layout] = " / ".join(parts)
    run.store("design", "simulated", simulated)
    run.store("design", "approximate", others)


def square_grid(surface: str, side: int, spacing: float) -> Design:
    """The set-up of Efford and Boulanger (2019): σ 20 m, 10 animals a hectare, 5 occasions."""
    points = 500 + grid(side, 20 * spacing)
    detectors = scr.Detectors(points, kind="proximity")
    habitat = scr.Habitat.around(detectors, buffer=80, spacing=10)
    xy, shape = habitat.xy, np.ones(len(habitat))
    if surface == SURFACES[1]:
        shape = np.exp(-0.5 * zscore(np.hypot(*(xy - xy.mean(axis=0)).T)))
    elif surface == SURFACES[2]:
        shape = np.exp(0.5 * zscore(np.sqrt(xy.prod(axis=1))))
    guess: dict[str, Any] = {"lambda0": 0.2, "sigma": 20, "occasions": 5}
    return scr.design.evaluate(detectors, habitat, density=1000 * shape / shape.mean(), **guess)


def figure_2(run: Run) -> None:
    import matplotlib.pyplot as plt

    sides, spacings = run.size(((6, 8, 10), np.arange(0.25, 3.3, 0.5)), ((6,), np.array([1.25])))
    cells = list(product(SURFACES, sides, spacings.tolist()))
    trials = Trials(
        run, "figure2", {str(cell): square_grid(*cell) for cell in cells}, run.size(100, 3)
    )
    table = trials.rows.loc[list(trials.designs)].set_index(pd.MultiIndex.from_tuples(cells))
    table["approximate"] = [design.counts.cv for design in trials.designs.values()]
    table["fisher"] = [design.cv for design in trials.designs.values()]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, surface in zip(axes, SURFACES, strict=True):
        for index, side in enumerate(sides):
            rows = (
                100
                * table.sort_index().loc[
                    (surface, side), ["cv", "cv_mcse", "approximate", "fisher"]
                ]
            )
            style = {"color": f"C{index}", "linewidth": 1}
            ax.plot(spacings, rows["fisher"], "-", **style)
            ax.plot(spacings, rows["approximate"], ":", **style)
            ax.errorbar(
                spacings,
                rows["cv"],
                rows["cv_mcse"],
                fmt="^",
                ms=4,
                label=f"{side} × {side}",
                **style,
            )
        ax.set(title=surface, xlabel="spacing (σ)", ylim=(0, 70))
    for line, label in {"k^": "simulated", "k:": "approximate", "k-": "Fisher"}.items():
        axes[0].plot([], [], line, label=label, linewidth=1, markersize=4)
    axes[0].set_ylabel("CV of density (%)")
    axes[0].legend(frameon=False, ncols=2)
    figure.savefig(run.image("design-grid-spacing"), dpi=90)
    plt.close(figure)
    report = []
    for surface, (label, is_small) in product(
        SURFACES, {"under 20%": True, "20% or more": False}.items()
    ):
        own = table.loc[surface]
        own = own[(own["approximate"] < 0.2) == is_small]
        report.append({"density": surface, "approximate CV": label, "grids": len(own)})
        for column in ("approximate", "fisher"):
            ratio = own[column] / own["cv"]
            report[-1][f"{column.capitalize()} / simulated"] = (
                f"{ratio.median():.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
                if len(own)
                else MISSING
            )
        report[-1]["failed fits"] = f"{own['failed'].sum():,} of {own['replicates'].sum():,}"
    run.publish("design", "figure2", markdown(report))


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("papers.durbach", __doc__, argv, parts=("headline", "tables", "figure2"))
    if run.fresh and run.wants("headline") and run.wants("tables"):
        shutil.rmtree(run.folder / "layouts", ignore_errors=True)
    if run.wants("headline") or run.wants("tables"):
        main_cases, seconds = run_cases(
            run, "headline", run.size(list(HEADLINE), ["rugged40"]), run.size(1000, 3)
        )
        headline(run, main_cases, seconds)
    if run.wants("tables"):
        rest = run.size([name for name in CASES if name not in HEADLINE], ["2h"])
        other_cases, _ = run_cases(run, "tables", rest, run.size(TABLE_REPLICATES, 3))
        sources = dict.fromkeys(seconds, main_cases) | dict.fromkeys(rest, other_cases)
        paper_tables(run, {k: sources[k] for k in CASES if k in sources and CASES[k].published})
    if run.wants("figure2"):
        figure_2(run)


if __name__ == "__main__":
    main()
