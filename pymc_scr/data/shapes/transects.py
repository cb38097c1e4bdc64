"""Lines that were searched: transects, trails and GPS tracks."""

import numpy as np
import shapely

from ...errors import warn
from ...io.tables.cells import Table
from ..validation.outliers import far_above
from ..validation.strays import point_text
from .base import Shapes
from .outline import Outline
from .reading import Parts, VertexRuns

_SEGMENTS_A_PIECE = 16
_JUMP = 50  # a step this many times all the usual ones looks like a gap in the log


class Transects(Shapes):
    """Searched lines, in the order of their source. Ground on two of them counts twice.

    `lambda0` is then per unit of length. `Survey` moves each find onto its line.

    Parameters
    ----------
    source : table, path, shapely lines, or a list or dict of lines or paths
        A table of vertices has `detector`, `x` and `y`, and optionally `order` and `part`; a
        line breaks where `part` changes. A table may instead have a column of shapely objects or
        WKT. A path may be GPX, a shapefile, a GeoPackage, GeoJSON or KML. A dict's keys are
        names, and features that share a name are one detector. With `session` or `occasion`,
        each line was searched then only. Further columns or attributes are covariates.
    kind : {"count", "exclusive"}
        An animal may be found any number of times an occasion, or at most once.
    effort : optional
        As for `Detectors`: a multiplier of the rate per unit of length, such as the passes made.
    covariates : table, optional
        A row for each line, matched by `detector` or else by position.
    columns : dict, optional
        Our names to the source's own, such as ``{"detector": "Route"}``.
    layer : str, optional
        The layer of a file that has several.
    crs : optional
        The study's projection. A file that states another is projected to it. The default is the
        file's own, or for degrees their UTM zone.
    unit : {"m", "km"}, optional
        "km" converts a file that states its projection to kilometres.

    Examples
    --------
    >>> Transects({"detector": ["A", "A", "A"], "x": [0, 300, 300], "y": [0, 400, 500]})
    Transects
      transects  1
      length     600
      kind       count
      x          0 to 300
      y          0 to 500
    """

    is_area, dimensions, snap_metres = False, 1, 20.0
    id_synonyms = ("transect", "transectid", "track", "trackid", "line", "lineid", "route", "trail")
    unplaced = (
        "a find is off every transect",
        "Correct x and y, or add the line that was searched.",
    )
    _other_shapes = "Give lines only. Areas are scr.Polygons, and points scr.Detectors."

    @property
    def length(self) -> np.ndarray:
        """Each transect's length, in the coordinates' unit."""
        return shapely.length(self.shapes)

    sizes = length

    def _from_paths(self, paths: VertexRuns, rows: Table) -> Parts:
        times = np.where(np.bincount(paths.path)[paths.path] > 1, 1, 2)  # a line needs two vertices
        xy, path = np.repeat(paths.xy, times, axis=0), np.repeat(paths.path, times)
        return Parts(shapely.linestrings(xy, indices=path), paths.owner)

    def _checked(self, parts: Parts, rows: Table) -> Parts:
        is_line = shapely.length(parts.shapes) > 0
        self._flag(
            rows,
            np.setdiff1d(np.arange(len(self)), parts.owner[is_line]),
            "a transect has no length",
            "Give it two or more distinct vertices, or remove it.",
        )
        rows.check()
        if not is_line.all():
            warn(
                f"{rows.name}: {self._names(parts.owner[~is_line])} has a part of no length, "
                "which is left out."
            )
        # As plain lines, which a ring is not.
        xy, line = shapely.get_coordinates(parts.shapes[is_line], return_index=True)
        moves = np.append(True, np.diff(xy, axis=0).any(axis=1) | (np.diff(line) > 0))
        parts = Parts(shapely.linestrings(xy[moves], indices=line[moves]), parts.owner[is_line])
        self._warn_of_jumps(parts, rows)
        return parts

    def _warn_of_jumps(self, parts: Parts, rows: Table) -> None:
        start, end, part = Outline(parts.shapes).segments()
        steps = np.hypot(*(end - start).T)
        # A line of few vertices was drawn, not logged, and its sides may have any length.
        is_logged = np.bincount(part)[part] >= 20
        if (jumps := far_above(steps * is_logged, _JUMP)).any():
            at = np.argmax(steps * jumps)
            warn(
                f"{rows.name}: {self._names(parts.owner[part[jumps]])} has a step far longer than "
                f"the others, such as {steps[at]:,.6g} from {point_text(start[at])}. It counts as "
                "searched. If it is a gap in the log or a wild fix, cut the line there."
            )

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ends, path = self.outline.edges()
        rank = np.arange(len(path)) - np.searchsorted(path, path)
        return ends, np.cumsum(rank % _SEGMENTS_A_PIECE == 0), self.outline.owner[path]

    def _middles(self) -> np.ndarray:
        halfway = shapely.line_interpolate_point(self.shapes, 0.5, normalized=True)
        return shapely.get_coordinates(halfway)

    def _in_squares(self, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        start, end, owner = self.outline.cut(spacing)
        middle, corner = (start + end) / 2, self.outline.xy.min(axis=0)
        lengths = spacing * np.hypot(*(end - start).T)
        return owner, np.floor(middle), corner + spacing * middle, lengths
