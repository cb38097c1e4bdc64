"""A detection model laid out over a survey, for closed and open models alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.survey import Survey
from ..distributions.encoding import (
    detection_problems,
    detector_array,
    geometry_of,
    link_name,
    rows_of_values,
)
from ..distributions.spacing import rpsv_or_guess
from ..distributions.user_function import function_of
from ..errors import ModelError
from ..kernels.arrays import Floats, Ints
from ..kernels.functions import Decay
from ..kernels.observation import DetectorArray
from ..kernels.space.mesh import Cells
from ..ops.base import Tensor
from .formulas.coefficients import given_priors
from .formulas.covariates import Axis, detector_axis, occasion_axis, shared_axis
from .formulas.links import LINKS
from .formulas.over_time import behaviour_axis, crossed, uncrossed, varying_axis
from .formulas.parse import variables_in
from .formulas.predictor import DefaultPrior, Predictor, Starts, shape_of_values
from .formulas.priors import Priors
from .specs import Detection


@dataclass(frozen=True, eq=False)
class _ShapePredictor(Predictor):
    """A parameter of the user's function, which came with its prior."""

    prior: Tensor = None

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        if self.name in self.prior_names and not given_priors(self.name, self.terms, priors):
            priors = {self.name: self.prior, **priors}
        return super().build(priors, theta, starts)


def from_formula(
    function: Decay, name: str, text: str, default: DefaultPrior, axes: Sequence[Axis], label: str
) -> tuple[Predictor, list[Ints]]:
    """The predictor of one of detection's parameters, which the model knows by the label."""
    link = LINKS[link_name(function, name)]
    prior = next((each.prior for each in function.shapes if each.name == name), None)
    if prior is None:
        return Predictor.from_formula(label, link, default, text, axes)
    predictor, rows = _ShapePredictor.from_formula(label, link, default, text, axes)
    return replace(predictor, prior=prior), rows


class DetectionModel:
    """The columns that detection reads; and, given the classes of animal, its predictors."""

    def __init__(self, survey: Survey, detection: Detection) -> None:
        if not isinstance(survey, Survey) or not isinstance(detection, Detection):
            raise ModelError("survey must be a scr.Survey, and detection a scr.Detection.")
        if survey.sources:
            raise ModelError(
                "This model takes one survey, with no telemetry. For several sources, use "
                "closed_model or jolly_seber_model."
            )
        if problems := detection_problems(
            detection.function, detection.formulas, survey.layouts[0]
        ):
            raise ModelError(" ".join(problems))
        self.function = function_of(detection.function)
        self._survey, self._detection = survey, detection
        self.formulas, self.variables = detection.formulas, variables_in(detection.formulas)
        self.cost, sessions = detection.cost, survey.sessions
        plain = detector_axis(sessions), occasion_axis(sessions)
        self.axes = *plain, varying_axis(sessions, self.variables, plain)
        self._behaviour, self._responses = behaviour_axis(sessions, self.variables, plain)

    def predictor(
        self, name: str, given: Any, default: DefaultPrior, axes: Sequence[Axis], label: str
    ) -> tuple[Predictor, list[Ints]]:
        """One parameter's predictor, and its rows by class, state, detector and occasion."""
        if isinstance(given, str):
            own = crossed(variables_in({name: given}), axes)
            predictor, rows = from_formula(self.function, name, given, default, own, label)
            return predictor, uncrossed(rows, axes)
        shape, link = shape_of_values(name, given), LINKS[link_name(self.function, name)]
        rows = [rows_of_values(name, shape, session) for session in self._survey.sessions]
        if len({each.shape for each in rows}) > 1:
            raise ModelError(
                f"{name}: an array needs the same detectors and occasions in every session."
            )
        return Predictor.from_values(label, link, default, given, rows[0].size), rows

    def problems(self) -> list[str]:
        """What its formulas ask that the survey cannot show."""
        is_brief = all(session.n_occasions == 1 for session in self._survey.sessions)
        return [
            "A behavioural response needs more than one occasion in a session. Leave it out."
        ] * bool(is_brief and self._responses.named)

    def axes_over(self, classes: pd.DataFrame) -> tuple[Axis, ...]:
        """The tables that its formulas see."""
        animals = shared_axis("individual", classes, len(self._survey.sessions))
        return animals, self._behaviour, *self.axes

    def array(
        self,
        predictors: Mapping[str, Predictor],
        rows: Mapping[str, list[Ints]],
        classes: pd.DataFrame,
        tolerance: float,
        problems: list[str],
    ) -> DetectorArray:
        """The observation, given each parameter's predictor and its rows."""
        observation = detector_array(
            self._survey.sessions,
            self._detection.function,
            {name: rows[name] for name in self._detection.formulas},
            n_rows={name: len(predictors[name].matrix) for name in self._detection.formulas},
            n_classes=len(classes),
            responses=self._responses,
            tolerance=tolerance,
        )
        if any(not predictors[each.name].terms for each in self.function.shapes):
            typical = {name: each.rows(np.zeros(each.size)) for name, each in predictors.items()}
            problems += self.function.problems(observation.shapes(typical))
        return observation

    def lay_out(
        self,
        classes: pd.DataFrame,
        default: Mapping[str, DefaultPrior],
        tolerance: float,
        problems: list[str],
    ) -> tuple[dict[str, Predictor], DetectorArray | None]:
        """Detection's predictors, and the observation; or none if there are problems."""
        problems += self.problems()
        predictors, rows, axes = {}, {}, self.axes_over(classes)
        for name, given in self._detection.formulas.items():
            try:
                predictors[name], rows[name] = self.predictor(
                    name, given, default[name], axes, name
                )
            except ModelError as error:
                problems.append(str(error))
        if problems:
            return predictors, None
        observation = self.array(predictors, rows, classes, tolerance, problems)
        return predictors, None if problems else observation


# λ0 is centred where an animal that lives among the detectors is met at least this often in all.
_LEAST_ENCOUNTERS = 2.0


def default_priors(survey: Survey, cells: Cells, function: Decay) -> dict[str, DefaultPrior]:
    """The default prior of density and of detection: wide, and set by the survey's scales."""
    spread = rpsv_or_guess(survey, cells)
    by_source = [priors_at(each, spread, function) for each in survey.sources.values() or [survey]]
    return max(by_source, key=lambda found: found["density"].centre)


def priors_at(survey: Survey, spread: float, function: Decay) -> dict[str, DefaultPrior]:
    """Those of one source, where an animal's detections have this spread."""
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
    for shape in function.shapes:
        centre = float(LINKS[shape.link].forward(shape.median))
        found[shape.name] = DefaultPrior(centre, shape.width, shape.slope_width)
    return found
