"""The scale of movement that the data suggest, and the node spacing that follows from it."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ..data.survey import Survey
from ..kernels.nodes import Cells, aligned_spacing
from .adapters import detections_of, mean_locations

# σ over the spread of detections along one axis, where that is not 1.
_SIGMA_PER_SPREAD = {"exponential": 1 / math.sqrt(3)}
# Spacing over spread. Other functions than the half-normal have a cusp, which needs more nodes.
_SMOOTH_SPACING, _CUSPED_SPACING = 0.6, 0.3
# An animal with m detections is a peak σ/√m wide, which a lattice this many widths apart
# integrates to 0.2%.
_PEAK_WIDTHS = 1.7
# Often-caught animals refine the lattice only up to this many nodes.
_AMPLE_NODES = 400_000


@lru_cache(maxsize=4)
def movement_spread(survey: Survey) -> float:
    """The pooled spread of each animal's detections along one axis, in the coordinates' unit."""
    found = detections_of(survey.sessions)
    n_animals = found.animal.max(initial=-1) + 1
    squares = ((found.xy - mean_locations(found, n_animals)[found.animal]) ** 2).sum(axis=1)
    spread = math.sqrt(squares @ found.count / (2 * max(found.count.sum() - n_animals, 1)))
    detectors = survey.sessions[0].detectors
    if detectors.is_area:
        gap = float(np.median(detectors.bounds[:, 1] - detectors.bounds[:, 0]))
        return spread if spread > 1e-6 * gap else gap / 4
    nearest = KDTree(detectors.xy).query(detectors.xy[:: 1 + len(detectors) // 500], k=[2, 3])[0]
    nearest = np.where(nearest[:, 0] > 0, *nearest.T)
    nearest = nearest[np.isfinite(nearest) & (nearest > 0)]
    # Recaptures at one trap say only that movements are short next to the gaps between traps.
    return max(spread, 0.3 * float(np.median(nearest)) if len(nearest) else 0.0)


def sigma_guess(survey: Survey, cells: Cells, function: str) -> float:
    return (movement_spread(survey) or 2 * cells.spacing) * _SIGMA_PER_SPREAD.get(function, 1.0)


def node_spacing(survey: Survey, cells: Cells, function: str, void_only: bool = False) -> float:
    """The default spacing of integration nodes."""
    spread = sigma_guess(survey, cells, "halfnormal")
    wanted = spread * (_SMOOTH_SPACING if function == "halfnormal" else _CUSPED_SPACING)
    if void_only:
        return aligned_spacing(cells.spacing, 1.3 * wanted)
    most = max(np.bincount(s.animal, s.count).max(initial=1) for s in survey.sessions)
    finest = cells.spacing * math.sqrt(len(cells.row) / _AMPLE_NODES)
    wanted = min(wanted, max(_PEAK_WIDTHS * spread / math.sqrt(most), finest))
    return aligned_spacing(cells.spacing, wanted)
