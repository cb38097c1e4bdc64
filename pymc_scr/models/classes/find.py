"""From a model's formulas and arguments to its classes of animal."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.habitat import Habitat
from ...data.survey import Survey
from ...errors import ModelError, not_positive, raise_problems, some
from ...kernels.arrays import Bools, Floats
from ..formulas.columns import INDIVIDUAL, MIXTURE, storable
from ..formulas.covariates import Axis, is_repeated, matching
from ..formulas.parse import Formula, parse
from .columns import AnimalColumn
from .measurement import Measurement
from .quadrature import MOST_COVARIATES, Quadrature, default_spacing
from .shares import (
    SHARE,
    FixedShares,
    FreeShares,
    ShareFormula,
    Shares,
    class_names,
    columns_named_by,
)
from .table import Classes, places

MOST_CLASSES, MOST_HIDDEN, MOST_SHARES = 32, 4, 20_000_000


class ClassOptions(NamedTuple):
    """A factory's arguments `mixture`, `class_share` and `class_spacing`."""

    mixture: Any = None
    share: Any = None
    spacing: Any = None

    def problems(self) -> list[str]:
        found = not_positive(class_spacing=self.spacing)
        if not found and self.spacing is not None and self.spacing > 1.5:
            found.append("class_spacing is in standard deviations, and must be at most 1.5.")
        if self.mixture is not None and not (
            isinstance(self.mixture, Integral) and 2 <= int(self.mixture) <= MOST_HIDDEN
        ):
            found.append(
                f"mixture is the number of hidden classes, from 2 to {MOST_HIDDEN}, not "
                f"{self.mixture!r}. For a continuous difference, use (1|individual)."
            )
        is_listed = isinstance(self.share, list | tuple | np.ndarray) and np.ndim(self.share) == 1
        if not (is_listed or isinstance(self.share, str | Mapping | None)):
            found.append(
                "class_share must be a formula such as 'sex ~ forest', or fixed shares such as "
                "{'F': 0.5, 'M': 0.5}. Priors go in priors=."
            )
        return found

    @property
    def share_sides(self) -> tuple[list[str], str]:
        """The columns on the left of the shares' formula, and the rest of it."""
        if not isinstance(self.share, str):
            return [], "~ 1"
        left = re.match(r"((?:`[^`]*`|[^~`'\"])*)~", self.share)
        names = re.findall(r"`([^`]+)`|([^\s+:*`]+)", left[1] if left else "")
        names = [name for quoted, plain in names if (name := quoted or plain) != SHARE]
        return names, self.share[left.end() - 1 :] if left else self.share


def _mixture_problems(mixture: Any, formulas: Sequence[Formula], columns: Any) -> list[str]:
    if not mixture:
        return []
    if own := matching(MIXTURE, columns):
        return [f"The animals have a column {own!r}, as hidden classes do. Rename it."]
    if not any(matching(MIXTURE, each.fixed_variables) for each in formulas):
        return [
            f"No formula says how the {mixture} hidden classes differ. Name them in one, as in "
            "scr.Detection(sigma='~ mixture')."
        ]
    return []


def _groups(
    columns: Sequence[AnimalColumn], mixture: Any, n_animals: int
) -> tuple[pd.DataFrame, Bools]:
    """The known and hidden classes, and which of them each animal may be of."""
    levels = {each.name: sorted(each.levels.dropna().unique()) for each in columns}
    if mixture:
        levels[MIXTURE] = [str(number + 1) for number in range(mixture)]
    if math.prod(map(len, levels.values())) > MOST_CLASSES:
        raise ModelError(f"{some(levels)} make more than {MOST_CLASSES} classes. Merge some.")
    table = pd.DataFrame(list(product(*levels.values())), columns=list(levels))
    allowed = np.ones((n_animals, len(table)), dtype=bool)
    for each in columns:
        is_equal = each.levels.to_numpy(object)[:, None] == table[each.name].to_numpy(object)
        allowed &= is_equal | each.values.isna().to_numpy()[:, None]
    return table, allowed


def _shares(
    groups: pd.DataFrame, options: ClassOptions, survey: Survey, habitats: Sequence[Habitat]
) -> list[Shares]:
    """The shares that `class_share` speaks of; then free ones for any other columns."""
    given, (left, text) = options.share, options.share_sides
    if unknown := [name for name in left if not matching(name, groups.columns)]:
        raise ModelError(
            f"class_share: {some(map(repr, unknown))} is no column of the animals. Left of the ~ "
            "goes one of their classes, as in 'sex ~ forest'."
        )
    if groups.columns.empty and given is not None:
        raise ModelError(
            "class_share is given, but the model has no classes. Name a column of the animals in "
            "a formula for detection, or left of the ~, as in class_share='sex ~ forest'."
        )
    named = [column for column in groups if not left or matching(column, left)]
    if not isinstance(given, str | None):
        named = columns_named_by(given, groups)
    others = [column for column in groups if column not in named]
    table, rest = (groups[each].drop_duplicates(ignore_index=True) for each in (named, others))

    def free(table: pd.DataFrame, name: str) -> list[Shares]:
        has_mixture = bool(options.mixture) and MIXTURE in table
        return [FreeShares(table, name, has_mixture)] * bool(len(table.columns))

    found = free(table, SHARE)
    if not isinstance(given, str | None):
        found = [FixedShares.given(table, given)]
    elif parse(SHARE, text) != parse(SHARE, "~ 1"):
        found = [ShareFormula.over(table, text, survey, habitats)]
    return found + free(rest, storable("_".join([*others, "share"])))


