"""Goodness of fit: the real survey against surveys simulated from the posterior."""

import textwrap
from collections.abc import Sequence
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import plain
from ..data.overview.summary import length_text
from ..data.session import Session
from ..data.survey import Survey
from ..errors import ModelError
from ..inference.fit import Fit
from ..io.display import rounded
from ..io.progress import shows_progress
from ..kernels.arrays import Floats, group_ids, ranges
from ..models.jolly_seber.population import JollySeberPopulation
from .replicates import iterate_surveys
from .trend.checks import BETWEEN_SESSIONS, SessionTallies, tables_between

_CHECKS = {
    "animal": ("detections of an animal", "animals"),
    "detector": ("detections at a detector", "detectors"),
    "animal and detector": ("detections of an animal at a detector", "pairs"),
    "movement": ("distance between an animal's detections", "recaptures"),
}
_MOST_CLASSES, _DISTANCE_CLASSES, _LEAST_DRAWS = 20, 12, 20
_SPARSE = 0.5  # below this many detections a detector, single detectors say too little
_BAND, _DATA = "#9ecae1", "#b2182b"


def _distances(session: Session) -> tuple[Floats, Floats]:
    """The distances between two detections of one animal, weighted to add up to its recaptures."""
    place, first = group_ids(session.animal, *session.xy.T)
    animal, xy, count = session.animal[first], session.xy[first], np.bincount(place, session.count)
    n_places = np.bincount(animal)[animal]
    one = np.repeat(np.arange(len(animal)), n_places)
    other = ranges(np.searchsorted(animal, animal), n_places)
    weights = count[one] * (count[other] - (one == other)) / np.bincount(animal, count)[animal[one]]
    return np.hypot(*(xy[one] - xy[other]).T), weights


def _distance_classes(distances: Floats, weights: Floats) -> Floats:
    """Their lower ends. The last is open, and a half-normal puts 0.2% of distances there."""
    typical = np.sqrt(distances**2 @ weights / max(weights.sum(), 1e-300))
    return np.linspace(0, 2.5 * typical or 1.0, _DISTANCE_CLASSES)


def _classify(values: Floats, lows: Any, weights: Floats | None = None) -> Any:
    # On a grid of detectors distances tie, and rounding must not split the ties.
    return np.bincount(np.searchsorted(lows, values * (1 + 1e-6), "right") - 1, weights, len(lows))


def _tallies(survey: Survey, distance_classes: Floats) -> list[Any]:
    """Detections by animal, detector and pair; recaptures by class of distance; the longest."""
    parts = [
        (
            np.bincount(s.animal, s.count),
            np.bincount(s.detector, s.count, len(s.detectors)),
            np.bincount(group_ids(s.animal, s.detector)[0], s.count),
            *_distances(s),
        )
        for s in survey.sessions
    ]
    *counts, distances, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    return [*counts, _classify(distances, distance_classes, weights), distances.max(initial=0.0)]


def _shape(frequencies: Any, lows: Any) -> pd.DataFrame:
    """Scale every survey's row to the real one's total, whose noise would only hide misfit."""
    totals = np.sum(frequencies, axis=1, keepdims=True)
    return pd.DataFrame(frequencies * (totals[0] / np.maximum(totals, 1e-300)), columns=lows)


def _frequencies(counts: Sequence[Floats]) -> pd.DataFrame:
    """By survey: how many counts are in each class, labelled by its lower end. The last is open."""
    top = np.quantile(np.concatenate([[1], *counts]), 0.999) + 1
    # Classes widen as counts grow, so that each holds enough to compare.
    lows = np.arange(1, top + 1) if top <= _MOST_CLASSES else np.geomspace(1, top, _MOST_CLASSES)
    classes = np.unique(np.rint(lows)).astype(np.int64)
    return _shape([_classify(each, classes) for each in counts], classes)


