"""The map of a habitat."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import DataError, some
from ..base import map_axes, plain

if TYPE_CHECKING:
    from ..habitat import Habitat


def plot_habitat(habitat: "Habitat", covariate: str | None, ax: Any) -> Any:
    """Draw the cells as one image, which stays quick with millions of them."""
    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap

    covariates = habitat.covariates.assign(usable=habitat.usable)
    if covariate is not None and covariate not in covariates:
        raise DataError(f"habitat: no covariate is called {covariate!r}. Use {some(covariates)}.")
    values = covariates[covariate or "usable"]
    style: dict[str, Any] = {}
    levels = None
    if covariate is None:
        greens = LinearSegmentedColormap.from_list("usable", ["#f4f9f0", "#a6cf98"])
        style = {"cmap": greens, "vmin": 0, "vmax": 1}
    elif not pd.api.types.is_numeric_dtype(values):
        codes, levels = pd.factorize(values, sort=True)
        values = np.where(codes < 0, np.nan, codes)
        colours = colormaps["viridis"].resampled(max(len(levels), 1))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(levels) - 0.5}

    ax = map_axes(ax, habitat.unit)
    (x, y), (ny, nx), side = habitat.origin, habitat.shape, habitat.spacing
    extent = (x, x + nx * side, y, y + ny * side)
    image = ax.imshow(
        habitat.to_grid(values), origin="lower", extent=extent, interpolation="nearest", **style
    )
    if covariate is not None or (habitat.usable < 1).any():
        bar = ax.figure.colorbar(image, ax=ax, label=plain(covariate or "usable share"), shrink=0.8)
        if levels is not None and len(levels) <= 30:
            bar.set_ticks(range(len(levels)), labels=[plain(level) for level in levels])
    return ax
