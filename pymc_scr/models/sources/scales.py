"""What the records of one source or several show of detection's parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.sources.fixes import TELEMETRY, fix_spread
from ...data.sources.sessions import fixes_of
from ...data.survey import Survey
from ...distributions.encoding import detections_of
from ...distributions.spacing import least_spread
from ...errors import ModelError, raise_problems, unknown_names
from ...kernels.functions import Decay
from ...kernels.joint.observation import JointObservation, surveys_of, telemetry_scale
from ...kernels.joint.parts import SourcePart
from ...kernels.records import Animals, Detections
from ..population import WholePopulation

_ENOUGH = 8  # recaptures, for a source's own spread to count


def smallest_spread(
    population: WholePopulation, animals: Animals, found: Detections
) -> float | None:
    """Where σ is fixed or varies, the spread of detections at its smallest."""
    survey, parts = population.survey, surveys_of(population.observation)
    sigmas = [population.predictors[part.names["sigma"]] for part in parts]
    spreads = [
        float(np.exp(sigma.offset.min())) / part.observation.function.sigma_per_rpsv
        for part, sigma in zip(parts, sigmas, strict=True)
        if not sigma.terms
    ]
    if len(spreads) == len(parts):
        return min(spreads)
    if len({sigma.name for sigma in sigmas}) == 1 and len(sigmas[0].matrix) == 1:
        return None
    # Animals are grouped by the row of σ at their first detection.
    group = np.zeros(len(animals.session), dtype=np.int64)
    for place, part in enumerate(parts):
        members, own, records = part.share(animals, found, only_found=True)
        first = records.take(np.searchsorted(records.animal, np.arange(len(members))))
        for index, session in enumerate(part.observation.sessions):
            here = own.session == index
            at = first.detector[here], session.group[first.occasion[here]]
            rows = session.rows_at(own.classes[here].argmax(axis=1), 0, *at)[1]
            group[members[here]] = rows * len(parts) + place
    for source in survey.sources.values():
        size = sum(session.n_individuals for session in source.sessions)
        if sum(session.count.sum() for session in source.sessions) - size >= _ENOUGH:
            spreads.append(least_spread(source, np.zeros(size, dtype=np.int64)))
    hidden = min(population.classes.hidden_spread(sigma) for sigma in sigmas)
    return min([least_spread(survey, group), *spreads]) * hidden


def unshown(survey: Survey, observation: Any) -> tuple[str, list[str]]:
    """Why the data cannot estimate some of the baselines and σs, and their names."""
    parts, sessions = surveys_of(observation), survey.sessions
    bases = [part.names[part.observation.base] for part in parts]
    sigmas = [part.names["sigma"] for part in parts]
    if (scale := telemetry_scale(observation)) and fix_spread(list(fixes_of(sessions).values())):
        sigmas = [name for name in sigmas if name != scale[1]["sigma"]]
    # An animal that was tagged beforehand is recaptured by its first detection.
    found, size = detections_of(sessions, ["before"]), sum(s.n_individuals for s in sessions)
    if not any(len(session.animal) for session in sessions):
        return "Nothing was detected", list(dict.fromkeys(bases + sigmas))
    if found.count.sum() == size:
        return "There are no recaptures", list(dict.fromkeys(bases + sigmas))
    if len(np.unique(np.column_stack([found.animal, found.xy]), axis=0)) == size:
        return "No animal was recaptured at a second place", list(dict.fromkeys(sigmas))
    return "", []


def survey_named(observation: Any, source: Any) -> SourcePart:
    """The survey that a result's `source=` names."""
    parts = {part.name: part for part in surveys_of(observation)}
    if "" in parts:
        raise ModelError("source= is for a model of several sources. Leave it out.")
    raise_problems(unknown_names("survey", [str(source)], parts), "source", ModelError)
    return parts[str(source)]


def detectors_of(observation: Any, source: Any) -> JointObservation:
    """What one survey alone sees, in every session."""
    part = survey_named(observation, source)
    return replace(observation, parts=(part,))


def range_scale(observation: Any, source: Any) -> tuple[Decay, list[str]]:
    """What says how far animals range: a function, and the model's names for its parameters.

    By default it is the fixes if there are any, and else the first survey.
    """
    if source in (None, TELEMETRY) and (scale := telemetry_scale(observation)):
        function, names = scale
    else:
        part = surveys_of(observation)[0] if source is None else survey_named(observation, source)
        function, names = part.observation.function, part.names
    return function, [names[name] for name in function.parameters]


def per_length(observation: Any, name: str) -> int:
    """The power of length that a parameter is per: 1 or 2 for a search's baseline, else 0."""
    bases = (x for x in surveys_of(observation) if x.names[x.observation.base] == name)
    return next((part.observation.geometry.dimensions for part in bases), 0)
