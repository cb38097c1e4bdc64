"""Causes of death. Of each, the data show only its share times its chance of recovery."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import log_softmax

from ...kernels.arrays import Floats
from ...ops.base import Tensor
from ..formulas.links import LOGIT
from ..formulas.predictor import Predictor, Quantity, Starts
from ..formulas.priors import Priors, add_dimension, add_prior

UNRECOVERED = "never recovered"
# The log odds of a recovery of one cause, against no recovery.
MULTINOMIAL = LOGIT._replace(name="multinomial logit")


class CausePredictor(Predictor):
    """A formula for recovery that names `cause`."""

    @property
    def prior_names(self) -> list[str]:
        # No row is a chance by itself, so none can take a prior as one.
        return [name for name in super().prior_names if name != self.name]

    def natural(
        self, on_link_scale: Callable[[pd.DataFrame], Floats], rows: pd.DataFrame
    ) -> Floats:
        """share × r of each row's cause, or their sum where the rows name none."""
        assert self.design is not None
        [column] = [name for name in self.design.formula.variables if name.casefold() == "cause"]
        others = rows.drop(columns=[name for name in rows if name.casefold() == "cause"])
        each = (others.assign(cause=cause) for cause in self.design.values_of(column))
        total: Any = sum(np.exp(on_link_scale(own)) for own in each)
        return (total if others.shape == rows.shape else np.exp(on_link_scale(rows))) / (1 + total)


@dataclass(frozen=True, eq=False)
class CauseShares:
    """The term for the causes' shares: of all deaths, or of those that are recovered."""

    name: str
    causes: list[str]

    @classmethod
    def of(cls, causes: list[str], is_of_all_deaths: bool) -> Self:
        return cls("cause_share" if is_of_all_deaths else "recovered_share", causes)

    @property
    def size(self) -> int:
        return max(len(self.causes) - 1, 0)

    @property
    def prior_names(self) -> list[str]:
        return [self.name] * bool(self.size)

    def rows(self, theta: Floats) -> Floats:
        return log_softmax(np.append(0.0, theta))

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        return (by_row - np.exp(self.rows(theta)) * by_row.sum())[1:]

    def quantities(self, theta: Floats) -> list[Quantity]:
        shares = zip(self.causes, np.exp(self.rows(theta)), strict=True) if self.size else ()
        return [Quantity(f"{self.name}[{name}]", LOGIT, LOGIT.forward(x)) for name, x in shares]

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        if not self.size:
            return pt.zeros(1)
        prior = priors.get(self.name, pm.Dirichlet.dist(np.ones(len(self.causes))))
        shares = add_prior(self.name, prior, add_dimension("cause", self.causes))
        return pt.log(shares / shares.sum())
