"""The CV of density from the expected Fisher information."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, not_positive, raise_problems, warn
from ..io.progress import shows_progress
from .assumptions import Assumptions, Guessed
from .counts import counts_of, density_cv
from .information import Information, score_covariance, variance_parts

FEW_RECAPTURES = 20
OPTIMISTIC = "the CV from the Fisher information is optimistic"
HISTORIES, MOST_HISTORIES = 100_000, 100_000_000
_BATCHES = 10


@dataclass(frozen=True)
class Precision:
    """What `precision` returns. CVs are fractions.

    Attributes
    ----------
    cv : float
        Of mean density over the habitat. It is infinite if density cannot be estimated.
    cv_mcse : float
        Its Monte Carlo error.
    cv_area : float
        Of the effective sampling area: the part of `cv` that comes from estimating detection and
        any slopes. With a Poisson N, cv² = 1/n + cv_area².
    cv_sigma : float
        Of σ.
    n, r : float
        The expected numbers of animals and recaptures.

    Examples
    --------
    >>> Precision(cv=0.25, cv_mcse=0.001, cv_area=0.15, cv_sigma=0.1, n=25, r=12).is_optimistic
    True
    """

    cv: float
    cv_mcse: float
    cv_area: float
    cv_sigma: float
    n: float
    r: float

    @property
    def is_optimistic(self) -> bool:
        """Whether recaptures are too few, under 20, for this large-sample figure to hold."""
        return self.r < FEW_RECAPTURES


def precision_of(guess: Assumptions, histories: int = HISTORIES, random_seed: Any = 0) -> Precision:
    # In order of place, so that the order of the table does not change the figure.
    guess = guess.at(np.lexsort(guess.detectors.xy.T))
    counts, information = counts_of(guess), Information(guess)
    if counts.r == 0:
        return Precision(math.inf, math.nan, math.inf, math.inf, counts.n, counts.r)
    layout = information.layout(np.arange(len(guess.detectors)))
    copies = information.copies(layout, histories / _BATCHES)
    seeds = np.random.default_rng(random_seed).integers(1 << 62, size=_BATCHES).tolist()
    batches = np.array([information.moments(layout, copies, seed) for seed in seeds])
    moments = batches.mean(axis=0)
    count, area = variance_parts(moments)
    # Only the ridge holds a variance this large, so in truth it is unbounded.
    if area > 1e5 * count:
        return Precision(math.inf, math.nan, math.inf, math.inf, counts.n, counts.r)
    left_out = (_BATCHES * moments - batches) / (_BATCHES - 1)
    jackknife = [density_cv(sum(variance_parts(each)), guess) for each in left_out]
    sigma = np.linalg.inv(score_covariance(moments)).diagonal()[information.sigma_at] * count
    return Precision(
        density_cv(1 / counts.n + area, guess),
        float(np.std(jackknife) * math.sqrt(_BATCHES - 1)),
        math.sqrt(area),
        math.sqrt(sigma),
        counts.n,
        counts.r,
    )


def warn_if_optimistic(found: Precision) -> None:
    if math.isinf(found.cv):
        warn(
            "Density cannot be estimated from this layout, so its CV is infinite: it needs "
            "recaptures at more than one place. Use more detectors or occasions, closer together."
        )
    elif found.is_optimistic:
        warn(
            f"Only {found.r:.1f} recaptures are expected. With fewer than {FEW_RECAPTURES}, "
            f"{OPTIMISTIC}. Check it by simulation, with scr.design.compare(..., replicates=500), "
            "or plan more detectors or occasions."
        )


@shows_progress
def precision(
    detectors: Detectors,
    habitat: Habitat,
    *,
    histories: int = HISTORIES,
    random_seed: Any = 0,
    **guessed: Unpack[Guessed],
) -> Precision:
    """Give the CV of density from the expected Fisher information.

    Unlike the CV of `expected_counts`, it allows for how well the detection function and any
    covariates' slopes are estimated. It warns where fewer than 20 recaptures are expected.

    Parameters
    ----------
    detectors : Detectors
    habitat : Habitat
    histories : int
        About how many capture histories to simulate. The limit is 100,000,000.
    random_seed : int or numpy.random.Generator
        The default is fixed, so that a layout always gets the same figure.
    **guessed
        `density`, `sigma`, `lambda0` and the rest, as for `expected_counts`.

    Returns
    -------
    Precision
        With `.cv`, a fraction.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> cameras, habitat = scr.examples.grid(6, 150, buffer=400)
    >>> round(scr.design.precision(cameras, habitat, density=40, lambda0=1, sigma=80).cv, 2)
    0.2
    """
    problems = not_positive(Integral, histories=histories)
    if not problems and not 1000 <= histories <= MOST_HISTORIES:
        problems.append(f"histories must be from 1,000 to {MOST_HISTORIES:,}.")
    raise_problems(problems, "precision", ModelError)
    guess = Assumptions.of(detectors, habitat, guessed)
    guess.check_reach()
    found = precision_of(guess, histories, random_seed)
    warn_if_optimistic(found)
    return found
