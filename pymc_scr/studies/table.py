"""A study's table: how the estimates performed, and how sure the replicates make that.

The Monte Carlo errors are the standard errors of means (Morris, White and Crowther 2019), carried
to the CV and the RMSE by the delta method with no assumption of normality.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..errors import ModelError
from ..kernels.arrays import Floats
from ..models.simulation.closed import SimulatedSurvey
from .scenario import Scenario
from .worker import replicate_rng

_FIT_COLUMNS = ("parameter", "truth", "estimate", "se", "lower", "upper")
_UNKNOWN = math.nan, math.nan


class StudyTable(pd.DataFrame):
    """The DataFrame that `study` returns, which also keeps the replicates behind it.

    Attributes
    ----------
    fits : DataFrame
        A row for each replicate and parameter, or one row with its `failure` for a failed fit.
    """

    _metadata: ClassVar[list[str]] = ["fits", "scenarios", "random_seed"]
    fits: pd.DataFrame
    scenarios: Mapping[str, Scenario]
    random_seed: int

    def survey(self, scenario: str, replicate: int) -> SimulatedSurvey:
        """Simulate one replicate's survey again, to look into its fit."""
        if scenario not in self.scenarios:
            raise ModelError(f"{scenario!r} is not among the scenarios {list(self.scenarios)}.")
        return self.scenarios[scenario].simulate(replicate_rng(self.random_seed, replicate))


def mean_and_error(values: Any) -> tuple[float, float]:
    """A mean over replicates, and its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    if len(values) < 2:
        return (float(values[0]), math.nan) if len(values) else _UNKNOWN
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _cv(estimates: Floats, errors: Floats) -> tuple[float, float]:
    if len(estimates) < 2:
        return _UNKNOWN
    cv, squares = errors.std(ddof=1) / abs(estimates.mean()), (errors - errors.mean()) ** 2
    influence = squares / (2 * squares.mean()) - estimates / estimates.mean()
    return cv, cv * mean_and_error(influence)[1]


def _measures(fits: pd.DataFrame) -> dict[str, float]:
    truth, estimate, se, lower, upper = fits[list(_FIT_COLUMNS[1:])].to_numpy(dtype=float).T
    error, is_known = estimate - truth, not np.isnan(truth).any()
    square, square_error = mean_and_error(error**2)
    level = mean_and_error(truth)[0]
    pairs = {
        "bias": mean_and_error(error),
        "relative_bias": mean_and_error(error / abs(level)) if level else _UNKNOWN,
        "rmse": (np.sqrt(square), square_error / (2 * np.sqrt(square))),
        # A realised N differs between replicates, and that is no error of the estimate.
        "cv": _cv(estimate, error if is_known else estimate),
        "reported_cv": mean_and_error(se / np.abs(estimate)),
        "coverage": mean_and_error((lower <= truth) & (truth <= upper)) if is_known else _UNKNOWN,
    }
    row = {"truth": level, "mean": mean_and_error(estimate)[0]}
    for name, (value, monte_carlo) in pairs.items():
        row |= {name: value, f"{name}_mcse": monte_carlo}
    return row


def performance(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario and parameter, from the rows of each replicate."""
    fits, rows = fits.reindex(columns=list(dict.fromkeys([*fits, *_FIT_COLUMNS]))), []
    for name, own in fits.groupby("scenario", sort=False):
        runs, fitted = own.drop_duplicates("replicate"), own[own["failure"] == ""]
        reasons = runs.loc[runs["failure"] != "", "failure"].value_counts()
        seconds, seconds_error = mean_and_error(runs["seconds"])
        shared = {
            "seconds": seconds,
            "seconds_mcse": seconds_error,
            "replicates": len(runs),
            "failed": int(reasons.sum()),
            "warned": int((runs["warnings"] != "").sum()),
            "reasons": " ".join(f"{count} × {reason}" for reason, count in reasons.items()),
        }
        # A scenario in which every fit failed still has a row.
        groups = list(fitted.groupby("parameter", sort=False)) or [("D", fitted)]
        with np.errstate(all="ignore"):
            rows += [
                {"scenario": name, "parameter": parameter} | _measures(group) | shared
                for parameter, group in groups
            ]
    return pd.DataFrame(rows)
