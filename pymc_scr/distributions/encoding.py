"""The data objects and natural-scale arguments, as the plain arrays that kernels take."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..data.session import Session
from ..data.shapes.base import Shapes
from ..data.sources.fixes import TAGGED
from ..data.sources.sessions import fixes_of
from ..data.survey import Survey
from ..data.units import km_per_unit
from ..data.windows import Windows
from ..errors import ModelError, require_type, some
from ..kernels.arrays import Floats, Ints, Parameters, group_ids
from ..kernels.design import TOLERANCE, SessionDesign
from ..kernels.edges.geometry import SearchedAreas, SearchedLines
from ..kernels.functions import FUNCTIONS, TABULATED, Decay
from ..kernels.geometry import Geometry, Points, Rectangles
from ..kernels.observation import DetectorArray
from ..kernels.records import Animals, Detections
from ..kernels.responses import Responses
from ..kernels.space.mesh import Cells, Mask
from ..ops.base import Tensor
from .user_function import function_of

MOST_SLOTS = 10_000_000
MOST_TABLES = 2_000
_ON_LINK = {"log": pt.log, "logit": lambda p: pt.log(p) - pt.log1p(-p), "identity": lambda x: x}
ONE_ROW = np.zeros((1, 1, 1, 1), dtype=np.int64)


def cells_of(habitat: Habitat) -> Cells:
    return Cells(habitat.origin, habitat.spacing, habitat.column, habitat.row, habitat.usable)


def empty_session(detectors: Any, n_occasions: int) -> Session:
    """A session in which nothing has been caught yet."""
    none = np.zeros(0, dtype=np.int64)
    return Session(
        detectors=detectors, n_occasions=n_occasions, animal=none, occasion=none, detector=none
    )


@singledispatch
def _geometry(layout: Layout) -> Geometry:
    return Points(layout.xy, np.zeros(layout.xy.shape))


@_geometry.register
def _rectangles(layout: Windows) -> Geometry:
    return Rectangles(layout.xy, (layout.bounds[:, 1::2] - layout.bounds[:, ::2]) / 2)


@_geometry.register
def _edged(layout: Shapes) -> Geometry:
    return (SearchedAreas if layout.is_area else SearchedLines).of(layout.xy, *layout.pieces())


geometry_of = lru_cache(maxsize=16)(_geometry)


def _session_design(session: Session, rows: Sequence[Ints], responses: Responses) -> SessionDesign:
    if responses.of_detectors:
        is_caught = np.zeros(session.effort.shape, dtype=bool)
        is_caught[session.detector, session.occasion] = True
        rows = [responses.as_observed(own, is_caught) for own in rows]
    varying = [row.reshape(-1, row.shape[-1]) for row in rows if row.shape[-1] > 1]
    first, group = np.zeros(1, dtype=np.int64), np.zeros(session.n_occasions, dtype=np.int64)
    if varying:
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(k.tobytes(), len(seen)) for k in np.vstack(varying).T])
        first = np.unique(group, return_index=True)[1]
    base, sigma, shape, *_ = (r[..., first] if r.shape[-1] > 1 else r for r in [*rows, ONE_ROW])
    geometry = geometry_of(session.detectors)
    return SessionDesign(geometry, session.effort, session.trials, group, (base, sigma, shape))


def _joined_shapes(rows: list[Sequence[Ints]]) -> tuple[list[Ints], Ints]:
    """By session, the shape rows of several parameters; and the row of each in each of those."""
    crossed = [np.broadcast_arrays(*own) for own in zip(*rows, strict=True)]
    flat = np.hstack([np.reshape(own, (len(rows), -1)) for own in crossed])
    joined, first = group_ids(*flat)
    parts = np.split(joined, np.cumsum([own[0].size for own in crossed])[:-1])
    return [x.reshape(own[0].shape) for x, own in zip(parts, crossed, strict=True)], flat[:, first]


def detector_array(
    sessions: Sequence[Session], function: Any, rows: Mapping[str, Sequence[Ints]], **options: Any
) -> DetectorArray:
    """The one way to lay detection out.

    `rows` has the baseline's, then the function's: for each session, by class, behavioural
    state, detector and occasion. The options are the other fields of `DetectionDesign`.
    """
    n_rows = {name: 1 + max(int(each.max()) for each in own) for name, own in rows.items()}
    n_rows = options.pop("n_rows", n_rows)  # more, where other sources share the parameters
    decay, (base, sigma, *shapes) = function_of(function), rows.values()
    if len(shapes) > 1:
        joined, options["shape_rows"] = _joined_shapes(shapes)
        shapes = [joined]
    n_shapes = 1 + max((int(each.max()) for own in shapes for each in own), default=0)
    if decay.index == TABULATED and n_shapes > MOST_TABLES:
        raise ModelError(
            f"{some(decay.parameters[1:])} make {n_shapes:,} different curves of {decay.name!r}; "
            f"the limit is {MOST_TABLES:,}. Let sigma vary instead, or use fewer distinct values."
        )
    by_session = zip(sessions, base, sigma, *shapes, strict=True)
    responses = options.get("responses", Responses())
    designs = tuple(_session_design(session, own, responses) for session, *own in by_session)
    return DetectorArray(designs, sessions[0].detectors.kind, decay, n_rows, **options)


def detections_of(sessions: Sequence[Session], tagged: Collection[str] = TAGGED) -> Detections:
    """All records, with animals numbered on through the sessions.

    A collar that is `tagged` in one of these senses is a record too, after the last occasion.
    """
    starts = np.cumsum([0] + [session.n_individuals for session in sessions])
    found = [
        Detections(s.animal + start, s.occasion, s.detector, s.count, s.xy)
        for s, start in zip(sessions, starts, strict=False)
    ]
    for at, fixes in fixes_of(sessions).items():
        animal = fixes.animals(sessions[at].individuals)
        collar = np.flatnonzero((animal >= 0) & (fixes.tagged in tagged))
        ones = np.ones_like(collar)
        when = sessions[at].n_occasions * ones
        found.append(
            Detections(animal[collar] + starts[at], when, collar, ones, fixes.means[collar])
        )
    return Detections.joined(found)


def last_occasions(session: Session) -> Ints:
    return np.where(session.removed_on >= 0, session.removed_on, session.n_occasions - 1)


def check_slots(n_animals: int, slots: int = 1) -> None:
    if int(n_animals) * int(slots) > MOST_SLOTS:
        raise ModelError(
            f"{n_animals:,} animals with {slots:,} slots each are too many to hold; the limit is "
            f"{MOST_SLOTS:,} for their product. Pool occasions, or allow for fewer animals."
        )


def padded(detections: Detections, n_animals: int, slots: int | None = None) -> Floats:
    """Histories in as many slots as the longest needs, and one more for an overflow."""
    longest = int(np.bincount(detections.animal).max(initial=0))
    slots = longest + 1 if slots is None else max(slots, longest)
    check_slots(n_animals, slots)
    return detections.padded(n_animals, slots)


def mean_locations(detections: Detections, n_animals: int) -> Floats:
    """The mean of each animal's detections."""
    totals = np.bincount(detections.animal, detections.count, n_animals)
    sums = [
        np.bincount(detections.animal, detections.count * at, n_animals) for at in detections.xy.T
    ]
    return np.column_stack(sums) / np.maximum(totals, 1)[:, None]


