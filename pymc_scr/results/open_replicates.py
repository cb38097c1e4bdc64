"""Surveys as a fitted open model would have them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from ..data.survey import Survey
from ..kernels.design import Detections
from ..kernels.histories.simulate import Given
from ..models.cjs.model import OpenBlueprint
from ..models.simulate import with_detections
from .replicates import replicate_surveys
from .survival import life_draws


def _as_survey(blueprint: OpenBlueprint, found: Detections) -> Survey:
    """A survey of the real animals, from records by stay."""
    marked, sessions = blueprint.structure.marked, []
    is_last = np.append(np.diff(marked.animal) > 0, True)
    for index, real in enumerate(blueprint.survey.sessions):
        new, stays = with_detections(real, found.take(marked.session[found.animal] == index))
        last_caught = np.zeros(len(stays), dtype=np.int64)
        np.maximum.at(last_caught, new.animal, new.occasion)
        animals = marked.animal[stays]
        removed_on = np.where(marked.is_removed[animals] & is_last[stays], last_caught, -1)
        individuals = marked.table.iloc[animals].reset_index(drop=True)
        sessions.append(replace(new, individuals=individuals, removed_on=removed_on))
    return Survey.from_sessions(sessions, blueprint.survey.unit)


@replicate_surveys.register
def _open_surveys(
    blueprint: OpenBlueprint, model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator
) -> Iterator[Survey]:
    """The same animals start at their fitted first centres, then move, die and are caught anew."""
    paths, survivors = blueprint.structure.paths, blueprint.survivors
    is_first = np.append(True, np.diff(paths.lives.animal) > 0)
    for parameters, log_mean, fitted in life_draws(model, posterior):
        centres = paths.onward(fitted[is_first], log_mean, rng)
        alive = survivors.alive(parameters.survival, rng)
        # An animal is in the survey only because it was caught in its first session.
        first = survivors.records(parameters, centres, is_first, rng, Given.DETECTED)
        later = survivors.records(parameters, centres, alive & ~is_first, rng)
        yield _as_survey(blueprint, Detections.joined([first, later]))
