"""Telemetry laid out over a survey: whose scale its fixes have, and its observations."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.sources.fixes import TELEMETRY, Fixes, fix_spread
from ...data.sources.sessions import fixes_of
from ...data.survey import Survey
from ...distributions.encoding import link_name
from ...distributions.user_function import function_of
from ...errors import ModelError, some, warn
from ...kernels.arrays import Bools, Ints
from ...kernels.functions import Decay
from ...kernels.home_range import HomeRange
from ...kernels.joint.collars import SHARE, Collars, SessionCollars
from ...kernels.joint.elsewhere import FixesElsewhere
from ...kernels.joint.fixes import CollarCases, FixSets
from ...kernels.joint.parts import SourcePart
from ..detection import from_formula, priors_at
from ..formulas.columns import level_name
from ..formulas.covariates import matching, session_axis, shared_axis
from ..formulas.links import LINKS, LOGIT
from ..formulas.predictor import DefaultPrior, Predictor, shape_of_values
from ..specs import Detection
from .sharing import bare, label_of, sameness

# Only the half-normal's fixes reduce to their mean and spread. Others' are all read at each node.
MOST_FIXES = 50_000
_TELLING = 6  # tagged animals, all of one class


class Shared(NamedTuple):
    """A parameter of the surveys, which the fixes may have too."""

    name: str
    label: str
    function: Decay
    given: Any
    is_only: bool  # no survey has another of this name
    rows: dict[str, list[Ints]]  # by source and by its session


class TelemetryModel:
    """The fixes take the surveys' σ and shape where an animal has just one value of each."""

    def __init__(
        self,
        survey: Survey,
        spec: Detection | None,
        function: Decay,
        classes: pd.DataFrame,
        spread: float,
    ) -> None:
        if spec and (spec.lambda0 is not None or spec.p0 is not None):
            raise ModelError(f"Fixes have no lambda0 or p0. Leave it out of {TELEMETRY!r}.")
        if spec and spec.cost is not None:
            raise ModelError(f"Fixes are by straight distance. Leave cost= out of {TELEMETRY!r}.")
        self._survey, self._spec, self._classes = survey, spec, classes
        self._function = function_of(spec.function) if spec else function
        self._fixes, self._sources = fixes_of(survey.sessions), survey.sources
        self._spread = fix_spread(list(self._fixes.values())) or spread
        self._names: dict[str, str] = {}
        self._rows: list[Ints] = []  # by parameter, session and class
        size = sum(len(fixes.xy) for fixes in self._fixes.values())
        if size > MOST_FIXES and not self._function.is_separable:
            raise ModelError(
                f"There are {size:,} fixes; the limit is {MOST_FIXES:,}, except under the "
                "half-normal. Thin them with scr.Telemetry(fixes, thin=...)."
            )

    def _steady_rows(self, shared: Shared) -> Ints | None:
        """By session and class, unless they vary in any other way or miss a session with fixes."""
        names = [session.name for session in self._survey.sessions]
        found = np.full((len(names), len(self._classes)), -1)
        for source, own in shared.rows.items():
            for session, rows in zip(self._sources[source].sessions, own, strict=True):
                by_class, known = rows.reshape(len(rows), -1), found[names.index(session.name)]
                if (
                    np.ptp(by_class, axis=1).any()
                    or ((known >= 0) & (known != by_class[:, 0])).any()
                ):
                    return None
                known[:] = by_class[:, 0]
        is_there = found[:, 0] >= 0
        if not np.ptp(found[is_there], axis=0).any():
            found[:] = found[is_there][0]
        return None if (found[list(self._fixes)] < 0).any() else np.maximum(found, 0)

    def _own(self, name: str, given: Any) -> tuple[Predictor, Ints]:
        sessions, label = self._survey.sessions, label_of(name, [TELEMETRY])
        first = next(iter(self._sources.values()))
        default = priors_at(first, self._spread, self._function)[name]
        link, shape = LINKS[link_name(self._function, name)], (len(sessions), len(self._classes))
        if isinstance(given, str):
            axes = shared_axis("individual", self._classes, len(sessions)), session_axis(sessions)
            predictor, rows = from_formula(self._function, name, bare(given), default, axes, label)
            return predictor, np.broadcast_to([each.ravel() for each in rows], shape)
        if shape_of_values(name, given) != ():
            raise ModelError(f"{label} must be a formula, or one value.")
        return Predictor.from_values(label, link, default, given, 1), np.zeros(shape, np.int64)

    def share(self, offered: Sequence[Shared]) -> dict[str, Predictor]:
        """Take what parameters it can from the surveys, and return the predictors of the rest."""
        predictors = {}
        for name in self._function.parameters:
            given = self._spec.formulas[name] if self._spec else "~ 1"
            for each in offered:
                agrees = sameness(each.given) == sameness(given) if self._spec else each.is_only
                agrees &= (each.name, each.function.key) == (name, self._function.key)
                if agrees and (rows := self._steady_rows(each)) is not None:
                    self._names[name] = each.label
                    break
            else:
                predictor, rows = self._own(name, given)
                self._names[name], predictors[predictor.name] = predictor.name, predictor
            self._rows.append(rows)
        tagged = next(iter(self._fixes.values())).tagged
        if tagged == "elsewhere" and len(predictors) == len(self._names):
            raise ModelError(
                "Fixes from elsewhere inform only sigma, but here they cannot share the surveys': "
                "it differs by source, detector, occasion or behaviour, or distances are by least "
                "cost. Let sigma depend on the animal and the session alone, or leave them out."
            )
        return predictors | self._tagged_share()

    @property
    def _before(self) -> list[int]:
        return [at for at, fixes in self._fixes.items() if fixes.tagged == "before"]

    def _tagged_share(self) -> dict[str, Predictor]:
        if not self._before:
            return {}
        sessions = [self._survey.sessions[at] for at in self._before]
        tagged = sum(len(self._fixes[at].collars) for at in self._before)
        odds = tagged / (2 * sum(session.n_individuals for session in sessions) - tagged + 1)
        formula = "~ 0 + session" if len(sessions) > 1 else "~ 1"
        default, axes = DefaultPrior(math.log(odds), 3.0, 2.0), [session_axis(sessions)]
        predictor, rows = Predictor.from_formula(SHARE, LOGIT, default, formula, axes)
        self._share_rows = {at: row.item() for at, row in zip(self._before, rows, strict=True)}
        return {SHARE: predictor}

    def _warn_of_one_class(self) -> None:
        tables = [
            own[own["individual"].isin(self._fixes[at].collars["individual"])]
            for at in self._before
            for own in [self._survey.sessions[at].individuals]
        ]
        for name in self._classes if tables else ():
            known = pd.concat(tables).reindex(columns=[name])[name].dropna()
            if len(known) >= _TELLING and known.nunique() == 1:
                warn(
                    f"fixes: every tagged animal of known {name} is {known.iloc[0]}. "
                    "tagged='before' takes them as a random sample, so if they were chosen for "
                    "it, that class's share will be too high. Then use tagged='caught', for "
                    "those that were detected."
                )

    def _allowed(self, fixes: Fixes) -> Bools:
        """By collar and class, from what its own table or any session says of its animal."""
        table = fixes.collars
        if fixes.tagged != "elsewhere":
            known = pd.concat([s.individuals for s in self._survey.sessions if s.n_individuals])
            known = known.groupby("individual").first().reindex(table["individual"])
            table = table.combine_first(known.reset_index())
        allowed = np.ones((len(table), len(self._classes)), dtype=bool)
        for name, levels in self._classes.items():
            # A continuous value is none of the classes' own, so it is summed over.
            is_continuous = levels.dtype.kind == "f" and (levels % 1).any()
            if not is_continuous and (column := matching(name, table.columns)):
                values = table[column].astype(object).map(level_name, na_action="ignore")
                is_equal = values.to_numpy(object)[:, None] == levels.map(level_name).to_numpy(
                    object
                )
                allowed &= is_equal | values.isna().to_numpy()[:, None]
        if (is_odd := ~allowed.any(axis=1)).any():
            raise ModelError(
                f"The fixes give animal {some(table['individual'][is_odd])} a value of "
                f"{some(map(repr, self._classes))} that no detected animal has. Spell it as the "
                "survey does, or leave it empty."
            )
        return allowed

    def observations(
        self, predictors: Mapping[str, Predictor], tolerance: float
    ) -> tuple[list[SourcePart], FixesElsewhere | None]:
        """The members' collars, if there are any; and the term for all other fixes."""
        by_parameter = np.array(self._rows)
        flat = by_parameter.reshape(len(by_parameter), -1)
        rows, scale = np.unique(flat, return_inverse=True, axis=1)
        scale = scale.reshape(by_parameter.shape[1:])
        if np.ptp(scale, axis=0).any() and not all(f.has_session for f in self._fixes.values()):
            raise ModelError(
                "sigma differs by session, so the fixes need a column 'session' with the survey's "
                "names. Add it, or take session out of the formula."
            )
        start = {
            own: predictors[name].rows(np.zeros(predictors[name].size))
            for own, name in self._names.items()
        }
        if np.isinf(HomeRange(self._function, rows, start).log_proper).any():
            raise ModelError(
                f"Under {self._function.name!r}, g has so long a tail that its integral over the "
                "plane diverges, so fixes have no density. Use a function that falls faster: the "
                "hazard rate needs kappa above 2."
            )
        names = self._names | ({SHARE: SHARE} if self._before else {})
        shares = self._share_rows if self._before else {}
        allowed = {at: self._allowed(fixes) for at, fixes in self._fixes.items()}
        self._warn_of_one_class()
        layout = TelemetryLayout(self._function, rows, scale, names, shares, allowed)
        return layout.observations(self._survey, self._spread, tolerance)


