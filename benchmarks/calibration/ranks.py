"""Simulation-based calibration (Talts et al. 2018): ranks of true values among their draws."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

KEPT_DRAWS = 49
BINS = 10


def rank(draws: ArrayLike, truth: float, rng: np.random.Generator) -> float:
    """The truth's rank among evenly thinned draws, which a right sampler makes uniform on (0, 1).

    Ties, as of N, are broken at random. The chain's ESS should be well over `KEPT_DRAWS`.
    """
    values = np.ravel(draws)
    kept = values[np.linspace(0, len(values) - 1, min(KEPT_DRAWS, len(values))).astype(int)]
    below, ties = (kept < truth).sum(), (kept == truth).sum()
    return float((below + (ties + 1) * rng.random()) / (len(kept) + 1))


def uniformity(ranks: ArrayLike) -> float:
    """The p-value of a chi-squared test on the histogram, which sees a wrong width or centre."""
    return float(stats.chisquare(np.histogram(ranks, BINS, (0, 1))[0]).pvalue)


def rank_table(fits: pd.DataFrame, label: str, digits: int) -> pd.DataFrame:
    """By scenario: its replicates and failures, and the `uniformity` of each parameter."""
    rows = [
        {label: name, "replicates": own["replicate"].nunique()}
        | {"failed": int((own["failure"] != "").sum())}
        | {
            parameter: f"{uniformity(each):.{digits}f}"
            for parameter, each in own.groupby("parameter", sort=False)["rank"]
        }
        for name, own in fits.groupby("scenario", sort=False)
    ]
    return pd.DataFrame(rows).fillna("")


def plot_ranks(fits: pd.DataFrame, path: Path) -> None:
    """Histograms of `rank`, by `scenario` and `parameter`, over a band that holds 99% of bars."""
    fits = fits.dropna(subset="rank")
    scenarios, parameters = list(fits["scenario"].unique()), list(fits["parameter"].unique())
    size = 1.7 * len(parameters) + 0.6, 1.35 * len(scenarios) + 0.5
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(
        len(scenarios), len(parameters), sharex=True, sharey="row", squeeze=False
    )
    for (scenario, parameter), own in fits.groupby(["scenario", "parameter"]):
        ax = axes[scenarios.index(scenario), parameters.index(parameter)]
        ax.axhspan(*stats.binom.interval(0.99, len(own), 1 / BINS), color="0.85")
        ax.hist(own["rank"], bins=BINS, range=(0, 1), color="C0", alpha=0.75, rwidth=0.9)
        ax.set(xlim=(0, 1), xticks=[0, 1])
    for ax, parameter in zip(axes[0], parameters, strict=True):
        ax.set_title(parameter, fontsize=9)
    for ax, scenario in zip(axes[:, 0], scenarios, strict=True):
        ax.set_ylabel(scenario, fontsize=9)
    figure.supxlabel("rank of the true value among the posterior draws", fontsize=9)
    figure.savefig(path, dpi=90)
