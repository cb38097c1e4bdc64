"""The size and shape of a class's home range, for the maps that spread animals over it."""

import math

from ...kernels.arrays import Parameters
from ...kernels.joint.observation import surveys_of
from ...kernels.joint.parts import SourcePart
from ...kernels.responses import NAIVE
from ...models.population import WholePopulation


def first_survey(population: WholePopulation, session: int) -> SourcePart:
    return next(part for part in surveys_of(population.observation) if session in part.sessions)


def range_shape(part: SourcePart, session: int, klass: int, parameters: Parameters) -> list[float]:
    """σ and shape of an animal that was never caught, averaged over detectors and occasions."""
    observation, draw = part.observation, part.own(parameters)
    _, sigma, shape = (
        rows[klass * (len(rows) > 1), NAIVE]
        for rows in observation.sessions[part.sessions.tolist().index(session)].rows
    )
    joined, typical = observation.shape_rows, []
    for at, each in enumerate(observation.function.shapes):
        typical.append(
            each.natural(draw[each.name][shape if joined is None else joined[at, shape]].mean())
        )
    return [math.exp(draw["sigma"][sigma].mean()), *map(float, typical)]