def _detections(survey: Survey, names: pd.Series) -> Floats:
    """How often each of these animals was detected, in all."""
    totals: Counter[str] = Counter()
    for session in survey.sessions:
        counts = np.bincount(session.animal, session.count, session.n_individuals)
        totals.update(dict(zip(session.individuals[INDIVIDUAL], counts, strict=True)))
    return np.array([totals[name] for name in names], dtype=float)


def _quadrature(
    measured: Sequence[AnimalColumn],
    effects: list[str],
    groups: pd.DataFrame,
    in_group: Bools,
    options: ClassOptions,
    detections: Floats,
) -> Quadrature:
    if len(measured) > MOST_COVARIATES:
        raise ModelError(
            f"{some(repr(each.name) for each in measured)} are continuous covariates of the "
            f"animal; the limit is {MOST_COVARIATES}. Cut some into classes, or leave them out."
        )
    n_hidden = options.mixture or 1
    known = groups.iloc[::n_hidden].drop(columns=[MIXTURE] * bool(options.mixture))
    recorded, names = in_group[:, ::n_hidden], class_names(known)
    measurements = [
        Measurement.of(each.name, each.values.to_numpy(float, na_value=np.nan), recorded, names)
        for each in measured
    ]
    # Only an animal whose own value is unknown needs nodes that are fine enough for its records.
    summed = [detections[np.isnan(each.values)] for each in measurements]
    summed += [detections] * len(effects)
    spacings = [options.spacing or default_spacing(len(summed), x.max(initial=0)) for x in summed]
    return Quadrature(measurements, effects, names, places(groups, known), in_group, spacings)


def find_classes(
    survey: Survey,
    habitats: Sequence[Habitat],
    animals: tuple[pd.DataFrame, Mapping[str, list[str]]],
    given: Mapping[str, Any],
    axes: Sequence[Axis],
    options: ClassOptions | None = None,
) -> Classes:
    """The classes that a model's formulas make.

    Parameters
    ----------
    animals
        A row for each detected animal; and by column, the animals with two values.
    given
        By parameter that may differ between animals: its formula, or whatever stands for one.
    axes
        The other tables that those formulas read.
    """
    options = options or ClassOptions()
    raise_problems(options.problems(), "Classes", ModelError)
    (table, conflicts), left = animals, options.share_sides[0]
    formulas = {name: parse(name, text) for name, text in given.items() if isinstance(text, str)}
    # A column that changes within an animal, and that a trap or occasion has too, is theirs.
    theirs = [name for name, own in conflicts.items() if own and is_repeated(name, axes)]
    offered = [name for name in table.columns[1:] if name not in theirs]
    readers = [*formulas.values(), Formula("", tuple(left), (), factors=frozenset(left))]
    names = sorted({c for each in readers for x in each.variables if (c := matching(x, offered))})
    columns = [AnimalColumn.read_by(readers, name, table[name]) for name in names]
    problems = [text for each in columns for text in each.problems(conflicts.get(each.name, ()))]
    problems += _mixture_problems(options.mixture, readers[:-1], offered)
    raise_problems(problems, "Individual covariates", ModelError)

    classed = [each for each in columns if not each.is_continuous]
    measured = [each for each in columns if each.is_continuous]
    groups, in_group = _groups(classed, options.mixture, len(table))
    effects = [name for name, each in formulas.items() if matching(INDIVIDUAL, each.groups)]
    quadrature = None
    if measured or effects:
        detections = _detections(survey, table[INDIVIDUAL])
        quadrature = _quadrature(measured, effects, groups, in_group, options, detections)
    slopes = [each.name for each in classed if each.is_slope]
    shares = _shares(groups, options, survey, habitats)
    classes = Classes(groups, in_group, shares, quadrature, int(options.mixture or 1), slopes)
    if classes.share_map and (size := classes.share_map.n_rows * len(classes.table)) > MOST_SHARES:
        raise ModelError(
            f"class_share has {size:,} values, by class and distinct habitat; the limit is "
            f"{MOST_SHARES:,}. Round the habitat's covariates, or use fewer classes."
        )
    for each in columns:
        each.warn_of_doubts(conflicts.get(each.name, ()))
    return classes
