"""What became of each animal in an open model: whether it lived, and where."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import map_axes, plain
from ..distributions.spacing import rpsv
from ..errors import ModelError
from ..inference.draws import positions
from ..inference.fit import Fit
from ..io.progress import shows_progress


@shows_progress
def alive_probability(
    idata: xr.DataTree, model: pm.Model, *, draws: int | None = None
) -> pd.DataFrame:
    """Return each animal's probability of being alive in each session, wherever it then lived.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `jolly_seber_model` or `open_model`.
    draws : int, optional
        Thin the posterior to about this many.

    Returns
    -------
    pandas.DataFrame
        By individual and session. It is 1 from an animal's first capture to its last, and 0 after
        a removal or recovery. `open_model` gives NaN before the first capture, of which it says
        nothing.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> alive = scr.alive_probability(*scr.examples.open_fit())
    >>> list(alive.columns), float(alive["1"].min())
    (['1', '2', '3'], 1.0)
    """
    fit = Fit.of(idata, model, draws)
    table = sum(map(fit.population.alive, fit.parameters())) / len(fit)
    columns = pd.Index([session.name for session in fit.survey.sessions], name="session")
    return pd.DataFrame(table, pd.Index(fit.population.animal_names, name="individual"), columns)


@shows_progress
def plot_path(
    idata: xr.DataTree, model: pm.Model, individual: Any, *, draws: int = 400, ax: Any = None
) -> Any:
    """Map one animal's activity centre through the sessions, and return the Matplotlib Axes.

    Each session has a colour: a cloud of draws, their mean, and a cross at each capture. Draws
    count by the chance that the animal was alive in them, and the legend gives that chance.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `jolly_seber_model` or `open_model`.
    individual : str
        The animal's name.
    draws : int
        Thin the posterior to about this many.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.open_fit()
    >>> first = scr.alive_probability(idata, model, draws=2).index[0]
    >>> scr.plot_path(idata, model, first).get_xlabel()
    'x (m)'
    """
    from matplotlib import colormaps

    fit, rng = Fit.of(idata, model, draws), np.random.default_rng(0)
    population, survey = fit.population, fit.survey
    if not np.isscalar(individual):
        raise ModelError("plot_path draws one animal. Give one name, and ax= to add another.")
    [animal] = positions("individual", individual, population.animal_names)
    name = population.animal_names[animal]
    pairs = [population.path(parameters, animal, rng) for parameters in fit.parameters()]
    clouds, alive = (np.stack(part, axis=1) for part in zip(*pairs, strict=True))
    sessions = np.flatnonzero(np.isfinite(clouds[..., 0]).any(axis=1))
    clouds, alive = clouds[sessions], alive[sessions]
    weights = np.maximum(alive, 1e-300) * np.isfinite(clouds[..., 0])
    means = np.einsum("sd,sda->sa", weights, np.nan_to_num(clouds)) / weights.sum(
        axis=1, keepdims=True
    )

    ax, shown = map_axes(ax), [means]
    for layout in survey.layouts:
        ax.plot(*layout.xy.T, "s", color="0.75", markersize=2.5, zorder=0)
    for index, cloud, chance, mean in zip(sessions, clouds, alive, means, strict=True):
        session = survey.sessions[index]
        colour = colormaps["tab10"](index % 10)
        caught = session.xy[session.individuals["individual"].to_numpy()[session.animal] == name]
        fate = "caught" if len(caught) else f"alive {chance.mean():.0%}"
        ax.scatter(*cloud.T, s=7, color=colour, alpha=0.35 * chance, linewidths=0)
        ax.plot(*caught.T, "x", color=colour, markersize=9, markeredgewidth=2, zorder=4)
        style = {"color": colour, "markeredgecolor": "k", "markersize": 8, "zorder": 5}
        ax.plot(*mean, "o" if len(caught) else "D", label=f"{plain(session.name)}: {fate}", **style)
        shown += [caught, np.nanquantile(cloud, [0.02, 0.98], axis=0)]
    ax.plot(*means.T, color="k", linewidth=1, zorder=3)
    points = np.vstack(shown)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    half = np.ptp(points, axis=0).max() / 2 + rpsv(survey)
    ax.set(xlim=middle[0] + np.array([-half, half]), ylim=middle[1] + np.array([-half, half]))
    ax.set_title(plain(name))
    ax.legend(title="session", fontsize="small")
    return map_axes(ax, survey.unit)
