"""Surveys as the fitted model would have them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..data.session import Session
from ..data.survey import Survey
from ..errors import ModelError
from ..inference.fit import n_draws, parameter_draws, thinned
from ..inference.provenance import matching_posterior, posterior_of
from ..kernels.arrays import Ints, changes
from ..kernels.design import Detections
from ..kernels.histories.simulate import Simulator
from ..kernels.space.state_space import StateSpace, draw_points
from ..models.frame import Blueprint, ClosedBlueprint, blueprint_of
from ..models.simulate import MOST_ANIMALS, with_detections

MOST_KEPT_RECORDS = 50_000_000
_SESSION_OVERHEAD = 100  # an empty session takes the memory of about this many records


@singledispatch
def replicate_surveys(
    blueprint: Blueprint, model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator
) -> Iterator[Survey]:
    """One survey for each draw, chain by chain, with the sessions and detectors of the real one.

    Each kind of model registers its own way to make them.
    """
    raise ModelError(f"Surveys cannot be replicated for a {type(blueprint).__name__}.")


def _with_removals(
    found: Detections, real: Session, n_animals: int, rng: np.random.Generator
) -> tuple[Detections, Ints]:
    """Cut histories short: each capture is the last as often as one was in the real session."""
    removed_on = np.full(n_animals, real.n_occasions)
    if removals := np.count_nonzero(real.removed_on >= 0):
        chance = removals / changes(real.animal, real.occasion).sum()
        is_last = changes(found.animal, found.occasion) & (rng.random(len(found.animal)) < chance)
        np.minimum.at(removed_on, found.animal[is_last], found.occasion[is_last])
        found = found.take(found.occasion <= removed_on[found.animal])
    return found, np.where(removed_on < real.n_occasions, removed_on, -1)


@replicate_surveys.register
def _closed_surveys(
    blueprint: ClosedBlueprint, model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator
) -> Iterator[Survey]:
    structure, survey = blueprint.structure, blueprint.survey
    ground = StateSpace.whole(structure.density.terrains, structure.density.n_rows)
    if getattr(structure.method, "centres", None) == "categorical":
        ground = replace(ground, is_categorical=True)
    simulator, classes = Simulator(structure.scheme), structure.classes.table
    for parameters in parameter_draws(model, posterior):
        expected = ground.areas @ np.exp(parameters.log_density)
        if expected.sum() > MOST_ANIMALS:
            raise ModelError(
                f"A draw has {expected.sum():,.0f} animals; the limit for simulation is "
                f"{MOST_ANIMALS:,}. Trim the habitat, or give D a tighter prior."
            )
        session_of = np.repeat(np.arange(len(expected)), rng.poisson(expected))
        centres = draw_points(ground.intensity(parameters.log_density), session_of, rng)
        klass = rng.choice(len(classes), len(centres), p=np.exp(parameters.log_share))
        found, sessions = simulator.draw(parameters, centres, session_of, klass, rng), []
        for index, real in enumerate(survey.sessions):
            own = found.take(session_of[found.animal] == index)
            own, removed_on = _with_removals(own, real, len(centres), rng)
            new, seen = with_detections(real, own)
            individuals = new.individuals
            if len(classes) > 1:
                individuals = individuals.join(classes.iloc[klass[seen]].reset_index(drop=True))
            sessions.append(replace(new, individuals=individuals, removed_on=removed_on[seen]))
        yield Survey.from_sessions(sessions, survey.unit)


def iterate_surveys(
    idata: xr.DataTree, model: pm.Model, draws: int, random_seed: Any
) -> Iterator[Survey]:
    """`posterior_surveys`, one at a time."""
    posterior = thinned(matching_posterior(idata, model), draws)
    rng = np.random.default_rng(random_seed)
    surveys = replicate_surveys(blueprint_of(model), model, posterior, rng)
    # Thinning rounds up to the same number from every chain.
    return (survey for _, survey in zip(range(draws), surveys, strict=False))


def posterior_surveys(
    idata: xr.DataTree, model: pm.Model, draws: int = 100, *, random_seed: Any = None
) -> list[Survey]:
    """Simulate the survey again under draws from the posterior.

    For a closed model, each has a new population, so the number detected varies too. The
    detectors, effort and random effects are those of the fit. Animals have the classes that the
    formulas use, and are removed on capture as often as the real ones were.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    draws : int
        How many surveys, up to one for each draw of the posterior.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    list of Survey

    Examples
    --------
    >>> import pymc_scr as scr
    >>> from pymc_scr.results.example import example_fit
    >>> surveys = scr.posterior_surveys(*example_fit(), draws=5, random_seed=1)
    >>> len(surveys), surveys[0].kind
    (5, 'proximity')
    """
    surveys = iterate_surveys(idata, model, draws, random_seed)
    each = sum(len(s.animal) + _SESSION_OVERHEAD for s in blueprint_of(model).survey.sessions)
    if min(draws, n_draws(posterior_of(idata))) * each > MOST_KEPT_RECORDS:
        raise ModelError(
            f"So many surveys would pass the limit of {MOST_KEPT_RECORDS:,} records in all. "
            f"Give draws={MOST_KEPT_RECORDS // each} or fewer."
        )
    return list(surveys)
