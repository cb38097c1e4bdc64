"""Markov moves for all animals' activity centres, in one call."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Ints
from ...kernels.functions import reach
from ...kernels.histories.at_centres import PointState, is_empty, point_loglik
from ...kernels.histories.batch import State
from ...kernels.histories.likelihood import detections_centre
from ...kernels.jit import inline, kernel, routine
from ...kernels.space.state_space import Intensity, log_intensity, snapped
from ...kernels.tables import INVERSE_SIGMA, SHAPE, X, Y

# The independence proposal mixes normals: at the detections' mean, at each detection, and a
# wide one. The last two reach modes that a habitat hole or a distant recapture sets apart.
_AT_MEAN, _AT_DETECTIONS, _WIDE = 0.7, 0.2, 0.1
TARGET_ACCEPTANCE = 0.35


class _Proposal(NamedTuple):
    x: float
    y: float
    narrow: float
    wide: float
    stretch: float  # of σ, for functions with longer tails than the half-normal


@inline
def _proposal(state: State, case: Any) -> _Proposal:
    x, y, precision, _ = detections_centre(state, case)
    source = state.cases.detections[case.detection_start].source
    stretch = reach(state.settings, 4.5, state.rates[SHAPE, source]) / 3
    wide = 3 * stretch / state.rates[INVERSE_SIGMA, source]
    for found in state.cases.detections[case.detection_start : case.detection_stop]:
        gap = math.hypot(state.place[X, found.source] - x, state.place[Y, found.source] - y)
        wide = max(wide, gap)
    return _Proposal(x, y, 1.15 * stretch / math.sqrt(precision), wide, stretch)


@inline
def _normal(dx: float, dy: float, scale: float) -> float:
    return math.exp(-0.5 * (dx * dx + dy * dy) / scale**2) / scale**2


@routine
def _log_proposal(state: State, case: Any, proposal: _Proposal, x: float, y: float) -> float:
    density = _AT_MEAN * _normal(x - proposal.x, y - proposal.y, proposal.narrow)
    density += _WIDE * _normal(x - proposal.x, y - proposal.y, proposal.wide)
    share = _AT_DETECTIONS / (case.detection_stop - case.detection_start)
    for found in state.cases.detections[case.detection_start : case.detection_stop]:
        dx, dy = x - state.place[X, found.source], y - state.place[Y, found.source]
        density += share * _normal(
            dx, dy, proposal.stretch / state.rates[INVERSE_SIGMA, found.source]
        )
    return math.log(max(density, 1e-300))


@inline
def _component(
    state: State, case: Any, proposal: _Proposal, uniform: float
) -> tuple[float, float, float]:
    if uniform >= _AT_DETECTIONS:
        scale = proposal.wide if uniform < _AT_DETECTIONS + _WIDE else proposal.narrow
        return proposal.x, proposal.y, scale
    count = case.detection_stop - case.detection_start
    pick = min(int(uniform / _AT_DETECTIONS * count), count - 1)
    source = state.cases.detections[case.detection_start + pick].source
    scale = proposal.stretch / state.rates[INVERSE_SIGMA, source]
    return state.place[X, source], state.place[Y, source], scale


@routine
def _log_target(
    local: PointState, intensity: Intensity, history: Any, region: Any, x: float, y: float
) -> float:
    prior = log_intensity(intensity, region, x, y)[0]
    return prior if prior == -np.inf else prior + point_loglik(local, history, x, y)


@kernel
def move_centres(
    local: PointState,
    intensity: Intensity,
    history_of: Ints,
    region_of: Ints,
    centres: Floats,
    log_steps: Floats,
    adaptation: float,
    sweeps: int,
    rng: np.random.Generator,
) -> float:
    """Update the detected animals' centres in place, and return the share of moves accepted."""
    state = local.state
    accepted = tried = 0
    for animal in range(len(centres)):
        history = state.cases.histories[history_of[animal]]
        region = intensity.tables.regions[region_of[animal]]
        x, y = centres[animal, 0], centres[animal, 1]
        if history.start == history.stop or is_empty(state, history):
            continue
        case = state.cases.table[history.start]
        proposal, is_categorical = _proposal(state, case), intensity.tables.is_categorical
        current = _log_target(local, intensity, history, region, x, y)
        for move in range(sweeps):
            is_walk = is_categorical or move % 3 == 2
            if is_walk:
                from_x, from_y, scale = x, y, proposal.narrow * math.exp(log_steps[animal])
                if is_categorical:
                    scale = max(scale if move else proposal.wide, 0.6 * region.spacing)
            else:
                from_x, from_y, scale = _component(state, case, proposal, rng.random())
            new_x = from_x + scale * rng.standard_normal()
            new_y = from_y + scale * rng.standard_normal()
            if is_categorical:
                new_x, new_y = snapped(region, new_x, new_y)
            target = _log_target(local, intensity, history, region, new_x, new_y)
            gain = target - current
            if not is_walk:
                gain += _log_proposal(state, case, proposal, x, y)
                gain -= _log_proposal(state, case, proposal, new_x, new_y)
            is_accepted = gain > -rng.standard_exponential()
            if is_accepted:
                x, y, current = new_x, new_y, target
            if is_walk and not is_categorical:
                log_steps[animal] += adaptation * (is_accepted - TARGET_ACCEPTANCE)
            accepted, tried = accepted + is_accepted, tried + 1
        centres[animal, 0], centres[animal, 1] = x, y
    return accepted / max(tried, 1)
