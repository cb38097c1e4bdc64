"""The data objects, as the plain arrays that kernels take."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..data.habitat import Habitat
from ..data.session import Session
from ..data.survey import Survey
from ..data.units import km_per_unit
from ..errors import ModelError
from ..kernels.arrays import Floats, Ints
from ..kernels.design import TOLERANCE, Animals, DetectionDesign, Detections, SessionDesign
from ..kernels.functions import FUNCTIONS, WITH_KAPPA
from ..kernels.space.mesh import Cells, Mask
from ..ops.base import Tensor

MOST_SLOTS = 10_000_000
ONE_ROW = np.zeros((1, 1, 1, 1), dtype=np.int64)


def cells_of(habitat: Habitat) -> Cells:
    return Cells(habitat.origin, habitat.spacing, habitat.column, habitat.row, habitat.usable)


def empty_session(detectors: Any, n_occasions: int) -> Session:
    """A session in which nothing has been caught yet."""
    none = np.zeros(0, dtype=np.int64)
    return Session(
        detectors=detectors, n_occasions=n_occasions, animal=none, occasion=none, detector=none
    )


def session_design(session: Session, rows: Sequence[Ints] = (ONE_ROW,) * 3) -> SessionDesign:
    """A session's scheme, given base, σ and κ rows by class, state, detector and occasion."""
    varying = [row.reshape(-1, row.shape[-1]) for row in rows if row.shape[-1] > 1]
    first, group = np.zeros(1, dtype=np.int64), np.zeros(session.n_occasions, dtype=np.int64)
    if varying:
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(k.tobytes(), len(seen)) for k in np.vstack(varying).T])
        first = np.unique(group, return_index=True)[1]
    base, sigma, kappa = (row[..., first] if row.shape[-1] > 1 else row for row in rows)
    bounds = session.detectors.bounds
    half = (bounds[:, 1::2] - bounds[:, ::2]) / 2
    return SessionDesign(
        session.detectors.xy, half, session.effort, session.trials, group, (base, sigma, kappa)
    )


def detections_of(sessions: Sequence[Session]) -> Detections:
    """All records, with animals numbered on through the sessions."""
    starts = np.cumsum([0] + [session.n_individuals for session in sessions])
    return Detections.joined(
        [
            Detections(s.animal + start, s.occasion, s.detector, s.count, s.xy)
            for s, start in zip(sessions, starts, strict=False)
        ]
    )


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


NO_P0_FOR_WINDOWS = "Windows have a rate per unit area, so give lambda0 in place of p0."


def not_positive(kind: type = Real, **values: Any) -> list[str]:
    """A message for each given value that is not a positive number."""
    noun = "whole number" if kind is Integral else "number"
    return [
        f"{name} must be a positive {noun}, not {value!r}."
        for name, value in values.items()
        if value is not None and not (isinstance(value, kind) and 0 < value < math.inf)  # type: ignore[operator]
    ]


def require(given: Any, kind: type) -> None:
    if not isinstance(given, kind):
        raise ModelError(f"Expected a scr.{kind.__name__} here, not {type(given).__name__}.")


def detection_problems(function: str, lambda0: Any, p0: Any, kappa: Any) -> list[str]:
    """What is wrong with a choice of function and form."""
    problems = []
    if function not in FUNCTIONS:
        problems.append(f"{function!r} is no detection function. Choose from {FUNCTIONS}.")
    if lambda0 is not None and p0 is not None:
        problems.append("lambda0 and p0 are two forms of one thing. Give only one.")
    if kappa is not None and function not in WITH_KAPPA:
        problems.append(f"{function!r} has no kappa. Leave it out, or use 'power'.")
    return problems


def missing_parameters(
    function: str, lambda0: Any, p0: Any, kappa: Any, is_area: bool
) -> list[str]:
    """What is lacking where parameters are given as values."""
    problems = []
    if lambda0 is None and p0 is None:
        problems.append("Give lambda0 or p0.")
    if kappa is None and function in WITH_KAPPA:
        problems.append(f"{function!r} needs kappa.")
    if p0 is not None and is_area:
        problems.append(NO_P0_FOR_WINDOWS)
    return problems


def rows_of_values(name: str, ndim: int, shape: Any, n_detectors: int, n_occasions: int) -> Any:
    """Rows for one value, one for each detector, or a matrix of detectors and occasions."""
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
    sigma: Any,
    lambda0: Any = None,
    p0: Any = None,
    kappa: Any = None,
    function: str = "halfnormal",
    tolerance: float = TOLERANCE,
    is_conditional: bool = False,
) -> tuple[DetectionDesign, list[Tensor]]:
    """The scheme of a one-session survey, and its base, σ, κ and share rows."""
    require(survey, Survey)
    problems = detection_problems(function, lambda0, p0, kappa)
    problems += missing_parameters(function, lambda0, p0, kappa, survey.is_area)
    if survey.has_sessions:
        problems.append("This takes one session. Give each its own variable.")
    if problems:
        raise ModelError(" ".join(problems))
    [session] = survey.sessions
    base = {"lambda0": lambda0} if p0 is None else {"p0": p0}
    given = base | {"sigma": sigma, "kappa": 1.0 if kappa is None else kappa}
    rows, links = [], []
    for name, value in given.items():
        tensor = pt.as_tensor_variable(value, dtype="float64").astype("float64")
        sizes = len(session.detectors), session.n_occasions
        rows.append(rows_of_values(name, tensor.ndim, tensor.type.shape, *sizes))
        link = pt.log(tensor) - pt.log1p(-tensor) if name == "p0" else pt.log(tensor)
        links.append(link.ravel())
    scheme = DetectionDesign(
        (session_design(session, rows),),
        survey.kind,
        function,
        p0 is not None,
        (rows[0].size, rows[1].size, rows[2].size),
        is_conditional=is_conditional,
        tolerance=tolerance,
    )
    return scheme, [*links, pt.zeros(1)]


def animals_of(survey: Survey, scheme: DetectionDesign, size: int) -> Animals:
    """The survey's own animals, then as many more as make up the size."""
    animals = Animals.unknown(scheme, np.zeros(size, dtype=np.int64))
    last = last_occasions(survey.sessions[0])[:size]
    animals.last_occasion[: len(last)] = last
    return animals


def density_arguments(habitat: Habitat, density: Any, unit: str = "km") -> tuple[Mask, int, Tensor]:
    """The terrain, its number of density rows, and their log density per squared unit."""
    require(habitat, Habitat)
    tensor = pt.as_tensor_variable(density, dtype="float64").astype("float64")
    if tensor.ndim > 1 or tensor.type.shape not in ((), (None,), (len(habitat),)):
        raise ModelError(
            f"density has shape {tensor.type.shape}. "
            f"Give one value, or one for each of the {len(habitat):,} habitat cells."
        )
    rows = np.arange(len(habitat)) * tensor.ndim
    log_density = pt.log(tensor).ravel() + 2 * np.log(km_per_unit(unit))
    return Mask(cells_of(habitat), rows), int(rows[-1]) + 1, log_density
