"""A detection model laid out over a survey, for closed and open models alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.survey import Survey
from ..distributions.encoding import detection_problems, detector_array, geometry_of, rows_of_values
from ..distributions.spacing import rpsv_or_guess
from ..errors import ModelError
from ..kernels.arrays import Ints
from ..kernels.functions import FUNCTIONS, DetectionFunction
from ..kernels.observation import DetectorArray
from ..kernels.space.mesh import Cells
from .formulas.covariates import BEHAVIOUR, Axis, detector_axis, occasion_axis, shared_axis
from .formulas.links import LOG, LOGIT
from .formulas.parse import variables_in
from .formulas.predictor import DefaultPrior, Predictor, shape_of_values
from .specs import Detection


class DetectionModel:
    """The columns that detection reads; and, given the classes of animal, its predictors."""

    def __init__(self, survey: Survey, detection: Detection) -> None:
        if not isinstance(survey, Survey) or not isinstance(detection, Detection):
            raise ModelError("survey must be a scr.Survey, and detection a scr.Detection.")
        if problems := detection_problems(
            detection.function, detection.formulas, survey.layouts[0]
        ):
            raise ModelError(" ".join(problems))
        self.function = FUNCTIONS[detection.function]
        self._survey, self._detection = survey, detection
        self.variables = variables_in(detection.formulas)
        self.axes = detector_axis(survey.sessions), occasion_axis(survey.sessions)

    def _predictor(
        self, name: str, given: Any, default: DefaultPrior, axes: Sequence[Axis]
    ) -> tuple[Predictor, list[Ints]]:
        """One parameter's predictor, and its rows by class, state, detector and occasion."""
        link = LOGIT if name == "p0" else LOG
        if isinstance(given, str):
            return Predictor.from_formula(name, link, default, given, axes)
        shape = shape_of_values(name, given)
        rows = [rows_of_values(name, shape, session) for session in self._survey.sessions]
        if len({each.shape for each in rows}) > 1:
            raise ModelError(
                f"{name}: an array needs the same detectors and occasions in every session."
            )
        return Predictor.from_values(name, link, default, given, rows[0].size), rows

    def lay_out(
        self,
        classes: pd.DataFrame,
        default: Mapping[str, DefaultPrior],
        tolerance: float,
        problems: list[str],
    ) -> tuple[dict[str, Predictor], DetectorArray | None]:
        """Detection's predictors, and the observation; or none if there are problems."""
        detection, sessions = self._detection, self._survey.sessions
        named = {variable.casefold() for variable in self.variables}
        if named & set(BEHAVIOUR) and all(session.n_occasions == 1 for session in sessions):
            problems.append(
                "A behavioural response needs more than one occasion in a session. Leave it out."
            )
        axes = (
            shared_axis("individual", classes, len(sessions)),
            shared_axis("behaviour", BEHAVIOUR, len(sessions)),
            *self.axes,
        )
        predictors, rows = {}, {}
        for name, given in detection.formulas.items():
            try:
                predictors[name], rows[name] = self._predictor(name, given, default[name], axes)
            except ModelError as error:
                problems.append(str(error))
        if problems:
            return predictors, None
        return predictors, detector_array(
            sessions,
            detection.function,
            rows,
            n_classes=len(classes),
            responds_anywhere="caught_before" in named,
            responds_here="caught_here_before" in named,
            tolerance=tolerance,
        )


# λ0 is centred where an animal that lives among the detectors is met at least this often in all.
_LEAST_ENCOUNTERS = 2.0


def default_priors(
    survey: Survey, cells: Cells, function: DetectionFunction
) -> dict[str, DefaultPrior]:
    """The default prior of density and of detection: wide, and set by the survey's scales."""
    spread = rpsv_or_guess(survey, cells)
    in_reach, covered = geometry_of(survey.sessions[0].detectors).coverage(spread)
    efforts = [
        (s.effort if s.trials is None else s.effort * s.trials).sum(axis=1).mean()
        for s in survey.sessions
    ]
    animals = sum(each.n_individuals for each in survey.sessions)
    recaptures = sum(int(each.count.sum()) for each in survey.sessions) - animals
    encounters = max(_LEAST_ENCOUNTERS, 2 * recaptures / max(animals, 1))
    log_rate = math.log(encounters / (in_reach * (np.mean(efforts) or 1.0)))
    detected = max(animals / len(survey.sessions), 1.0)
    found = {
        "density": DefaultPrior(math.log(detected / (covered * survey.km_per_unit**2)), 3.0, 2.0),
        "lambda0": DefaultPrior(log_rate, 2.5, 2.0),
        "p0": DefaultPrior(min(log_rate, 0.0), 2.0, 2.0),
        "sigma": DefaultPrior(math.log(spread * function.sigma_per_rpsv), 1.5, 1.0),
    }
    if shape := function.shape:
        found[shape.name] = DefaultPrior(math.log(shape.median), shape.width, shape.slope_width)
    return found
