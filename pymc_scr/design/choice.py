"""Choosing detectors among candidate sites."""

from numbers import Integral
from typing import Any, Unpack

import numpy as np
import pandas as pd
from rich.progress import Progress

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, not_positive, raise_problems, warn
from ..kernels.arrays import Ints
from .assumptions import Assumptions, Guessed
from .fisher import FEW_RECAPTURES, warn_if_optimistic
from .printing import DesignTable
from .result import Design
from .search.annealing import Advance, Annealer
from .search.constraints import Constraints
from .search.finalists import Finalists, starts
from .search.spacing_rule import count_pairs, required_pairs

CRITERIA = {"min_nr": "min(n, r)", "precision": "precision"}
MOST_THOROUGH, MOST_REPLICATES = 1000, 100_000


def _task(bar: Progress, description: str) -> Advance:
    task = bar.add_task(description, total=1.0)
    return lambda share: bar.advance(task, share * (1 + 1e-9))


def _option_problems(criterion: Any, thoroughness: Any, replicates: Any) -> list[str]:
    problems = not_positive(thoroughness="None" if thoroughness is None else thoroughness)
    if not problems and thoroughness > MOST_THOROUGH:
        problems.append(f"thoroughness is {thoroughness:,}; the limit is {MOST_THOROUGH:,}.")
    if not (isinstance(criterion, str) and criterion in CRITERIA):
        problems.append(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}.")
    if not (isinstance(replicates, Integral) and 0 <= int(replicates) <= MOST_REPLICATES):
        problems.append(f"replicates must be a whole number from 0 to {MOST_REPLICATES:,}.")
    return problems


def _under_rule(
    annealer: Annealer, size: int, pairs: Ints, work: float, rng: np.random.Generator, bar: Progress
) -> Ints:
    """The best layout that keeps the spacing rule, or with a warning the best that does not."""
    sites = annealer.search(size, pairs, work, rng, _task(bar, "min(n, r)"))
    if sites is None:
        sites = annealer.best(size, work, rng, _task(bar, "min(n, r), any spacing"))
        near, far = count_pairs(annealer.constraints.xy[sites], annealer.guess.typical_sigma)
        if near < pairs[0] or far < pairs[1]:
            warn(
                f"No layout was found that meets the spacing rule: {pairs[0]:,} pairs of detectors "
                f"2.5 to 3.5 sigma apart and {pairs[1]:,} pairs 3.5 to 4.5 sigma apart, as in a "
                f"2 sigma grid. This is the best without the rule, with {near:,} and {far:,}, so "
                "sigma may be poorly estimated. Add candidates or loosen the limits, use "
                "criterion='precision', or pass spacing_rule=False."
            )
    return sites


def _most_precise(
    annealer: Annealer,
    size: int,
    pairs: Ints | None,
    work: float,
    replicates: int,
    rng: np.random.Generator,
    bar: Progress,
) -> tuple[Ints, pd.DataFrame]:
    layouts = starts(annealer, size, work, rng, _task(bar, "Starting layouts"))
    if pairs is not None:
        ruled = annealer.search(size, pairs, work / 3, rng, _task(bar, "min(n, r)"))
        layouts |= {} if ruled is None else {"min(n, r) with the spacing rule": ruled}
    finalists = Finalists(annealer, layouts, work, rng)
    finalists.improve(_task(bar, "Precision"))
    table = finalists.ranked()
    if replicates and table["r"].iloc[0] < FEW_RECAPTURES and np.isfinite(table["cv"].iloc[0]):
        finalists.favour_recaptures(_task(bar, "More recaptures"))
        table = finalists.simulated(replicates, _task(bar, "Simulated fits"))
    return finalists.layouts[table.index[0]], table


def optimize(
    candidates: Detectors,
    habitat: Habitat,
    n_detectors: int | None = None,
    *,
    criterion: str = "min_nr",
    spacing_rule: bool = True,
    fixed: Any = None,
    forbidden: Any = None,
    cost: Any = None,
    budget: float | None = None,
    thoroughness: float = 1.0,
    replicates: int = 300,
    random_seed: Any = None,
    progressbar: bool = True,
    **guessed: Unpack[Guessed],
) -> Design:
    """Choose the sites at which detectors will estimate density best.

    Parameters
    ----------
    candidates : Detectors
        Every site that could be used, inside the habitat: at most 1,000,000. Sites about 2σ/3
        apart are enough.
    habitat : Habitat
    n_detectors : int
        Fixed sites included: at most 5,000. With a budget it may be left out, and is then the
        number that gives the largest min(E(n), E(r)).
    criterion : {"min_nr", "precision"}
        Maximise min(E(n), E(r)), as in Durbach et al. (2021), or minimise the CV of `precision`.
        The second takes longer, and allows for how well detection is estimated. It returns a
        grid where nothing is clearly better.
    spacing_rule : bool
        Whether a min(n, r) layout must have as many pairs 2.5 to 3.5σ apart, and 3.5 to 4.5σ
        apart, as a compact 2σ grid. If none is found, there is a warning and the rule is dropped.
        "precision" needs no such rule, and uses it only for one of its starts.
    fixed, forbidden : list of names, mask, or the name of a true/false column, optional
        Sites that must be used, and sites that must not.
    cost : float, array or str, optional
        Of each site.
    budget : float, optional
        The most that the sites may cost in all.
    thoroughness : float
        Multiplies the length of the search.
    replicates : int
        Where "precision" expects fewer than 20 recaptures, it ranks its finalists by this many
        simulated fits each. 0 turns that off.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    **guessed
        `density`, `sigma`, `lambda0` and the rest, as for `expected_counts`.

    Returns
    -------
    Design
        With the chosen sites as `.detectors`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> candidates, habitat = scr.examples.grid(20, 50)
    >>> guess = dict(density=60, lambda0=1, sigma=75)
    >>> design = scr.design.optimize(candidates, habitat, 30, random_seed=1, progressbar=False,
    ...                              **guess)
    >>> len(design.detectors), round(design.n, 1), round(design.r, 1)
    (30, 31.8, 31.8)
    """
    problems = _option_problems(criterion, thoroughness, replicates)
    if n_detectors is None and budget is None:
        problems.append("Give n_detectors, or cost and budget, or all three.")
    raise_problems(problems, "optimize", ModelError)
    guess, rng = Assumptions.of(candidates, habitat, guessed), np.random.default_rng(random_seed)
    constraints = Constraints.of(guess, fixed, forbidden, cost, budget)
    constraints.check_size(max(len(constraints.fixed), 1) if n_detectors is None else n_detectors)
    annealer, finalists = Annealer(guess, constraints), None
    with Progress(disable=not progressbar, transient=True) as bar:
        size = n_detectors or annealer.affordable_size(thoroughness, rng)
        pairs = required_pairs(constraints, size, guess.typical_sigma) if spacing_rule else None
        if criterion == "precision":
            sites, finalists = _most_precise(
                annealer, size, pairs, thoroughness, replicates, rng, bar
            )
        elif pairs is None:
            sites = annealer.best(size, thoroughness, rng, _task(bar, "min(n, r)"))
        else:
            sites = _under_rule(annealer, size, pairs, thoroughness, rng, bar)
    sites = np.sort(sites)
    design = Design(
        guess.at(sites),
        CRITERIA[criterion],
        sites,
        cost=None if cost is None else constraints.cost_of(sites),
        required_pairs=None if pairs is None or finalists is not None else tuple(pairs.tolist()),
        finalists=None if finalists is None else DesignTable(finalists),
    )
    if criterion == "precision" or design.r == 0:
        warn_if_optimistic(design.precision)
    return design
