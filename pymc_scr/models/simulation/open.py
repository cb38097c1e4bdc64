"""Simulated surveys of an open population."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.habitat import Habitat
from ...data.layout import Layout
from ...data.survey import Survey
from ...distributions.dispersal import shape_of
from ...errors import ModelError, raise_problems
from ...io.progress import shows_progress
from ...kernels.arrays import Bools, Floats
from ...kernels.population.movement import STILL, draw_moves, scale_per_mean
from ...kernels.space.state_space import draw_points
from .closed import check_population, check_records
from .keywords import spelt_out
from .observe import MOST_ANIMALS, Present, observe
from .true_parameters import TrueParameters, keyword_problems

MOST_SESSIONS = 10_000


class SimulatedOpenSurvey(Survey):
    """A `Survey` of several sessions that also knows the truth.

    Attributes
    ----------
    centres : ndarray, shape (N, sessions, 2)
        The activity centre of every animal that ever lived, or NaN where it was not alive. An
        animal's name is its row here, counted from 1.
    alive : ndarray of bool, shape (N, sessions)
    """

    centres: Floats
    alive: Bools


def by_interval(name: str, given: Any, size: int, highest: float) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=np.float64), size)
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be a number, or one for each of the {size} intervals."
        ) from None
    if not ((values >= 0) & (values <= highest)).all():
        wanted = "between 0 and 1" if highest == 1 else "0 or more"
        raise ModelError(f"{name} must be {wanted}, not {given!r}.")
    return values


def checked_times(times: Any) -> Floats:
    if isinstance(times, Sized) and getattr(times, "ndim", True) and len(times) > MOST_SESSIONS:
        raise ModelError(f"times has {len(times):,} sessions; the limit is {MOST_SESSIONS:,}.")
    try:
        values = np.asarray(times, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.zeros(0)
    is_list = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not (is_list and (np.diff(values) > 0).all()):
        raise ModelError(
            f"times must be two or more numbers that increase, such as [0, 1, 3], not {times!r}."
        )
    return values


@shows_progress
def simulate_open(
    detectors: Layout,
    habitat: Habitat,
    *,
    times: Any,
    density: Any,
    survival: Any,
    dispersal: Any = None,
    kernel: str = "exponential",
    recruitment: bool = True,
    population: int | None = None,
    random_seed: Any = None,
    **detection: Any,
) -> SimulatedOpenSurvey:
    """Simulate a robust-design survey of animals that die and disperse between sessions.

    Parameters
    ----------
    detectors : Detectors or Windows
    habitat : Habitat
        Where animals start, and where recruits appear. They may disperse out of it.
    times : list of float
        When each session is. The survey keeps them as the column `time`.
    density : float, array or str
        Animals per km² in the first session, as for `simulate`.
    survival : float or list
        The chance of surviving one unit of time: one value, or one for each interval.
    dispersal : float or list
        The mean distance moved between sessions, in the coordinates' unit.
    kernel : {"exponential", "normal", "none"}
    recruitment : bool
        Whether new animals make up for the deaths, on average.
    population : int, optional
        Exactly this many animals in the first session, in place of a Poisson number.
    random_seed : int or numpy.random.Generator, optional
    **detection
        `detection`, or else `sigma`, `lambda0` or `p0`, `kappa` and `function`; and `occasions`
        (in each session) and `unit`: all as for `simulate`.

    Returns
    -------
    Survey
        With the true `.centres`, by animal, session and axis (NaN unless alive), and `.alive`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([(x, y) for x in range(0, 80, 10) for y in range(0, 80, 10)])
    >>> habitat = scr.Habitat.around(traps, buffer=30, spacing=5)
    >>> truth = dict(density=4000, survival=0.8, dispersal=5, lambda0=0.5, sigma=6)
    >>> survey = scr.simulate_open(traps, habitat, times=[0, 1, 3], occasions=4, **truth)
    >>> [session.name for session in survey.sessions], survey.centres.shape[1:]
    (['1', '2', '3'], (3, 2))
    """
    detection = spelt_out(detection)
    raise_problems(keyword_problems(detection), "simulate_open", ModelError)
    times, shape = checked_times(times), shape_of(kernel)
    if (dispersal is None) != (shape == STILL):
        raise ModelError("Give dispersal, the mean distance moved, or else kernel='none'.")
    check_population(population)
    intervals, largest = np.diff(times), np.finfo(float).max
    staying = by_interval("survival", survival, len(intervals), 1.0) ** intervals
    means = by_interval("dispersal", 0 if dispersal is None else dispersal, len(staying), largest)
    truth = TrueParameters.of(detectors, habitat, density=density, **detection)
    arrivals = np.append(1.0, (1 - staying) * bool(recruitment))
    arrivals *= truth.cell_means.sum() if population is None else population
    if arrivals.sum() * len(times) > MOST_ANIMALS:
        raise ModelError(
            f"That is {arrivals.sum():,.0f} animals in {len(times)} sessions; the limit is "
            f"{MOST_ANIMALS:,} animals × sessions. density is per km²: check it, and unit=."
        )
    check_records(truth, arrivals[0] * len(times))

    rng = np.random.default_rng(random_seed)
    counts = rng.poisson(arrivals)
    counts[0] = counts[0] if population is None else population
    born = np.repeat(np.arange(len(times)), counts)
    zeros = np.zeros(len(born), dtype=np.int64)
    places = draw_points(truth.space.intensity(truth.parameters["density"]), zeros, rng)
    centres, living = np.full((len(born), len(times), 2), np.nan), np.zeros(0, dtype=np.int64)
    sessions = []
    for index, time in enumerate(times):
        if index:
            living = living[rng.random(len(living)) < staying[index - 1]]
            scale = means[index - 1] * scale_per_mean(shape)
            places[living] += draw_moves(shape, scale, living.shape, rng)
        living = np.append(living, np.flatnonzero(born == index))
        centres[living, index] = places[living]
        present = Present(living, places[living], zeros[living])
        session, _ = observe(truth.session, 0, truth.observation, truth.parameters, present, rng)
        occasions = session.occasions.assign(time=time)
        sessions.append(replace(session, name=str(index + 1), occasions=occasions))
    survey = SimulatedOpenSurvey.from_sessions(sessions, truth.unit)
    survey._set(centres=centres, alive=np.isfinite(centres[..., 0]))
    return survey
