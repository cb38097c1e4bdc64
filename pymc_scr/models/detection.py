"""A detection model laid out over a survey, for closed and open models alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..data.survey import Survey
from ..distributions.adapters import session_scheme
from ..distributions.arguments import NO_P0_FOR_WINDOWS, rows_of_values
from ..errors import ModelError
from ..kernels.arrays import Ints
from ..kernels.scheme import Scheme
from .covariates import BEHAVIOUR, Axis, detector_axis, occasion_axis, shared_axis
from .formula import variables_in
from .links import LOG, LOGIT
from .predictor import Predictor, Weak, shape_of_values
from .specs import Detection


class DetectionDesign:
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
        self, name: str, given: Any, weak: Weak, axes: Sequence[Axis]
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
        self, classes: pd.DataFrame, weak: Mapping[str, Weak], tolerance: float, problems: list[str]
    ) -> tuple[dict[str, Predictor], Scheme | None]:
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
        return predictors, Scheme(
            tuple(session_scheme(session, own) for session, *own in by_session),
            self._survey.kind,
            detection.function,
            detection.base_name == "p0",
            (base, sigma, kappa),
            len(classes),
            "caught_before" in named,
            "caught_here_before" in named,
            tolerance=tolerance,
        )
