"""Warnings about a model whose numbers could be taken for what they are not."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..data.habitat import Habitat
from ..data.mask.siting import Sites
from ..data.survey import Survey
from ..errors import some, warn
from .formulas.predictor import Predictor

_MOST_FOREIGN_SHARE, _SAMPLED_CELLS = 0.25, 5_000


def _foreign_shares(habitat: Habitat, layouts: Sequence[object]) -> np.ndarray:
    """By layout: the share of the habitat that is there only for the other layouts."""
    every = slice(None, None, 1 + len(habitat) // _SAMPLED_CELLS)
    distances = np.array([Sites.of(layout).distance(habitat.xy[every]) for layout in layouts])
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


def uses_trend(survey: Survey, predictors: Iterable[Predictor]) -> bool:
    """Whether a formula reads the sessions' places, and not a column of the user's so named."""
    names = (name for each in predictors if each.design for name in each.design.formula.variables)
    return "trend" in map(str.casefold, names) and "trend" not in survey.sessions[0].occasions
