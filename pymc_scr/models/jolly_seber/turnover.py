"""Survival, recruitment, dispersal and recovery: from what the user gives, to rows."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from ...data.habitat import Habitat
from ...data.recoveries import Recoveries
from ...data.survey import Survey
from ...errors import ModelError, some, unknown_names
from ...kernels.arrays import Floats, Ints
from ...kernels.jolly_seber.moves import MOVEMENT_KERNELS, STILL
from ...kernels.jolly_seber.rates import Turnover
from ..formulas.covariates import Axis, habitat_axis, shared_axis
from ..formulas.links import IDENTITY, LOG, LOGIT, Link
from ..formulas.parse import variables_in
from ..formulas.predictor import DefaultPrior, Predictor, shape_of_values
from ..population import Term
from ..survival import LOGLOG, SurvivalPredictor, interval_axis, survival_prior
from .causes import MULTINOMIAL, UNRECOVERED, CausePredictor, CauseShares

SETTLEMENTS = ("habitat", "density")
# The default prior of recruitment is centred where this many die in an interval, and are replaced.
_TYPICAL_TURNOVER = 0.4
_NEARLY_ONE, _NEARLY_ZERO = 1 - 1e-15, 1e-300


def choice_problems(kernel: Any, settlement: Any) -> list[str]:
    choices = {"kernel": (kernel, tuple(MOVEMENT_KERNELS)), "settlement": (settlement, SETTLEMENTS)}
    return [
        f"{name} must be one of {list(known)}, not {given!r}."
        for name, (given, known) in choices.items()
        if not (isinstance(given, str) and given in known)
    ]


def recruitment_prior(times: Floats) -> DefaultPrior:
    """As wide in recruits per head over the typical interval, whatever the unit of time."""
    length = float(np.median(np.diff(times)))
    centre = -math.expm1(math.log1p(-_TYPICAL_TURNOVER) / length)
    stretch = _TYPICAL_TURNOVER / (length * centre)
    return DefaultPrior(math.log(centre), 1.25 * stretch, stretch)


def inside_range(link: Link, given: Any) -> Any:
    """Fixed values, with any at the end of their range moved in by less than can matter."""
    if isinstance(given, Variable):
        return given
    values = np.asarray(given, dtype=float)
    values = np.where(values == 0, _NEARLY_ZERO, values)
    return values if link == LOG else np.where(values == 1, _NEARLY_ONE, values)


def constant_term(name: str) -> Predictor:
    """One row of 0, for a parameter that the kernel reads and the model does not use."""
    return Predictor.from_values(name, IDENTITY, DefaultPrior(0.0, 1.0, 1.0), 0.0, 1)


class TurnoverModel:
    """`predictors` are the user's parameters, and `terms` has the kernel's others too."""

    def __init__(self, survey: Survey, times: Floats, classes: pd.DataFrame) -> None:
        self._times, self._n_intervals = times, len(times) - 1
        self._axes = (
            shared_axis("individual", classes, len(times) - 1),
            interval_axis(survey, times),
        )
        self._shape = len(classes), len(times) - 1
        self.predictors: dict[str, Predictor] = {}
        self.terms: dict[str, Term] = {}
        self.causes: list[str] = []
        self.problems: list[str] = []

    def _add(
        self,
        kind: type[Predictor],
        name: str,
        link: Link,
        default: DefaultPrior,
        given: Any,
        *more: Axis,
    ) -> Ints:
        """Add a predictor. Returns its rows by class, interval, and the further axis or 1."""
        rows: Any = np.zeros((1, 1, 1), dtype=np.int64)
        try:
            if isinstance(given, str):
                axes = (*self._axes, *more)
                predictor, by_interval = kind.from_formula(name, link, default, given, axes)
                rows = np.hstack([own.reshape(len(own), 1, -1) for own in by_interval])
            else:
                rows = self._rows_of_values(name, given, *more)
                predictor = kind.from_values(
                    name, link, default, inside_range(link, given), rows.size
                )
            self.terms[name] = self.predictors[name] = predictor
        except ModelError as error:
            self.problems.append(str(error))
        return np.array(np.broadcast_to(rows, (*self._shape, rows.shape[-1])), dtype=np.int64)

    def _rows_of_values(self, name: str, given: Any, *more: Axis) -> Ints:
        shape, full = shape_of_values(name, given), [self._n_intervals]
        full += [len(axis.tables[0]) for axis in more if axis.noun == "habitat cell"]
        pairs = list(zip(shape, full, strict=False))
        if len(shape) > len(full) or any(size not in (None, 1, n) for size, n in pairs):
            cells = f", or a matrix of intervals (or 1) by the {full[-1]:,} cells" * (len(full) > 1)
            raise ModelError(
                f"{name} has shape {shape}. Give a formula, one value, one for each of the "
                f"{full[0]} intervals{cells}."
            )
        sizes = [1 if size == 1 else n for size, n in pairs] + [1] * (2 - len(shape))
        return np.arange(math.prod(sizes)).reshape(1, *sizes)

    def _known_recovery(self, given: Mapping[Any, Any], causes: list[str]) -> tuple[Any, Floats]:
        """The spec of the one cause whose r is not given, and by cause r or NaN."""
        given = {str(cause): value for cause, value in given.items()}
        if not causes:
            self.problems.append("recovery is by cause, so the recoveries need a column 'cause'.")
        self.problems += unknown_names("cause", given, causes) if causes else []
        fixed = {cause: value for cause, value in given.items() if isinstance(value, Real)}
        free = [cause for cause in causes if cause not in fixed]
        if not all(0 < value <= 1 for value in fixed.values()):  # type: ignore[operator]
            self.problems.append("A fixed recovery of a cause must be above 0 and at most 1.")
        if len(free) > 1:
            self.problems.append(
                f"recovery is not fixed for {some(map(repr, free))}. Only share × recovery can be "
                "estimated for each, so fix it for all causes but one, or give one formula."
            )
        self.causes = causes + [UNRECOVERED] * (not free)
        known = np.array(
            [fixed.get(cause, np.nan if free else 0.0) for cause in self.causes], float
        )
        return given.get(free[0], "~ 1") if free else None, known

    def _recovery(self, given: Any, recoveries: Recoveries | None) -> dict[str, Any]:
        """The fields of `Turnover` that say how deaths are recovered."""
        self.causes, known = recoveries.causes if recoveries is not None else [], None
        kind, link, more = Predictor, LOGIT, []
        if recoveries is None:
            if not (isinstance(given, str) and given == "~ 1"):
                self.problems.append("recovery needs recoveries=, the table of animals found dead.")
            given, known = None, np.zeros(1)
        elif isinstance(given, Mapping):
            given, known = self._known_recovery(given, self.causes)
        elif "cause" in map(str.casefold, variables_in({"recovery": given})) and self.causes:
            kind, link = CausePredictor, MULTINOMIAL
            more = [shared_axis("cause", pd.DataFrame({"cause": self.causes}), self._n_intervals)]
        rows: Ints = np.zeros((*self._shape, 1), dtype=np.int64)
        self.terms["recovery"] = constant_term("recovery")
        if given is not None:
            rows = self._add(kind, "recovery", link, DefaultPrior(-1.0, 1.6, 1.0), given, *more)
        shared = [] if more else self.causes
        self.terms["cause_share"] = CauseShares.of(shared, is_of_all_deaths=known is not None)
        return {
            "recovery_row": np.repeat(rows, max(len(shared), 1), axis=-1),
            "known_recovery": known,
            "n_shares": max(len(shared), 1),
        }

    def lay_out(
        self,
        given: Mapping[str, Any],
        habitats: Sequence[Habitat],
        recoveries: Recoveries | None,
        spread: float,
        n_states: int,
    ) -> Turnover:
        """`given` has the four parameters, the kernel and the settlement."""
        times, kernel = self._times, MOVEMENT_KERNELS[given["kernel"]]
        own = LOGLOG, survival_prior(times), given["survival"], habitat_axis(habitats[:-1])
        survival = self._add(SurvivalPredictor, "survival", *own)
        recruitment = self._add(
            Predictor, "recruitment", LOG, recruitment_prior(times), given["recruitment"]
        )
        dispersal: Ints = np.zeros(recruitment.shape, dtype=np.int64)
        self.terms["dispersal"] = constant_term("dispersal")
        if kernel.form != STILL:
            default = DefaultPrior(math.log(1.5 * spread), 1.5, 1.0)
            dispersal = self._add(Predictor, "dispersal", LOG, default, given["dispersal"])
        return Turnover(
            intervals=np.diff(times),
            survival_row=survival,
            recruitment_row=recruitment[..., 0],
            dispersal_row=dispersal[..., 0],
            kernel=kernel,
            settles_by_density=given["settlement"] == "density",
            n_states=n_states,
            **self._recovery(given["recovery"], recoveries),
        )
