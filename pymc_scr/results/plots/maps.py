"""Pictures of the maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...data.base import map_axes, plain
from ...data.detectors import Detectors
from ...data.overview.drawing import (
    MOST_PANELS,
    aspect_of,
    distinct_colours,
    draw_boundary,
    draw_regions,
    label_points,
    panels,
    regions_in,
)
from ...data.sources.layout import JointLayout, add_to_legend, source_colour
from ...errors import ModelError, some
from ...inference.draws import positions
from ...io.display import rounded
from ...io.gis.crs import Frame
from ...io.progress import shows_progress
from ...kernels.arrays import Floats, group_ids
from ...models.frame import frame_of
from ..maps.centres import centre_maps
from ..maps.density import density_surface
from ..maps.space_use import space_use
from ..summary import interval_ends
from ..trend.change import density_change

_MOST_DETECTORS = 1000  # more would hide the map
_FEW_ANIMALS, _MOST_NAMES = 15, 200
_PER_KM2 = "per km²"
_LABELS = {
    "expected": f"expected density, {_PER_KM2}",
    "expected_sd": f"sd of expected density, {_PER_KM2}",
    "expected_lower": f"lower limit of expected density, {_PER_KM2}",
    "expected_upper": f"upper limit of expected density, {_PER_KM2}",
    "realised": f"realised density, {_PER_KM2}",
    "realised_sd": f"sd of realised density, {_PER_KM2}",
    "space_use": f"space use, animals {_PER_KM2}",
    "expected_change": f"change in expected density, {_PER_KM2}",
    "expected_change_sd": f"sd of the change in expected density, {_PER_KM2}",
    "expected_change_lower": f"lower limit of the change in density, {_PER_KM2}",
    "expected_change_upper": f"upper limit of the change in density, {_PER_KM2}",
    "realised_change": f"change in realised density, {_PER_KM2}",
}


def _checked(maps: xr.Dataset, variable: str, maker: str, options: dict[str, Any]) -> xr.Dataset:
    """Maps that were made earlier, if they are the right ones."""
    if variable not in maps:
        raise ModelError(f"These maps hold no {variable!r}. Give the result of scr.{maker}.")
    if options:
        raise ModelError(f"The maps are made already, so give {some(options)} to scr.{maker}.")
    return maps


def _of_sessions(maps: xr.Dataset, session: Any) -> xr.Dataset:
    if session is None or "session" not in maps.dims:
        return maps
    return maps.isel(session=positions("session", session, maps["session"].to_numpy().tolist()))


def _mark_detectors(ax: Any, layout: Any, colour: str) -> None:
    if isinstance(layout, JointLayout):
        for name, part in layout.parts.items():
            _mark_detectors(ax, part, own := source_colour(layout.names, name))
            add_to_legend(ax, name, own, "+" if isinstance(part, Detectors) else "_")
        return
    if len(layout) > _MOST_DETECTORS:
        return
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    layout.plot(ax).collections[-1].set(edgecolor=colour, alpha=0.55)
    if isinstance(layout, Detectors):
        ax.collections[-1].set(facecolor=colour, sizes=[np.clip(1500 / len(layout), 4, 20)])
    ax.set(**limits)


def _mark_boundaries(
    ax: Any, model: Any, sessions: Sequence[int], regions: dict[str, Any], colour: str
) -> None:
    habitats = () if model is None else frame_of(model).population.habitats
    for habitat in {habitats[at] for at in sessions if habitats}:
        if habitat.land is not None:
            draw_boundary(ax, habitat.land, colors=colour, linewidths=0.8, gid="land")
    draw_regions(ax, regions)


def _regions_on(maps: xr.Dataset, regions: Any) -> dict[str, Any]:
    return regions_in(regions, Frame(maps.attrs.get("crs"), maps.attrs["unit"]))


def _paint(
    maps: xr.Dataset, variable: str, model: Any, session: Any, ax: Any, cmap: Any, regions: Any
) -> Any:
    """One panel for each session, on one colour scale."""
    values, half = maps[variable], maps.attrs["spacing"] / 2
    names = values["session"].to_numpy().ravel().tolist() if "session" in values.coords else [None]
    if len(names) > (MOST_PANELS if ax is None else np.size(ax)):
        raise ModelError(
            f"There are {len(names)} sessions to draw. Choose some with session=: up to "
            f"{MOST_PANELS}, or one for each of ax=."
        )
    if ax is None:
        ax = panels(len(names), values.shape[-2] / values.shape[-1])
    axes, layers = np.ravel(ax), values.to_numpy().reshape(len(names), *values.shape[-2:])
    x, y = maps["x"].to_numpy(), maps["y"].to_numpy()
    # A few sharp peaks would leave the rest of the map dark.
    highest, top = np.nanmax(np.abs(layers)), np.nanquantile(np.abs(layers), 0.999)
    top = top if highest > 1.2 * top > 0 else highest
    is_flat, colour = np.nanmin(layers) >= highest * (1 - 1e-4), "white"
    is_signed = "change" in variable and not variable.endswith("_sd") and not is_flat
    if is_flat:
        cmap, top, colour = "Greys", 4 * highest or 1.0, "0.2"
    elif is_signed:
        cmap, colour = "RdBu" if cmap == "viridis" else cmap, "0.2"
    scale = {"cmap": cmap, "vmin": -top * is_signed, "vmax": top}
    sessions = {} if model is None else {s.name: s for s in frame_of(model).survey.sessions}
    shapes = _regions_on(maps, regions)
    for each, layer, name in zip(axes, layers, names, strict=False):
        # Sessions may have habitats of their own, so each panel shows just its own.
        (south, north), (west, east) = ((at.min(), at.max()) for at in np.nonzero(layer == layer))
        extent = x[west] - half, x[east] + half, y[south] - half, y[north] + half
        own = layer[south : north + 1, west : east + 1]
        image = each.imshow(own, origin="lower", extent=extent, **scale)
        shown = positions("session", name or session, list(sessions))[:1] if sessions else []
        for at in shown:
            _mark_detectors(each, list(sessions.values())[at].detectors, colour)
        _mark_boundaries(each, model, shown, shapes, "0.3")
        map_axes(each, maps.attrs["unit"]).locator_params(nbins=4)
        if name is not None:
            each.set_title(plain(name))
        elif "start" in maps.attrs:
            each.set_title(plain(f"{maps.attrs['start']} to {maps.attrs['end']}"))
    if is_flat:
        text = f"{_LABELS[variable]}: {rounded(highest, figures=3)} everywhere"
        (axes[0].set_title if names == [None] else axes[0].figure.suptitle)(text)
        return ax
    extend = ("both" if is_signed else "max") if top < highest else "neither"
    axes[0].figure.colorbar(image, ax=axes, label=_LABELS[variable], shrink=0.8, extend=extend)
    return ax


@shows_progress
def plot_density(
    source: xr.DataTree | xr.Dataset,
    model: pm.Model | None = None,
    variable: str = "realised",
    *,
    session: Any = None,
    regions: Any = None,
    ax: Any = None,
    cmap: Any = "viridis",
    **options: Any,
) -> Any:
    """Draw a density map, with a panel for each session.

    Parameters
    ----------
    source : xarray.DataTree or Dataset
        A fit, or its `density_surface` or `density_change`.
    model : pm.Model, optional
        Needed with a fit. Its detectors are marked, if there are at most 1,000.
    variable : str
        "realised", "expected", or another of the surface's, such as "expected_sd"; or of
        the change's, such as "realised_change".
    session : str or list of str, optional
    regions : polygon, list, dict, GeoJSON or path, optional
        Boundaries to draw, as `abundance` takes them. The habitat's own is always drawn.
    ax : matplotlib.axes.Axes, optional
        Or one for each session.
    cmap : str or Colormap
    **options
        For `density_surface`, or for `density_change`.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several sessions.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.plot_density(*scr.examples.fit(), "expected", draws=10).get_xlabel()
    'x (m)'
    """
    if variable not in (known := [name for name in _LABELS if name != "space_use"]):
        raise ModelError(f"variable must be one of {known}, not {variable!r}.")
    if isinstance(source, xr.Dataset):
        variable += "_change" * (f"{variable}_change" in source)
        maker = "density_change" if "change" in variable else "density_surface"
        maps = _of_sessions(_checked(source, variable, maker, options), session)
    elif "change" in variable:
        maps = density_change(source, model, **options)
    else:
        maps = density_surface(source, model, session=session, **options)
    return _paint(maps, variable, model, session, ax, cmap, regions)


@shows_progress
def plot_space_use(
    source: xr.DataTree | xr.Dataset,
    model: pm.Model | None = None,
    *,
    session: Any = None,
    regions: Any = None,
    ax: Any = None,
    cmap: Any = "magma",
    **options: Any,
) -> Any:
    """Draw the map of `space_use`. The arguments and the result are as for `plot_density`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.plot_space_use(*scr.examples.fit(), draws=10).get_ylabel()
    'y (m)'
    """
    if isinstance(source, xr.Dataset):
        maps = _of_sessions(_checked(source, "space_use", "space_use", options), session)
    else:
        maps = space_use(source, model, session=session, **options)
    return _paint(maps, "space_use", model, session, ax, cmap, regions)


def _outline(ax: Any, chances: Floats, maps: xr.Dataset, prob: float, **style: Any) -> Floats:
    """Trace the smallest region that holds `prob` of one map; return its box's corners."""
    ordered = np.sort(chances[chances > 0])[::-1]
    level = 0.999 * ordered[np.searchsorted(np.cumsum(ordered)[:-1], prob)]
    rows, columns = (np.arange(at.min() - 1, at.max() + 2) for at in np.nonzero(chances >= level))
    near = np.pad(chances, 1)[np.ix_(rows + 1, columns + 1)]
    x, y = (
        float(maps[a][0]) + at * maps.attrs["spacing"] for a, at in (("x", columns), ("y", rows))
    )
    if "alpha" not in style:
        ax.contourf(x, y, near, [level, 2], alpha=0.25, colors=style["colors"])
    ax.contour(x, y, near, [level], **style)
    return np.array([[x[0], y[0]], [x[-1], y[-1]]])


