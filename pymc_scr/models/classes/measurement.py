"""A continuous covariate of the animals, on the scale on which it is normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...errors import ModelError, some
from ...kernels.arrays import Bools, Floats
from ..formulas.columns import storable

_HAIR = 1e-12  # in standard deviations


def _rounded(value: float, digits: int = 4) -> float:
    """So that the nodes, which fingerprints hash, are the same on every machine."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True, eq=False)
class Measurement:
    """A continuous covariate: normal, or log-normal if every value is positive."""

    name: str
    values: Floats  # by animal; NaN where it is missing
    is_log: bool
    centre: float  # these two standardise it, on its normal scale
    spread: float
    centres: Floats  # the detected animals' mean in each known class, standardised

    @classmethod
    def of(cls, name: str, values: Floats, recorded: Bools, names: Sequence[str]) -> Self:
        """`recorded` says, by animal, which of the known classes with these names it may be of."""
        is_known = ~np.isnan(values)
        is_log = bool(values[is_known].min() > 0)
        normal = np.log(values) if is_log else values
        members = [normal[is_known & own & (recorded.sum(axis=1) == 1)] for own in recorded.T]
        if bare := [label for label, own in zip(names, members, strict=True) if not len(own)]:
            raise ModelError(
                f"No animal of class {some(map(repr, bare))} has a value of {name!r}, so its mean "
                "there cannot be estimated. Merge classes, or leave one of them out."
            )
        misses = np.concatenate([own - own.mean() for own in members])
        spread = _rounded(misses.std())
        if not spread > 0.02 * np.nanstd(normal):
            raise ModelError(f"{name!r} hardly varies within a class. Leave one of them out.")
        centre = round(float(np.nanmean(normal)) / spread, 2) * spread
        centres = np.array([(own.mean() - centre) / spread for own in members])
        return cls(name, values, is_log, centre, spread, centres.round(2))

    @property
    def label(self) -> str:
        return "log_" * self.is_log + storable(self.name)

    @cached_property
    def standard(self) -> Floats:
        return ((np.log(self.values) if self.is_log else self.values) - self.centre) / self.spread

    def at(self, standard: Floats) -> Floats:
        distinct, which = np.unique(standard, return_inverse=True)
        normal = self.centre + self.spread * distinct
        return np.array([_rounded(x, 11) for x in (np.exp(normal) if self.is_log else normal)])[
            which
        ]

    @property
    def hair(self) -> float:
        """The breadth of an animal's own class, standardised. No choice of model changes it."""
        return _HAIR * float(np.nanstd(self.standard))

    @property
    def log_breadth(self) -> Floats:
        """By animal: that of its own class in the covariate's unit; 0 if it has none."""
        slope = self.values if self.is_log else self.values * 0 + 1
        return np.nan_to_num(np.log(self.hair * self.spread * slope))
