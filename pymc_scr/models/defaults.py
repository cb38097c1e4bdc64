"""The default priors: wide, and centred by the survey's own scales so that no unit matters."""

import math

import numpy as np
from scipy.spatial import KDTree

from ..data.survey import Survey
from ..distributions.spacing import sigma_guess
from ..kernels.nodes import Cells
from .predictor import Weak

# λ0 is centred where an animal that lives among the detectors is met at least this often in all.
_LEAST_ENCOUNTERS = 2.0


def default_priors(survey: Survey, cells: Cells, function: str) -> dict[str, Weak]:
    """The default prior of each parameter of a closed model."""
    spread, session = sigma_guess(survey, cells, "halfnormal"), survey.sessions[0]
    detectors, range_area = session.detectors, 2 * math.pi * spread**2
    if detectors.is_area:
        searched = float(np.diff(detectors.bounds.reshape(-1, 2, 2)).prod(axis=1).sum())
        in_reach, covered = min(range_area, searched), (math.sqrt(searched) + 2 * spread) ** 2
    else:
        sample = detectors.xy[:: 1 + len(detectors) // 2000]
        # The half-normal has the volume of a disc of this radius.
        near = KDTree(detectors.xy).query_ball_point(sample, 1.414 * spread, return_length=True)
        in_reach = float(near.mean())
        covered = 1.5 * len(detectors) * range_area / in_reach
    efforts = [
        (s.effort if s.trials is None else s.effort * s.trials).sum(axis=1).mean()
        for s in survey.sessions
    ]
    animals = sum(each.n_individuals for each in survey.sessions)
    recaptures = sum(int(each.count.sum()) for each in survey.sessions) - animals
    encounters = max(_LEAST_ENCOUNTERS, 2 * recaptures / max(animals, 1))
    log_rate = math.log(encounters / (in_reach * (np.mean(efforts) or 1.0)))
    detected = max(animals / len(survey.sessions), 1.0)
    return {
        "density": Weak(math.log(detected / (covered * survey.km_per_unit**2)), 3.0, 2.0),
        "lambda0": Weak(log_rate, 2.5, 2.0),
        "p0": Weak(min(log_rate, 0.0), 2.0, 2.0),
        "sigma": Weak(math.log(sigma_guess(survey, cells, function)), 1.5, 1.0),
        "kappa": Weak(math.log(1.5), 0.6, 0.5),
    }
