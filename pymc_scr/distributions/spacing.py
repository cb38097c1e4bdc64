"""The scale of movement that the data suggest, and the node spacing that follows from it."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ..data.layout import Layout
from ..data.survey import Survey
from ..kernels.arrays import Floats, Ints
from ..kernels.space.mesh import Cells, aligned_spacing
from .encoding import detections_of, mean_locations

# σ over the spread of detections along one axis, where that is not 1.
_SIGMA_PER_SPREAD = {"exponential": 1 / math.sqrt(3)}
# Spacing over spread. Other functions than the half-normal have a cusp, which needs more nodes.
_SMOOTH_SPACING, _CUSPED_SPACING = 0.6, 0.3
# An animal with m detections is a peak σ/√m wide, which a lattice this many widths apart
# integrates to 0.2%.
_PEAK_WIDTHS = 1.7
# Often-caught animals refine the lattice only up to this many nodes.
_AMPLE_NODES = 400_000
_ENOUGH_RECAPTURES = 8


def _squares_and_recaptures(survey: Survey) -> tuple[Floats, Floats]:
    """By animal: its detections' squared distances from their mean, and their number less one."""
    found = detections_of(survey.sessions)
    n_animals = found.animal.max(initial=-1) + 1
    squares = ((found.xy - mean_locations(found, n_animals)[found.animal]) ** 2).sum(axis=1)
    counts = np.bincount(found.animal, found.count, n_animals)
    return np.bincount(found.animal, squares * found.count, n_animals), counts - 1.0


@lru_cache(maxsize=16)
def _resolution(detectors: Layout) -> float:
    """The least spread that a layout can show: below it, recaptures are all at one trap."""
    nearest = KDTree(detectors.xy).query(detectors.xy[:: 1 + len(detectors) // 500], k=[2, 3])[0]
    nearest = np.where(nearest[:, 0] > 0, *nearest.T)
    nearest = nearest[np.isfinite(nearest) & (nearest > 0)]
    return 0.3 * float(np.median(nearest)) if len(nearest) else 0.0


def _least_shown(survey: Survey) -> float:
    return 0.0 if survey.is_area else min(map(_resolution, survey.layouts))


@lru_cache(maxsize=4)
def rpsv(survey: Survey) -> float:
    """The pooled spread of each animal's detections along one axis, in the coordinates' unit."""
    squares, recaptures = _squares_and_recaptures(survey)
    spread = math.sqrt(squares.sum() / (2 * max(recaptures.sum(), 1)))
    if survey.is_area:
        bounds = survey.layouts[0].bounds
        side = float(np.median(bounds[:, 1] - bounds[:, 0]))
        return spread if spread > 1e-6 * side else side / 4
    return max(spread, _least_shown(survey))


def least_spread(survey: Survey, group: Ints) -> float:
    """The spread of the group of animals that moves least, among those seen often enough."""
    squares, recaptures = (np.bincount(group, each) for each in _squares_and_recaptures(survey))
    is_shown = recaptures >= _ENOUGH_RECAPTURES
    spreads = np.sqrt(squares[is_shown] / (2 * recaptures[is_shown]))
    pooled = rpsv(survey)
    return max(float(spreads.min(initial=pooled)), _least_shown(survey), pooled / 10)


def spread_of(sigma: float, function: str) -> float:
    return sigma / _SIGMA_PER_SPREAD.get(function, 1.0)


def sigma_guess(survey: Survey, cells: Cells, function: str) -> float:
    return (rpsv(survey) or 2 * cells.spacing) * _SIGMA_PER_SPREAD.get(function, 1.0)


def node_spacing(
    survey: Survey,
    cells: Cells,
    function: str,
    void_only: bool = False,
    spread: float | None = None,
) -> float:
    """The default spacing of integration nodes, for the survey's own spread or a given one."""
    spread = spread or sigma_guess(survey, cells, "halfnormal")
    wanted = spread * (_SMOOTH_SPACING if function == "halfnormal" else _CUSPED_SPACING)
    finest = cells.spacing * math.sqrt(len(cells.row) / _AMPLE_NODES)
    if void_only:
        wanted *= 1.3
    else:
        most = max(np.bincount(s.animal, s.count).max(initial=1) for s in survey.sessions)
        wanted = min(wanted, max(_PEAK_WIDTHS * spread / math.sqrt(most), finest))
    if spread == _least_shown(survey):
        # σ may be much smaller than the traps can show, and then only the cells hint at its size.
        wanted = min(wanted, max(cells.spacing, finest))
    return aligned_spacing(cells.spacing, wanted)
