"""The population some sessions ahead, under given harvests."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...errors import ModelError, not_positive, raise_problems, some, warn
from ...inference.draws import positions
from ...inference.fit import Fit
from ...io.progress import shows_progress
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.jolly_seber.process import Dynamics
from ...kernels.jolly_seber.rates import IntervalRates
from ...kernels.lives.draws import ABSENT
from ...models.jolly_seber.population import JollySeberPopulation, open_population

MOST_SESSIONS, MOST_HARVESTS = 200, 100
_MOST_ANIMALS = 999_999_999  # what NumPy's hypergeometric draw takes


def _harvests(harvest: Any, sessions: int) -> tuple[list[str], Ints]:
    """The alternatives' names, and their animals by interval."""
    named = harvest if isinstance(harvest, Mapping) else {"": harvest}
    if not 0 < len(named) <= MOST_HARVESTS:
        raise ModelError(f"Give from 1 to {MOST_HARVESTS} harvests to compare, not {len(named)}.")
    try:
        taken = np.array([np.broadcast_to(np.asarray(x, float), sessions) for x in named.values()])
    except (TypeError, ValueError):
        raise ModelError(
            f"harvest must be a number of animals, or a list with one for each of the {sessions} "
            "intervals ahead. To compare harvests, give a dict of those by name."
        ) from None
    if not ((taken >= 0) & (taken <= _MOST_ANIMALS) & (taken == np.rint(taken))).all():
        raise ModelError(f"harvest counts animals, so give whole numbers from 0, not {harvest!r}.")
    return [str(name) for name in named], taken.astype(np.int64)


def _replaced(population: JollySeberPopulation, instead_of: Any) -> list[int]:
    """The causes whose recovered deaths the harvest stands in for."""
    if instead_of is None:
        return []
    if not len(population.recoveries):
        raise ModelError("instead_of= names recovered deaths, and this model has none.")
    if isinstance(instead_of, str) and instead_of == "recovered":
        return list(range(max(len(population.causes), 1)))
    if not population.causes:
        raise ModelError("The recoveries have no cause, so instead_of= can only be 'recovered'.")
    return positions("cause", instead_of, population.causes)


def _last_session(
    population: JollySeberPopulation, parameters: Parameters, seed: int
) -> tuple[int, Floats]:
    """Its N; and by class, on the lattice, those of them that were not removed in it."""
    lattice, (klass, point) = population.design.lattice, population.kernel.lives(parameters, seed)
    stays, removed_on = point[:, -1] != ABSENT, population.known.records.ends.removed_on
    total = int(stays.sum())
    stays[: len(removed_on)] &= removed_on < 0
    start = np.zeros((population.design.turnover.n_classes, lattice.size))
    np.add.at(start, (klass[stays], point[stays, -1]), 1.0)
    return total, start.reshape(-1, *lattice.shape)


def _rates_ahead(
    dynamics: Dynamics, parameters: Parameters, like: Ints, length: float, replaced: list[int]
) -> IntervalRates:
    """The rates of intervals that are like some fitted ones, less the deaths that are replaced."""
    turnover = dynamics.design.turnover
    # Causes compete, so taking one away takes its share of the hazard.
    spared = dynamics.rates.recovered[:, like][..., replaced].sum(axis=-1, keepdims=True)
    survival = parameters["survival"][turnover.survival_row[:, like]]
    survival = survival - np.log(np.maximum(1 - spared, 1e-300))
    later = replace(
        turnover,
        intervals=np.full(len(like), length),
        survival_row=np.arange(survival.size).reshape(survival.shape),
        recruitment_row=turnover.recruitment_row[:, like],
        recovery_row=turnover.recovery_row[:, like],
    )
    return IntervalRates(later, parameters | {"survival": survival.ravel()})


def _projected(counts: Ints, survives: Floats, recruits: Floats, taken: Ints, seed: int) -> Ints:
    """N in each session ahead, from the animals by class and their rates by class and interval."""
    rng, totals = np.random.default_rng(seed), []
    for t, wanted in enumerate(taken):
        if (size := counts.sum()) > _MOST_ANIMALS:
            raise ModelError(f"A draw passes {_MOST_ANIMALS:,} animals. Forecast fewer sessions.")
        counts = counts - rng.multivariate_hypergeometric(counts, int(min(wanted, size)))
        born = rng.poisson(np.minimum(counts * recruits[:, t], 1e15))
        totals.append((counts := rng.binomial(counts, survives[:, t]) + born).sum())
    return np.array(totals)


def _assumptions(
    population: JollySeberPopulation, length: float, like: list[int], replaced: list[int]
) -> list[str]:
    names, causes = population.trend.intervals, population.causes
    spared = some(causes[at] for at in replaced) if causes else "any cause"
    return [
        f"The forecast starts from the realised N of session {population.session_names[-1]}, less "
        f"any removed then. Sessions are {length:g} apart, in the model's unit of time.",
        f"Each interval has the survival and recruitment of a fitted one, drawn afresh from "
        f"{some((names[at] for at in like), 4)}. Neither depends on density, and no trend goes on.",
        "The harvest is taken just after each session, before deaths and recruitment, at random "
        "among all animals.",
        f"It takes the place of the recovered deaths by {spared}, and adds to all others."
        if replaced
        else "It adds to the fitted mortality, which already holds any hunting of the past.",
        "Recruits include immigrants, and are in proportion to N. Nobody leaves the habitat.",
        "It carries the uncertainty of N and of the rates, and the chance of births and deaths.",
    ]