def _detector_table(survey: Survey, counts: Sequence[Floats]) -> pd.DataFrame:
    if counts[0].mean() < _SPARSE:
        return _frequencies([each[each > 0] for each in counts])
    names = [
        f"{session.name}: {name}" if survey.has_sessions else name
        for session in survey.sessions
        for name in session.detectors.ids
    ]
    return pd.DataFrame(np.array(counts, dtype=np.int64), columns=pd.Index(names, name="detector"))


def _between_sessions(survey: Survey, tallies: list[SessionTallies]) -> dict[str, pd.DataFrame]:
    tables, real = tables_between(survey, tallies), tallies[0].moves
    if len(real):
        classes = _distance_classes(real, np.ones(len(real)))
        tables["dispersal"] = _shape([_classify(each.moves, classes) for each in tallies], classes)
    return {name: tables[name] for name in BETWEEN_SESSIONS if name in tables}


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
    counts: dict[str, pd.DataFrame]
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

    def _mark_overflow(self, ax: Any, lows: Floats, note: str) -> Floats:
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

    def plot(self) -> Any:
        """Draw the real counts over the replicates' 95% bands, and return the Axes."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator

        rows = (len(self.counts) + 1) // 2
        figure, axes = plt.subplots(rows, 2, figsize=(9, 3.25 * rows), layout="constrained")
        axes[-1, -1].set_visible(len(self.counts) % 2 == 0)
        for ax, (check, counts) in zip(axes.flat, self.counts.items(), strict=False):
            across, up = (_CHECKS | BETWEEN_SESSIONS)[check]
            real, replicates, at = counts.iloc[0], counts.iloc[1:], counts.columns.to_numpy()
            low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
            width: Any = 5
            if counts.columns.name == "detector":
                at, width = replicates.mean(), float(np.clip(300 / len(at), 0.5, 5))
                across, up = f"expected {across}", "detections"
            elif check in ("movement", "dispersal"):
                note = self.longest_move * (check == "movement")
                at, across = self._mark_overflow(ax, at, note), f"{across} ({self.unit})"
            elif check in BETWEEN_SESSIONS:
                labels, at = [plain(label) for label in at], np.arange(len(at))
                ax.set_xticks(at, labels, rotation=90 * (check != "return"), fontsize="small")
            else:
                ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.vlines(at, low, high, color=_BAND, linewidth=width, label="95% of replicates")
            ax.plot(at, real, "o", color=_DATA, markersize=min(width + 1, 4), label="real survey")
            ax.set(xlabel=across, ylabel=up, title=f"By {check}: p = {self.loc[check, 'p']:.2g}")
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
    classes = _distance_classes(*np.concatenate([_distances(s) for s in survey.sessions], axis=1))
    tallies, between, population = [], [], fit.population
    for each in chain([survey], replicates):
        tallies.append(_tallies(each, classes))
        if isinstance(population, JollySeberPopulation):
            dead = population.recoveries.table.frame if each is survey else vars(each)["recoveries"]
            between.append(SessionTallies.of(each, dead))
    by_animal, by_detector, by_pair, by_distance, longest = zip(*tallies, strict=True)
    within = (
        _frequencies(by_animal),
        _detector_table(survey, by_detector),
        _frequencies(by_pair),
        _shape(by_distance, classes),
    )
    tables = dict(zip(_CHECKS, within, strict=True))
    tables |= _between_sessions(survey, between) if between else {}
    far = np.array([_discrepancies(table.to_numpy()) for table in tables.values()])
    columns = {
        "observed": far[:, 0],
        "replicated": far[:, 1:].mean(axis=1),
        "p": (far >= far[:, :1]).mean(axis=1),
    }
    found = GoodnessOfFit(columns, index=pd.Index(list(tables), name="check"))
    found.counts, found.unit = tables, survey.unit
    found.longest = np.array(longest)
    found.longest_by = next(iter(survey.summary().moves["individual"]), None)
    return found
