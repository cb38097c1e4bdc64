"""Detection laid out over several sources.

Two sources share a parameter when it means the same in both and they give it the same formula.
σ and the shape mean the same under one detection function, and a baseline in one unit.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.sources.fixes import TELEMETRY
from ...data.sources.sessions import fixes_of
from ...data.survey import Survey
from ...distributions.encoding import geometry_of
from ...errors import ModelError, raise_problems, some, unknown_names
from ...kernels.arrays import Ints
from ...kernels.joint.observation import JointObservation, most_demanding
from ...kernels.joint.parts import SourcePart
from ..detection import DetectionModel, priors_at
from ..formulas.covariates import matching
from ..formulas.parse import variables_in
from ..formulas.predictor import DefaultPrior, Predictor, shape_of_values
from ..specs import Detection
from .sharing import SOURCE, bare, for_one_source, label_of, reads_source, sameness, stacked_axes
from .telemetry import Shared, TelemetryModel

_BASES = ("lambda0", "p0")
_BY_SOURCE = "Give each source its own, as in detection={{{!r}: scr.Detection(...), ...}}."


def detection_model(survey: Survey, detection: Any) -> Any:
    """The detection model of any survey, with one source or several."""
    detection = Detection() if detection is None else detection
    if isinstance(survey, Survey) and survey.sources:
        return JointDetection(survey, detection)
    if isinstance(detection, Mapping):
        raise ModelError("detection is a dict by source, so give the surveys as such a dict too.")
    return DetectionModel(survey, detection)


def _by_source(survey: Survey, detection: Any) -> dict[str, Detection]:
    names = list(survey.sources)
    if not isinstance(detection, Mapping):
        return dict.fromkeys(names, detection)
    given = {str(name): each for name, each in detection.items()}
    problems = unknown_names("source", given, names + [TELEMETRY] * bool(fixes_of(survey.sessions)))
    if missing := [name for name in names if name not in given]:
        problems.append(f"It has no entry for {some(map(repr, missing))}. Add a scr.Detection.")
    if wrong := [name for name, each in given.items() if not isinstance(each, Detection)]:
        problems.append(f"Its entry for {some(map(repr, wrong))} is no scr.Detection.")
    raise_problems(problems, "detection", ModelError)
    return given


class JointDetection:
    """As `DetectionModel`, for a survey that has sources."""

    def __init__(self, survey: Survey, detection: Any) -> None:
        self._survey, self._specs = survey, _by_source(survey, detection)
        self._sources = survey.sources
        self._models: dict[str, DetectionModel] = {}
        for name, own in self._sources.items():
            try:
                self._models[name] = DetectionModel(own, self._specs[name])
            except ModelError as error:
                raise ModelError(self._about([name], str(error))) from None
        self.cost, *others = (self._specs[name].cost for name in self._sources)
        if any(sameness(each) != sameness(self.cost) for each in others):
            raise ModelError("Animals move through one landscape, so give every survey one cost=.")
        self.function = most_demanding(model.function for model in self._models.values())
        self.axes = tuple(axis for model in self._models.values() for axis in model.axes)
        formulas = (variables_in(each.formulas) for each in self._specs.values())
        self.variables = list(dict.fromkeys(name for each in formulas for name in each))
        # A user's own column of that name wins.
        columns = [c for axis in self.axes for c in axis.columns]
        columns += [c for session in survey.sessions for c in session.individuals]
        self._adds_source = not matching(SOURCE, list(dict.fromkeys(columns)))
        self._labelled = self._groups()
        given = {
            label: self._specs[own[0]].formulas[name]
            for label, (name, own) in self._labelled.items()
        }
        if TELEMETRY in self._specs:
            _, *of_fixes = self._specs[TELEMETRY].formulas.items()
            shared = [sameness(each) for each in given.values()]
            given |= {label_of(k, [TELEMETRY]): v for k, v in of_fixes if sameness(v) not in shared}
        # By the names that the model gives its parameters.
        self.formulas = {k: bare(v) if isinstance(v, str) else v for k, v in given.items()}

    def _about(self, sources: list[str], problem: str) -> str:
        if len(self._models) == 1:
            return problem
        is_one_spec = len({id(self._specs[name]) for name in self._models}) == 1
        hint = f" {_BY_SOURCE.format(sources[0])}" * is_one_spec
        return f"In {' and '.join(map(repr, sources))}: {problem}{hint}"

    def _groups(self) -> dict[str, tuple[str, list[str]]]:
        """By label: each parameter, with the sources that share it; the baselines first."""
        groups: dict[tuple[str, Hashable, Hashable], list[str]] = {}
        for source, model in self._models.items():
            dimensions = geometry_of(self._sources[source].layouts[0]).dimensions
            for name, given in self._specs[source].formulas.items():
                meaning = dimensions if name in _BASES else model.function.key
                is_array = not isinstance(given, str) and shape_of_values(name, given) != ()
                if is_array and sum(s is self._specs[source] for s in self._specs.values()) > 1:
                    raise ModelError(self._about([source], f"{name} is an array by detector."))
                said = (source,) if is_array else sameness(given)
                groups.setdefault((name, meaning, said), []).append(source)
        for (name, *_), [source, *_] in groups.items():
            spec = self._specs[source]
            uses = sum(self._specs[own[0]] is spec for key, own in groups.items() if key[0] == name)
            if uses > 1 and not isinstance(spec.formulas[name], str):
                raise ModelError(
                    f"{name} is given as one value, but the sources measure it in different "
                    f"units. {_BY_SOURCE.format(source)}"
                )
        names, found = [key[0] for key in groups], {}
        for (name, *_), sources in sorted(groups.items(), key=lambda x: x[0][0] not in _BASES):
            if (label := name if names.count(name) == 1 else label_of(name, sources)) in found:
                raise ModelError(f"Two parameters would be named {label!r}. Rename a source.")
            found[label] = name, sources
        return found

    def _shared(
        self, name: str, label: str, sources: list[str], axes: Any, defaults: Any
    ) -> tuple[Predictor, dict[str, list[Ints]]]:
        """One group's predictor, and each of its sources' rows by session."""
        given, model = self._specs[sources[0]].formulas[name], self._models[sources[0]]
        centre = float(np.mean([defaults[source][name].centre for source in sources]))
        default = defaults[sources[0]][name]._replace(centre=centre)
        sizes = {source: len(self._sources[source].sessions) for source in sources}
        if not isinstance(given, str):
            predictor, rows = model.predictor(name, given, default, (), label)
            return predictor, {x: rows if len(sizes) == 1 else rows[:1] * sizes[x] for x in sizes}
        if len(sources) == 1 and self._adds_source and reads_source(name, given):
            given = for_one_source(given)
        own = stacked_axes(self._survey, {x: axes[x] for x in sources}, self._adds_source)
        predictor, rows = model.predictor(name, bare(given), default, own, label)
        remaining = iter(rows)
        return predictor, {x: [next(remaining) for _ in range(size)] for x, size in sizes.items()}

    def lay_out(
        self,
        classes: pd.DataFrame,
        default: Mapping[str, DefaultPrior],
        tolerance: float,
        problems: list[str],
    ) -> tuple[dict[str, Predictor], Any]:
        """Detection's predictors, and the observation; or none if there are problems."""
        survey, models = self._survey, self._models
        spread = np.exp(default["sigma"].centre) / self.function.sigma_per_rpsv
        defaults = {x: priors_at(self._sources[x], spread, models[x].function) for x in models}
        axes = {source: model.axes_over(classes) for source, model in models.items()}
        problems += [self._about([x], text) for x in models for text in models[x].problems()]
        predictors: dict[str, Predictor] = {}
        labels: dict[str, dict[str, str]] = {source: {} for source in models}
        rows: dict[str, dict[str, list[Ints]]] = {source: {} for source in models}
        offered = []
        for label, (name, sources) in self._labelled.items():
            try:
                predictors[label], own = self._shared(name, label, sources, axes, defaults)
            except ModelError as error:
                problems.append(self._about(sources, str(error)))
                continue
            for source in sources:
                labels[source][name], rows[source][name] = label, own[source]
            given = self._specs[sources[0]].formulas[name]
            is_length = name != "sigma" or self.cost is None  # fixes are by straight distance
            if is_length and not (self._adds_source and reads_source(name, given)):
                function = models[sources[0]].function
                offered.append(Shared(name, label, function, given, label == name, own))
        if problems:
            return predictors, None
        parts = []
        for source, model in models.items():
            named = {name: predictors[label] for name, label in labels[source].items()}
            array = model.array(named, rows[source], classes, tolerance, problems)
            parts.append(part_of(survey, source, array, labels[source]))
        elsewhere = None
        if fixes_of(survey.sessions):
            spec = self._specs.get(TELEMETRY)
            try:
                telemetry = TelemetryModel(survey, spec, self.function, classes, spread)
                predictors |= telemetry.share(offered)
                collars, elsewhere = telemetry.observations(predictors, tolerance)
                parts += collars
            except ModelError as error:
                problems.append(str(error))
        if problems:
            return predictors, None
        sizes = {label: len(each.matrix) for label, each in predictors.items()}
        occasions = np.array([session.n_occasions for session in survey.sessions])
        return predictors, JointObservation(tuple(parts), sizes, len(classes), occasions, elsewhere)


def part_of(survey: Survey, source: str, array: Any, names: dict[str, str]) -> SourcePart:
    """One source's array, with its place in each session that has it."""
    places = []
    for at, session in enumerate(survey.sessions):
        occasion = detector = 0
        for name, own in session.sources.parts.items() if session.sources else ():
            if name == source:
                places.append((at, occasion, detector))
            occasion, detector = occasion + own.n_occasions, detector + len(own.detectors)
    return SourcePart(source, array, names, *np.array(places).T)
