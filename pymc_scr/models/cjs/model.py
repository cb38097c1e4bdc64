"""The factory for open-population models."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...data.survey import Survey
from ...distributions.encoding import padded
from ...errors import ModelError, not_positive, raise_problems, warn
from ...kernels.design import TOLERANCE
from ...ops.cjs import CJSHistories, DispersalPaths, OpenHistories
from ...steps.paths import step as _paths  # noqa: F401
from ..checks import warn_of_order
from ..formulas.priors import Priors, add_dimension
from ..frame import ModelFrame, building
from ..recipe import recorded
from ..specs import Detection, Method
from .first_capture import CONDITIONINGS, FirstCapture, conditioning_bias
from .population import CJSPopulation

# A first centre in the outer part of its square shows that the square is holding it in.
_OUTER_PART, _MOST_CROWDING = 0.9, 0.01


def _crowded_squares(population: CJSPopulation, posterior: Any) -> list[str]:
    reach, firsts = population.reaches, population.marked.first_period
    if reach is None or "centres" not in posterior:
        return []
    offsets = posterior["centres"].to_numpy()[..., firsts, :] - population.near[firsts]
    crowding = (np.abs(offsets).max(axis=-1) > _OUTER_PART * reach).mean()
    return [
        f"first_reach={reach.min():.3g} is too short: {crowding:.0%} of first activity centres lie "
        f"at its limit, which holds sigma down. Refit with "
        f"first_reach={2 * reach.min():.3g} or more."
    ] * bool(crowding > _MOST_CROWDING)


def build_open(population: CJSPopulation, frame: ModelFrame) -> None:
    """Add the variables to the model in context."""
    first_capture = FirstCapture(population) if population.conditioning == "capture" else None
    rows = {
        name: predictor.build(frame.priors, np.zeros(predictor.size), frame.starts)
        for name, predictor in population.predictors.items()
    }
    parameters = frame.marked({"dispersal": pt.zeros(1)} | rows)
    dims = add_dimension("stay", population.period_names), add_dimension("axis", "xy")
    centres = DispersalPaths.given(population.paths, parameters)
    centres = pm.modelcontext(None).register_rv(centres, "centres", dims=dims)
    values = padded(population.detections, len(population.animal_names))
    n_rows = len(population.predictors["survival"].matrix)
    process = CJSHistories(population.periods, n_rows, values.shape[1])
    process.op.remember(values, population.kernel)
    frame.observe(OpenHistories.given(process, parameters | {"centres": centres}), values)
    frame.checks.append(partial(_crowded_squares, population))
    if first_capture is None:
        # Said at once, for pm.sample; and again by scr.sample, beside the numbers.
        warn(bias := conditioning_bias(population))
        frame.checks.append(lambda _: [bias])
    else:
        pm.Potential("first_capture", -first_capture.log_chance(parameters))


@recorded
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
    `jolly_seber_model` does, and is the one to start with.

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
        "session" takes each animal's first session as given, as Ergon and Gardner do. That raises
        σ, and lowers survival and dispersal where animals are seldom caught. "capture" also allows
        for the fact that it was caught then, which removes most of that bias, and is slower.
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
    >>> survey, _ = scr.examples.open_survey()
    >>> [variable.name for variable in scr.open_model(survey, time="time").free_RVs]
    ['lambda0', 'sigma', 'survival', 'dispersal', 'centres']
    """
    problems = not_positive(first_reach=first_reach)
    if not (isinstance(conditioning, str) and conditioning in CONDITIONINGS):
        problems.append(f"conditioning must be one of {list(CONDITIONINGS)}, not {conditioning!r}.")
    if dispersal is None or (isinstance(dispersal, str) and dispersal == "none"):
        kernel = "none"
    elif kernel == "none" and not (isinstance(dispersal, str) and dispersal == "~ 1"):
        problems.append("With kernel='none' centres do not move. Leave dispersal out.")
    raise_problems(problems, "open_model", ModelError)
    population = CJSPopulation(
        survey,
        time=time,
        survival=survival,
        dispersal=dispersal,
        kernel=kernel,
        detection=detection or Detection(),
        habitat=habitat,
        first_reach=first_reach,
        tolerance=Method(tolerance=tolerance).tolerance,
        conditioning=conditioning,
    )
    with building("open_model", population, priors) as (model, frame):
        if not isinstance(time, str):  # a column's times have been seen to increase
            warn_of_order(survey, "An open model")
        build_open(population, frame)
    return model
