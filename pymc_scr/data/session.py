"""One session's detectors, occasions and capture records, as the arrays that models use."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .base import Summarised, read_only
from .layout import Layout
from .sources.fixes import Fixes

_DERIVED: Any = None  # the default of a field that __post_init__ works out from the others


@dataclass(frozen=True, eq=False)
class SessionSources:
    """What a session of several sources is made of."""

    names: tuple[str, ...]  # of the surveys of all sessions
    parts: dict[str, "Session"]  # those that have this session
    fixes: Fixes | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Session(Summarised):
    """One closed period of sampling. `Survey` builds and checks these; the class checks nothing.

    Attributes
    ----------
    name : str
    detectors : Detectors or Windows
    n_occasions : int
    occasions : DataFrame
        K rows: `occasion` (from 1), and occasion and session covariates.
    effort : ndarray, shape (J, K)
    trials : ndarray of int, shape (J, K), or None
    individuals : DataFrame
        A row for each animal detected: `individual`, and its first known value of each covariate.
    conflicts : dict
        For each covariate, the names of animals that have two different values.
    animal, occasion, detector, count : ndarray of int, shape (m,)
        The records, with positions from 0, sorted by animal, occasion and detector. Windows
        have one record for each find.
    xy : ndarray, shape (m, 2)
        Where each record was made.
    removed_on : ndarray of int, shape (n,)
        The occasion, from 0, on which each animal was removed, or -1.
    sources : optional
        In a survey from `combine`: each source's own session as `parts`, and any `fixes`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([[0, 0], [100, 0]])
    >>> survey = scr.Survey(traps, {"individual": ["a", "a", "b"], "detector": [1, 2, 2]})
    >>> session = survey.sessions[0]
    >>> session.animal.tolist(), session.detector.tolist()
    ([0, 0, 1], [0, 1, 1])
    """

    detectors: Layout
    n_occasions: int
    animal: np.ndarray
    occasion: np.ndarray
    detector: np.ndarray
    name: str = "1"
    count: np.ndarray = _DERIVED
    xy: np.ndarray = _DERIVED
    occasions: pd.DataFrame = _DERIVED
    individuals: pd.DataFrame = _DERIVED
    effort: np.ndarray = _DERIVED
    trials: np.ndarray | None = _DERIVED
    conflicts: dict[str, list[str]] = field(default_factory=dict)
    removed_on: np.ndarray = _DERIVED
    sources: SessionSources | None = None

    def __post_init__(self) -> None:
        layout, k = self.detectors, self.n_occasions
        defaults = {
            "count": lambda: np.ones(len(self.animal), dtype=np.int64),
            "xy": lambda: layout.xy[self.detector],
            "occasions": lambda: pd.DataFrame({"occasion": np.arange(1, k + 1)}),
            "individuals": lambda: pd.DataFrame(
                {"individual": np.arange(1, self.animal.max(initial=-1) + 2).astype(str)}
            ),
            "effort": lambda: over_occasions(layout.effort, k),
            "trials": lambda: None if layout.trials is None else over_occasions(layout.trials, k),
            "removed_on": lambda: np.full(len(self.individuals), -1, dtype=np.int64),
        }
        for name, default in defaults.items():
            if getattr(self, name) is None:
                vars(self)[name] = default()
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: read_only(value) for name, value in state.items()})

    @property
    def n_individuals(self) -> int:
        """The number of animals detected."""
        return len(self.individuals)

    @property
    def table(self) -> pd.DataFrame:
        """The records as tidy rows, with occasions from 1."""
        animals = self.individuals.iloc[self.animal].reset_index(drop=True)
        records = {
            "individual": animals.pop("individual"),
            "occasion": self.occasion + 1,
            self.detectors.id_column: self.detectors.ids[self.detector],
            **dict(zip(self.detectors.find_columns, self.xy.T, strict=False)),
            "count": self.count,
            "removed": self.removed_on[self.animal] == self.occasion,
        }
        return pd.concat([pd.DataFrame(records), animals], axis=1)

    def _summary(self) -> dict[str, object]:
        return {
            "name": self.name,
            "detectors": f"{len(self.detectors):,} ({self.detectors.kind})",
            "occasions": self.n_occasions,
            "animals": f"{self.n_individuals:,}",
            "detections": f"{self.count.sum():,}",
        }


def over_occasions(values: np.ndarray, n_occasions: int) -> np.ndarray:
    """Return a (J, K) view of a layout's effort or trials."""
    return np.broadcast_to(values[:, :n_occasions], (len(values), n_occasions))
