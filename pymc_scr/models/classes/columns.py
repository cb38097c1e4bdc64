"""Whether each of the animals' columns makes classes or is a measurement."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...errors import some, warn
from ..formulas.columns import MOST_CODES, is_numeric, level_name
from ..formulas.parse import Formula

_MEANS_UNKNOWN = {"u", "unk", "unknown", "undetermined", "?"}
# Whole numbers may be codes if there are this few, or up to this many that count from 0 or 1.
_FEW, _MOST_COUNTED = 10, 32


@dataclass(frozen=True, eq=False)
class AnimalColumn:
    """One column of the animals, and how the formulas read it."""

    name: str
    values: pd.Series
    is_bare: bool  # some formula reads it as it stands, and as nothing else
    is_factor: bool  # some formula asks for classes
    is_compared: bool

    @classmethod
    def read_by(cls, formulas: Sequence[Formula], name: str, values: pd.Series) -> Self:
        def holds(names: Collection[str]) -> bool:
            return name.casefold() in map(str.casefold, names)

        return cls(
            name,
            values,
            any(holds(each.bare) and not holds(each.numbers) for each in formulas),
            any(holds(each.factors - each.compared) or holds(each.groups) for each in formulas),
            any(holds(each.compared) for each in formulas),
        )

    @property
    def known(self) -> pd.Series:
        return self.values.dropna()

    @property
    def is_coded(self) -> bool:
        """Whether it is a few whole numbers, which as they stand are classes."""
        known = self.known
        return is_numeric(known) and known.nunique() <= MOST_CODES and not (known % 1).any()

    @property
    def is_continuous(self) -> bool:
        """Whether animals that were never detected have other values than those recorded."""
        known = self.known
        if not is_numeric(known) or self.is_coded or self.is_factor:
            return False
        return known.nunique() > MOST_CODES or len(known) < 2 * known.nunique()

    @property
    def is_slope(self) -> bool:
        """Whether it is a number where a formula names it with no `C()` or `I()`."""
        return is_numeric(self.known) and not self.is_coded

    @cached_property
    def levels(self) -> pd.Series:
        return self.values.astype(object).map(level_name, na_action="ignore")

    def problems(self, conflicts: Collection[str]) -> list[str]:
        name, known = self.name, self.known
        if conflicts and not self.is_continuous:
            return [
                f"Animal {some(conflicts)} has two values of {name!r}. Keep one, or leave it "
                "empty. If it describes a trap or an occasion, put it in their table."
            ]
        if known.nunique() < 2:
            return [f"{name!r} has fewer than two known classes. Leave it out of the formulas."]
        if is_numeric(known) and not np.isfinite(known.to_numpy(float)).all():
            return [f"{name!r} is infinite for some animal. Leave an unknown value empty."]
        if self.is_continuous and self.is_compared:
            return [
                f"{name!r} is continuous, and a step in it cannot be summed over accurately. "
                "Cut it into classes named by text, for example with pandas.cut."
            ]
        return []

    def warn_of_doubts(self, conflicts: Collection[str]) -> None:
        name = self.name
        if self.is_continuous and conflicts:
            warn(
                f"{name!r} differs between the captures of animal {some(conflicts)}. "
                "Each animal's first value is used throughout."
            )
        for level in [] if self.is_continuous else self.levels.dropna().unique():
            if level.casefold() in _MEANS_UNKNOWN:
                warn(
                    f"{level!r} is taken as a class of {name!r} like any other. If it means that "
                    f"the class is not known, pass unknown={level!r} when reading the survey."
                )
        self.say_how_taken(as_classes=self.is_coded)

    def say_how_taken(self, as_classes: bool) -> None:
        """Warn if whole numbers could have been meant either way. Two fit alike in both."""
        known = self.known
        if not (self.is_bare and is_numeric(known)) or (known % 1).any():
            return
        count, name = known.nunique(), self.name
        if not 2 < count <= (_MOST_COUNTED if known.min() in (0, 1) else _FEW):
            return
        written = name if name.isidentifier() else f"`{name}`"
        taken = f"{count} classes" if as_classes else "a slope"
        warn(
            f"{name!r} holds the whole numbers {some(map(level_name, sorted(known.unique())))}, "
            f"and is taken as {taken}. Write C({written}) for classes or I({written}) for a "
            "slope, which also stops this warning."
        )
