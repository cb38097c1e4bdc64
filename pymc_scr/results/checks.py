"""Goodness of fit: the real survey against surveys simulated from the posterior."""

import textwrap
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import plain
from ..data.overview.summary import length_text
from ..errors import ModelError
from ..inference.fit import Fit
from ..io.display import rounded
from ..io.progress import shows_progress
from ..kernels.arrays import Floats
from ..models.jolly_seber.population import JollySeberPopulation
from .replicates import iterate_surveys
from .tallies import (
    ALL,
    CHECKS,
    JOINT_CHECKS,
    SourceTallies,
    between_sessions,
    movement_classes,
    tallies_of,
    within_sessions,
)
from .trend.checks import BETWEEN_SESSIONS, SessionTallies

_LEAST_DRAWS = 20
_BAND, _DATA = "#9ecae1", "#b2182b"


def _discrepancies(counts: Any) -> Floats:
    """Each survey's Freeman-Tukey distance from the mean of all, the real one among them."""
    return ((np.sqrt(counts) - np.sqrt(counts.mean(axis=0))) ** 2).sum(axis=1)


def _root_scale(ax: Any, highest: float) -> None:
    """The scale on which counts are compared. On it, one animal stands clear of none."""
    ax.set_yscale(
        "function", functions=(lambda y: np.sign(y) * np.abs(y) ** 0.5, lambda y: y * abs(y))
    )
    top = 1.15 * max(highest, 1.0)
    ticks = np.outer(10 ** np.arange(9), [1, 2, 5]).ravel()
    ticks = ticks[(ticks <= top) & (ticks >= top / 150)]
    ax.set(yticks=[0, *ticks], ylim=(-top / 900, top))


def _mark_overflow(ax: Any, lows: Floats, note: str) -> Floats:
    """Set the open class of distances apart, and return where each class is drawn."""
    from matplotlib.ticker import MaxNLocator

    step = lows[1] - lows[0]
    at = np.append(lows[:-1] + step / 2, lows[-1] + 1.5 * step)
    ticks = [x for x in MaxNLocator(4).tick_values(0, lows[-1]) if x < lows[-2]]
    labels = [*(f"{x:,g}" for x in ticks), f"≥ {rounded(lows[-1], figures=3)}"]
    ax.set_xticks([*ticks, at[-1]], labels)
    ax.axvline(lows[-1] + step / 2, color="0.6", linewidth=0.8, linestyle=":")
    style = {"ha": "right", "va": "top", "fontsize": "small", "transform": ax.transAxes}
    ax.text(0.85, 0.97, plain(textwrap.fill(note, 34)), **style)
    return at