def detection_problems(
    function: Any, given: Collection[str], layout: Layout | None = None
) -> list[str]:
    """What is wrong with a choice of function, given these parameters at these detectors."""
    if (decay := function_of(function)) is None:
        return [
            f"{function!r} is no detection function. Choose from {tuple(FUNCTIONS)}, or give a "
            "scr.DetectionFunction."
        ]
    problems = []
    if "lambda0" in given and "p0" in given:
        problems.append("lambda0 and p0 are two forms of one thing. Give only one.")
    elif layout is not None and "p0" in given and "p0" not in geometry_of(layout).bases:
        name, extent = type(layout).__name__, "area" if layout.is_area else "length"
        problems.append(f"{name} have a rate per unit {extent}, so give lambda0 in place of p0.")
    for name in [n for n in given if n not in ("lambda0", "p0", *decay.parameters)]:
        others = " or ".join(repr(f.name) for f in FUNCTIONS.values() if name in f.parameters)
        remedy = (
            f"Leave it out, or use {others}." if others else f"It has {some(decay.parameters)}."
        )
        problems.append(f"{decay.name!r} has no {name}. {remedy}")
    return problems


def given_values(function: Any, layout: Layout, **values: Any) -> tuple[dict[str, Any], list[str]]:
    """Detection's values, in the order of `detector_array`'s rows; and what is wrong with them."""
    given = {name: value for name, value in values.items() if value is not None}
    if problems := detection_problems(function, given, layout):
        return given, problems
    decay = function_of(function)
    names = ["p0" if "p0" in given else "lambda0", *decay.parameters]
    problems = ["Give lambda0 or p0."] * (names[0] not in given)
    problems += [f"{decay.name!r} needs {name}." for name in names[1:] if name not in given]
    return {name: given.get(name) for name in names}, problems


