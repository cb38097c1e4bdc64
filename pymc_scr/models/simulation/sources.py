"""Known parameter values over several sources and collars, for simulation."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...data.habitat import Habitat
from ...data.session import SessionSources
from ...data.sources.checks import check_frames
from ...data.sources.combine import ONLY_SOURCE, check_tagged, named_sources
from ...data.sources.fixes import TELEMETRY, Fixes
from ...data.sources.sessions import joint_session
from ...data.survey import Survey
from ...errors import ModelError, not_positive, raise_problems, unknown_names
from ...kernels.design import TOLERANCE
from ...kernels.home_range import HomeRange
from ...kernels.joint.observation import JointObservation
from ..sources.detection import part_of
from ..sources.telemetry import TelemetryLayout
from .observe import MOST_RECORDS
from .true_parameters import TrueParameters

COLLAR_KEYWORDS = ("collars", "fixes", "tagged")


def true_parameters(
    detectors: Any,
    habitat: Habitat,
    *,
    collars: int | None = None,
    fixes: int | None = None,
    tagged: str = "caught",
    **values: Any,
) -> TrueParameters:
    """`TrueParameters.of`, where `detectors`, and then any value, may be a dict by source."""
    check_tagged(tagged)
    if not isinstance(detectors, Mapping) and collars is None and fixes is None:
        return TrueParameters.of(detectors, habitat, **values)
    layouts = dict(detectors) if isinstance(detectors, Mapping) else {ONLY_SOURCE: detectors}
    problems = not_positive(Integral, collars=collars, fixes=fixes)
    problems += ["Give both collars= and fixes=, the number of each collar's."] * (
        (collars is None) != (fixes is None)
    )
    problems += ["detectors is an empty dict."] * (not layouts)
    for name, value in values.items():
        if isinstance(value, Mapping) and name in ("density", "unit"):
            problems.append(f"The sources have one {name}. Give it once.")
        elif isinstance(value, Mapping):
            problems += [f"{name}: {text}" for text in unknown_names("source", value, layouts)]
    if not problems and (collars or 0) * (fixes or 0) > MOST_RECORDS:
        problems.append(f"That is over the limit of {MOST_RECORDS:,} fixes.")
    raise_problems(problems, "Parameters", ModelError)
    truths = {}
    for source, layout in layouts.items():
        own = {k: v.get(source) if isinstance(v, Mapping) else v for k, v in values.items()}
        try:
            truths[str(source)] = TrueParameters.of(
                layout, habitat, **{name: x for name, x in own.items() if x is not None}
            )
        except ModelError as error:
            raise ModelError(f"In {source!r}: {error}") from None
    return _joined(truths, _collars(collars, fixes, tagged) if collars and fixes else None)


def _collars(collars: int, fixes: int, tagged: str) -> Fixes:
    """Stand-ins, which say only how many collars and fixes there are."""
    names = pd.DataFrame({"individual": [f"collar {index + 1}" for index in range(collars)]})
    collar = np.repeat(np.arange(collars), fixes)
    return Fixes(tagged, names, collar, np.zeros((len(collar), 2)))


def _joined(truths: dict[str, TrueParameters], fixes: Fixes | None) -> TrueParameters:
    first = next(iter(truths.values()))
    surveys = {name: Survey.from_sessions([x.session], x.unit) for name, x in truths.items()}
    check_frames(named_sources(surveys), None)
    sessions = {name: each.session for name, each in truths.items()}
    # Whichever animals they go on, collars are drawn as those of members.
    stand_ins = fixes and Fixes("before", fixes.collars, fixes.collar, fixes.xy)
    survey = Survey.from_sessions(
        [joint_session(SessionSources(tuple(truths), sessions, stand_ins))], first.unit
    )
    parameters, parts, function = dict(first.parameters), [], first.observation.function
    is_alike = {truth.observation.function.key for truth in truths.values()} == {function.key}
    shared = [
        name
        for name in function.parameters * is_alike
        if all(np.array_equal(x.parameters[name], parameters[name][:1]) for x in truths.values())
    ]
    for source, truth in truths.items():
        names = {x: x if x in shared else f"{x}_{source}" for x in truth.observation.n_rows}
        parameters |= {label: truth.parameters[name] for name, label in names.items()}
        parts.append(part_of(survey, source, truth.observation, names))
    if fixes is not None:
        if shared != function.parameters:
            raise ModelError(
                f"To simulate {TELEMETRY}, give one function, with one value of each of "
                f"{', '.join(function.parameters)}."
            )
        rows = np.zeros((len(function.parameters), 1), int)
        if np.isinf(HomeRange(function, rows, parameters).log_proper).any():
            raise ModelError("Fixes need a g with a finite integral, such as kappa above 2 gives.")
        allowed = {0: np.ones((len(fixes.collars), 1), bool)}
        layout = TelemetryLayout(
            function, rows, rows[:1], {x: x for x in function.parameters}, {}, allowed
        )
        parts += layout.observations(survey, 1.0, TOLERANCE)[0]
    sizes = {label: len(parameters[label]) for part in parts for label in part.names.values()}
    session = joint_session(SessionSources(tuple(truths), sessions, fixes))
    observation: Any = JointObservation(tuple(parts), sizes, 1, np.array([session.n_occasions]))
    return TrueParameters(session, observation, first.mask, parameters, first.unit)
