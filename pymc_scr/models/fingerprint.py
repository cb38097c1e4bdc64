"""The fingerprint that ties a stored fit to its data and model.

Stored fits hold it, so what goes into it is part of the file format: a test pins it.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..data.sources.sessions import fixes_of
from ..data.survey import Survey
from .formulas.links import LOG
from .formulas.predictor import DefaultPrior, Predictor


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
    parts = [s for source in survey.sources.values() for s in source.sessions]
    for fixes in fixes_of(survey.sessions).values():
        feed([fixes.tagged, fixes.collars["individual"].tolist(), fixes.collar, fixes.xy])
    for s in (*survey.sessions, *parts):
        feed([s.name, s.detectors.bounds, s.detectors.ground, s.effort, s.trials, s.removed_on])
        feed([s.animal, s.occasion, s.detector, s.count, s.xy])
    for predictor in predictors:
        # The covariates as given: a transform of them could round differently on another machine.
        feed([predictor.name, predictor.terms])
        feed([predictor.design.covariates if predictor.design else (), predictor.offset.round(4)])
        # A stored fit holds standardised coefficients, which the default prior gives their meaning.
        feed([f"{value:.4g}" for value in predictor.default])
    return state.hexdigest()[:16]


def with_shape(predictors: Mapping[str, Predictor], slope_width: float = 0.5) -> list[Predictor]:
    """The predictors as format 1 hashed them: where g has no shape, a fixed κ follows σ."""
    listed = list(predictors.values())
    if "sigma" in predictors and "kappa" not in predictors:
        after = list(predictors).index("sigma") + 1
        default = DefaultPrior(math.log(1.5), 0.6, slope_width)
        listed.insert(after, Predictor.from_values("kappa", LOG, default, 1.0, 1))
    return listed
