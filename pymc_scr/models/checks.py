"""Warnings about a model: of its habitat and sessions at once, and of its nodes after a fit."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..data.survey import Survey
from ..errors import ModelError, some, warn
from ..kernels.arrays import Floats, Parameters
from ..kernels.functions import Decay
from ..kernels.joint.observation import widest_survey, without_collars
from ..kernels.least_cost.observation import LeastCostArray
from ..kernels.population.closed import MarginalKernel
from ..kernels.space.mesh import Mesh
from .formulas.predictor import Predictor
from .population import PopulationKernel, WholePopulation
from .specs import Method

_LARGEST_SHIFT = 0.2  # in standard deviations
_LARGEST_BUFFER_BIAS = 0.01
_LONG_TAIL = 1.5  # times that of the exponential


def coarse_nodes(
    kernel_on: Callable[[Mesh], PopulationKernel],
    mesh: Mesh,
    method: Method,
    draws: Sequence[Parameters],
) -> list[str]:
    """Warn if nodes half as far apart would move the estimates."""
    if len(draws) < 3 or "cost" in draws[0]:  # paths do not change with the nodes
        return []
    try:
        used, finer = kernel_on(mesh), kernel_on(mesh.refined())
    except ModelError:
        return ["The nodes were not checked against finer ones, which would not fit in memory."]
    # An error that is the same for all parameters moves nothing. Its spread over the posterior
    # is, to first order, how many standard deviations the posterior would move.
    shift = np.std([finer.loglik(draw) - used.loglik(draw) for draw in draws], ddof=1)
    spacing = min(mesh.spacings)
    return [
        f"The integration nodes, {spacing:g} apart, are too coarse: finer ones would move the "
        f"estimates by about {shift:.2g} standard deviations. Refit with "
        f"method=scr.{type(method).__name__}(spacing={spacing / 2:g}) or less."
    ] * bool(shift > _LARGEST_SHIFT)


def _tail_length(function: Decay, shapes: Floats, edge: float) -> float:
    """In σ: the width of a band at this distance that has as much of g as all that lies beyond."""
    steps, lengths = np.linspace(0, 14, 700), []
    for shape in shapes.T[:: 1 + shapes.shape[1] // 20]:
        log_g = function.at((edge * np.exp(steps)) ** 2, shape)[0]
        lengths.append(edge * np.trapezoid(np.exp(log_g - log_g[0] + 2 * steps), steps))
    return float(max(lengths))


def narrow_buffer(population: WholePopulation, parameters: Parameters) -> list[str]:
    """Warn if animals beyond an edge that is only a buffer could have been detected."""
    widest, own = widest_survey(population.observation, parameters)
    function, shapes = widest.function, widest.shapes(own)
    if problems := function.problems(shapes):
        return [f"The fit is not to be trusted, as its detection function {problems[0]}"]
    sigma, worst, is_long = population.largest("sigma", parameters), 0.0, False
    if isinstance(widest, LeastCostArray):
        sigma = float(np.median(widest.local_sigmas(own, 0)[:, 1]))
    detectors = without_collars(population.observation)
    fields = MarginalKernel(detectors, population.mesh).voids(parameters)
    edges = {}
    for field, habitat, session in zip(
        fields, population.habitats, population.survey.sessions, strict=True
    ):
        if (habitat, session.detectors) not in edges:
            edges[habitat, session.detectors] = habitat.open_edge(session.detectors)
        if len(places := habitat.xy[edge := edges[habitat, session.detectors]]) == 0:
            continue
        # Roughly how far past the edge the chance of detection takes to fall by a factor of e.
        fading = 1.0 if function.has_cusp else 0.5
        gap = max(float(np.median(session.detectors.distance(places))) / sigma, 0.1)
        if (tail := _tail_length(function, shapes, gap)) > _LONG_TAIL * (1 + 1 / gap):
            fading, is_long = tail, True
        chance = (field.shares * -np.expm1(-field.hazards)).sum(axis=0)
        by_cell = field.nodes.areas.T @ chance
        beyond = by_cell[edge].sum() * min(sigma * fading / habitat.spacing, 1e3)
        worst = max(worst, beyond / max(by_cell.sum(), 1e-300))
    cause = f"the long tail of {function.name!r}, with a" if is_long else "the fitted"
    advice = "" if "cost" in parameters else "; scr.suggest_buffer says how far"
    return [
        f"The buffer is too narrow for {cause} sigma of {sigma:.3g}: animals from beyond it "
        f"could be detected, which inflates density by roughly {worst:.0%}. Widen the habitat"
        f"{advice}. If its edge is real, say so with Habitat(closed=True)."
    ] * bool(worst > _LARGEST_BUFFER_BIAS)


def mean_parameters(draws: Sequence[Parameters]) -> Parameters:
    """The mean on the link scale."""
    return {name: np.mean([draw[name] for draw in draws], axis=0) for name in draws[0]}


_MOST_FOREIGN_SHARE, _SAMPLED_CELLS = 0.25, 5_000


def _foreign_shares(habitat: Habitat, layouts: Sequence[Layout]) -> np.ndarray:
    """By layout: the share of the habitat that is there only for the other layouts."""
    every = slice(None, None, 1 + len(habitat) // _SAMPLED_CELLS)
    distances = np.array([layout.distance(habitat.xy[every]) for layout in layouts])
    is_near = distances <= (habitat.buffer or distances.min(axis=0).max())
    return (is_near.any(axis=0) & ~is_near) @ habitat.usable[every] / habitat.usable[every].sum()


def warn_of_shared_habitat(survey: Survey, habitats: Sequence[Habitat]) -> None:
    """Warn where a session's N takes in the ground around other sessions' detectors."""
    shares: dict[str, float] = {}
    for habitat in dict.fromkeys(habitats):
        sessions = [s for s, own in zip(survey.sessions, habitats, strict=True) if own is habitat]
        layouts = list(dict.fromkeys(session.detectors for session in sessions))
        if len(layouts) > 1 and not habitat.closed:
            by_layout = dict(zip(layouts, _foreign_shares(habitat, layouts), strict=True))
            shares |= {session.name: by_layout[session.detectors] for session in sessions}
    if large := [f"{name} ({x:.0%})" for name, x in shares.items() if x > _MOST_FOREIGN_SHARE]:
        warn(
            f"Sessions share one habitat, and for session {some(large)} much of it lies around "
            "other sessions' detectors only. Each session's N counts the animals of the whole "
            "habitat, so it is larger than that of its own site; D is not inflated. For each "
            "site's own N, give each its own habitat: scr.Habitat.by_session(survey, buffer)."
        )


def warn_of_order(survey: Survey, user: str) -> None:
    """Warn if the order of the sessions, which `user` relies on, is a guess from their names."""
    if survey.order_doubt:
        warn(
            f"{user} depends on the order of the sessions. {survey.order_doubt} State it with "
            "survey = survey.reorder([...]), listing every session's name, earliest first."
        )


def warn_of_trend(survey: Survey, predictors: Iterable[Predictor]) -> None:
    """Likewise, if a formula reads the sessions' places, and not a user's column so named."""
    names = (name for each in predictors if each.design for name in each.design.formula.variables)
    if "trend" in map(str.casefold, names) and "trend" not in survey.sessions[0].occasions:
        warn_of_order(survey, "trend")
