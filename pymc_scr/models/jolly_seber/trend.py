"""What a fit reports of the expected numbers: the same sums on arrays and on tensors."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.jolly_seber.rates import Turnover
from ...ops.base import Tensor
from ..formulas.links import LOG, LOGIT, Link
from ..formulas.predictor import Quantity
from ..formulas.priors import add_dimension


class Derived(NamedTuple):
    name: str
    values: Any
    labels: dict[str, list[str]]  # by dimension

    @property
    def link(self) -> Link:
        return LOGIT if self.name.endswith("_by_cause") else LOG


def interval_names(sessions: list[str]) -> list[str]:
    return [f"{start} to {end}" for start, end in pairwise(sessions)]


def _varies(*rows: Ints) -> bool:
    return any(np.ptp(each) for each in rows)


@dataclass(frozen=True, eq=False)
class Trend:
    turnover: Turnover
    sessions: list[str]
    causes: list[str]
    area: float  # km²

    @property
    def intervals(self) -> list[str]:
        return interval_names(self.sessions)

    def _by_interval(self, name: str, values: Any, varies: bool, **labels: list[str]) -> Derived:
        if varies:
            return Derived(name, values, {"interval": self.intervals} | labels)
        return Derived(name, values[0], labels)

    def derived(self, alive: Any, born: Any, recovered: Any, rows: Parameters) -> list[Derived]:
        """From the outputs of `ExpectedAlive`. Rates by cause are means over those that die."""
        turnover, total = self.turnover, alive.sum(axis=0)
        lengths, varies = (
            turnover.intervals,
            _varies(turnover.survival_row, turnover.recruitment_row),
        )
        found = [
            Derived("D", total / self.area, {"session": self.sessions}),
            self._by_interval("growth", (total[1:] / total[:-1]) ** (1 / lengths), varies),
        ]
        if varies:
            found.append(Derived("growth_mean", (total[-1] / total[0]) ** (1 / lengths.sum()), {}))
        if not self.causes:
            return found
        surviving = alive[:, 1:] - born[:, 1:]
        dead = (alive[:, :-1] - surviving)[..., None]
        means = (dead * recovered).sum(axis=0) / dead.sum(axis=0)
        varies = bool((turnover.recovery_row != turnover.recovery_row[:1, :1]).any())
        size = len(self.causes) - int(
            turnover.known_recovery is not None and turnover.known_recovery[-1] == 0
        )
        found.append(
            self._by_interval(
                "recovery_by_cause", means[:, :size], varies, recovered_cause=self.causes[:size]
            )
        )
        if turnover.known_recovery is not None:
            mortality = 1 - (surviving.sum(axis=0) / total[:-1]) ** (1 / lengths)
            by_cause = mortality[:, None] * np.exp(rows["cause_share"])
            varies = _varies(turnover.survival_row)
            found.append(
                self._by_interval("mortality_by_cause", by_cause, varies, cause=self.causes)
            )
        return found

    def quantities(self, alive: Floats, *others: Any) -> list[Quantity]:
        expected = Derived("N", alive.sum(axis=0), {"session": self.sessions})
        return [
            Quantity(
                each.name + f"[{', '.join(label)}]" * bool(label), each.link, each.link.forward(x)
            )
            for each in [expected, *self.derived(alive, *others)]
            for label, x in zip(product(*each.labels.values()), np.ravel(each.values), strict=True)
        ]

    def record(self, *given: Tensor) -> None:
        """Add them to the model."""
        for name, values, labels in self.derived(*given):
            pm.Deterministic(
                name, values, dims=tuple(add_dimension(*pair) for pair in labels.items())
            )
