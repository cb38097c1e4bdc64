"""Least-cost distance laid out over a survey: the predictor of resistance, and the landscapes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.habitat import Habitat
from ..data.session import Session
from ..errors import ModelError, raise_problems, some, warn
from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.joint.observation import surveys_of
from ..kernels.least_cost.landscape import Landscape
from ..kernels.least_cost.observation import MOST_DISTANCES, LeastCostArray
from ..kernels.observation import DetectorArray
from ..kernels.space.mesh import Cells
from .formulas.covariates import habitat_axis
from .formulas.links import LOG
from .formulas.parse import parse
from .formulas.predictor import DefaultPrior, Predictor, shape_of_values
from .population import WholePopulation
from .specs import Marginal

MOST_VERTICES = 4_000_000
_DEFAULT = DefaultPrior(0.0, 1.0, 1.0)
_NEAR = 1.5  # cells from a detector to the centre of the nearest
# How far the covariates' means may lie from 0, in their standard deviations.
_DOUBTFUL_SHIFT, _LARGEST_SHIFT = 5.0, 20.0
_LEAST_SPREAD = 0.7  # in steps between vertices


@dataclass(frozen=True, eq=False)
class _CostPredictor(Predictor):
    """A formula less its intercept, which σ stands for."""

    @cached_property
    def scale(self) -> Floats:
        # The prior is of contrasts in resistance, so no covariate's origin matters to it.
        matrix = np.column_stack([np.ones(len(self.matrix)), self.matrix])
        whole = Predictor(self.name, LOG, self.default, matrix, self.offset, ["Intercept"])
        return replace(whole, terms=["Intercept", *self.terms]).scale[1:, 1:]

    @property
    def prior_names(self) -> list[str]:
        return [name for name in super().prior_names if name != self.name]

    def new_rows(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        matrix, offset = super().new_rows(frame)
        return matrix[:, matrix.shape[1] - len(self.terms) :], offset


def _from_formula(text: str, habitats: Sequence[Habitat]) -> tuple[Predictor, list[Ints]]:
    if parse("cost", text).groups:
        raise ModelError(f"cost={text!r}: it takes no random effect. Use a factor.")
    whole, rows = Predictor.from_formula("cost", LOG, _DEFAULT, text, [habitat_axis(habitats)])
    first = int(whole.terms[:1] == ["Intercept"])
    if not first and whole.terms and whole.constant.any():
        raise ModelError(
            f"cost={text!r}: one level must be the baseline, as sigma sets the overall level of "
            "resistance. Leave out the 0."
        )
    if len(whole.terms) == first:
        return replace(whole, matrix=whole.matrix[:, :0], terms=[], design=None), rows
    given = whole.matrix[:, first:], whole.offset, whole.terms[first:], whole.design
    return _CostPredictor("cost", LOG, _DEFAULT, *given), rows


def cost_predictor(given: Any, habitats: Sequence[Habitat]) -> tuple[Predictor, list[Ints]]:
    """The predictor of resistance, and by session the row of each cell."""
    if isinstance(given, str):
        predictor, rows = _from_formula(given, habitats)
    else:
        shape, size = shape_of_values("cost", given), len(habitats[0])
        if shape and (shape not in ((size,), (None,)) or len(set(habitats)) > 1):
            raise ModelError(
                f"cost must be a formula, or one value for each of the {size:,} cells of a "
                "habitat that all sessions share."
            )
        rows = [np.arange(size if shape else 1)] * len(habitats)
        predictor = Predictor.from_values("cost", LOG, _DEFAULT, given, len(rows[0]))
    return predictor, [np.broadcast_to(x, len(h)) for x, h in zip(rows, habitats, strict=True)]


def _unreachable(landscape: Landscape, session: Session) -> list[str]:
    """The detectors that are off the habitat, and the animals that were seen across a gap."""
    layout, problems = session.detectors, []
    home = landscape.nearest(layout.xy)
    gaps = np.abs(layout.xy - landscape.cells.xy[landscape.cell[home]]).max(axis=1)
    if (is_off := (gaps > _NEAR * landscape.cells.spacing) & session.effort.any(axis=1)).any():
        problems.append(
            f"No habitat reaches detector {some(layout.ids[is_off])}: paths run only through "
            "habitat, and there is none within a cell of it. Add its ground to the habitat, or "
            "correct its coordinates."
        )
    patches = np.unique([session.animal, landscape.patch[home[session.detector]]], axis=1)[0]
    if not problems and len(torn := np.unique(patches[1:][np.diff(patches) == 0])):
        problems.append(
            f"Animal {some(session.individuals['individual'].iloc[torn])} was detected in parts "
            "of the habitat that no path joins. Keep the gap in the habitat, with a covariate "
            "in cost= for its resistance and a usable share near 0 if no animal lives there."
        )
    return problems


def new_landscape(cells: Cells, rows: Ints, spacing: float, sessions: Sequence[Session]) -> Any:
    """The landscape whose vertices are about this far apart, once it is checked."""
    if any(session.detectors.find_columns for session in sessions):
        raise ModelError(
            "cost= needs detectors at points. Turn the search into such with survey.to_counts()."
        )
    split = max(math.ceil(cells.spacing / spacing - 1e-6), 1)
    size = np.count_nonzero(cells.usable) * split**2
    places = len(np.unique(np.vstack([each.detectors.xy for each in sessions]), axis=0))
    if size > MOST_VERTICES or size * places > MOST_DISTANCES:
        raise ModelError(
            f"Least cost needs the paths from {places:,} detectors to {size:,} nodes; the limits "
            f"are {MOST_VERTICES:,} nodes and {MOST_DISTANCES:,} paths. Use "
            + (f"scr.Marginal(spacing={cells.spacing:g})." if split > 1 else "coarser cells.")
        )
    landscape = Landscape(cells, rows, split)
    problems = [text for session in sessions for text in _unreachable(landscape, session)]
    raise_problems(list(dict.fromkeys(problems))[:8], "cost", ModelError)
    return landscape


def with_landscapes(array: DetectorArray, landscapes: Sequence[Landscape], n_rows: int) -> Any:
    """The same detectors, with distances along paths."""
    given = {each.name: getattr(array, each.name) for each in fields(array)}
    given["n_rows"] = array.n_rows | {"cost": n_rows}
    return LeastCostArray(**given, landscapes=tuple(landscapes))


def _shift(cost: Predictor) -> float:
    """The prior sd of the mean of log resistance, which σ must make up for."""
    shift = float(np.linalg.norm(cost.matrix.mean(axis=0) @ cost.scale)) if cost.design else 0.0
    if shift > _DOUBTFUL_SHIFT:
        message = (
            f"cost: sigma is the scale where {some(cost.terms)} is 0, which is {shift:.0f} "
            "standard deviations from the habitat's values. Put center() or scale() around it."
        )
        if shift > _LARGEST_SHIFT:
            raise ModelError(message)
        warn(message)
    return shift


def add_cost(population: WholePopulation, given: Any, observation: Any) -> Any:
    """Give a population its term for resistance and its nodes. Returns the new observation."""
    mesh, method, survey = population.mesh, population.method, population.survey
    sessions = [each for own in survey.sources.values() or [survey] for each in own.sessions]
    if not isinstance(method, Marginal):
        raise ModelError("cost= needs method='marginal', as paths are known only from the nodes.")
    predictor, rows = cost_predictor(given, population.habitats)
    by_cells, landscapes = [mask.cells for mask in mesh.masks], {}
    for cells in dict.fromkeys(by_cells):
        own = [at for at, each in enumerate(by_cells) if each is cells]
        if any(not np.array_equal(rows[at], rows[own[0]]) for at in own):
            raise ModelError(
                "cost: its covariates must be the same in every session of an open population. "
                "Give each session's habitat the same values of them."
            )
        names = {survey.sessions[at].name for at in own}
        here = [session for session in sessions if session.name in names]
        landscapes[cells] = found = new_landscape(cells, rows[own[0]], mesh.spacings[own[0]], here)
        if method.spacing and not math.isclose(method.spacing, found.spacing, rel_tol=1e-6):
            raise ModelError(
                f"Under cost=, nodes are the habitat's cells or an even split of them. Give "
                f"spacing={found.spacing:.10g}, or build the habitat with other cells."
            )
    by_session = [landscapes[cells] for cells in by_cells]
    population.mesh = replace(mesh, spacings=tuple(each.spacing for each in by_session))
    changed, shift, parts = {"cost": predictor}, _shift(predictor), {}
    for part in surveys_of(observation):
        sigma = population.predictors[part.names["sigma"]]
        centre, width, slope_width = sigma.default
        wider = DefaultPrior(
            centre + predictor.offset.mean(), math.hypot(width, shift), slope_width
        )
        changed[sigma.name] = replace(sigma, default=wider)
        array = with_landscapes(
            part.observation, [by_session[at] for at in part.sessions], len(predictor.matrix)
        )
        parts[part.name] = replace(part, observation=array, names=part.names | {"cost": "cost"})
    population.predictors |= changed
    population.terms |= changed
    if isinstance(observation, DetectorArray):
        return array
    joined = tuple(parts.get(part.name, part) for part in observation.parts)
    n_rows = observation.n_rows | {"cost": len(predictor.matrix)}
    return replace(observation, parts=joined, n_rows=n_rows)


def coarse_paths(population: WholePopulation, parameters: Parameters) -> list[str]:
    """Warn if, at many detectors, detection fades within one step of a path."""
    for part in surveys_of(population.observation) if "cost" in parameters else ():
        for at, landscape in enumerate(part.observation.landscapes):
            sigmas = part.observation.local_sigmas(part.own(parameters), at)[:, 0]
            spread = np.quantile(sigmas, 0.25) / part.observation.function.sigma_per_rpsv
            if spread < _LEAST_SPREAD * landscape.spacing:
                return [
                    f"The integration nodes, {landscape.spacing:g} apart, are too coarse: at a "
                    f"quarter of the detectors, ranges have a spread of only {spread:.3g}. Refit "
                    f"with method=scr.Marginal(spacing={landscape.spacing / 2:.10g})."
                ]
    return []
