"""Distributions of capture histories, and the void probability.

A value is a padded array: by animal and slot, the occasion, detector, count, x and y of one
record, with indices from 0 and a count of 0 in empty slots. `histories` makes one from a survey.
A drawn history too long for its slots has the rest counted in its last slot, at detector −1.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from ..data.habitat import Habitat
from ..data.survey import Survey
from ..data.units import common_unit
from ..errors import ModelError, not_positive, raise_problems, require_type
from ..kernels.arrays import Floats
from ..kernels.functions import Decay
from ..kernels.space.mesh import Mesh
from ..kernels.space.state_space import StateSpace
from ..ops.base import Tensor
from ..ops.intensity import region_mass
from ..ops.likelihoods import ExpectedDetected
from ..ops.processes import DetectedHistories, Histories
from ..ops.random import ProcessDistribution
from .encoding import (
    animals_of,
    check_slots,
    density_arguments,
    detection_arguments,
    detections_of,
    padded,
)
from .spacing import node_spacing

# λ/Λ needs Λ to relative precision however far the centre is, so nothing is cut off.
_NO_CUTOFF = 1e-280


def histories(survey: Survey, n: int | None = None, slots: int | None = None) -> Floats:
    """Return a survey's capture histories as the padded array that the distributions observe.

    Parameters
    ----------
    survey : Survey
    n : int, optional
        The number of rows. Those after the survey's own animals are empty.
    slots : int, optional
        The records that each row can hold. The default is one more than the longest history.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors({"x": [0, 300], "y": [0, 0]}, kind="count")
    >>> survey = scr.Survey(traps, {"individual": ["a", "a"], "detector": [1, 2]})
    >>> scr.histories(survey, n=10).shape
    (10, 3, 5)
    """
    require_type(survey, Survey)
    detected = sum(session.n_individuals for session in survey.sessions)
    if n is not None and n < detected:
        raise ModelError(f"n is {n}, but the survey has {detected} animals. Give at least that.")
    return padded(detections_of(survey.sessions), detected if n is None else n, slots)


def _value_shape(survey: Survey, n: int | None, slots: int | None, options: Any) -> tuple[int, int]:
    """The number of animals and of slots: as asked, else as observed, else as in the survey."""
    observed = options.get("shape")
    if observed is not None:
        sizes = [int(pt.get_underlying_scalar_constant_value(size)) for size in observed[:2]]
        return sizes[0], sizes[1]
    own = histories(survey).shape
    return own[0] if n is None else n, slots or own[1]


class CaptureHistories(ProcessDistribution):
    """Capture histories given activity centres, for any kind of detector or window.

    Only the detectors near a centre are evaluated, and animals with z = 0 are skipped. logp has
    one entry for each animal, with gradients by the parameters and by the centres.

    Parameters
    ----------
    survey : Survey
        Gives the detectors, their kind and effort, the occasions, and any removals.
    centres : tensor, shape (n, 2)
    z : tensor, shape (n,), optional
        Which animals are in the population. All are by default.
    lambda0, p0, sigma, kappa : float or tensor
        On the natural scale: one value, one for each detector, or a matrix of detectors (or 1)
        by occasions. Give `lambda0` or `p0`. `sigma` is in the coordinates' unit.
    function : {"halfnormal", "exponential", "power", "hazardrate"} or DetectionFunction
        The parameters of your own function are further keywords.
    slots : int, optional
        Records per animal in a draw.
    tolerance : float, optional
        Hazards below this are cut off. The default is 1e-6.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> traps = scr.Detectors({"x": [0, 300], "y": [0, 0]})
    >>> survey = scr.Survey(traps, {"individual": ["a"], "detector": [1]})
    >>> y = scr.CaptureHistories.dist(survey, [[0.0, 0.0]], p0=0.25, sigma=30)
    >>> pm.math.exp(pm.logp(y, scr.histories(survey))).eval().round(4)
    array([0.25])
    """

    _window_kind: ClassVar[str | None] = None

    @classmethod
    def dist(
        cls,
        survey: Survey,
        centres: Any,
        z: Any = None,
        *,
        slots: int | None = None,
        **arguments: Any,
    ) -> Tensor:
        require_type(survey, Survey)
        if cls._window_kind and not (
            survey.layouts[0].find_columns and survey.kind == cls._window_kind
        ):
            raise ModelError(
                f"{cls.__name__} needs a survey of Windows with kind={cls._window_kind!r}, or of "
                "Polygons or Transects. CaptureHistories takes any kind."
            )
        options = {key: arguments.pop(key) for key in ("shape", "size", "rng") if key in arguments}
        n_finds, centres = arguments.pop("n_finds", None), pt.as_tensor_variable(centres)
        if centres.ndim != 2 or centres.type.shape[1] not in (None, 2):
            raise ModelError(f"centres must have shape (n, 2), not {centres.type.shape}.")
        n, slots = _value_shape(survey, centres.type.shape[0], slots, options)
        z = pt.ones(n) if z is None else pt.as_tensor_variable(z)
        for name, shape in ("centres", centres.type.shape[:1]), ("z", z.type.shape):
            if shape not in ((None,), (n,)):
                raise ModelError(
                    f"{name} has {shape} animals, but the histories have {n}. "
                    "scr.histories(survey, n=...) pads the observed ones."
                )
        check_slots(n, max(slots, 0 if n_finds is None else np.max(n_finds, initial=0)))
        if n_finds is not None:
            n_finds = np.broadcast_to(n_finds, n).astype(np.int64)
            slots = max(slots, n_finds.max(initial=0))
        observation, rows = detection_arguments(survey, **arguments)
        process = Histories(observation, animals_of(survey, observation, n), slots, n_finds)
        return cls.given(process, rows | {"centres": centres, "z": z}, **options)


class PoissonDetections(CaptureHistories):
    """The Poisson detection process: `CaptureHistories` for windows of kind "count".

    logp is the density of the unordered finds, Σ log λ(y) − Λ. `lambda0` is per unit area.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> plot = scr.Windows({"xmin": [0], "xmax": [900], "ymin": [0], "ymax": [900]})
    >>> survey = scr.Survey(plot, {"individual": ["a"], "x": [450], "y": [450]})
    >>> y = scr.PoissonDetections.dist(survey, [[450.0, 450.0]], lambda0=1e-3, sigma=10)
    >>> pm.logp(y, scr.histories(survey)).eval().round(3)
    array([-7.536])
    """

    _window_kind = "count"


class ExclusiveDetections(CaptureHistories):
    """At most one find an occasion: `CaptureHistories` for windows of kind "exclusive".

    A find has density (1 − e^(−Λ)) λ(y) / Λ, and no find has probability e^(−Λ).

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> plot = scr.Windows({"xmin": [0], "xmax": [900], "ymin": [0], "ymax": [900]}, "exclusive")
    >>> survey = scr.Survey(plot, {"individual": ["a"], "x": [450], "y": [450]})
    >>> y = scr.ExclusiveDetections.dist(survey, [[450.0, 450.0]], lambda0=1e-3, sigma=10)
    >>> pm.logp(y, scr.histories(survey)).eval().round(3)
    array([-7.206])
    """

    _window_kind = "exclusive"


class FixedCountDetections(CaptureHistories):
    """The binomial process of Zhang et al. (2023): a given number of finds, each with density λ/Λ.

    It takes the arguments of `CaptureHistories`, with the half-normal function, and `n_finds`:
    one number or one for each animal. The level of `lambda0` cancels, so it says nothing about
    abundance.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> plot = scr.Windows({"xmin": [0], "xmax": [900], "ymin": [0], "ymax": [900]})
    >>> survey = scr.Survey(plot, {"individual": ["a", "a"], "x": [450, 460], "y": [450, 450]})
    >>> y = scr.FixedCountDetections.dist(survey, [[450.0, 450.0]], n_finds=2, sigma=10)
    >>> pm.logp(y, scr.histories(survey)).eval().round(3)
    array([-13.386])
    """

    _window_kind = "count"

    @classmethod
    def dist(cls, survey: Survey, centres: Any, z: Any = None, **arguments: Any) -> Tensor:
        if "n_finds" not in arguments or arguments.get("function", "halfnormal") != "halfnormal":
            raise ModelError(f"{cls.__name__} needs n_finds=, and the half-normal function.")
        own: dict[str, Any] = {"lambda0": 1.0, "tolerance": _NO_CUTOFF, "is_conditional": True}
        return super().dist(survey, centres, z, **own | arguments)


class SingleFind(FixedCountDetections):
    """One find for each animal, with density λ/Λ: `FixedCountDetections` with ``n_finds=1``.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> plot = scr.Windows({"xmin": [0], "xmax": [900], "ymin": [0], "ymax": [900]})
    >>> survey = scr.Survey(plot, {"individual": ["a"], "x": [450], "y": [450]})
    >>> y = scr.SingleFind.dist(survey, [[450.0, 450.0]], sigma=10)
    >>> pm.logp(y, scr.histories(survey)).eval().round(3)
    array([-6.443])
    """

    @classmethod
    def dist(cls, survey: Survey, centres: Any, z: Any = None, **arguments: Any) -> Tensor:
        return super().dist(survey, centres, z, n_finds=1, **arguments)


def _mesh(
    survey: Survey,
    habitat: Habitat,
    density: Any,
    spacing: float | None,
    function: Decay,
) -> tuple[Mesh, Tensor]:
    raise_problems(not_positive(spacing=spacing), "Nodes", ModelError)
    mask, n_rows, log_density = density_arguments(habitat, density, common_unit(survey, habitat))
    spacing = spacing or node_spacing(survey, mask.cells, function)
    return Mesh((mask,), n_rows, (spacing,)), log_density


class MarginalHistories(ProcessDistribution):
    """The whole likelihood of a survey, with every activity centre integrated out.

    logp has one entry for each animal: the density of its history given that it was detected,
    plus an equal share of the log Poisson probability of the number detected. A draw holds new
    histories for that same number of detected animals.

    Parameters
    ----------
    survey : Survey
    habitat : Habitat
    density : float or tensor
        Animals per km², for all cells or for each.
    spacing : float, optional
        Between integration nodes, in the coordinates' unit. The default follows from the data.
    lambda0, p0, sigma, kappa, function, slots, tolerance
        As for `CaptureHistories`.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> survey, habitat = scr.examples.one_animal()
    >>> y = scr.MarginalHistories.dist(survey, habitat, density=5.0, lambda0=1.0, sigma=200)
    >>> pm.logp(y, scr.histories(survey)).eval().shape
    (1,)
    """

    @classmethod
    def dist(
        cls,
        survey: Survey,
        habitat: Habitat,
        density: Any,
        *,
        spacing: float | None = None,
        slots: int | None = None,
        **arguments: Any,
    ) -> Tensor:
        options = {key: arguments.pop(key) for key in ("shape", "size", "rng") if key in arguments}
        n, slots = _value_shape(survey, None, slots, options)
        check_slots(n, slots)
        observation, rows = detection_arguments(survey, **arguments)
        mesh, log_density = _mesh(survey, habitat, density, spacing, observation.function)
        process = DetectedHistories(observation, mesh, animals_of(survey, observation, n), slots)
        return cls.given(process, rows | {"density": log_density}, **options)


def void_probability(
    survey: Survey,
    habitat: Habitat,
    density: Any = 1.0,
    *,
    spacing: float | None = None,
    **detection: Any,
) -> Tensor:
    """Return p*, the chance that an animal of the habitat is never detected, as a tensor.

    Parameters
    ----------
    survey : Survey
    habitat : Habitat
    density : float or tensor, optional
        Relative density, by habitat cell.
    spacing : float, optional
        Between integration nodes, in the coordinates' unit. The default follows from the data.
    **detection
        `lambda0` or `p0`, `sigma`, `kappa` and `function`, as for `CaptureHistories`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.one_animal()
    >>> scr.void_probability(survey, habitat, lambda0=1.0, sigma=200).eval().round(2)
    np.float64(0.88)
    """
    observation, rows = detection_arguments(survey, **detection)
    mesh, log_density = _mesh(survey, habitat, density, spacing, observation.function)
    detected = ExpectedDetected(observation, mesh).of(rows, density=log_density)
    everyone = region_mass(StateSpace.whole(mesh.masks, mesh.n_rows), log_density)
    return 1 - detected[0] / everyone[0]
