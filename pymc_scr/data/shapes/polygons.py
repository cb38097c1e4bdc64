"""Areas of any outline that were searched."""

import numpy as np
import shapely

from ...errors import DataError, warn
from ...io.gis.polygons import polygon_parts
from ...io.tables.cells import Table
from .base import Shapes
from .outline import Outline
from .reading import Parts, VertexRuns

MAX_SQUARES = 2_000_000
_VERTICES_A_PIECE, _MOST_HALVINGS = 48, 40
# A crossing that changes the area by more than this share leaves open what was searched.
_MOST_REPAIRED = 0.01
_NO_CHANGE = 1e-9


class Polygons(Shapes):
    """Searched areas, with any holes, in the order of their source. Ground in two counts twice.

    `lambda0` is then per unit of area, as for `Windows`.

    Parameters
    ----------
    source : table, path, shapely polygons, or a list or dict of polygons or paths
        A table of vertices has `detector`, `x` and `y`, and optionally `order`, `part` and
        `hole`. A ring ends where `part` changes or it returns to its first vertex. Without `hole`,
        a ring inside another of its detector is a hole. A table may instead have a column of
        shapely objects or WKT. A path may be a shapefile, a GeoPackage, GeoJSON or KML. Names,
        `session`, `occasion` and covariates are as for `Transects`.
    kind : {"count", "exclusive"}
        An animal may be found any number of times an occasion, or at most once.
    effort, covariates, columns, layer, crs, unit
        As for `Transects`. Effort multiplies the rate per unit of area.

    Examples
    --------
    >>> import shapely
    >>> around_a_pond = shapely.box(0, 0, 100, 100) - shapely.box(40, 40, 60, 60)
    >>> plots = Polygons({"wood": around_a_pond, "field": shapely.box(100, 0, 150, 80)})
    >>> plots.area.tolist(), plots.locate([[10, 10], [50, 50]]).tolist()
    ([9600.0, 4000.0], [0, -1])
    """

    is_area, dimensions, snap_metres = True, 2, 1.0
    id_synonyms = ("polygon", "polygonid", "polyid", "window", "plot", "plotid", "block")
    unplaced = (
        "a find is outside every polygon",
        "Correct x and y, or add the polygon that was searched.",
    )
    _other_shapes = "Give polygons only. Lines are scr.Transects, and points scr.Detectors."

    @property
    def area(self) -> np.ndarray:
        """Each polygon's area, in the coordinates' unit squared."""
        return shapely.area(self.shapes)

    sizes = area

    def _from_paths(self, paths: VertexRuns, rows: Table) -> Parts:
        rings, path = _rings(paths)
        shapes, owner = shapely.polygons(rings), paths.owner[path]
        stated = None if paths.is_hole is None else paths.is_hole[path]
        is_alone = np.bincount(owner)[owner] == 1
        is_alone &= True if stated is None else ~stated
        parts, loose = [Parts(shapes[is_alone], owner[is_alone])], []
        for detector in np.unique(owner[~is_alone]):
            own = owner == detector
            mended = self._mended(Parts(shapes[own], np.flatnonzero(own)), rows, owner)
            holes = None if stated is None else stated[mended.owner]
            if (nested := _with_holes(mended.shapes, holes)) is None:
                loose.append(detector)
            else:
                parts.append(Parts(nested, np.full(len(nested), detector)))
        remedy = "Correct its vertices, or the column 'hole'."
        self._flag(rows, np.array(loose, dtype=int), "a hole is not inside its polygon", remedy)
        return Parts(*map(np.concatenate, zip(*parts, strict=True)))

    def _mended(self, parts: Parts, rows: Table, detector_of: np.ndarray) -> Parts:
        """Repair the slight crossings, flag the others, and drop what has no area."""
        is_valid = shapely.is_valid(parts.shapes)
        given, owner = parts.shapes[~is_valid], parts.owner[~is_valid]
        pieces = [polygon_parts(shape) for shape in shapely.make_valid(given)]
        after = np.array([shapely.area(each).sum() for each in pieces])
        change = np.abs(shapely.area(given) - after) / np.where(after > 0, after, np.inf)
        if (crossed := change > _MOST_REPAIRED).any():
            self._flag(
                rows,
                detector_of[owner[crossed]],
                "a polygon's outline crosses itself",
                "List its vertices in order around it, with any holes inside it. GEOS reports: "
                f"{shapely.is_valid_reason(given[crossed][0])}.",
            )
        elif (slight := change > _NO_CHANGE).any():
            warn(
                f"{rows.name}: the outline of {self._names(detector_of[owner[slight]])} crosses "
                "itself slightly, and was repaired with shapely.make_valid. That changed its "
                f"area by at most {100 * change.max():.2g}%."
            )
        shapes = np.concatenate([parts.shapes[is_valid], *pieces])
        owner = np.append(parts.owner[is_valid], np.repeat(owner, [len(each) for each in pieces]))
        has_area = shapely.area(shapes) > 1e-12 * shapely.length(shapes) ** 2
        return Parts(shapes[has_area], owner[has_area])

    def _checked(self, parts: Parts, rows: Table) -> Parts:
        parts = self._mended(parts, rows, np.arange(len(self)))
        self._flag(
            rows,
            np.setdiff1d(np.arange(len(self)), parts.owner),
            "a polygon has no area",
            "Give it three or more vertices that are not in line. A line is scr.Transects.",
        )
        rows.check()
        return parts._replace(shapes=shapely.remove_repeated_points(parts.shapes))

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts, owner = self.outline.parts, self.outline.part_owner
        for _ in range(_MOST_HALVINGS):
            if not (is_large := shapely.get_num_coordinates(parts) > _VERTICES_A_PIECE).any():
                break
            halves, whole = _halved(parts[is_large])
            parts = np.append(parts[~is_large], halves)
            owner = np.append(owner[~is_large], owner[is_large][whole])
        order = np.argsort(owner, kind="stable")
        outline = Outline(parts[order])
        ends, path = outline.edges()
        return ends, outline.owner[path], owner[order][outline.owner[path]]

    def _middles(self) -> np.ndarray:
        centroids = shapely.centroid(self.shapes)
        others = shapely.point_on_surface(shapely.get_geometry(self.shapes, 0))
        is_inside = shapely.distance(self.shapes, centroids) == 0
        return shapely.get_coordinates(np.where(is_inside, centroids, others))

    def _in_squares(self, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        outline = self.outline
        if (
            count := (self.area / spacing**2 + shapely.length(self.shapes) / spacing).sum()
        ) > MAX_SQUARES:
            raise DataError(
                f"A spacing of {spacing:g} cuts the polygons into about {count:,.0f} detectors; "
                f"the limit is {MAX_SQUARES:,}. Give a larger spacing, in the coordinates' unit."
            )
        corner, shapes, owner = outline.xy.min(axis=0), outline.parts, outline.part_owner
        square = np.zeros((len(shapes), 2))
        # By halving, so that no square meets more of a long outline than it must.
        for level in range(int(np.log2(np.ptp(outline.xy, axis=0).max() / spacing + 1)), -1, -1):
            square = (2 * square[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]).reshape(-1, 2)
            low, high = (corner + (square + step) * spacing * 2**level for step in (0, 1))
            shapes = shapely.intersection(np.repeat(shapes, 4), shapely.box(*low.T, *high.T))
            shapes, index = shapely.get_parts(shapes, return_index=True)
            kept = shapely.area(shapes) > 0
            shapes, owner, square = shapes[kept], owner[index[kept] // 4], square[index[kept]]
        xy = shapely.get_coordinates(shapely.centroid(shapes))
        return owner, square, xy, shapely.area(shapes)


def _halved(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut polygons across their longer way. Gives the one that each new part came from, too."""
    bounds = shapely.bounds(parts)
    sides, rows = bounds[:, 2:] - bounds[:, :2], np.arange(len(parts))
    boxes = np.repeat((bounds + np.hstack([-sides, sides]))[:, None], 2, axis=1)
    axis = sides.argmax(axis=1)
    boxes[rows, 0, axis + 2] = boxes[rows, 1, axis] = bounds[rows, axis] + sides[rows, axis] / 2
    halves = shapely.intersection(parts[:, None], shapely.box(*boxes.transpose(2, 0, 1)))
    halves, index = shapely.get_parts(halves.ravel(), return_index=True)
    has_area = shapely.area(halves) > 0
    return halves[has_area], index[has_area] // 2


def _rings(paths: VertexRuns) -> tuple[np.ndarray, np.ndarray]:
    """Cut paths wherever they return to where the ring began. Gives each ring's path too."""
    place = paths.xy @ [1, 1j]
    moves = np.append(True, (np.diff(place) != 0) | (np.diff(paths.path) > 0))
    place, path = place[moves], paths.path[moves]
    is_start = np.diff(path, prepend=-1) > 0
    starts, stops = np.flatnonzero(is_start), np.cumsum(np.bincount(path))
    returns = (place == place[starts][path]) & ~is_start & (np.diff(path, append=-1) == 0)
    for own in np.unique(path[returns]):
        start = starts[own]
        while len(back := np.flatnonzero(place[start + 1 : stops[own] - 1] == place[start])):
            start += back[0] + 2
            is_start[start] = True
        if place[stops[own] - 1] != place[start]:  # no list of closed rings, but one outline
            is_start[starts[own] + 1 : stops[own]] = False
    ring = np.cumsum(is_start) - 1
    # Too few vertices still make a ring, which then has no area.
    times = np.where(np.bincount(ring)[ring] < 4, 4, 1)
    xy = np.repeat(np.column_stack([place.real, place.imag]), times, axis=0)
    return shapely.linearrings(xy, indices=np.repeat(ring, times)), path[is_start]


def _with_holes(rings: np.ndarray, is_hole: np.ndarray | None) -> np.ndarray | None:
    """Take each hole out of the smallest shell around it. None if a stated hole is in no shell."""
    areas = shapely.area(rings)
    outer, inner = shapely.STRtree(rings).query(rings, "covers")
    is_larger = areas[outer] > areas[inner] * (1 + _NO_CHANGE)
    outer, inner = outer[is_larger], inner[is_larger]
    if is_hole is None:
        is_hole = np.bincount(inner, minlength=len(rings)) % 2 == 1
    shells = rings.copy()
    for hole in np.flatnonzero(is_hole):
        around = outer[(inner == hole) & ~is_hole[outer]]
        if not len(around):
            return None
        # Where shells overlap, the hole goes to one that still has that ground.
        around = around[np.argsort(areas[around], kind="stable")]
        shell = around[np.argmax(shapely.covers(shells[around], rings[hole]))]
        shells[shell] = shapely.difference(shells[shell], rings[hole])
    return shapely.get_parts(shells[~is_hole])
