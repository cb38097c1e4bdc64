"""How far the habitat must reach beyond the detectors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..data.sources.combine import combine
from ..data.survey import Survey
from ..distributions.encoding import cells_of
from ..distributions.spacing import rpsv
from ..errors import ModelError, raise_problems
from ..inference.fit import Fit
from ..io.progress import shows_progress
from ..kernels.arrays import Floats, Parameters
from ..kernels.joint.observation import surveys_of
from ..kernels.observation import DetectorArray
from ..kernels.population.closed import MarginalKernel
from ..kernels.space.mesh import Mask, Mesh
from ..models.checks import mean_parameters
from ..models.closed.population import ClosedPopulation
from ..models.likelihood import Likelihood
from ..models.population import WholePopulation
from ..models.simulation.keywords import spelt_out
from ..models.simulation.true_parameters import TrueParameters, keyword_problems
from ..models.specs import Detection, Marginal

_DEPTH = 24.0  # the search ends where log g has fallen this far
_CELLS_PER_REACH = 40
_WIDENING = 5.0
_PILOT_SPREADS = 8
_DRAWS = 100


def _rings(
    observation: DetectorArray, layouts: list[Layout], parameters: Parameters, ends: Sequence[float]
) -> list[tuple[Floats, Floats]]:
    """By session, for the cells between two distances: theirs, and by class their part of E[n]."""
    masks = {}
    for layout in dict.fromkeys(layouts):
        # Wide windows need no detail inside, only a bounded number of cells.
        searched = np.prod(layout.bounds[:, 1::2] - layout.bounds[:, ::2], axis=1).sum()
        spacing = max(ends[1] / _CELLS_PER_REACH, math.sqrt(searched) / 500)
        plain = Habitat.around(layout, ends[1] + spacing, spacing)
        mask = Mask(cells_of(plain), np.zeros(len(plain), dtype=np.int64))
        masks[layout] = mask, layout.distance(plain.xy)
    by_session = tuple(masks[layout][0] for layout in layouts)
    mesh = Mesh(by_session, 1, tuple(each.cells.spacing for each in by_session))
    fields = MarginalKernel(observation, mesh).voids(parameters | {"density": np.zeros(1)})
    found = []
    for field, layout in zip(fields, layouts, strict=True):
        distance = masks[layout][1]
        is_own = (distance >= ends[0]) & (distance <= ends[1])
        parts = -np.expm1(-field.hazards) @ field.nodes.areas
        found.append((np.maximum(distance, field.nodes.grid.spacing)[is_own], parts[:, is_own]))
    return found


def _enough(
    observation: DetectorArray,
    layouts: list[Layout],
    parameters: Parameters,
    bias: float,
    mixes: Floats | None = None,
) -> float:
    """The least buffer that leaves out under `bias` of E[n], in every session and class.

    Each row of `mixes` weighs classes that count as one, as a covariate's nodes do.
    """
    if "cost" in observation.n_rows:
        raise ModelError(
            "Under least-cost distance, the buffer depends on the resistance beyond the habitat. "
            "Start from that of a model without cost=; the fit warns if it is too narrow."
        )
    function, shapes = observation.function, observation.shapes(parameters)
    if any(function.log_volume(shape)[0] == math.inf for shape in np.unique(shapes.T, axis=0)):
        raise ModelError(
            f"No buffer is wide enough: the tail of {function.name!r} is so long here that the "
            "number of animals detected grows without end. Use the population's real range, "
            "with Habitat(closed=True), or a function with a shorter tail."
        )
    # A long tail is searched in rings, each with cells that suit its distance.
    core = min(function.reach_at(_DEPTH, shapes), _DEPTH * function.reach_at(1.0, shapes))
    is_long = core < 0.99 * function.reach_at(_DEPTH, shapes)
    depth = _DEPTH * (1 + is_long)
    n_rings = 1 + is_long * math.ceil(math.log(function.reach_at(depth, shapes) / core, _WIDENING))
    ends = core * np.exp(parameters["sigma"].max()) * _WIDENING ** np.arange(min(n_rings, 12))
    if mixes is not None:
        # The widest of those nodes is far wider than most, which need finer cells.
        ends = np.append(ends[0] / _WIDENING, ends)
    observation = replace(observation, tolerance=math.exp(-depth), share_map=None)
    rings = [_rings(observation, layouts, parameters, pair) for pair in pairwise([0.0, *ends])]
    needed = 0.0
    for session in zip(*rings, strict=True):
        distance, parts = map(np.hstack, zip(*session, strict=True))
        parts = parts if mixes is None else mixes @ parts
        inward = np.argsort(-distance)
        for beyond in np.cumsum(parts[:, inward], axis=1):
            if beyond[-1] > 0:
                needed = max(needed, distance[inward[np.searchsorted(beyond, bias * beyond[-1])]])
    if not needed:
        raise ModelError("These detectors can detect nothing. Check their effort and parameters.")
    step = 10.0 ** (math.floor(math.log10(needed)) - 1)
    return float(f"{math.ceil(needed / step) * step:.2g}")


def _pilot(survey: Survey, detection: Any) -> tuple[WholePopulation, Parameters]:
    """A first estimate of the detection parameters, on a generous habitat of even density."""
    if getattr(detection, "cost", None) is not None:
        raise ModelError("A survey alone has no habitat for least-cost distance. Leave out cost=.")
    spread = rpsv(survey) or 1.0
    habitat = Habitat.around(survey, _PILOT_SPREADS * spread, spread / 2)
    population = ClosedPopulation(survey, habitat, "~ 1", detection, Marginal())
    if population.unestimable({}):
        raise ModelError(
            "The survey has too few recaptures to estimate sigma. Give its detectors, with sigma= "
            "and lambda0= or p0= from another study."
        )
    likelihood = Likelihood(population)
    return population, likelihood.parameters(likelihood.pilot().position)


@shows_progress
def suggest_buffer(
    source: xr.DataTree | Survey | Layout | dict[str, Survey],
    model: pm.Model | None = None,
    *,
    detection: Detection | None = None,
    bias: float = 0.001,
    **known: Any,
) -> float:
    """Suggest a buffer: animals from beyond it make up under `bias` of those detected.

    That share is about how much too high density would be. Density is taken as even, with no
    barrier, and the session and class that need the widest buffer set it.

    Parameters
    ----------
    source : xarray.DataTree, Survey, Detectors or Windows
        A fit, with its `model`; a survey, for which a quick first estimate is made; or detectors,
        with known parameters.
    model : pm.Model, optional
    detection : Detection, optional
        The detection model for a survey's first estimate. The default is a constant half-normal.
        With detectors: the function and its known values.
    bias : float
        Between 1e-6 and 0.5.
    **known
        With detectors: `sigma`, `lambda0` or `p0`, and optionally `function`, `kappa`,
        `occasions` and `unit`, as for `simulate`.

    Returns
    -------
    float
        In the coordinates' unit, rounded up to two figures.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> trap = scr.Detectors([(0, 0)], kind="count")
    >>> scr.suggest_buffer(trap, lambda0=0.01, sigma=100)
    380.0
    """
    problems = [] if 1e-6 <= bias <= 0.5 else [f"bias must be from 1e-6 to 0.5, not {bias!r}."]
    source = combine(source) if isinstance(source, dict) else source
    is_fit, is_layout = isinstance(source, xr.DataTree | pd.DataFrame), isinstance(source, Layout)
    if is_layout:
        known, detection = spelt_out(known | {"detection": detection}), None
    if (
        not (is_fit or is_layout or isinstance(source, Survey))
        or is_fit != (model is not None)
        or ("sigma" not in known if is_layout else known)
        or (detection and not isinstance(source, Survey))
    ):
        problems.append(
            "Give a fit and its model; or a Survey, and optionally detection=; or Detectors or "
            "Windows, with sigma= and lambda0= or p0=."
        )
    problems += keyword_problems(known) if is_layout and known else []
    raise_problems(problems, "suggest_buffer", ModelError)
    if isinstance(source, Layout):
        width = float(np.ptp(source.bounds.reshape(-1, 2, 2), axis=(0, 2)).max()) or 1.0
        truth = TrueParameters.of(
            source, Habitat.around(source, width, width / 2), density=1.0, **known
        )
        return _enough(truth.observation, [source], truth.parameters, bias)
    if isinstance(source, Survey):
        population, parameters = _pilot(source, detection)
    else:
        fit = Fit.of(source, model, _DRAWS)
        population = fit.whole
        parameters = mean_parameters(list(fit.parameters(*population.observation.parameter_rows)))
    survey, mixes, needed = population.survey, population.classes.mixes(parameters), []
    for part in surveys_of(population.observation):
        layouts = [session.detectors for session in survey.sources.get(part.name, survey).sessions]
        needed.append(_enough(part.observation, layouts, part.own(parameters), bias, mixes))
    return max(needed)
