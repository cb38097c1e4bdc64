"""The picture of a population's numbers over time."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...data.base import plain
from ...errors import ModelError
from ...io.progress import shows_progress
from ...models.frame import frame_of
from ...models.jolly_seber.population import open_population
from ..abundance import abundance
from ..summary import interval_ends

_MOST_LINES, _MOST_TICKS = 10, 12


def _draw(ax: Any, times: Any, draws: xr.DataArray, ends: list[float], **style: Any) -> None:
    """The median and a band of draws over `chain`, `draw` and one more dimension."""
    low, middle, high = draws.quantile([ends[0], 0.5, ends[1]], ["chain", "draw"]).to_numpy()
    [line] = ax.plot(times, middle, marker="o", markersize=4, **style)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def _lines(numbers: xr.DataArray, along: str, name: str) -> list[tuple[str, xr.DataArray]]:
    """One line for each combination of the other dimensions, with its label."""
    others = [dim for dim in numbers.dims if dim not in ("chain", "draw", along)]
    lines = []
    for index in np.ndindex(*(numbers.sizes[dim] for dim in others)):
        own = numbers.isel(dict(zip(others, index, strict=True)))
        labels = [str(own[dim].item()) for dim in others]
        lines.append((plain(f"{name} {', '.join(labels)}".strip()), own))
    if len(lines) > _MOST_LINES:
        raise ModelError(f"That is {len(lines)} lines; the limit is {_MOST_LINES}. Give fewer.")
    return lines


@shows_progress
def plot_trend(
    idata: xr.DataTree,
    model: pm.Model,
    forecast: xr.Dataset | None = None,
    *,
    prob: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the realised N of each session, as its median and a band, and return the Axes.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `jolly_seber_model`.
    forecast : xarray.Dataset, optional
        From `forecast`, to draw on from the last session, with its target.
    prob : float
        The probability of the band.
    ax : matplotlib.axes.Axes, optional
    **options
        For `abundance`: `regions` gives a line for each, up to 10.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.plot_trend(*scr.examples.years_fit()).get_ylabel()
    'animals'
    """
    import matplotlib.pyplot as plt

    population, ends = open_population(frame_of(model).population), interval_ends(prob)
    if forecast is not None and "ahead" not in getattr(forecast, "dims", ()):
        raise ModelError("forecast must be what scr.forecast returned.")
    numbers, times = abundance(idata, model, **options)["N"], population.times
    if options.get("regions") is None:
        numbers = numbers.squeeze("region", drop=True)
    lines = _lines(numbers, "session", "")
    ax = ax or plt.subplots(figsize=(6.5, 3.8), layout="constrained")[1]
    for label, draws in lines:
        _draw(ax, times, draws, ends, label=label or "N", color="k" if len(lines) == 1 else None)
    ticks = dict(zip(times, map(plain, population.session_names), strict=True))
    if forecast is not None:
        ahead = forecast["ahead"].to_numpy()
        later = times[-1] + ahead * forecast.attrs["interval"]
        for label, draws in _lines(
            forecast["N"], "ahead", "harvest" if "harvest" in forecast.dims else "forecast"
        ):
            _draw(ax, later, draws, ends, label=label, linestyle="--")
        ticks |= {time: f"+{step}" for time, step in zip(later[1:], ahead[1:], strict=True)}
        if "target" in forecast.attrs:
            ax.axhline(forecast.attrs["target"], color="0.4", linestyle=":", label="target")
    every = slice(None, None, 1 + (len(ticks) - 1) // _MOST_TICKS)
    ax.set_xticks(list(ticks)[every], list(ticks.values())[every])
    ax.set(xlabel="session", ylabel="animals", ylim=(0, None))
    if len(ax.lines) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax
