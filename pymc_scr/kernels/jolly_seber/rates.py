"""Survival, recruitment and recovery over each interval, from their rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_softmax

from ..arrays import Floats, Ints, Parameters
from .moves import MovementKernel

_LARGEST_LOG = 40.0  # of a rate, and of an interval's growth


@dataclass(frozen=True, eq=False)
class Turnover:
    """How animals die, recruit and move. Rows are by class and interval."""

    intervals: Floats  # in units of time
    survival_row: Ints  # and by habitat cell, or 1
    recruitment_row: Ints
    dispersal_row: Ints
    recovery_row: Ints  # and by cause
    # By cause: the chance that such a death is recovered, or NaN where `recovery` gives it.
    known_recovery: Floats | None
    n_shares: int  # the rows of "cause_share"
    kernel: MovementKernel
    settles_by_density: bool
    n_states: int  # 2 where detection responds to a detection in the last session

    @property
    def n_classes(self) -> int:
        return len(self.recruitment_row)

    @property
    def n_sessions(self) -> int:
        return len(self.intervals) + 1

    @property
    def varies_in_space(self) -> bool:
        return self.survival_row.shape[-1] > 1

    @property
    def parameter_rows(self) -> dict[str, int]:
        names = "survival", "recruitment", "dispersal", "recovery"
        sizes = {name: 1 + int(getattr(self, f"{name}_row").max()) for name in names}
        return sizes | {"cause_share": self.n_shares}


class Chances(NamedTuple):
    """Over an interval, for an animal that is alive at its start."""

    survives: Floats
    dies: Floats
    recruits: Floats  # their expected number


class IntervalRates:
    """`chances` by class, interval and cell (or 1); `recovered` by class, interval and cause."""

    def __init__(self, turnover: Turnover, parameters: Parameters) -> None:
        self._turnover, self._lengths = turnover, turnover.intervals[:, None]
        log_hazard = -parameters["survival"][turnover.survival_row]
        self._hazard = hazard = np.exp(np.minimum(log_hazard, _LARGEST_LOG))
        self._log_births = parameters["recruitment"][turnover.recruitment_row][..., None]
        self._log_growth = np.logaddexp(-hazard, self._log_births)
        self._growth = np.exp(np.minimum(self._lengths * self._log_growth, _LARGEST_LOG))
        new = -np.expm1(-self._lengths * np.logaddexp(0.0, self._log_births + hazard))
        exposure = self._lengths * hazard
        self.chances = Chances(np.exp(-exposure), -np.expm1(-exposure), self._growth * new)

        odds, known = parameters["recovery"][turnover.recovery_row], turnover.known_recovery
        if known is None:
            # One multinomial logit, in which the deaths that are never recovered are the baseline.
            logits = np.pad(odds + parameters["cause_share"], ((0, 0), (0, 0), (0, 1)))
            shares = np.exp(log_softmax(logits, axis=-1))
            self.recovered, self.unrecovered = shares[..., :-1], shares[..., -1]
        else:
            shares, self._is_free = np.exp(parameters["cause_share"]), np.isnan(known)
            self._found = np.where(self._is_free, expit(odds), known)
            self.recovered = shares * self._found
            self.unrecovered = (shares * np.where(self._is_free, expit(-odds), 1 - known)).sum(-1)
            self._shares = shares

    def pull_back(self, by: Chances, by_recovered: Floats, by_unrecovered: Floats) -> Parameters:
        turnover, hazard, by_unrecovered = self._turnover, self._hazard, by_unrecovered[..., None]
        born = np.exp(self._log_births - self._log_growth)
        by_growth = by.recruits * self._growth * self._lengths
        by_survives = (by.survives - by.dies - by.recruits) * self.chances.survives * self._lengths
        by_row = {
            "survival": (by_survives + by_growth * (1 - born)) * hazard,
            "recruitment": (by_growth * born).sum(axis=-1),
        }
        by_log = by_recovered * self.recovered
        if turnover.known_recovery is None:
            mean = by_log.sum(axis=-1, keepdims=True) + by_unrecovered * self.unrecovered[..., None]
            by_row["recovery"] = by_share = by_log - self.recovered * mean
        else:
            slope = self.recovered * (1 - self._found) * self._is_free
            by_row["recovery"] = (by_recovered - by_unrecovered) * slope
            by_share = by_log + by_unrecovered * (self._shares - self.recovered)
        gradient: Parameters = {
            name: np.bincount(getattr(turnover, f"{name}_row").ravel(), values.ravel())
            for name, values in by_row.items()
        }
        return gradient | {"cause_share": by_share.reshape(-1, turnover.n_shares).sum(axis=0)}
