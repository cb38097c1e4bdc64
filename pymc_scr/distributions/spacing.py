"""The scale of movement that the data suggest, and the node spacing that follows from it."""

import math
from functools import lru_cache

import numpy as np

from ..data.sources.fixes import fix_spread
from ..data.sources.sessions import fixes_of
from ..data.survey import Survey
from ..kernels.arrays import Floats, Ints
from ..kernels.functions import Decay
from ..kernels.joint.collars import widest_spacing
from ..kernels.jolly_seber.moves import GENERAL, MovementKernel
from ..kernels.space.mesh import Cells, aligned_spacing
from .encoding import detections_of, geometry_of, mean_locations

# Spacing over spread. A function with a cusp needs more nodes.
_SMOOTH_SPACING, _CUSPED_SPACING = 0.6, 0.3
# An animal with m detections is a peak σ/√m wide, which a lattice this many widths apart
# integrates to 0.2%.
_PEAK_WIDTHS = 1.7
# Often-caught animals refine the lattice only up to this many nodes.
_AMPLE_NODES = 400_000
_ENOUGH_RECAPTURES = 8
# In an open population: with no cusp, with one in the moves, and with one in detection. Its peaks
# are those of the animals at this quantile of detections.
_OPEN_SPACINGS, _OPEN_PEAK_WIDTHS, _OFTEN = (0.8, 0.55, 0.4), 2.0, 0.95
_CUSPED_DESIGN, _POOLED = 0.6, 0.7  # in σ


def _squares_and_recaptures(survey: Survey) -> tuple[Floats, Floats]:
    """By animal: its detections' squared distances from their mean, and their number less one."""
    found = detections_of(survey.sessions, tagged=())
    n_animals = sum(session.n_individuals for session in survey.sessions)
    squares = ((found.xy - mean_locations(found, n_animals)[found.animal]) ** 2).sum(axis=1)
    counts = np.bincount(found.animal, found.count, n_animals)
    return np.bincount(found.animal, squares * found.count, n_animals), np.maximum(counts - 1.0, 0)


@lru_cache(maxsize=4)
def _least_shown(survey: Survey) -> float:
    return min(geometry_of(layout).least_rpsv() for layout in survey.layouts)


@lru_cache(maxsize=4)
def rpsv(survey: Survey) -> float:
    """The root pooled spatial variance: the spread of an animal's detections along one axis."""
    squares, recaptures = _squares_and_recaptures(survey)
    spread = math.sqrt(squares.sum() / (2 * max(recaptures.sum(), 1)))
    if np.count_nonzero(squares) < _ENOUGH_RECAPTURES:
        spread = fix_spread(list(fixes_of(survey.sessions).values())) or spread
    side = 2 * float(np.median(geometry_of(survey.layouts[0]).half[:, 0]))
    # With no recapture apart, detectors that cover some ground give the only length there is.
    return max(spread if spread > 1e-6 * side else side / 4, _least_shown(survey))


def least_spread(survey: Survey, group: Ints) -> float:
    """The spread of the group of animals that moves least, among those seen often enough."""
    squares, recaptures = (np.bincount(group, each) for each in _squares_and_recaptures(survey))
    is_shown = recaptures >= _ENOUGH_RECAPTURES
    spreads = np.sqrt(squares[is_shown] / (2 * recaptures[is_shown]))
    pooled = rpsv(survey)
    return max(float(spreads.min(initial=pooled)), _least_shown(survey), pooled / 10)


def rpsv_or_guess(survey: Survey, cells: Cells) -> float:
    return rpsv(survey) or 2 * cells.spacing


def _collars_spacing(survey: Survey, spread: float) -> float:
    members = [each for each in fixes_of(survey.sessions).values() if each.tagged != "elsewhere"]
    if not members:
        return math.inf
    counts = np.concatenate([each.counts for each in members])
    return widest_spacing(counts, np.concatenate([each.squares for each in members]), spread)


def node_spacing(
    survey: Survey,
    cells: Cells,
    function: Decay,
    void_only: bool = False,
    spread: float | None = None,
) -> float:
    """The default spacing of integration nodes, for the survey's own spread or a given one."""
    spread = spread or rpsv_or_guess(survey, cells)
    wanted = spread * (_CUSPED_SPACING if function.has_cusp else _SMOOTH_SPACING)
    finest = cells.spacing * math.sqrt(len(cells.row) / _AMPLE_NODES)
    if void_only:
        wanted *= 1.3
    else:
        most = max(np.bincount(s.animal, s.count).max(initial=1) for s in survey.sessions)
        wanted = min(wanted, max(_PEAK_WIDTHS * spread / math.sqrt(most), finest))
        wanted = min(wanted, _collars_spacing(survey, spread))
    if spread == _least_shown(survey):
        # σ may be much smaller than the traps can show, and then only the cells hint at its size.
        wanted = min(wanted, max(cells.spacing, finest))
    return aligned_spacing(cells.spacing, wanted)


def open_spacing(
    survey: Survey, cells: Cells, function: Decay, moves: MovementKernel, narrowest: float
) -> float:
    """Wider than a closed model's, as the errors of several sessions' peaks average out.

    `narrowest` is the smallest σ to allow for, over the usual.
    """
    spread = narrowest * rpsv_or_guess(survey, cells)
    counts = np.concatenate([np.bincount(each.animal, each.count) for each in survey.sessions])
    share = _OPEN_PEAK_WIDTHS / math.sqrt(np.quantile(counts[counts > 0], _OFTEN))
    share = min(share, _OPEN_SPACINGS[2 if function.has_cusp else moves.form == GENERAL])
    closed = node_spacing(survey, cells, function, spread=spread)
    wanted = min(share * spread, 2 * closed, _collars_spacing(survey, spread))
    return max(aligned_spacing(cells.spacing, wanted), closed * (moves.form != GENERAL))


def design_spacing(cell: float, sigma: float, function: Decay, pooled: bool) -> float:
    """The spacing for expected counts, which need no animal's own peak, at a known σ.

    It is that of the cells, split if they are coarse and, if asked, pooled if they are fine.
    """
    scale = sigma * (_CUSPED_DESIGN if function.has_cusp else 1.0)
    return (
        aligned_spacing(cell, _POOLED * scale)
        if pooled
        else min(cell, aligned_spacing(cell, scale))
    )
