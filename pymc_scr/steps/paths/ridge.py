"""Straightens the curved ridge along which κ, σ and lambda0 trade off in the power function.

Data pin down the typical distance to a capture, and the volume under the hazard. As κ changes
with those held, log σ and log lambda0 follow curves that no fixed metric suits. The shear here
removes the curves. It leaves alone whatever κ depends on, so its Jacobian is 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, zeta

from ...kernels.arrays import Floats, Parameters
from ...kernels.functions import Power
from ...kernels.histories.encode import EncodedHistories

_STEP, _LOG_KAPPA_LIMIT, _FAR = 1e-4, 1.5, 0.7


def _bends(log_kappa: Floats) -> tuple[Floats, Floats]:
    """log σ and log lambda0 along the ridge, and their slopes by log κ."""
    inverse = np.exp(-np.clip(log_kappa, -_LOG_KAPPA_LIMIT, _LOG_KAPPA_LIMIT))
    # The mean of log(d/σ) over captures, and the log volume under g for σ = 1.
    distance, volume = inverse * digamma(2 * inverse), gammaln(1 + 2 * inverse)
    by_distance = -distance - 2 * inverse**2 * zeta(2, 2 * inverse)
    by_volume = -2 * inverse * digamma(1 + 2 * inverse)
    slopes = np.array([-by_distance, 2 * by_distance - by_volume])
    return np.array([-distance, 2 * distance - volume]), slopes * (
        abs(log_kappa) < _LOG_KAPPA_LIMIT
    )


class Ridge:
    """A log density in coordinates where that ridge is straight. Without one, they are its own.

    Parameters
    ----------
    rows_at
        Gives the parameters' rows at a position.
    near
        A position about which those are close to linear.
    evaluate
        Gives the log density, its gradient and any extras at a position.
    """

    def __init__(
        self,
        encoded: EncodedHistories,
        rows_at: Callable[[Floats], Parameters],
        near: Floats,
        evaluate: Callable[[Floats], list[Any]],
    ) -> None:
        self._evaluate, self._near, centre = evaluate, near, rows_at(near)
        moved = [rows_at(position) for position in near + _STEP * np.eye(len(near))]
        slopes = {
            name: np.column_stack([rows[name] - centre[name] for rows in moved]) / _STEP
            for name in centre
        }
        base, sigma = slopes["p0" if "p0" in slopes else "lambda0"], slopes["sigma"]
        is_power = encoded.settings.function == Power.index
        self._kappa = kappa = slopes["kappa"] if is_power else np.zeros((1, len(near)))
        self._log_kappa = centre["kappa"] if is_power else np.zeros(1)
        # The rows that apply together at each capture.
        sources = encoded.sources.table[encoded.cases.detections["source"]]
        base_row = encoded.sources.entries["base_row"][sources["entry_stop"] - 1]
        wanted = np.zeros((2, len(sources), 2, len(kappa)))
        for bend in range(2):
            wanted[bend, np.arange(len(sources)), bend, sources["shape_row"] * is_power] = 1.0
        is_free = ~kappa.any(axis=0)
        given = np.vstack([sigma[sources["sigma_row"]], base[base_row]])[:, is_free]
        self._shear = np.zeros((len(near), 2 * len(kappa)))
        self._is_bent = not is_free.all()
        if self._is_bent:
            self._shear[is_free] = np.linalg.pinv(given, 1e-6) @ wanted.reshape(len(given), -1)

    def _bends_at(self, position: Floats) -> tuple[Floats, Floats]:
        return _bends(self._log_kappa + self._kappa @ (position - self._near))

    def is_far(self, position: Floats) -> bool:
        """Whether κ has left the part of the ridge that this was made for."""
        return bool(np.abs(self._kappa @ (position - self._near)).max() > _FAR)

    def straightened(self, position: Floats) -> Floats:
        if not self._is_bent:
            return position
        return position - self._shear @ self._bends_at(position)[0].ravel()

    def evaluate(self, straight: Floats) -> list[Any]:
        """The log density, its gradient, the original position, and the extras."""
        if not self._is_bent:
            value, gradient, *extras = self._evaluate(straight)
            return [value, gradient, straight, *extras]
        bends, slopes = self._bends_at(straight)
        position = straight + self._shear @ bends.ravel()
        value, gradient, *extras = self._evaluate(position)
        by_kappa = ((gradient @ self._shear).reshape(2, -1) * slopes).sum(axis=0)
        return [value, gradient + by_kappa @ self._kappa, position, *extras]

    def __call__(self, straight: Floats) -> tuple[float, Floats]:
        value, gradient, *_ = self.evaluate(straight)
        return float(value), gradient
