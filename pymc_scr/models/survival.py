"""Survival's link and default prior, and the times of the sessions that it is measured over."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ..data.survey import Survey
from ..errors import ModelError, some
from ..kernels.arrays import Floats
from ..ops.base import Tensor
from .formulas.covariates import Axis, matching, session_axis
from .formulas.links import Link
from .formulas.predictor import DefaultPrior, Predictor


def _loglog(chance: Any) -> Any:
    return -np.log(-np.log(chance))


def _double_exp(value: Any) -> Any:
    return np.exp(-np.exp(-value))


# Minus the log hazard of death. A change of time's unit moves the intercept alone.
LOGLOG = Link("loglog", _loglog, _double_exp)
# The mean and standard deviation of a uniform chance on that scale.
_UNIFORM_MEAN, _UNIFORM_SD = np.euler_gamma, math.pi / math.sqrt(6)


def survival_prior(times: Floats) -> DefaultPrior:
    """Close to uniform over the typical interval."""
    return DefaultPrior(_UNIFORM_MEAN + math.log(np.median(np.diff(times))), _UNIFORM_SD, 1.0)


class SurvivalPredictor(Predictor):
    def default_prior(self) -> Tensor:
        """Exactly uniform over the typical interval."""
        return pm.Beta.dist(math.exp(self.default.centre - self.offset.mean() - _UNIFORM_MEAN), 1.0)


def _as_numbers(values: pd.Series) -> Floats:
    """Numbers as they are, and dates as days; NaN for anything else."""
    if not pd.api.types.is_datetime64_any_dtype(values) and values.dtype.kind != "m":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        if numbers.notna().any():
            return numbers.to_numpy(dtype=float)
        # Only ISO dates: 03/04/2020 could be March or April.
        values = pd.to_datetime(values.astype(str), format="ISO8601", errors="coerce", utc=True)
    return ((values - values.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def session_times(survey: Survey, time: Any) -> Floats:
    """Each session's time, from a column's name or a list. The default is 0, 1, 2, ..."""
    sessions = survey.sessions
    names = [session.name for session in sessions]
    if len(sessions) < 2:
        raise ModelError(
            "An open model needs two or more sessions, but this survey has one. Give the "
            "detections a column 'session', or use scr.closed_model."
        )
    if isinstance(time, str):
        tables = [session.occasions.assign(session=session.name) for session in sessions]
        table = pd.concat(tables, ignore_index=True)
        column = matching(time, table.columns.drop("occasion"))
        if column is None:
            raise ModelError(
                f"time={time!r} is not a column of the survey's occasions or sessions. Those are: "
                f"{some(table.columns.drop('occasion'))}. Name one, or give a list of times."
            )
        session = np.repeat(np.arange(len(names)), [len(each) for each in tables])
        times = np.bincount(session, _as_numbers(table[column])) / np.bincount(session)
    elif time is None:
        times = np.arange(len(names), dtype=float)
    elif np.ndim(time) != 1 or len(time) != len(names):
        raise ModelError(
            f"time must be a column's name, or one time for each of the {len(names)} sessions "
            f"({some(names)}). Give the times themselves, not the intervals between them."
        )
    else:
        times = _as_numbers(pd.Series(list(time)))
    if unknown := [names[at] for at in np.flatnonzero(~np.isfinite(times))]:
        raise ModelError(
            f"time is missing or unreadable for session {some(unknown)}. "
            "Give numbers, or dates such as 2024-05-31."
        )
    if late := np.flatnonzero(np.diff(times) <= 0).tolist():
        at = late[0]
        raise ModelError(
            f"time must increase from each session to the next, but session {names[at]} is at "
            f"{times[at]:g} and session {names[at + 1]} at {times[at + 1]:g}. Sessions are in the "
            "order of their names: correct the times, or state the order with survey.reorder."
        )
    return times


def interval_axis(survey: Survey, times: Floats) -> Axis:
    """The columns of the session that starts each interval, and its length."""
    starting, lengths = session_axis(survey.sessions[:-1]), np.diff(times)

    def make(index: int) -> pd.DataFrame:
        table = starting.tables[index]
        return table if "interval" in table else table.assign(interval=lengths[index])

    return Axis("session", starting.sources, make)
