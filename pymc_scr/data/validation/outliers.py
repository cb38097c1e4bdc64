"""Tell one wild value from a long tail, a cluster or a second site."""

import numpy as np
from scipy.spatial import KDTree


def far_from_rest(values: np.ndarray, least: float = 0) -> np.ndarray:
    """Mark the few numbers, shape (n,), or points, shape (n, 2), that lie far from all the others.

    The gap must exceed `least`, and twice the extent of the others (more if they are under 15).
    """
    values = np.asarray(values, dtype=float)
    far = np.zeros(len(values), dtype=bool)
    known = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(axis=1)
    if known.sum() > 3:
        far[known] = (_far_numbers if values.ndim == 1 else _far_points)(values[known], least)
    return far


def _gap(extent: float, n_others: int | np.integer) -> float:
    return extent * max(2, 30 / int(n_others))  # a few values fall close together by chance


def _far_numbers(values: np.ndarray, least: float) -> np.ndarray:
    ordered, n = np.sort(values), len(values)
    most = max(1, n // 10)
    steps = np.diff(ordered)
    needed = max(_gap(ordered[-1 - most] - ordered[most], n - most), least) or np.inf
    cuts = np.flatnonzero(steps > needed)
    low, high = cuts[cuts < most].max(initial=-1) + 1, cuts[cuts >= n - 1 - most].min(initial=n - 1)
    gaps = np.r_[np.inf, steps, np.inf]
    for first, last in (low, high), (low, n - 1), (0, high):
        limit = _gap(ordered[last] - ordered[first], last - first + 1)
        if last - first >= 2 and min(gaps[first], gaps[last + 1]) > limit:
            return (values < ordered[first]) | (values > ordered[last])
    return np.zeros(n, dtype=bool)


def _far_points(xy: np.ndarray, least: float) -> np.ndarray:
    places, index = np.unique(xy @ [1, 1j], return_inverse=True)
    points, n = np.c_[places.real, places.imag], len(places)
    if n < 4:
        return np.zeros(len(xy), dtype=bool)
    near = KDTree(points).query(points, k=min(n, 6))[0]
    # Two strays may lie side by side, but three together are a site.
    alone = near[:, 2 if n >= 8 else 1]
    far = alone > max(3 * np.median(alone), least)
    for _ in range(8):  # those that a pass clears add to the others' extent
        limit = _gap(np.hypot(*np.ptp(points[~far], axis=0)), (~far).sum())
        # Between distant sites the extent says little, so the spacing within them counts too.
        far &= alone > min(limit, 50 * np.quantile(near[:, -1], 0.8))
    return far[index] & (far.sum() <= max(1 + (n > 5), n // 5))


def far_above(values: np.ndarray, ratio: float, fewest: int = 3) -> np.ndarray:
    """Mark the few amounts that are over `ratio` times all of `fewest` or more positive others.

    Where the others are few, or have a long tail of their own, the ratio must be larger.
    """
    ordered = np.sort(values[values > 0])[::-1]
    if (n := len(ordered)) <= fewest:
        return np.zeros(values.shape, dtype=bool)
    ratio = max(ratio, 40 / n)
    others = np.arange(1, max(1, n // 10) + 1)  # where the others may start
    tail = ordered[others] / ordered[np.minimum(others + min(8, n // 2), n - 1)]
    needed = np.maximum(ratio * np.where(others > 1, 1.5, 1), np.minimum(tail**2, 10 * ratio))
    cuts = others[ordered[others - 1] > needed * ordered[others]]
    return np.asarray(values > ordered[cuts.max(initial=0)])
