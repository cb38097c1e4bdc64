"""Finds the animals whose paths are likely to have several modes, so that moves can favour them.

A history that fits badly has rival explanations, unless many captures pin it down. An animal
that was missed for a long time was either very lucky, or off any one side of the array.
"""

import math

import numpy as np

from .arrays import Floats
from .dispersal import STILL
from .lives import LifeKernel, LifeParameters

_LOOSE_CAPTURES = 2
_LEAST_SEARCHES, _MOST_SEARCHES, _SEARCHES_PER_STAY = 0.3, 150, 0.3
_STRAIN_SCALE = 2.0


def strains(
    kernel: LifeKernel, parameters: LifeParameters, centres: Floats, shape: float, scale: Floats
) -> Floats:
    """By animal: how far below par the log density of its loosely pinned stays is."""
    lives, is_known = kernel.lives, ~kernel.is_in_doubt
    misfit = -kernel.local.evaluate(lives.detection(parameters), centres, is_known)[0]
    if shape != STILL:
        lengths = np.hypot(*(centres[lives.later] - centres[lives.later - 1]).T)
        misfit[lives.later] += (lengths / scale[lives.later]) ** shape - 1
    is_known &= np.isfinite(misfit)
    usual = np.column_stack([np.ones(len(misfit)), kernel.captures])
    excess = misfit - usual @ np.linalg.lstsq(usual[is_known], misfit[is_known])[0]
    is_loose = is_known & (kernel.captures <= _LOOSE_CAPTURES)
    return np.bincount(lives.animal[is_loose], excess[is_loose], len(kernel.last_seen))


def searches_for(strain: Floats, n_stays: int) -> Floats:
    """Share out a sweep's searches for other modes: a few for all, more for the strained."""
    wanted = np.exp(np.clip(strain / _STRAIN_SCALE, -30, math.log(_MOST_SEARCHES)))
    return _LEAST_SEARCHES + wanted * min(1.0, _SEARCHES_PER_STAY * n_stays / wanted.sum())
