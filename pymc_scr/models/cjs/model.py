"""The factory for open-population models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...data.survey import Survey
from ...distributions.encoding import not_positive, padded
from ...errors import ModelError, raise_problems
from ...kernels.design import RECORD_COLUMNS, TOLERANCE
from ...kernels.population.survival import CJSKernel, LifeParameters
from ...ops.base import Tensor
from ...ops.cjs import CJSHistories, DispersalPaths, OpenHistories
from ...steps.paths import step as _paths  # noqa: F401
from ..cautions import warn_of_order
from ..fingerprint import fingerprint
from ..formulas.predictor import Starts
from ..formulas.priors import Priors, add_dimension, prior_problems
from ..frame import Blueprint, attach, blueprint_of, context_problems
from ..specs import Detection, Method
from .first_capture import CONDITIONINGS, FirstCapture, few_first_captures
from .population import OpenStructure

# A first centre in the outer part of its square shows that the square is holding it in.
_OUTER_PART, _MOST_CROWDING = 0.9, 0.01


@dataclass(eq=False, kw_only=True)
class OpenBlueprint(Blueprint):
    structure: OpenStructure
    parameters: LifeParameters  # as tensors
    log_mean: Tensor  # of dispersal, by row
    survivors: CJSHistories
    kernel: CJSKernel


def open_blueprint_of(model: Any) -> OpenBlueprint:
    blueprint = blueprint_of(model)
    if not isinstance(blueprint, OpenBlueprint):
        raise ModelError("This needs the model that scr.open_model returned, not a closed one.")
    return blueprint


def _crowded_squares(structure: OpenStructure, posterior: Any) -> list[str]:
    reach, firsts = structure.reaches, structure.marked.first_stay
    if reach is None or "centres" not in posterior:
        return []
    offsets = posterior["centres"].to_numpy()[..., firsts, :] - structure.near[firsts]
    crowding = (np.abs(offsets).max(axis=-1) > _OUTER_PART * reach).mean()
    return [
        f"first_reach={reach.min():.3g} is too short: {crowding:.0%} of first activity centres lie "
        f"at its limit, which holds sigma down. Refit with "
        f"first_reach={2 * reach.min():.3g} or more."
    ] * bool(crowding > _MOST_CROWDING)


def build_open(
    structure: OpenStructure, priors: Priors, first_capture: FirstCapture | None = None
) -> OpenBlueprint:
    """Add the variables to the model in context."""
    model, lives, predictors = pm.modelcontext(None), structure.lives, structure.predictors
    starts: Starts = {}
    rows = [each.build(priors, np.zeros(len(each.terms)), starts) for each in predictors.values()]
    parameters, log_mean = LifeParameters(*rows[:4]), rows[4] if len(rows) > 4 else pt.zeros(1)
    dims = add_dimension("stay", structure.stay_names), add_dimension("axis", "xy")
    centres = model.register_rv(
        DispersalPaths.over(structure.paths, log_mean), "centres", dims=dims
    )
    values = padded(structure.detections, len(structure.marked.names))
    survivors = CJSHistories(lives, len(predictors["survival"].matrix), values.shape[1])
    model.add_coord("slot", range(values.shape[1]))
    animal = add_dimension("individual", structure.marked.names)
    model.register_rv(
        OpenHistories.over(survivors, *parameters, centres),
        "histories",
        observed=values,
        dims=(animal, "slot", add_dimension("record", RECORD_COLUMNS)),
    )
    kernel, mark = survivors.op.kernel_for(values), structure.fingerprint()
    checks: list[Callable[[Any], list[str]]] = [partial(_crowded_squares, structure)]
    if first_capture is None:
        checks.append(partial(few_first_captures, structure, kernel.captures))
    else:
        pm.Potential("first_capture", -first_capture.log_chance(parameters))
        mark = fingerprint(structure.survey, [], mark, "capture")
    return OpenBlueprint(
        survey=structure.survey,
        function=structure.detection.function,
        predictors=predictors,
        starts=starts,
        fingerprint=mark,
        checks=checks,
        structure=structure,
        parameters=parameters,
        log_mean=log_mean,
        survivors=survivors,
        kernel=kernel,
    )


def open_model(
    survey: Survey,
    *,
    time: Any = None,
    survival: Any = "~ 1",
    dispersal: Any = "~ 1",
    kernel: str = "exponential",
    detection: Detection | None = None,
    habitat: Any = None,
    first_reach: float | None = None,
    conditioning: str = "session",
    priors: Priors | None = None,
    tolerance: float = TOLERANCE,
) -> pm.Model:
    """Build a robust-design model of survival and dispersal (Ergon and Gardner 2014).

    Animals die and move their activity centres between sessions. Each is followed from the
    session of its first capture, so the model estimates neither recruitment nor abundance.

    Parameters
    ----------
    survey : Survey
        Two or more sessions, in which an animal keeps its name. `removed` ends a history.
    time : str or list, optional
        When each session was: a column of the survey's occasions or sessions, or a list. Dates
        count as days. By default sessions are one unit apart.
    survival : str, float or tensor
        The chance of surviving one unit of `time`, with the link −log(−log φ). A formula sees
        individual and session columns, `session`, `trend` and `interval`, all as at the start of
        each interval. A number fixes it. An expression is on the link scale: one value, one for
        each interval, or a matrix of animals by intervals (or 1).
    dispersal : str, float or tensor
        The mean distance moved from one session to the next, in the coordinates' unit, with a
        log link. It takes the same forms. "none" is short for ``kernel="none"``.
    kernel : {"exponential", "normal", "none"}
        The distribution of a move; see `Dispersal`.
    detection : Detection, optional
        As in `closed_model`, and its formulas can use continuous individual columns too.
    habitat : Habitat, or a list or dict of them by session, optional
        Where first activity centres may lie. Later ones may leave it.
    first_reach : float, optional
        A first centre is uniform within this distance, in x and in y, of the animal's mean
        capture in that session. With no habitat, the default is five times the spread of
        animals' captures along one axis.
    conditioning : {"session", "capture"}
        "session" takes each animal's first session as given, as Ergon and Gardner do. That biases
        the estimates where animals are seldom caught. "capture" also allows for the fact that
        it was caught then, which removes most of that bias, and is slower.
    priors : dict, optional
        By name, as in `closed_model`.
    tolerance : float
        Hazards below this, and below this share of their peak, are cut off.

    Returns
    -------
    pm.Model
        With `survival`, `dispersal` and the detection parameters or their `_coef`, and `centres`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps = scr.Detectors([(x, y) for x in range(0, 80, 10) for y in range(0, 80, 10)])
    >>> survey = scr.simulate_open(
    ...     traps,
    ...     scr.Habitat.around(traps, buffer=30, spacing=5),
    ...     times=[0, 1, 3],
    ...     density=4000,
    ...     survival=0.8,
    ...     dispersal=5,
    ...     lambda0=0.5,
    ...     sigma=6,
    ...     occasions=4,
    ...     random_seed=1,
    ... )
    >>> [variable.name for variable in scr.open_model(survey, time="time").free_RVs]
    ['lambda0', 'sigma', 'survival', 'dispersal', 'centres']
    """
    priors = {} if priors is None else priors
    problems = not_positive(first_reach=first_reach)
    if not (isinstance(conditioning, str) and conditioning in CONDITIONINGS):
        problems.append(f"conditioning must be one of {list(CONDITIONINGS)}, not {conditioning!r}.")
    if dispersal is None or (isinstance(dispersal, str) and dispersal == "none"):
        kernel = "none"
    elif kernel == "none" and not (isinstance(dispersal, str) and dispersal == "~ 1"):
        problems.append("With kernel='none' centres do not move. Leave dispersal out.")
    raise_problems(problems, "open_model", ModelError)
    structure = OpenStructure(
        survey,
        time=time,
        survival=survival,
        dispersal=dispersal,
        kernel=kernel,
        detection=detection or Detection(),
        habitat=habitat,
        first_reach=first_reach,
        tolerance=Method(tolerance=tolerance).tolerance,
    )
    predictors = structure.all_predictors
    problems = prior_problems(priors, [name for each in predictors for name in each.prior_names])
    problems = problems or structure.unestimable(priors)
    model = pm.Model.get_context(error_if_none=False)
    problems += context_problems(predictors, model)
    raise_problems(problems, "open_model", ModelError)
    if not isinstance(time, str):  # a column's times have been seen to increase
        warn_of_order(survey, "An open model")
    first_capture = FirstCapture(structure) if conditioning == "capture" else None
    with pm.Model() if model is None else model as model:
        return attach(model, build_open(structure, priors, first_capture))
