"""The one simulator: from a session's animals, whatever their population, to its records."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.session import Session
from ...data.sources.sessions import joint_session
from ...errors import ModelError
from ...kernels.arrays import Bools, Floats, Ints, Parameters, changes
from ...kernels.histories.simulate import Given
from ...kernels.joint.observation import surveys_of, without_collars
from ...kernels.records import Detections
from .collars import draw_fixes

MOST_ANIMALS, MOST_RECORDS = 10_000_000, 10_000_000


class Present(NamedTuple):
    """The animals that are alive in one session."""

    animal: Ints  # in rising order
    centres: Floats
    klass: Ints
    is_detected: Bools | None = None  # those that are in the survey only because they were
    last_occasion: Ints | None = None  # where removals are given; else they are drawn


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


def observe(
    real: Session,
    index: int,
    observation: Any,
    parameters: Parameters,
    present: Present,
    rng: np.random.Generator,
) -> tuple[Session, Ints]:
    """A session like the real one, with new records; and which of the present it holds.

    Each animal is named by its number, counted from 1.
    """
    size, parts, simulator = len(present.animal), [], without_collars(observation).simulator
    is_detected = np.zeros(size, bool) if present.is_detected is None else present.is_detected
    for given, is_member in (Given.DETECTED, is_detected), (Given.NOTHING, ~is_detected):
        at = np.flatnonzero(is_member)
        last = None if present.last_occasion is None else present.last_occasion[at]
        own = present.centres[at], np.full(len(at), index), present.klass[at]
        found = simulator.draw(parameters, *own, rng, last_occasion=last, given=given)
        parts.append(found._replace(animal=at[found.animal]))
    found = Detections.joined(parts)
    if real.sources is None:
        return _session_of(found, real, present, rng)
    animals, sessions = observation.unknown_animals(np.full(size, index)), {}
    for part in surveys_of(observation):
        if index in part.sessions:
            records = part.share(animals, found, only_found=False).found
            sessions[part.name] = _session_of(records, real.sources.parts[part.name], present, rng)
    seen = np.unique(np.concatenate([own for _, own in sessions.values()]))
    fixes = draw_fixes(real, index, observation, parameters, present[:3], seen, rng)
    by_source = {name: session for name, (session, _) in sessions.items()}
    new = joint_session(replace(real.sources, parts=by_source, fixes=fixes))
    numbers = new.individuals["individual"].to_numpy(np.int64) - 1
    new = replace(new, name=real.name, occasions=real.occasions)
    return new, np.searchsorted(present.animal, numbers)


def _session_of(
    found: Detections, real: Session, present: Present, rng: np.random.Generator
) -> tuple[Session, Ints]:
    removed_on = np.full(len(present.animal), -1)
    if present.last_occasion is None:
        found, removed_on = _with_removals(found, real, len(present.animal), rng)
    seen, animal = np.unique(found.animal, return_inverse=True)
    names = pd.DataFrame({"individual": (present.animal[seen] + 1).astype(str)})
    records = found._replace(animal=animal)._asdict()
    new = replace(real, **records, individuals=names, conflicts={}, removed_on=removed_on[seen])
    return new, seen


def with_classes(session: Session, classes: pd.DataFrame, klass: Ints) -> Session:
    """The session, with the columns of each of its animals' class."""
    columns = classes.iloc[klass].reset_index(drop=True)
    return replace(session, individuals=session.individuals.join(columns))


def check_animals(expected: float) -> None:
    if expected > MOST_ANIMALS:
        raise ModelError(
            f"A draw has {expected:,.0f} animals; the limit for simulation is "
            f"{MOST_ANIMALS:,}. Trim the habitat, or give D a tighter prior."
        )
