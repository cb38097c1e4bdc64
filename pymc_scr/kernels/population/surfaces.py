"""Where shares vary, each class has a surface of its own: density times its share."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Parameters, group_ids
from ..hazard.rates import LOG_DENSITY_LIMITS, clipped_exp
from ..histories.emissions import NodeWindows
from ..histories.on_mesh import Surfaces
from ..simd import WIDTH
from ..space.mesh import Mask, Mesh, SharedNodes
from ..space.share_map import ShareMap

_LOG_SHARE_LIMITS = (-200.0, 0.0)
_WIDEST_CONTRAST = 30.0  # in one class's log share, that an animal's window allows for


class ClassSurfaces:
    """The animals of each class that are expected at each node.

    The rows of its `mesh` are the distinct pairs of a density and a set of shares.
    """

    def __init__(self, mesh: Mesh, share_map: ShareMap) -> None:
        density, share = (
            np.concatenate([mask.density_row for mask in masks])
            for masks in (mesh.masks, share_map.masks)
        )
        pair, first = group_ids(density, share)
        self._density_row, self._share_row = density[first], share[first]
        self._n_shares = share_map.n_rows
        by_session = np.split(pair, np.cumsum([len(mask.density_row) for mask in mesh.masks])[:-1])
        masks = (Mask(mask.cells, own) for mask, own in zip(mesh.masks, by_session, strict=True))
        self.mesh = replace(mesh, masks=tuple(masks), n_rows=len(first))

    def _shares(self, parameters: Parameters) -> Floats:
        return clipped_exp(parameters["class_share"], _LOG_SHARE_LIMITS).reshape(self._n_shares, -1)

    def _densities(self, parameters: Parameters) -> Floats:
        """By pair and class."""
        density = clipped_exp(parameters["density"], LOG_DENSITY_LIMITS)
        return density[self._density_row, None] * self._shares(parameters)[self._share_row]

    def at(self, shared: SharedNodes, parameters: Parameters) -> tuple[Surfaces, Floats]:
        """On one of `mesh.parts`: all classes' surfaces, and the weights by surface and class."""
        densities = self._densities(parameters)
        by_node = (shared.areas @ densities).reshape(-1, shared.nodes.size, densities.shape[1])
        weights = np.ascontiguousarray(by_node.transpose(0, 2, 1))
        summed = weights.sum(axis=1)
        return Surfaces(summed, shared.surface_of, np.log(summed.max(axis=1))), weights

    def margin(self, parameters: Parameters) -> float:
        """How much deeper a window on all classes' surface must reach, to serve any one's."""
        return min(float(np.ptp(np.log(self._shares(parameters)), axis=0).max()), _WIDEST_CONTRAST)

    def pull_back(
        self, shared: SharedNodes, parameters: Parameters, by_weight: Floats
    ) -> Parameters:
        """The gradient, given the cotangents of the weights."""
        n_classes = by_weight.shape[1]
        by_pair = shared.areas_transposed @ by_weight.transpose(0, 2, 1).reshape(-1, n_classes)
        by_pair *= self._densities(parameters)
        place = np.add.outer(self._share_row * n_classes, np.arange(n_classes)).ravel()
        n_rows = len(parameters["density"])
        return {
            "density": np.bincount(self._density_row, by_pair.sum(axis=1), n_rows),
            "class_share": np.bincount(place, by_pair.ravel(), self._n_shares * n_classes),
        }


def integrate_by_class(
    emissions: Any,
    windows: NodeWindows,
    case_of: Ints,
    surface_of: tuple[Ints, Ints],
    weights: Floats,
    cotangents: tuple[Floats, Floats] | None,
) -> tuple[Floats, Floats, Parameters]:
    """As `Emissions.integrate`, for weights by surface, class and node.

    `surface_of` is by animal, and by session. The gradient's "density" has the weights' shape.
    """
    (animal, klass), n_cases = np.nonzero(case_of >= 0), len(windows.log_scale)
    case, layer = case_of[animal, klass], np.zeros(n_cases, dtype=np.int64)
    layer[case] = surface_of[0][animal] * weights.shape[1] + klass
    owner = np.repeat(np.arange(n_cases), np.diff(windows.starts))
    packet = layer[owner] * (weights.shape[2] // WIDTH) + windows.packets
    values, local = windows.values.reshape(-1, WIDTH), weights.reshape(-1, WIDTH)[packet]
    sums = np.maximum(np.bincount(owner, np.einsum("ij,ij->i", values, local), n_cases), 1e-300)
    logs, integrals = (np.log(sums) + windows.log_scale)[case], np.full(len(case_of), -np.inf)
    np.logaddexp.at(integrals, animal, logs)
    by_session, detected = weights[surface_of[1]], -np.expm1(-emissions.void())
    expected = np.einsum("scn,scn->s", by_session, detected)
    if cotangents is None:
        return integrals, expected, {}

    chances = np.exp(logs - np.maximum(integrals, -1e300)[animal])
    push = np.bincount(case, cotangents[0][animal] * chances, n_cases) / sums
    by_local, by_expected = values * push[owner, None], cotangents[1][:, None, None]
    by_void = by_expected * by_session * (1 - detected)
    gradient = emissions.pull_back(by_void, windows, (by_local * local).ravel())
    place = packet[:, None] * WIDTH + np.arange(WIDTH)
    summed = np.bincount(place.ravel(), by_local.ravel(), weights.size)
    by_weight = summed.astype(np.float64).reshape(weights.shape)
    for surface, own in zip(surface_of[1], by_expected * detected, strict=True):
        by_weight[surface] += own
    return integrals, expected, gradient | {"density": by_weight}
