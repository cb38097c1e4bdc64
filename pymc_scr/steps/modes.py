"""Looks for a posterior's other modes, which chains that all start from one would never show."""

from contextlib import suppress
from itertools import compress

import numpy as np
from scipy.special import softmax

from ..kernels.arrays import Floats
from ..kernels.optimise import Mode, Objective, find_mode

WIDEST = 3.0  # sd, on parameters of about unit scale
# How far each pair of starts is moved: in sd, and then within limits on that unit scale.
_REACHES, _SPREAD_LIMITS = (4, 4, 16, 16), (1.0, 12.0)
# The least share of the posterior that matters. Latents suit the mode at which they were drawn,
# so given them any other looks far smaller than it is.
_LEAST_SHARE, _LEAST_GIVEN_LATENTS = 1e-3, 1e-8
_LEAST_FOR_A_CHAIN = 0.01  # of the posterior: a smaller mode moves no 95% interval
_SHALLOW_DIP = 2.0  # in log density: a Hamiltonian chain soon has the energy to cross it


class _Known(Exception):
    """A climb has come near a mode that was already found."""


def mode_shares(modes: list[Mode]) -> Floats:
    """Each mode's share of the posterior, by Laplace's approximation."""
    return softmax([each.value + np.linalg.slogdet(each.scale_matrix(WIDEST))[1] for each in modes])


def find_modes(
    objective: Objective, start: Floats, rng: np.random.Generator, has_latents: bool = False
) -> list[Mode]:
    """The modes that matter, from the start and from four opposite pairs of dispersed points."""
    ends = [first := find_mode(objective, start)]

    def watched(position: Floats) -> tuple[float, Floats]:
        for end in ends:
            gap = position - end.position
            if end.is_converged and gap @ end.precision @ gap < 4 + len(gap):
                raise _Known
        return objective(position)

    sd = np.linalg.norm(first.scale_matrix(WIDEST), axis=1)
    for centre, reach in zip((first.position, start) * 2, _REACHES, strict=True):
        spread = np.clip(reach * sd, *_SPREAD_LIMITS)
        offset = spread * rng.uniform(0.5, 1, len(start)) * rng.choice([-1, 1], len(start))
        for dispersed in centre + offset, centre - offset:
            with suppress(_Known):
                ends.append(find_mode(watched, dispersed))
    if not (modes := [end for end in ends if end.is_converged]):
        return [first]
    # Climbs stall anywhere along a flat ridge, so such an end counts only if it is the highest.
    highest = max(mode.value for mode in modes)
    modes += [end for end in ends if end.value > highest + 1][:1]
    shares = mode_shares(modes)
    least = _LEAST_GIVEN_LATENTS if has_latents else _LEAST_SHARE
    return [modes[at] for at in np.argsort(-shares) if shares[at] > least]


def apart(objective: Objective, modes: list[Mode], has_latents: bool = False) -> list[Mode]:
    """The modes that need a chain of their own: no bump on the side of a larger one."""
    kept, is_large = modes[:1], has_latents | (mode_shares(modes) > _LEAST_FOR_A_CHAIN)
    for mode in compress(modes[1:], is_large[1:]):
        paths = (np.linspace(mode.position, other.position, 24) for other in kept)
        lowest = (np.min([objective(point)[0] for point in path]) for path in paths)
        if not any(low > mode.value - _SHALLOW_DIP for low in lowest):
            kept.append(mode)
    return kept
