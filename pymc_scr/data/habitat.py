"""The habitat: square cells in which activity centres may lie."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import shapely
from scipy import sparse

from ..errors import DataError, warn
from ..io.gis.crs import Frame
from ..io.gis.polygons import is_polygons, read_layer, read_regions
from ..io.progress import shows_progress
from .base import keeps_warnings
from .mask import siting
from .mask.cells import HabitatCells
from .mask.covariates import cell_values
from .mask.grid import cropped, positive_length
from .mask.rasterise import default_spacing
from .mask.sources import read_cells
from .units import common_unit, km_per_unit


class Habitat(HabitatCells):
    """Square cells on a regular grid, with any outline and any holes.

    Parameters
    ----------
    table : DataFrame, array, polygon, DataArray or path
        A table has one row per cell, with its centre in ``x`` and ``y``, in the detectors' unit.
        An optional ``usable`` column is the share of the cell that is habitat, from 0 to 1.
        Further columns are covariates. Centres may miss the grid by 5% of a cell, for rounding,
        and a slightly turned grid is straightened. Polygons, in any form that `clip` takes, are
        filled with cells. A raster holds 1 for habitat, and 0 or no data elsewhere. The limit is
        10,000,000 cells, within a bounding rectangle of 100,000,000.
    spacing : float, optional
        The side of a cell, which polygons need. By default, the distance between neighbouring
        centres or pixels.
    closed : bool
        True states that the whole edge is real non-habitat, such as an island's shore, so that
        no fit warns of a narrow buffer.
    columns : dict, optional
        Our name to the table's own, such as ``{"x": "E"}``.
    crs : str, optional
        The projection, such as ``"EPSG:32633"``. GIS files are brought into it.
    unit : {"m", "km"}, optional
        The unit of the cells, which must be the survey's. GIS files in metres are scaled to it.
    exclude : polygon or path, optional
        Polygons that are not habitat, such as lakes.
    layer : str, optional
        The layer of a GeoPackage that has several.

    Attributes
    ----------
    xy : ndarray
        (C, 2) centres, snapped to the grid, in the table's order.
    row, column : ndarray
        (C,) places in the bounding grid. Row 0 is the southernmost.
    usable : ndarray
        (C,) share of each cell that is habitat.
    buffer : float or None
        The distance given to `around`.

    Examples
    --------
    >>> habitat = Habitat({"x": [50, 150, 50], "y": [50, 50, 150], "usable": [1, 1, 0.5]})
    >>> habitat.spacing, habitat.shape, habitat.area
    (100.0, (2, 2), 25000.0)
    >>> Habitat(shapely.box(0, 0, 250, 100), spacing=100).usable
    array([1. , 1. , 0.5])
    """

    def __init__(
        self,
        table: Any,
        *,
        spacing: float | None = None,
        closed: bool = False,
        columns: Mapping[str, str] | None = None,
        crs: Any = None,
        unit: str | None = None,
        exclude: Any = None,
        layer: str | None = None,
    ) -> None:
        if spacing is not None:
            spacing = positive_length(spacing, "spacing")
        if unit is not None:
            km_per_unit(unit)
        self._set(
            **read_cells(table, Frame(crs, unit, spacing), columns, layer), closed=bool(closed)
        )
        if exclude is not None:
            holes = _holes(exclude, self.frame, self.grid.box, layer, is_polygons(table))
            state = self._cut(None, holes).__getstate__()
            vars(self).clear()
            self._set(**state)

    @classmethod
    @keeps_warnings
    def around(
        cls,
        detectors: Any,
        buffer: float,
        spacing: float | None = None,
        within: Any = None,
        *,
        layer: str | None = None,
        exclude: Any = None,
    ) -> Self:
        """Make the cells whose centres are within a distance of any detector.

        Parameters
        ----------
        detectors : Survey, Detectors, Windows, Polygons or Transects
            Every session's detectors count. A search is measured from its nearest ground.
        buffer : float
            The distance, in the coordinates' unit: about 4σ for a half-normal.
        spacing : float, optional
            The side of a cell. The default is a round number from a 25th to a 10th of `buffer`.
            At a given spacing, a wider buffer keeps the same cells and adds more.
        within : polygon or path, optional
            Habitat lies only inside these polygons: see `clip`.
        layer : str, optional
            The layer of a GeoPackage that has several.
        exclude : polygon or path, optional
            Polygons that are not habitat, such as lakes.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> trap = scr.Detectors({"x": [0], "y": [0]}, kind="count")
        >>> len(Habitat.around(trap, buffer=100, spacing=50))
        12
        """
        return cls._buffered({"": detectors}, buffer, spacing, within, layer, exclude)[""]

    @classmethod
    @keeps_warnings
    def by_session(
        cls,
        survey: Any,
        buffer: float,
        spacing: float | None = None,
        within: Any = None,
        *,
        layer: str | None = None,
        exclude: Any = None,
    ) -> dict[str, Self]:
        """Make a habitat for each session, around that session's own detectors.

        Use it where sessions are different sites, so that each `N` counts one site's animals.

        Parameters
        ----------
        survey : Survey
        buffer, spacing, within, layer, exclude
            As for `around`. Lengths are in the survey's unit.

        Returns
        -------
        dict
            By the sessions' names, as `closed_model` takes it.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> traps = scr.Detectors({"session": ["a", "b"], "x": [0, 9000], "y": [0, 0]})
        >>> caught = {"session": ["a", "b"], "individual": [1, 2], "occasion": 1, "detector": 1}
        >>> habitats = Habitat.by_session(scr.Survey(traps, caught), buffer=100, spacing=50)
        >>> {name: len(habitat) for name, habitat in habitats.items()}
        {'a': 12, 'b': 12}
        """
        if not hasattr(survey, "sessions"):
            raise DataError(
                f"habitat: by_session needs a Survey, not {type(survey).__name__}. For one "
                "layout of detectors, use Habitat.around."
            )
        parts = {s.name: survey.from_sessions([s], survey.unit) for s in survey.sessions}
        return cls._buffered(parts, buffer, spacing, within, layer, exclude)

    @classmethod
    def _buffered(
        cls, parts: dict, buffer: float, spacing: Any, within: Any, layer: Any, exclude: Any
    ) -> dict[str, Self]:
        buffer = positive_length(buffer, "buffer")
        spacing = (
            default_spacing(buffer) if spacing is None else positive_length(spacing, "spacing")
        )
        sites = {name: siting.Sites.of(part) for name, part in parts.items()}
        crs = next((each.frame.crs for each in sites.values() if each.frame.crs is not None), None)
        first = next(iter(sites.values()))
        frame = Frame(crs, first.frame.unit, spacing, tuple(np.median(first.xy, axis=0)))
        extent = shapely.MultiPoint(np.concatenate([each.xy for each in sites.values()])).envelope
        land = None if within is None else read_layer(within, frame, layer).area
        holes = _holes(exclude, frame, extent.buffer(buffer), layer, within is not None)
        made: dict[bytes, Self] = {}  # sessions at the same places share their cells
        for name, each in sites.items():
            if each.key in made:
                continue
            grid, row, column = each.cells_within(buffer, spacing)
            if not len(row):
                raise DataError(
                    f"habitat: no cell of spacing {spacing:g} has its centre within the buffer of "
                    f"{buffer:g}. Use a spacing well under the buffer."
                )
            habitat = cls.__new__(cls)
            habitat._set(**cropped(grid, row, column, np.ones(len(row))))
            habitat._set(buffer=buffer, crs=crs, unit=frame.unit)
            try:
                made[each.key] = habitat._cut(land, holes)
            except DataError as error:
                raise DataError(f"session {name}: {error}" if name else str(error)) from None
        return {name: made[each.key] for name, each in sites.items()}

    @keeps_warnings
    def clip(self, polygons: Any, *, layer: str | None = None) -> Self:
        """Keep the habitat inside polygons. Cells on their outline get an exact usable share.

        Parameters
        ----------
        polygons : polygon, list, GeoJSON or path
            Shapely geometries in the habitat's coordinates, or a shapefile, GeoPackage or GeoJSON
            file. A file is brought into the habitat's `crs` when both state one.
        layer : str, optional
            The layer of a GeoPackage that has several.

        Examples
        --------
        >>> Habitat({"x": [5, 15, 25], "y": [5, 5, 5]}).clip(shapely.box(0, 0, 14, 10)).usable
        array([1. , 0.4])
        """
        return self._cut(read_layer(polygons, self.frame, layer).area, None)

    @keeps_warnings
    def exclude(self, polygons: Any, *, layer: str | None = None) -> Self:
        """Keep the habitat outside polygons, such as lakes. They are given as for `clip`.

        Examples
        --------
        >>> Habitat({"x": [5, 15, 25], "y": [5, 5, 5]}).exclude(shapely.box(0, 0, 14, 10)).usable
        array([0.6, 1. ])
        """
        return self._cut(None, _holes(polygons, self.frame, self.grid.box, layer, False))

    @keeps_warnings
    def with_covariates(self, *, resample: str = "centre", **sources: Any) -> Self:
        """Give a habitat with further covariates, each named by its keyword.

        Parameters
        ----------
        resample : {"centre", "mean"}
            A cell takes the pixel or polygon under its centre (if there is none, another within
            the cell), which suits classes; or the mean over the cell, which suits a fine raster.
        **sources
            A raster's path, ``(path, band)`` or ``(path, variable)``; a DataArray over ``y`` and
            ``x``; a layer of polygons with an attribute of the keyword's name, or ``(polygons,
            attribute)`` or ``(path, attribute, layer)``; an array with one value a cell; or an
            array of the grid's `shape`, southernmost row first. A file may be in another
            projection, if the habitat has a `crs`.

        Examples
        --------
        >>> habitat = Habitat({"x": [5, 15], "y": [5, 5]})
        >>> habitat.with_covariates(north=habitat.xy[:, 1], cover=["wood", "bog"]).covariates
           north cover
        0    5.0  wood
        1    5.0   bog
        """
        covariates = self.covariates
        for name, source in sources.items():
            covariates[name] = cell_values(self, name, source, resample)
        return self._with(_covariates=covariates)

    @shows_progress
    def overlap(
        self, regions: Any, *, name: str | None = None, layer: str | None = None
    ) -> tuple[list[str], sparse.csr_array]:
        """Give the share of each cell's usable area that lies inside each region.

        Parameters
        ----------
        regions : polygon, list, dict, GeoJSON or path
            As for `clip`, one region per feature. A dict's keys name them.
        name : str, optional
            The attribute that names the features. Those that share a name are one region. The
            default is an attribute called "name", or else numbers from 1.
        layer : str, optional
            The layer of a GeoPackage that has several.

        Returns
        -------
        names : list of str
        shares : scipy.sparse.csr_array
            Regions × cells. A region outside the habitat has an empty row; if all are, that is
            an error.

        Examples
        --------
        >>> habitat = Habitat({"x": [5, 15], "y": [5, 5]})
        >>> names, shares = habitat.overlap({"west": shapely.box(0, 0, 15, 10)})
        >>> names, shares.toarray()
        (['west'], array([[1. , 0.5]]))
        """
        shapes = read_regions(regions, self.frame, name=name, layer=layer)
        rows = [sparse.csr_array(self._share_inside(shape)[None]) for shape in shapes.values()]
        shares = sparse.vstack(rows, format="csr")
        if not shares.nnz:
            raise self._no_overlap(shapely.GeometryCollection(list(shapes.values())))
        return list(shapes), shares

    def open_edge(self, detectors: Any) -> np.ndarray:
        """Mark the edge cells where a buffer, rather than real non-habitat, ends the habitat.

        This is exact for `around`, also after clipping, and all False if `closed`. Other sources
        do not say why they end, so it is a guess: cells on the outer edge, not beside holes,
        whose distance from the nearest detector is at least 0.65 of the largest such distance.

        Parameters
        ----------
        detectors : Survey, Detectors or Windows
        """
        if self.closed:
            return np.zeros(len(self), bool)
        return siting.open_edge(self, siting.Sites.of(detectors))

    def check_near(self, detectors: Any) -> None:
        """Raise a `DataError` if the detectors seem to be in another unit or projection.

        Parameters
        ----------
        detectors : Survey, Detectors or Windows
        """
        if hasattr(detectors, "sessions"):
            common_unit(detectors, self)
        siting.check_near(self, siting.Sites.of(detectors))


def _holes(source: Any, frame: Frame, extent: Any, layer: str | None, is_layer_taken: bool) -> Any:
    """Read the polygons to exclude. In other coordinates they would exclude nothing, unnoticed."""
    if source is None:
        return None
    how = "habitat.exclude(path, layer=...)" if is_layer_taken else "layer="
    holes = read_layer(source, frame, None if is_layer_taken else layer, how).area
    if shapely.distance(holes, extent) > extent.length:
        warn(
            "polygons: those to exclude lie far from the habitat, so nothing is excluded. Give "
            "both in one unit and projection, or pass crs= to Detectors or Habitat."
        )
    return holes
