"""Layouts side by side: as guessed, with more or fewer detectors, and with the guesses wrong."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.base import plain
from ..errors import ModelError, not_positive, raise_problems, some
from ..io.progress import shows_progress, working
from ..studies.run import study
from .assumptions import Assumptions
from .fisher import FEW_RECAPTURES
from .printing import DesignTable
from .result import Design

_SIMULATED = {
    "cv": "cv_simulated",
    "cv_mcse": "cv_simulated_mcse",
    "relative_bias": "relative_bias",
    "coverage": "coverage",
    "failed": "failed",
}


def _named(designs: Any) -> dict[str, Design]:
    given = [designs] if isinstance(designs, Design) else designs
    listed = (
        list(given.values() if isinstance(given, Mapping) else given)
        if isinstance(given, Iterable)
        else []
    )
    if not listed or not all(isinstance(design, Design) for design in listed):
        raise ModelError(
            "Give a Design, or a list or dict of them. "
            "scr.design.evaluate(detectors, habitat, ...) makes one of any layout."
        )
    names = (
        [str(key) for key in given] if isinstance(given, Mapping) else [d.method for d in listed]
    )
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _figures(design: Design) -> dict[str, float]:
    return {"n": design.n, "r": design.r, "cv_approximate": design.counts.cv, "cv": design.cv}


def compare(designs: Any, replicates: int = 0, **options: Any) -> pd.DataFrame:
    """Tabulate layouts, each under the values that it was made with.

    Parameters
    ----------
    designs : Design, or a list or dict of them
        A dict's keys name them.
    replicates : int
        Also simulate and fit this many surveys of each.
    **options
        For `scr.study`, such as `workers`, `folder`, `random_seed` and `progressbar`.

    Returns
    -------
    pandas.DataFrame
        By layout: `method`, `detectors`, `cost` if any has one, `n`, `r`, `cv_approximate`, `cv`
        (from the Fisher information), its part `cv_area`, `cv_sigma`, and `few_recaptures`, true
        where `cv` is optimistic. With replicates, also density's `cv_simulated`,
        `cv_simulated_mcse`, `relative_bias` and `coverage`, and the number of fits that `failed`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> candidates, habitat = scr.examples.grid(20, 50)
    >>> guess = dict(density=60, lambda0=1, sigma=75)
    >>> grids = {d: scr.design.grid(candidates, habitat, 30, spacing=d, **guess) for d in (50, 150)}
    >>> scr.design.compare(grids)["cv"].idxmin()
    '150'
    """
    named = _named(designs)
    with working("compare", options.get("progressbar", True)):
        rows = {
            name: {"method": design.method, "detectors": len(design.detectors), "cost": design.cost}
            | _figures(design)
            | {"cv_area": design.precision.cv_area, "cv_sigma": design.precision.cv_sigma}
            | {"few_recaptures": design.precision.is_optimistic}
            for name, design in named.items()
        }
    table = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")
    if replicates or options:
        found = study(
            {name: each.scenario() for name, each in named.items()}, replicates, **options
        )
        density = pd.DataFrame(found[found["parameter"] == "D"]).set_index("scenario")
        table = table.join(density[list(_SIMULATED)].rename(columns=_SIMULATED))
    return DesignTable(table).rename_axis("layout")


def plot_cv(table: pd.DataFrame, target: float | None = None, ax: Any = None) -> Any:
    """Draw the CV of density against the number of detectors, with a line for each method.

    Open markers have fewer than 20 recaptures, so their CV is optimistic. Simulated CVs, if the
    table has them, are crosses with two Monte Carlo errors either side.

    Parameters
    ----------
    table : DataFrame
        From `compare` or `cv_curve`.
    target : float, optional
        A CV to mark, as a fraction.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> rows = {"method": "grid", "detectors": [20, 40], "cv": [0.3, 0.2], "r": [12, 25]}
    >>> plot_cv(pd.DataFrame(rows), target=0.2).get_xlabel()
    'detectors'
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    if not isinstance(table, pd.DataFrame) or not {"method", "detectors", "cv", "r"} <= set(table):
        raise ModelError("Give the table that scr.design.compare or cv_curve returned.")
    ax = ax or plt.subplots(figsize=(6, 3.5), layout="constrained")[1]
    for method, rows in table.sort_values("detectors").groupby("method", sort=False):
        [line] = ax.plot(rows["detectors"], rows["cv"], "o-", label=plain(method))
        few, colour = rows[rows["r"] < FEW_RECAPTURES], line.get_color()
        ax.plot(few["detectors"], few["cv"], "o", color=colour, markerfacecolor="white")
        if "cv_simulated" in rows:
            errors = 2 * rows["cv_simulated_mcse"]
            ax.errorbar(rows["detectors"], rows["cv_simulated"], errors, fmt="x", color=colour)
    if target is not None:
        ax.axhline(target, color="0.5", linestyle=":", label="target")
    ax.set(xlabel="detectors", ylabel="CV of density", ylim=(0, 1.05 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(frameon=False)
    return ax


def _usual_errors(guess: Assumptions, factors: Sequence[float]) -> dict[str, dict[str, Any]]:
    base, truths = guess.base_name, {}
    for name in ("sigma", base):
        for factor in factors:
            values = guess.values(name)
            # p0 has no room above 1, so it is its hazard that is multiplied.
            wrong = 1 - (1 - values) ** factor if name == "p0" else values * factor
            truths[f"{name} × {factor:g}"] = {name: wrong}
    density, area = guess.values("density"), guess.habitat.usable
    if np.ptp(density) > 0:
        for label, power in {"flat": 0, "twice as steep": 2, "reversed": -1}.items():
            shape = np.power(density, power, out=np.zeros(len(area)), where=density > 0)
            truths[f"density {label}"] = {"density": shape * (density @ area) / (shape @ area)}
    return truths


@shows_progress
def sensitivity(
    designs: Any,
    factors: Sequence[float] = (0.5, 1.5),
    truths: Mapping[str, Mapping[str, Any]] | None = None,
) -> pd.DataFrame:
    """Show how layouts fare if the truth is not what was guessed.

    Parameters
    ----------
    designs : Design, or a list or dict of them
    factors : list of float
        The true σ, and then the true lambda0, are these multiples of the guess. Where density
        varies, its surface is also made flat, twice as steep and reversed, with the same mean.
    truths : dict, optional
        Further cases by name, such as ``{"scarce": {"density": 0.01}}``.

    Returns
    -------
    pandas.DataFrame
        By `truth` and `layout`: `n`, `r`, `cv_approximate`, `cv`, and `few_recaptures`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> cameras, habitat = scr.examples.grid(6, 150, buffer=500)
    >>> design = scr.design.evaluate(cameras, habitat, density=40, lambda0=1, sigma=80)
    >>> scr.design.sensitivity(design, factors=[0.5])["cv"].idxmax()
    ('sigma × 0.5', 'given')
    """
    named, truths = _named(designs), truths or {}
    known = {"density", "occasions"}.union(*(each.guess.detection for each in named.values()))
    factors = np.ravel(factors).tolist()
    problems = [problem for factor in factors for problem in not_positive(factors=factor)]
    if not isinstance(truths, Mapping) or not all(
        isinstance(values, Mapping) and set(values) <= known for values in truths.values()
    ):
        problems.append(f"truths must map names to dicts of any of {some(sorted(known))}.")
    raise_problems(problems, "sensitivity", ModelError)
    rows: dict[str, dict[tuple[str, str], dict[str, float]]] = {}
    for name, design in named.items():
        cases = {"as guessed": {}, **_usual_errors(design.guess, factors), **truths}
        for label, values in cases.items():
            wrong = Design(design.guess.changed(**values).checked(), design.method)
            found = _figures(wrong) | {"few_recaptures": wrong.precision.is_optimistic}
            rows.setdefault(label, {})[label, name] = found
    flat = {key: row for case in rows.values() for key, row in case.items()}
    return DesignTable.from_dict(flat, orient="index").rename_axis(["truth", "layout"])
