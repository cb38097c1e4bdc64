"""Simulated surveys."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...data.habitat import Habitat
from ...data.layout import Layout
from ...data.survey import Survey
from ...errors import ModelError
from ...io.progress import shows_progress
from ...kernels.arrays import Floats
from ...kernels.design import ONE_CAPTURE_KINDS
from ...kernels.joint.observation import surveys_of
from ...kernels.space.state_space import draw_points
from ..specs import Detection
from .keywords import spelt_out
from .observe import MOST_ANIMALS, MOST_RECORDS, Present, observe
from .sources import true_parameters
from .true_parameters import TrueParameters


class SimulatedSurvey(Survey):
    """A `Survey` that also knows the truth.

    Attributes
    ----------
    centres : ndarray, shape (N, 2)
        Every animal's activity centre. An animal's name is its row here, counted from 1.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([(0, 0), (200, 0)], kind="count")
    >>> habitat = scr.Habitat.around(traps, buffer=400, spacing=50)
    >>> scr.simulate(traps, habitat, density=1, population=30, lambda0=1, sigma=100).centres.shape
    (30, 2)
    """

    centres: Floats


def check_population(population: Any) -> None:
    if population is not None and not (isinstance(population, Integral) and int(population) >= 0):
        raise ModelError(f"population must be a whole number, not {population!r}.")


def check_records(truth: TrueParameters, animals: float) -> None:
    """Refuse a survey of so many animals if, spread evenly, they would leave too many records."""
    for part in surveys_of(truth.observation):
        session = truth.session.sources.parts[part.name] if truth.session.sources else truth.session
        own = {"observation": part.observation, "parameters": part.own(truth.parameters)}
        _check_source(replace(truth, session=session, **own), animals)


def _check_source(truth: TrueParameters, animals: float) -> None:
    session, observation, values = truth.session, truth.observation, truth.parameters
    kind, function, geometry = observation.kind, observation.function, observation.geometry
    with np.errstate(over="ignore", invalid="ignore"):
        base, sigma = (np.exp(values[name]).mean() for name in (observation.base, "sigma"))
        shape = observation.shapes(values).mean(axis=1)
        rates, volume = base * session.effort.sum(axis=1), sigma**2 * function.volume(shape)
        each = geometry.expected_records(
            rates, volume, truth.mask.cells.area.sum(), session.n_occasions
        )
    records = animals * (min(each, session.n_occasions) if kind in ONE_CAPTURE_KINDS else each)
    if records > MOST_RECORDS:
        per = " (per unit area)" * bool(geometry.dimensions)
        raise ModelError(
            f"That is about {records:,.0f} records; the limit is {MOST_RECORDS:,}. Check density "
            f"(per km²), sigma and lambda0{per}, and unit=."
        )


def draw_survey(
    truth: TrueParameters, rng: np.random.Generator, population: int | None = None
) -> SimulatedSurvey:
    """One survey under known parameters."""
    expected = truth.cell_means.sum() if population is None else population
    if expected > MOST_ANIMALS:
        raise ModelError(
            f"That is {expected:,.0f} animals; the limit is {MOST_ANIMALS:,}. "
            "density is per km²: check it, and unit=."
        )
    check_records(truth, expected)
    zeros = np.zeros(rng.poisson(expected) if population is None else population, dtype=np.int64)
    centres = draw_points(truth.space.intensity(truth.parameters["density"]), zeros, rng)
    present = Present(np.arange(len(zeros)), centres, zeros)
    session, _ = observe(truth.session, 0, truth.observation, truth.parameters, present, rng)
    survey = SimulatedSurvey.from_sessions([session], truth.unit)
    survey._set(centres=centres)
    return survey


@shows_progress
def simulate(
    detectors: Layout | Mapping[str, Layout],
    habitat: Habitat,
    *,
    density: Any,
    detection: Detection | None = None,
    sigma: Any = None,
    lambda0: Any = None,
    p0: Any = None,
    kappa: Any = None,
    function: Any = "halfnormal",
    occasions: Any = None,
    collars: int | None = None,
    fixes: int | None = None,
    tagged: str = "caught",
    population: int | None = None,
    unit: str | None = None,
    random_seed: Any = None,
    **shapes: Any,
) -> SimulatedSurvey:
    """Simulate a survey of a closed population.

    Parameters
    ----------
    detectors : Detectors or Windows, or a dict of them by source
        With a dict, `occasions`, `function` and each of its parameters may be a dict by source too.
    habitat : Habitat
    density : float, array or str
        Animals per km²: one value, one for each cell, or the name of a habitat column.
    detection : Detection, optional
        With true values, such as ``scr.Detection("exponential", p0=0.2, sigma=60)``. Or give its
        parts as the keywords below.
    sigma, lambda0, p0, kappa : float, array or str
        One value, one for each detector, a matrix of detectors (or 1) by occasions, or the name
        of a detector column. Give `lambda0` or `p0`. `sigma` is in the coordinates' unit.
    function : {"halfnormal", "exponential", "power", "hazardrate"} or DetectionFunction
    occasions : int, optional
        The default is as many as the detectors have effort for, or 1.
    collars, fixes : int, optional
        Tag so many animals, and locate each so many times. `tagged` is as for `closed_model`.
    population : int, optional
        Exactly this many animals, placed in proportion to density, in place of a Poisson number.
    unit : {"m", "km"}, optional
        The coordinates' unit. The default is the habitat's, or else metres.
    random_seed : int or numpy.random.Generator, optional
    **shapes
        The parameters of your own function, by name, in the same forms as `sigma`. For least-cost
        distance, `cost` is resistance, in the same forms as `density`.

    Returns
    -------
    SimulatedSurvey
        A `Survey`, with the true activity centres as `.centres`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([(x, y) for x in range(0, 800, 100) for y in range(0, 800, 100)])
    >>> habitat = scr.Habitat.around(traps, buffer=300, spacing=30)
    >>> truth = {"density": 60, "p0": 0.3, "sigma": 60}
    >>> survey = scr.simulate(traps, habitat, **truth, occasions=5, random_seed=1)
    >>> survey.n_individuals < len(survey.centres)
    True
    """
    check_population(population)
    given = {"density": density, "sigma": sigma, "lambda0": lambda0, "p0": p0, "kappa": kappa}
    given |= {"function": function, "occasions": occasions, "unit": unit}
    given = spelt_out(given | shapes | {"detection": detection})
    if given["sigma"] is None:
        raise ModelError("Give sigma=, or a detection= that has it.")
    truth = true_parameters(
        detectors, habitat, collars=collars, fixes=fixes, tagged=tagged, **given
    )
    return draw_survey(truth, np.random.default_rng(random_seed), population)
