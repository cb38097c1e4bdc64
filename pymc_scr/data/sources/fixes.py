"""One session's telemetry, as the arrays that models use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

TAGGED = ("caught", "before", "elsewhere")
TELEMETRY = "telemetry"  # its name among the sources


@dataclass(frozen=True, eq=False)
class Fixes:
    """Where the tagged animals were. A *collar* is one animal's fixes in one session."""

    tagged: str
    collars: pd.DataFrame  # `individual`, and its covariates
    collar: np.ndarray  # by fix, in rising order
    xy: np.ndarray
    has_session: bool = True  # else they are from elsewhere, and merely kept with this one

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.collar, minlength=len(self.collars))

    @cached_property
    def means(self) -> np.ndarray:
        sums = [np.bincount(self.collar, at, len(self.collars)) for at in self.xy.T]
        return np.column_stack(sums) / self.counts[:, None]

    @cached_property
    def offsets(self) -> np.ndarray:
        """Each fix, from the mean of its collar."""
        return self.xy - self.means[self.collar]

    @cached_property
    def squares(self) -> np.ndarray:
        """By collar: the sum of its fixes' squared distances from their mean."""
        return np.bincount(self.collar, (self.offsets**2).sum(axis=1), len(self.collars))

    @property
    def table(self) -> pd.DataFrame:
        rows = self.collars.iloc[self.collar].reset_index(drop=True)
        rows.insert(1, "x", self.xy[:, 0])
        rows.insert(2, "y", self.xy[:, 1])
        return rows

    def animals(self, individuals: pd.DataFrame) -> np.ndarray:
        """By collar: its row among a session's animals, or −1 if it informs only the scale."""
        if self.tagged == "elsewhere":
            return np.full(len(self.collars), -1)
        return pd.Index(individuals["individual"]).get_indexer(self.collars["individual"])


def fix_spread(every: list[Fixes]) -> float:
    """The spread of an animal's fixes along one axis, pooled; 0 if none has two."""
    repeats = sum(int((fixes.counts - 1).sum()) for fixes in every)
    return float(np.sqrt(sum(fixes.squares.sum() for fixes in every) / (2 * max(repeats, 1))))
