"""A detection model laid out over a survey, for closed and open models alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..data.survey import Survey
from ..distributions.encoding import NO_P0_FOR_WINDOWS, rows_of_values, session_design
from ..distributions.spacing import sigma_guess
from ..errors import ModelError
from ..kernels.arrays import Ints
from ..kernels.design import DetectionDesign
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
        if survey.is_area and detection.base_name == "p0":
            raise ModelError(NO_P0_FOR_WINDOWS)
        self._survey, self._detection = survey, detection
        self.variables = variables_in(detection.formulas)
        self.axes = detector_axis(survey.sessions), occasion_axis(survey.sessions)

    def _predictor(
        self, name: str, given: Any, weak: DefaultPrior, axes: Sequence[Axis]
    ) -> tuple[Predictor, list[Ints]]:
        """One parameter's predictor, and its rows by class, state, detector and occasion."""
        link = LOGIT if name == "p0" else LOG
        if isinstance(given, str):
            return Predictor.from_formula(name, link, weak, given, axes)
        shape = shape_of_values(name, given)
        sizes = [(len(each.detectors), each.n_occasions) for each in self._survey.sessions]
        rows = [rows_of_values(name, len(shape), shape, *size) for size in sizes]
        if len({each.shape for each in rows}) > 1:
            raise ModelError(
                f"{name}: an array needs the same detectors and occasions in every session."
            )
        return Predictor.from_values(name, link, weak, given, rows[0].size), rows

    def lay_out(
        self,
        classes: pd.DataFrame,
        weak: Mapping[str, DefaultPrior],
        tolerance: float,
        problems: list[str],
    ) -> tuple[dict[str, Predictor], DetectionDesign | None]:
        """The predictors of base, σ and κ, and their scheme; or no scheme if there are problems."""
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
        formulas = {detection.base_name: 0, "sigma": 0, "kappa": 1.0} | detection.formulas
        predictors, rows = {}, {}
        for name, given in formulas.items():
            try:
                predictors[name], rows[name] = self._predictor(name, given, weak[name], axes)
            except ModelError as error:
                problems.append(str(error))
        if problems:
            return predictors, None
        base, sigma, kappa = (len(predictor.matrix) for predictor in predictors.values())
        by_session = zip(sessions, *rows.values(), strict=True)
        return predictors, DetectionDesign(
            tuple(session_design(session, own) for session, *own in by_session),
            self._survey.kind,
            detection.function,
            detection.base_name == "p0",
            (base, sigma, kappa),
            len(classes),
            "caught_before" in named,
            "caught_here_before" in named,
            tolerance=tolerance,
        )


# λ0 is centred where an animal that lives among the detectors is met at least this often in all.
_LEAST_ENCOUNTERS = 2.0


def default_priors(survey: Survey, cells: Cells, function: str) -> dict[str, DefaultPrior]:
    """The default prior of each parameter of a closed model."""
    spread, session = sigma_guess(survey, cells, "halfnormal"), survey.sessions[0]
    detectors, range_area = session.detectors, 2 * math.pi * spread**2
    if detectors.is_area:
        searched = float(np.diff(detectors.bounds.reshape(-1, 2, 2)).prod(axis=1).sum())
        in_reach, covered = min(range_area, searched), (math.sqrt(searched) + 2 * spread) ** 2
    else:
        sample = detectors.xy[:: 1 + len(detectors) // 2000]
        # The half-normal has the volume of a disc of this radius.
        near = KDTree(detectors.xy).query_ball_point(sample, 1.414 * spread, return_length=True)
        in_reach = float(near.mean())
        covered = 1.5 * len(detectors) * range_area / in_reach
    efforts = [
        (s.effort if s.trials is None else s.effort * s.trials).sum(axis=1).mean()
        for s in survey.sessions
    ]
    animals = sum(each.n_individuals for each in survey.sessions)
    recaptures = sum(int(each.count.sum()) for each in survey.sessions) - animals
    encounters = max(_LEAST_ENCOUNTERS, 2 * recaptures / max(animals, 1))
    log_rate = math.log(encounters / (in_reach * (np.mean(efforts) or 1.0)))
    detected = max(animals / len(survey.sessions), 1.0)
    return {
        "density": DefaultPrior(math.log(detected / (covered * survey.km_per_unit**2)), 3.0, 2.0),
        "lambda0": DefaultPrior(log_rate, 2.5, 2.0),
        "p0": DefaultPrior(min(log_rate, 0.0), 2.0, 2.0),
        "sigma": DefaultPrior(math.log(sigma_guess(survey, cells, function)), 1.5, 1.0),
        "kappa": DefaultPrior(math.log(1.5), 0.6, 0.5),
    }