class TelemetryLayout(NamedTuple):
    """Which rows of which parameters the fixes read."""

    function: Decay
    rows: Ints  # by the function's parameter, and scale
    scale: Ints  # by session and class
    names: dict[str, str]
    share_rows: dict[int, int]  # by session
    allowed: dict[int, Bools]  # by session: the classes of each collar

    def observations(
        self, survey: Survey, spread: float, tolerance: float
    ) -> tuple[list[SourcePart], FixesElsewhere | None]:
        every = fixes_of(survey.sessions)
        sizes = [len(every[at].collars) if at in every else 0 for at in range(len(survey.sessions))]
        first = np.cumsum([0, *sizes])
        collar = np.concatenate([first[at] + fixes.collar for at, fixes in every.items()])
        offsets = np.concatenate([fixes.offsets for fixes in every.values()])
        sets, members, others = FixSets.of(self.function, collar, offsets, spread), {}, []
        for at, fixes in every.items():
            is_member = fixes.animals(survey.sessions[at].individuals) >= 0
            if is_member.any():
                collars, share_row = np.arange(*first[at : at + 2]), self.share_rows.get(at, -1)
                members[at] = SessionCollars(collars, self.scale[at], share_row)
            # One fix alone says nothing of the scale.
            own, klass = np.nonzero(self.allowed[at] & (~is_member & (fixes.counts > 1))[:, None])
            others.append((first[at] + own, fixes.means[own], self.scale[at, klass], klass))
        *cases, klass = map(np.concatenate, zip(*others, strict=True))
        given, parts, elsewhere = (self.function, self.rows), [], None
        if members:
            array = Collars(tuple(members.values()), sets, *given, self.scale.shape[1], tolerance)
            occasions = np.array([survey.sessions[at].n_occasions for at in members])
            places = np.array(list(members)), occasions, 0 * occasions
            parts = [SourcePart(TELEMETRY, array, self.names, *places)]
        if len(klass):
            names = {name: self.names[name] for name in self.function.parameters}
            elsewhere = FixesElsewhere(
                sets,
                CollarCases(*cases),
                klass,
                self.scale.shape[1],
                *given,
                names,
                first,
                tolerance,
            )
        return parts, elsewhere