@shows_progress
def forecast(
    idata: xr.DataTree,
    model: pm.Model,
    sessions: int = 3,
    *,
    harvest: Any = 0,
    target: float | None = None,
    instead_of: Any = None,
    interval: float | None = None,
    like: Any = None,
    draws: int | None = 1000,
    random_seed: Any = 0,
) -> xr.Dataset:
    """Return draws of N some sessions ahead, under given harvests.

    Each draw starts from its own realised N, takes the harvest at random among the animals, and
    then draws their deaths and recruits. Each interval has the rates of a fitted one, drawn
    afresh, so where rates vary by session the future varies as the past did. Rates do not depend
    on density, and a fitted trend in them is not carried on.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `jolly_seber_model`.
    sessions : int
        How many ahead; at most 200.
    harvest : int, list or dict
        Animals taken in each interval: one number, or one for each. A dict of those, by name,
        compares up to 100 harvests on the same draws.
    target : float, optional
        The number of animals that the population should not fall below.
    instead_of : str or list of str, optional
        By default the harvest adds to the fitted mortality, which already holds any hunting of
        the past. Name the causes whose recovered deaths it replaces, or "recovered" for all.
    interval : float, optional
        The time between sessions ahead. The default is the median of the fitted intervals.
    like : str or list of str, optional
        The sessions that start the intervals whose rates are drawn. The default is all of them.
    draws : int or None
        Thin the posterior to about this many; None takes all.
    random_seed : int or numpy.random.Generator, optional
        By default the same fit gives the same answer.

    Returns
    -------
    xarray.Dataset
        `N` over `chain`, `draw`, `harvest` if that is a dict, and `ahead`, whose 0 is the last
        session. With a target, `chance_below` is the chance that N is under it in each session,
        and `chance_ever_below` that it has been in any session ahead so far.
        ``attrs["assumptions"]`` states the assumptions, and `summary` makes a table.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> harvests = {"none": 0, "ten": 10}
    >>> ahead = scr.forecast(*scr.examples.years_fit(), 2, harvest=harvests, target=40, draws=20)
    >>> ahead["N"].dims, ahead["chance_below"].dims
    (('chain', 'draw', 'harvest', 'ahead'), ('harvest', 'ahead'))
    """
    fit = Fit.of(idata, model, draws)
    population, rng = open_population(fit.population), np.random.default_rng(random_seed)
    problems = not_positive(Integral, sessions=sessions) + not_positive(
        target=target, interval=interval
    )
    if not problems and sessions > MOST_SESSIONS:
        problems.append(f"sessions is {sessions:,}; the limit is {MOST_SESSIONS}.")
    raise_problems(problems, "forecast", ModelError)
    (names, taken), replaced = _harvests(harvest, sessions), _replaced(population, instead_of)
    past = positions("session", like, population.session_names[:-1])
    length = interval or float(np.median(np.diff(population.times)))
    designs = (population.predictors[name].design for name in ("survival", "recruitment"))
    if like is None and any(
        d and "trend" in map(str.casefold, d.formula.variables) for d in designs
    ):
        warn(
            "The fitted trend is not carried on: intervals ahead have the rates of any fitted one. "
            f"For the latest rates, give like={population.session_names[-2]!r}."
        )
    fit, found = fit.realised(rng), []
    for parameters, [seed] in zip(
        fit.parameters(), fit.values(population.realised_by), strict=True
    ):
        total, start = _last_session(population, parameters, int(seed))
        dynamics, chosen = Dynamics(population.design, parameters), rng.choice(past, sessions)
        rates = dynamics.outlook(
            start, chosen, _rates_ahead(dynamics, parameters, chosen, length, replaced)
        )
        counts, shared = start.sum(axis=(1, 2)).astype(np.int64), int(rng.integers(2**62))
        found.append([[total, *_projected(counts, *rates, each, shared)] for each in taken])
    coords = {"harvest": names} if isinstance(harvest, Mapping) else {}
    numbers = fit.labelled(found, coords | {"ahead": np.arange(sessions + 1)})
    assumed = _assumptions(population, length, past, replaced)
    result = xr.Dataset(
        {"N": numbers.assign_attrs(units="animals", note=" ".join(assumed))},
        attrs={"assumptions": "\n".join(assumed), "interval": length},
    )
    if target is not None:
        is_below = numbers < target
        ever = (is_below & (numbers["ahead"] > 0)).cumsum("ahead") > 0
        result["chance_below"] = is_below.mean(["chain", "draw"]).drop_attrs()
        result["chance_ever_below"] = ever.mean(["chain", "draw"]).drop_attrs()
        result.attrs["target"], chances = target, result["chance_below"][..., -1].to_numpy()
        each = (
            f"{x:.0%}" + f" with harvest {n}" * bool(n)
            for n, x in zip(names, chances.ravel(), strict=True)
        )
        answer = f"The chance of N below {target:g}, {sessions} ahead, is {some(each, 12)}."
        result["N"].attrs["note"] = " ".join([answer, *assumed])
    return result
