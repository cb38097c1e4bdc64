"""What maps of a survey and of a fit share: panels, boundaries, and marks for each animal."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...errors import DataError
from ...io.gis.crs import Frame
from ...io.gis.polygons import read_regions
from ..base import map_axes, plain
from ..session import Session, SessionSources
from ..sources.fixes import TELEMETRY
from ..sources.layout import add_to_legend, source_marker

MOST_PANELS, _MOST_LABELS, _NEIGHBOURS = 16, 20, 9
_GREY = (0.5, 0.5, 0.5, 1.0)  # for a tagged animal that was never detected


def panels(count: int, aspect: float = 1.0) -> Any:
    """New Axes for so many maps of this height over width: an array, unless there is one."""
    import matplotlib.pyplot as plt

    aspect = float(np.clip(aspect, 0.4, 1.5))
    rows = math.ceil(count / (4 if aspect > 0.7 else 3 if count > 4 else 2))
    columns = math.ceil(count / rows)
    size = (1 + 3.4 * columns, (0.9 + 2.6 * aspect) * rows) if count > 1 else (7, 1 + 4.4 * aspect)
    _, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for unused in np.ravel(axes)[count:]:
        unused.set_visible(False)
    return axes


def aspect_of(points: np.ndarray) -> float:
    width, height = np.ptp(points, axis=0)
    return float((height + 0.1 * width) / (width + 0.1 * height)) if width + height else 1.0


def session_axes(ax: Any, sessions: Sequence[Session], aspect: float) -> list[Any]:
    """By session: a panel of its own; or one for all, if that was given or they are too many."""
    count = len(sessions)
    if ax is None:
        ax = panels(count if count <= MOST_PANELS else 1, aspect)
    if np.size(ax) == 1:
        return [np.ravel(ax)[0]] * count
    if np.size(ax) < count:
        raise DataError(f"There are {count} sessions to draw. Give one Axes, or one for each.")
    for each, session in zip(np.ravel(ax), sessions, strict=False):
        each.set_title(plain(session.name))
    return list(np.ravel(ax)[:count])


def draw_boundary(ax: Any, shape: shapely.Geometry, **style: Any) -> None:
    """Trace a polygon's edges, and leave the map's limits as they are."""
    from matplotlib.collections import LineCollection

    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
    lines = LineCollection([shapely.get_coordinates(ring) for ring in rings], zorder=2, **style)
    ax.add_collection(lines, autolim=False)


def regions_in(regions: Any, frame: Frame) -> dict[str, shapely.Geometry]:
    return {} if regions is None else read_regions(regions, frame)


def draw_regions(ax: Any, regions: dict[str, shapely.Geometry]) -> None:
    """Outline regions so that they show on any colour, and name them if they are several."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2.4, foreground="white")]
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    for name, shape in regions.items():
        draw_boundary(ax, shape, colors="black", linewidths=1, path_effects=halo, gid="boundary")
        shown = shapely.intersection(shape, shapely.box(west, south, east, north))
        if 1 < len(regions) <= _MOST_LABELS and not shown.is_empty:
            [middle] = shapely.get_coordinates(shown.point_on_surface())
            style = {"ha": "center", "va": "center", "fontsize": "small", "path_effects": halo}
            ax.text(*middle, plain(name), zorder=6, **style)


def distinct_colours(points: np.ndarray) -> np.ndarray:
    """A colour for each animal that its nearest neighbours do not have."""
    from matplotlib import colormaps

    palette, chosen = colormaps["tab10"](np.arange(10)), np.full(len(points), -1)
    if len(points):
        tree = KDTree(points)
        near = tree.query(points, k=[*range(1, min(len(points), 3 * _NEIGHBOURS) + 1)])[1]
        for at, others in enumerate(near):
            # Each colour's cost is by the nearest animal that has it.
            cost, taken = np.zeros(len(palette) + 1), chosen[others][::-1]
            cost[taken] = np.arange(1, len(taken) + 1)
            chosen[at] = cost[:-1].argmin()
    return palette[chosen]


def label_points(
    ax: Any, points: np.ndarray, labels: Sequence[str], colours: np.ndarray, size: float
) -> None:
    """Put each label on the side of its point where it covers least of the other marks."""
    ax.figure.draw_without_rendering()
    places = ax.transData.transform(points) * 72 / ax.figure.dpi
    middles, halves = places, np.full(places.shape, 2.5)
    sides = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    for point, place, label, colour in zip(points, places, labels, colours, strict=True):
        half = size * np.array([0.31 * len(label), 0.5])
        offsets = sides * (half + 3 / np.linalg.norm(sides, axis=1, keepdims=True))
        overlaps = np.maximum(half + halves - np.abs((place + offsets)[:, None] - middles), 0)
        offset = offsets[overlaps.prod(axis=2).sum(axis=1).argmin()]
        middles, halves = np.vstack([middles, place + offset]), np.vstack([halves, half])
        style = {"ha": "center", "va": "center", "fontsize": size, "color": 0.75 * colour[:3]}
        note = ax.annotate(plain(label), point, offset, textcoords="offset points", **style)
        note.set(in_layout=False, zorder=5)


def _draw_sources(ax: Any, session: Session, sources: SessionSources, colours: np.ndarray) -> None:
    """Each source's records in its own marker, and fixes as dots, all in their animal's colour."""
    stops = np.cumsum([part.n_occasions for part in sources.parts.values()])
    for at, name in enumerate(sources.parts):
        own = np.searchsorted(stops, session.occasion, "right") == at
        style = {
            "color": colours[session.animal[own]],
            "marker": source_marker(sources.names, name),
        }
        ax.scatter(*session.xy[own].T, s=14, zorder=3, **style)
    # Fixes from elsewhere may be anywhere, and would shrink the map.
    if (fixes := sources.fixes) and fixes.tagged != "elsewhere":
        own = colours[fixes.animals(session.individuals)[fixes.collar]]
        ax.scatter(*fixes.xy.T, s=4, color=own, alpha=0.6, linewidths=0, zorder=2)
        add_to_legend(ax, TELEMETRY, "0.5", ".")


def draw_survey(sessions: Sequence[Session], unit: str, ax: Any, regions: dict[str, Any]) -> Any:
    from matplotlib.collections import LineCollection

    corners = [each.detectors.bounds.reshape(-1, 2, 2).swapaxes(1, 2) for each in sessions]
    axes = session_axes(ax, sessions, aspect_of(corners[0].reshape(-1, 2)))
    for each, layout in dict.fromkeys(zip(axes, (s.detectors for s in sessions), strict=True)):
        layout.plot(each)
    for each, session in zip(axes, sessions, strict=True):
        (seen, first), by_animal = (
            np.unique(session.animal, True),
            np.tile(_GREY, (session.n_individuals + 1, 1)),
        )
        by_animal[seen] = distinct_colours(session.xy[first])
        colours = by_animal[session.animal]
        moved = np.flatnonzero(np.diff(session.animal) == 0)
        steps = np.stack([session.xy[moved], session.xy[moved + 1]], axis=1)
        each.add_collection(LineCollection(list(steps), colors=colours[moved], linewidths=1))
        if session.sources is None:
            each.scatter(*session.xy.T, s=14, color=colours, zorder=3)
        else:
            _draw_sources(each, session, session.sources, by_animal)
    for each in dict.fromkeys(axes):
        draw_regions(map_axes(each, unit), regions)
        each.locator_params(nbins=4 if len(set(axes)) > 1 else 6)
    return axes[0]
