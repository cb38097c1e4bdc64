"""The fingerprint that ties a stored fit to its data and model.

Stored fits hold it, so what goes into it is part of the file format: a test pins it.
"""

import hashlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..data.survey import Survey
from .formulas.predictor import Predictor


def fingerprint(survey: Survey, predictors: Sequence[Predictor], *others: Any) -> str:
    """Hash a survey, its model's terms and covariates, and anything else that defines the model."""
    state = hashlib.sha256()

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            state.update(np.ascontiguousarray(part + 0.0, dtype="<f8").tobytes())
        elif isinstance(part, Real):
            state.update(f"{float(part):.10g};".encode())
        elif isinstance(part, list | tuple):
            for item in part:
                feed(item)
        else:
            state.update(f"{part};".encode())

    feed([survey.unit, survey.kind, others])
    for s in survey.sessions:
        feed([s.name, s.detectors.bounds, s.effort, s.trials, s.removed_on])
        feed([s.animal, s.occasion, s.detector, s.count, s.xy])
    for predictor in predictors:
        # The covariates as given: a transform of them could round differently on another machine.
        feed([predictor.name, predictor.terms])
        feed([predictor.design.covariates if predictor.design else (), predictor.offset.round(4)])
        # A stored fit holds standardised coefficients, which the default prior gives their meaning.
        feed([f"{value:.4g}" for value in predictor.weak])
    return state.hexdigest()[:16]