def link_name(function: Decay, name: str) -> str:
    """The link of one of detection's parameters."""
    own = {each.name: each.link for each in function.shapes}
    return own.get(name, "logit" if name == "p0" else "log")


def rows_of_values(name: str, shape: Any, session: Session) -> Any:
    """Rows for one value, one for each detector, or a matrix of detectors and occasions."""
    ndim, (n_detectors, n_occasions) = len(shape), session.effort.shape
    wanted = (n_detectors, n_occasions)[:ndim]
    if ndim > 2 or any(
        size not in (None, 1, full) for size, full in zip(shape, wanted, strict=True)
    ):
        raise ModelError(
            f"{name} has shape {shape}. Give one value, one for each of the {n_detectors:,} "
            f"detectors, or a matrix of detectors (or 1) by the {n_occasions:,} occasions."
        )
    sizes = [1 if size == 1 else full for size, full in zip(shape, wanted, strict=True)]
    sizes += [1] * (2 - ndim)
    return np.arange(sizes[0] * sizes[1]).reshape(1, 1, *sizes)


def detection_arguments(
    survey: Survey,
    *,
    function: Any = "halfnormal",
    tolerance: float = TOLERANCE,
    is_conditional: bool = False,
    **values: Any,
) -> tuple[DetectorArray, Parameters]:
    """The observation of a one-session survey, and its parameters."""
    require_type(survey, Survey)
    given, problems = given_values(function, survey.layouts[0], **values)
    if survey.has_sessions:
        problems.append("This takes one session. Give each its own variable.")
    if survey.sources:
        problems.append("This takes one source. For several, use scr.closed_model.")
    if problems:
        raise ModelError(" ".join(problems))
    [session], rows, links = survey.sessions, {}, {"class_share": pt.zeros(1)}
    for name, value in given.items():
        tensor = pt.as_tensor_variable(value, dtype="float64").astype("float64")
        rows[name] = [rows_of_values(name, tensor.type.shape, session)]
        links[name] = _ON_LINK[link_name(function_of(function), name)](tensor).ravel()
    options = {"is_conditional": is_conditional, "tolerance": tolerance}
    return detector_array([session], function, rows, **options), links


def animals_of(survey: Survey, observation: DetectorArray, size: int) -> Animals:
    """The survey's own animals, then as many more as make up the size."""
    animals = observation.unknown_animals(np.zeros(size, dtype=np.int64))
    last = last_occasions(survey.sessions[0])[:size]
    animals.last_occasion[: len(last)] = last
    return animals


def density_arguments(habitat: Habitat, density: Any, unit: str = "km") -> tuple[Mask, int, Tensor]:
    """The mask, its number of density rows, and their log density per squared unit."""
    require_type(habitat, Habitat)
    tensor = pt.as_tensor_variable(density, dtype="float64").astype("float64")
    if tensor.ndim > 1 or tensor.type.shape not in ((), (None,), (len(habitat),)):
        raise ModelError(
            f"density has shape {tensor.type.shape}. "
            f"Give one value, or one for each of the {len(habitat):,} habitat cells."
        )
    rows = np.arange(len(habitat)) * tensor.ndim
    log_density = pt.log(tensor).ravel() + 2 * np.log(km_per_unit(unit))
    return Mask(cells_of(habitat), rows), int(rows[-1]) + 1, log_density
