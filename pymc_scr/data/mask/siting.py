"""Where detectors stand in relation to a habitat."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...errors import DataError
from ...io.gis.crs import Frame, same_crs
from ..detectors import Detectors
from ..layout import Layout
from ..windows import Windows
from .cells import HabitatCells
from .grid import Grid, check_habitat_size, occupancy
from .rasterise import buffer_cells, coverage

_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))
# A buffer's rim is all about equally far from the detectors; a square's sides are at 0.71 of that.
_RIM = 0.65


@dataclass(frozen=True)
class Sites:
    """The detectors of all sessions, and their distinct rectangles (xmin, xmax, ymin, ymax)."""

    layouts: tuple[Layout, ...]
    bounds: np.ndarray
    frame: Frame

    @classmethod
    def of(cls, source: Any) -> "Sites":
        """Gather the detectors of a Survey's sessions, or of one Detectors or Windows."""
        if isinstance(source, Mapping) and source:
            return cls._joined([cls.of(each) for each in source.values()])
        layouts = getattr(source, "layouts", (source,))
        if not all(isinstance(layout, Layout) for layout in layouts):
            raise DataError(
                f"habitat: expected a Survey, Detectors or Windows, not {type(source).__name__}. "
                "Make one with Detectors(table, kind=...)."
            )
        bounds = np.unique(np.concatenate([layout.bounds for layout in layouts]), axis=0)
        return cls(layouts, bounds, Frame(source.crs, getattr(source, "unit", None)))

    @classmethod
    def _joined(cls, parts: list["Sites"]) -> "Sites":
        crs = next((each.frame.crs for each in parts if each.frame.crs is not None), None)
        units = {each.frame.unit for each in parts} - {None}
        if len(units) > 1 or not all(same_crs(crs, each.frame.crs) for each in parts):
            raise DataError("habitat: the sources differ in unit or projection. Give all in one.")
        bounds = np.unique(np.concatenate([each.bounds for each in parts]), axis=0)
        layouts = tuple(layout for each in parts for layout in each.layouts)
        return cls(layouts, bounds, Frame(crs, next(iter(units), None)))

    @property
    def xy(self) -> np.ndarray:
        """The centres."""
        return (self.bounds[:, ::2] + self.bounds[:, 1::2]) / 2

    @property
    def key(self) -> bytes:
        """What is equal for sites at the same places."""
        ground = (each for layout in self.layouts for each in layout.ground)
        return b"".join(each.tobytes() for each in (self.bounds, *ground))

    def cells_within(self, buffer: float, spacing: float) -> tuple[Grid, np.ndarray, np.ndarray]:
        """Give a grid, and the row and column of each cell whose centre is near a detector."""
        if all(isinstance(layout, Detectors | Windows) for layout in self.layouts):
            return buffer_cells(self.bounds, buffer, spacing)
        check_habitat_size(shape=tuple(np.ptp(self.bounds.reshape(-1, 2, 2), (0, 2)) / spacing))
        covers = [layout.cover(max(buffer / 4, spacing)) for layout in self.layouts]
        grid, row, column = buffer_cells(np.concatenate(covers), buffer, spacing)
        xy, reach = grid.centres(row, column), buffer * (1 + 1e-9)
        is_near = np.any([layout.is_within(xy, reach) for layout in self.layouts], axis=0)
        return grid, row[is_near], column[is_near]

    def distance(self, xy: np.ndarray) -> np.ndarray:
        """Give each point's distance from the nearest detector."""
        return np.min([layout.distance(xy) for layout in self.layouts], axis=0)


def open_edge(habitat: HabitatCells, sites: Sites) -> np.ndarray:
    """Mark the edge cells beyond which habitat goes on, though the cells stop."""
    grid, row, column = habitat.grid.padded(), habitat.row + 1, habitat.column + 1
    beyond, land = ~occupancy(grid, row, column), habitat._land
    cells = np.flatnonzero(habitat.edge & (habitat.usable > 0))
    if habitat.buffer is None and len(cells):
        patches = ndimage.label(beyond)[0]
        beyond = patches == patches[0, 0]
    facing = np.zeros(len(cells), bool)
    for dy, dx in _SIDES:
        r, c = row[cells] + dy, column[cells] + dx
        # Clipping drops only cells with no land, so a missing cell with land fell to the buffer.
        facing |= beyond[r, c] & (land is None or coverage(land, grid, grid.keys(r, c)) > 0)
    cells = cells[facing]
    if habitat.buffer is None and len(cells):
        distance = sites.distance(habitat.xy[cells])
        cells = cells[distance >= _RIM * distance.max()]
    marked = np.zeros(len(habitat), bool)
    marked[cells] = True
    return marked


def check_near(habitat: HabitatCells, sites: Sites) -> None:
    """Raise an error if the habitat and the detectors seem not to share coordinates."""
    if not same_crs(habitat.crs, sites.frame.crs):
        raise DataError(
            f"habitat: its projection is {habitat.crs!s:.60}, but the detectors' is "
            f"{sites.frame.crs!s:.60}. Give both in one projection."
        )
    xy, low = sites.xy, np.array(habitat.origin)
    size = np.array(habitat.shape[::-1]) * habitat.spacing
    gap = KDTree(habitat.xy[habitat.edge]).query(xy)[0]
    gap -= np.hypot(*(sites.bounds[:, 1::2] - xy).T) + habitat.spacing
    gap[habitat.locate(xy) >= 0] = 0
    width = np.hypot(*size)
    far = np.median(gap) > width / 2 or gap.min() > width / 4
    # Near the origin, detectors in km fall inside a habitat in m, as a speck.
    first, last = sites.bounds[:, ::2].min(axis=0), sites.bounds[:, 1::2].max(axis=0)
    speck = 0 < 1000 * np.hypot(*(last - first)) < 2 * width and bool(
        (np.abs(500 * (first + last) - low - size / 2) <= size / 2).all()
    )
    if far or speck:
        how = (
            "is far from the detectors" if far else "covers an area far larger than the detectors'"
        )
        raise DataError(
            f"habitat: it {how}, as if in another unit or projection. The habitat spans "
            f"{_span(low, low + size)}; the detectors span {_span(first, last)}. "
            "Give both in one projection and one unit (m or km), with x and y the same way round."
        )


def _span(low: np.ndarray, high: np.ndarray) -> str:
    return f"x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}"
