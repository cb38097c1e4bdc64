"""Expected numbers of animals and recaptures, and the CV that they suggest."""

import math
from dataclasses import dataclass
from typing import Unpack

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, not_positive, raise_problems
from ..io.progress import shows_progress
from .assumptions import Assumptions, Guessed
from .field import Field


@dataclass(frozen=True)
class ExpectedCounts:
    """What `expected_counts` returns.

    Attributes
    ----------
    n : float
        E(n), the number of animals expected to be detected.
    r : float
        E(r), the number of detections expected after each animal's first.
    cv : float
        The approximate CV of density, as a fraction: 1/√min(n, r).

    Examples
    --------
    >>> ExpectedCounts(n=25.0, r=30.0, cv=0.2).cv
    0.2
    """

    n: float
    r: float
    cv: float


def density_cv(variance: float, guess: Assumptions) -> float:
    """The CV, from the variance of log density under a Poisson N. A fixed N has less."""
    return math.sqrt(max(variance - (1 / guess.population if guess.population else 0.0), 0.0))


def counts_of(guess: Assumptions, spacing: float | None = None) -> ExpectedCounts:
    n, r = Field(guess, spacing or guess.node_spacing()).counts()
    return ExpectedCounts(n, r, density_cv(1 / min(n, r) if min(n, r) > 0 else math.inf, guess))


@shows_progress
def expected_counts(
    detectors: Detectors,
    habitat: Habitat,
    *,
    spacing: float | None = None,
    **guessed: Unpack[Guessed],
) -> ExpectedCounts:
    """Give E(n), E(r) and the approximate CV of density (Efford and Boulanger 2019).

    Parameters
    ----------
    detectors : Detectors
        Of any kind, with any effort.
    habitat : Habitat
    spacing : float, optional
        Between integration nodes. The default sums over the cells' centres, and splits cells
        that are wider than 1.25σ.
    **guessed
        The values below, which every design function takes. `from_pilot` gives them from a fit.

    Other Parameters
    ----------------
    density : float, array or str
        Animals per km²: one value, one for each cell, or the name of a habitat column.
    detection : Detection, optional
        The function and its values, in place of their keywords. Where it has a formula, that
        joins `formulas`, and the keyword gives the values.
    sigma, lambda0, p0, kappa : float, array or str
        One value, one for each site, or the name of a detector column. Give `lambda0` or `p0`,
        for one occasion. `sigma` is in the coordinates' unit.
    function : {"halfnormal", "exponential", "power", "hazardrate"} or DetectionFunction
        The parameters of your own function are further keywords.
    occasions : int, optional
        The default is as many as the detectors have effort for, or 1.
    population : int, optional
        A fixed N, in place of a Poisson number. `density` then gives only the surface's shape.
    unit : {"m", "km"}
        The coordinates' unit. The default is the habitat's, or else metres.
    formulas : dict, optional
        What the analysis will estimate, which matters to `precision` and to simulated fits:
        ``{"density": "~ forest + elevation"}``, say. By default a parameter that varies gets one
        slope, on its guessed pattern. ``"~ 1"`` takes the pattern as known.

    Returns
    -------
    ExpectedCounts
        With `.n`, `.r` and `.cv`, a fraction.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> cameras, habitat = scr.examples.grid(6, 150, buffer=400)
    >>> counts = scr.design.expected_counts(cameras, habitat, density=40, lambda0=1, sigma=80)
    >>> round(counts.n + counts.r, 1)  # 36 × density × lambda0 × 2πσ²
    57.9
    """
    raise_problems(not_positive(spacing=spacing), "Design", ModelError)
    guess = Assumptions.of(detectors, habitat, guessed)
    guess.check_reach()
    return counts_of(guess, spacing)