@shows_progress
def plot_centres(
    idata: xr.DataTree,
    model: pm.Model,
    individuals: Any = None,
    *,
    prob: float | None = None,
    regions: Any = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw where each animal's activity centre may be, with lines from its mean to its detections.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    individuals : str or list of str, optional
        The default is every animal. Up to 200 are labelled by name, and neighbours differ in
        colour.
    prob : float, optional
        Outline the smallest region that holds this much of each posterior. The default is 0.95
        for up to 15 animals. The regions of more would hide each other, so they get none.
    regions : polygon, list, dict, GeoJSON or path, optional
        Boundaries to draw.
    ax : matplotlib.axes.Axes, optional
    **options
        For `centre_maps`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.fit()
    >>> ax = scr.plot_centres(idata, model, model.coords["individual"][:3], draws=10)
    """
    from matplotlib.collections import LineCollection

    interval_ends(0.95 if prob is None else prob)  # checks it
    maps, survey = centre_maps(idata, model, individuals, **options), frame_of(model).survey
    population = frame_of(model).population.whole()
    names, found = maps["individual"].to_numpy().tolist(), population.detections
    animals = positions("individual", names, population.animal_names)
    means, is_few = np.column_stack([maps["mean_x"], maps["mean_y"]]), len(names) <= _FEW_ANIMALS
    if ax is None:
        ax = panels(1, aspect_of(np.vstack([means, found.xy[np.isin(found.animal, animals)]])))
        ax.figure.set_size_inches(ax.figure.get_size_inches() * (1 if is_few else 1.5))
    corners, colours = [means], distinct_colours(means)
    for at, (animal, mean, colour) in enumerate(zip(animals, means, colours, strict=True)):
        corners.append(places := found.xy[found.animal == animal])
        if is_few or prob:
            style = {"colors": [colour], "linewidths": 0.7} | ({} if is_few else {"alpha": 0.4})
            corners.append(
                _outline(ax, maps["probability"].values[at], maps, prob or 0.95, **style)
            )
        ax.add_collection(LineCollection([[mean, xy] for xy in places], colors=[colour], lw=0.7))
    # Animals with the same history have the same mean, so they share a mark and a label.
    spot, first = group_ids(*np.rint(4 * means / maps.attrs["spacing"]).T)
    sizes = 16 * np.bincount(spot)
    ax.scatter(*means[first].T, sizes, colours[first], edgecolors="white", linewidths=0.4, zorder=4)
    low, high = np.concatenate(corners).min(axis=0), np.concatenate(corners).max(axis=0)
    margin = 0.05 * (high - low).max()
    ax.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    sessions = population.sessions_of(animals)
    for layout in {survey.sessions[at].detectors for at in sessions}:
        _mark_detectors(ax, layout, "0.2")
    _mark_boundaries(map_axes(ax, survey.unit), model, sessions, _regions_on(maps, regions), "0.5")
    if len(names) <= _MOST_NAMES:
        labels = [some(np.array(names)[spot == at], 4) for at in range(len(first))]
        label_points(ax, means[first], labels, colours[first], 8.5 if is_few else 6.5)
    return ax