class GoodnessOfFit(pd.DataFrame):
    """The table that `goodness_of_fit` returns, with a `plot` of what lies behind it.

    Attributes
    ----------
    counts : dict of DataFrame
        For each check, the counts that were compared. Row 0 is the real survey.
    longest : ndarray
        The longest distance between an animal's detections in each survey, the real one first.
    longest_by : str or None
        The animal that made the real one.
    """

    _metadata: ClassVar[list[str]] = ["counts", "unit", "longest", "longest_by"]
    counts: dict[Any, pd.DataFrame]
    unit: str
    longest: Floats
    longest_by: str | None

    @property
    def longest_move(self) -> str:
        """The longest real move, held against the replicates', in words."""
        real, unit = self.longest[0], self.unit
        return (
            f"The longest move is {length_text(real, unit)}, by animal {self.longest_by}. Of "
            f"{len(self.longest) - 1} simulated surveys, "
            f"{np.sum(self.longest[1:] * (1 + 1e-6) >= real) or 'none'} had one as long."
        ) * (self.longest_by is not None)

    def plot(self) -> Any:
        """Draw the real counts over the replicates' 95% bands, and return the Axes."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator

        columns = 2 if len(self.counts) <= 8 else 4
        rows = -(-len(self.counts) // columns)
        size = 4.5 * columns**0.7 * 2**0.3, 3.25 * rows
        figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
        for unused in axes.flat[len(self.counts) :]:
            unused.set_visible(False)
        for ax, (key, counts) in zip(axes.flat, self.counts.items(), strict=False):
            source, check = key if isinstance(key, tuple) else ("", key)
            across, up = (CHECKS | JOINT_CHECKS | BETWEEN_SESSIONS)[check]
            real, replicates, at = counts.iloc[0], counts.iloc[1:], counts.columns.to_numpy()
            low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
            width: Any = 5
            if counts.columns.name == "detector":
                at, width = replicates.mean(), float(np.clip(300 / len(at), 0.5, 5))
                across, up = f"expected {across}", "detections"
            elif check in ("movement", "dispersal", "fix", "range"):
                note = self.longest_move * (check == "movement" and source in ("", ALL))
                step, width = at[1] - at[0], 0
                at, across = _mark_overflow(ax, at, note), f"{across} ({self.unit})"
                # A band as wide as its class, or the first would seem to be of no distance.
                ax.bar(at, high - low, 0.9 * step, low, color=_BAND)
            elif check in BETWEEN_SESSIONS or check == "sources":
                labels = [plain(label).replace(" + ", " +\n") for label in at]
                turn, at = 90 * (check not in ("return", "sources")), np.arange(len(at))
                ax.set_xticks(at, labels, rotation=turn, fontsize="small")
            else:
                ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.vlines(at, low, high, color=_BAND, linewidth=width, label="95% of replicates")
            dot = min(width + 1, 4) if width else 4
            ax.plot(at, real, "o", color=_DATA, markersize=dot, label="real survey")
            title = f"{plain(source)}, by {check}" if source else f"By {check}"
            ax.set(xlabel=across, ylabel=up, title=f"{title}: p = {self['p'][key]:.2g}")
            _root_scale(ax, max(real.max(), high.max()))
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        return axes


@shows_progress
def goodness_of_fit(
    idata: xr.DataTree, model: pm.Model, draws: int = 200, *, random_seed: Any = 0
) -> GoodnessOfFit:
    """Compare the survey with `posterior_surveys`, by animal, by detector and by both.

    Each check tabulates every survey, and measures the Freeman-Tukey distance Σ(√count − √mean)²
    from the mean table. Tables of frequencies are first scaled to the real survey's total.
    An animal in two sessions counts as two, and so does a detector.

    - `animal`: how many animals were detected once, twice and so on. It finds differences among
      animals.
    - `detector`: the detections at each detector. It finds patterns in density or detection.
      With under half a detection a detector: how many detectors had one, two and so on.
    - `animal and detector`: how many pairs met once, twice and so on. It finds animals that
      return to one detector.
    - `movement`: how far apart an animal's detections are. It finds a detection function of the
      wrong shape.

    A Jolly-Seber model is also checked between its sessions.

    - `session`: the animals in each that are new, and that were seen before. It finds changes
      that the formulas lack.
    - `return`: how many sessions pass until an animal is detected again, if ever. It finds
      transients, and a response to detection.
    - `dispersal`: how far an animal's mean place moves to its next session. It finds a movement
      kernel of the wrong shape.
    - `recovery`: the recoveries in each interval, of detected animals and of others.

    With several sources, each has those checks, and the table is by source and check. `sources`
    counts the animals that each set of them detected, which finds names that were not matched.
    For telemetry, `fix` checks how fixes fall about their mean, and `range` how collars differ.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    draws : int
        How many surveys to simulate: at least 20.
    random_seed : int or numpy.random.Generator, optional
        By default the same fit gives the same answer.

    Returns
    -------
    pandas.DataFrame
        By check: the real survey's distance `observed`, the replicates' mean `replicated`, and
        `p`, the share of all the surveys that are at least as far as the real one. A small `p`
        is misfit. Its ``.plot()`` draws the counts, and ``.longest_move`` names the animal that
        went farthest.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> checks = scr.goodness_of_fit(*scr.examples.fit(), draws=40)
    >>> list(checks.index)
    ['animal', 'detector', 'animal and detector', 'movement']
    """
    fit = Fit.of(idata, model)
    survey, replicates = fit.survey, iterate_surveys(fit, draws, random_seed)
    if min(draws, len(fit)) < _LEAST_DRAWS:
        raise ModelError(f"A check needs at least {_LEAST_DRAWS} draws, in draws= and in the fit.")
    classes, population = movement_classes(survey), fit.population
    tallies, between, by_source = [], [], SourceTallies(survey) if survey.sources else None
    for each in chain([survey], replicates):
        tallies.append(tallies_of(each, classes))
        if by_source:
            by_source.add(each)
        if isinstance(population, JollySeberPopulation):
            dead = population.recoveries.table.frame if each is survey else vars(each)["recoveries"]
            between.append(SessionTallies.of(each, dead))
    tables: dict[Any, pd.DataFrame] = within_sessions(survey, tallies, classes)
    later = between_sessions(survey, between) if between else {}
    if by_source:
        tables = by_source.tables(tables["movement"]) | {(ALL, k): v for k, v in later.items()}
        index = pd.MultiIndex.from_tuples(tables, names=["source", "check"])
    else:
        index = pd.Index(list(tables := tables | later), name="check")
    far = np.array([_discrepancies(table.to_numpy()) for table in tables.values()])
    columns = {
        "observed": far[:, 0],
        "replicated": far[:, 1:].mean(axis=1),
        "p": (far >= far[:, :1]).mean(axis=1),
    }
    found = GoodnessOfFit(columns, index=index)
    found.counts, found.unit = tables, survey.unit
    found.longest = np.array([each[-1] for each in tallies])
    found.longest_by = next(iter(survey.summary().moves["individual"]), None)
    return found
