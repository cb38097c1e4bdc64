"""What a Jolly-Seber model's data cannot estimate, or cannot tell apart."""

from collections.abc import Mapping

import numpy as np

from ...errors import some
from ...kernels.arrays import Bools, Ints
from ...kernels.joint.observation import surveys_of, telemetry_scale
from ...kernels.jolly_seber.process import OpenDesign
from ...kernels.jolly_seber.records import LifeRecords
from ..formulas.predictor import Predictor
from ..formulas.priors import Priors


def _is_free(predictors: Mapping[str, Predictor], name: str, priors: Priors) -> bool:
    """Whether a parameter is estimated, and under the default prior."""
    own = predictors.get(name)
    return bool(own and own.prior_names and not own.has_prior(priors))


def _sigmas(predictors: Mapping[str, Predictor]) -> list[str]:
    """The name of σ, or of each source's."""
    return [name for name in predictors if name.partition("_")[0] == "sigma"]


def _has_own_level(predictor: Predictor, rows: list[Ints]) -> Bools:
    """By session, given the rows of each: whether the terms can raise it and no other."""
    used = [np.unique(own) for own in rows]
    matrix = predictor.matrix[np.concatenate(used)]
    levels = np.repeat(np.eye(len(used)), [len(own) for own in used], axis=0)
    if not matrix.size:
        return np.zeros(len(used), dtype=bool)
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return np.abs(matrix @ np.linalg.lstsq(matrix, levels)[0] - levels).max(axis=0) < 1e-6


def _has_two_places(owner: Ints, xy: np.ndarray) -> bool:
    return len(np.unique(np.column_stack([owner, xy]), axis=0)) > len(np.unique(owner))


def unestimable(
    records: LifeRecords, predictors: Mapping[str, Predictor], priors: Priors
) -> list[str]:
    lacks, found, ends = {}, records.found, records.ends
    is_recaught = (np.diff(records.animal) == 0).any()
    if not (is_recaught or (ends.last_alive[records.animal] >= 0).any()):
        lacks["No animal has the same name in two sessions"] = ["survival", "dispersal"]
    elif not (is_recaught or ends.is_placed[records.animal].any()):
        lacks["No animal has a place in two sessions"] = ["dispersal"]
    if not _has_two_places(records.animal[found.animal], found.xy):
        lacks["No animal was detected at two places"] = _sigmas(predictors)
    return [
        f"{cause}, so {' and '.join(free)} cannot be estimated. Check the animals' names, or give "
        "priors from another study."
        for cause, names in lacks.items()
        if (free := [name for name in names if _is_free(predictors, name, priors)])
    ]


def contradictions(
    records: LifeRecords, design: OpenDesign, predictors: Mapping[str, Predictor]
) -> list[str]:
    """Fixed values at which the recoveries are impossible."""
    intervals, turnover = records.ends.last_alive[records.ends.last_alive >= 0], design.turnover
    found = []
    for name, end, rows in (
        ("survival", 1, turnover.survival_row),
        ("recovery", 0, turnover.recovery_row),
    ):
        if name in predictors and not predictors[name].terms and turnover.known_recovery is None:
            values = predictors[name].link.inverse(predictors[name].offset)[rows]
            if (np.abs(values - end) < 1e-12).all(axis=(0, 2))[intervals].any():
                found.append(
                    f"{name} is fixed at {end}, but animals were recovered dead. Estimate it."
                )
    return found


def confounded(
    records: LifeRecords,
    design: OpenDesign,
    predictors: Mapping[str, Predictor],
    priors: Priors,
    names: list[str],
) -> list[str]:
    """Warnings of parameters of which the data show only a product."""
    turnover, observation, found = design.turnover, design.observation, records.found
    size, surveys, warnings = turnover.n_sessions, surveys_of(observation), []
    bases = [part.names[part.observation.base] for part in surveys]
    base = bases[0]

    def own_levels(name: str, rows: list[Ints]) -> Bools:
        if not _is_free(predictors, name, priors):
            return np.zeros(len(rows), dtype=bool)
        return _has_own_level(predictors[name], rows)

    detection, is_idle = np.ones((2, size), dtype=bool)
    for part, name in zip(surveys, bases, strict=True):
        sessions = part.observation.sessions
        detection[part.sessions] &= own_levels(name, [session.rows[0] for session in sessions])
        is_idle[part.sessions] &= [not session.exposure.any() for session in sessions]
    survival, recruitment = (
        own_levels(name, list(getattr(turnover, f"{name}_row").swapaxes(0, 1)))
        for name in ("survival", "recruitment")
    )
    animals = np.bincount(records.session, minlength=size)
    # With no recapture within a session, only earlier and later ones can tell its detection.
    is_open = np.bincount(records.session[found.animal], found.count, size) == animals
    is_loose = is_open & (
        detection | (size == 2 and is_open.all() and _is_free(predictors, base, priors))
    )
    pairs = [f"{base} and density in session {names[0]}"] * bool(is_loose[0] and recruitment[0])
    if is_loose[-1] and survival[-1] and recruitment[-1]:
        pairs.append(f"{base} in session {names[-1]} and the survival before it")
    if pairs:
        warnings.append(
            f"The data cannot tell apart {', nor '.join(pairs)}: no animal was recaptured within "
            "the session, so only their product shows, and the priors will decide N and growth "
            f"there. Let {base}, or survival and recruitment, be the same in some sessions."
        )
    is_bridged = (survival[:-1] & survival[1:]) | (recruitment[:-1] & recruitment[1:])
    is_blind = is_idle | (detection & (animals == 0))
    is_free = np.concatenate([recruitment[:1], is_bridged, (survival | recruitment)[-1:]])
    if blind := [names[t] for t in np.flatnonzero(is_blind & is_free)]:
        warnings.append(
            f"The data cannot tell N in session {some(blind)} from the survival and recruitment "
            "beside it, as nothing could be detected then. Let those be the same in neighbouring "
            "intervals, or leave the session out and give time=."
        )
    are_free = all(
        _is_free(predictors, name, priors) for name in (*_sigmas(predictors), "dispersal")
    )
    if (
        are_free
        and not telemetry_scale(observation)
        and not _has_two_places(found.animal, found.xy)
    ):
        warnings.append(
            "The data can hardly tell sigma from dispersal, as no animal was detected at two "
            "places within a session. Give one a prior from another study, or use kernel='none'."
        )
    return warnings
