"""The square pixels on which maps are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from ...data.habitat import Habitat
from ...errors import ModelError, not_positive, raise_problems
from ...kernels.arrays import Floats, Ints, ranges
from ...models.population import WholePopulation
from .locate import Overlaps

MOST_PIXELS = 25_000_000
_SLIVER = 1e-6  # of a pixel: an overlap that only rounding made


def split_spacing(population: WholePopulation, habitat_spacing: float) -> float:
    """The habitat's spacing, or an even split of it if its cells are coarse beside movement."""
    return habitat_spacing / max(round(habitat_spacing / min(population.mesh.spacings)), 1)


@dataclass(frozen=True, eq=False)
class Pixels:
    """Pixels are numbered along each row, from the south-west corner."""

    origin: tuple[float, float]
    spacing: float
    shape: tuple[int, int]
    _overlaps: dict[Overlaps, sparse.csr_array] = field(default_factory=dict)

    @classmethod
    def over(cls, habitats: Sequence[Habitat], spacing: float | None) -> Self:
        """Cover the habitats, in step with the cells of the first."""
        raise_problems(not_positive(spacing=spacing), "Map", ModelError)
        spacing = spacing or min(habitat.spacing for habitat in habitats)
        low = np.min([habitat.origin for habitat in habitats], axis=0)
        high = np.max([h.origin + np.array(h.shape[::-1]) * h.spacing for h in habitats], axis=0)
        anchor = np.array(habitats[0].origin)
        low = anchor + np.floor((low - anchor) / spacing + _SLIVER) * spacing
        nx, ny = np.maximum(np.ceil((high - low) / spacing - _SLIVER), 1)
        return cls((float(low[0]), float(low[1])), float(spacing), (int(ny), int(nx)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_size(self, layers: int, remedy: str) -> None:
        if layers * self.size > MOST_PIXELS:
            raise ModelError(
                f"{layers:,} map(s) of {self.shape[0]:,} by {self.shape[1]:,} pixels are over the "
                f"limit of {MOST_PIXELS:,} pixels in all. {remedy}"
            )

    def _along(self, low: Floats, high: Floats, axis: int) -> tuple[Ints, Ints, Floats]:
        """Each interval with each pixel that it meets on one axis, and its share there."""
        low, high = ((end - self.origin[axis]) / self.spacing for end in (low, high))
        last = self.shape[1 - axis] - 1
        first = np.clip(np.floor(low + _SLIVER), 0, last).astype(np.int64)
        counts = np.clip(np.ceil(high - _SLIVER) - 1, first, last).astype(np.int64) - first + 1
        owner, pixel = np.repeat(np.arange(len(low)), counts), ranges(first, counts)
        length = np.maximum(
            np.minimum(high[owner], pixel + 1) - np.maximum(low[owner], pixel), 1e-30
        )
        return owner, pixel, length / np.bincount(owner, length)[owner]

    def overlap(self, low: Floats, high: Floats) -> sparse.csr_array:
        """For rectangles with these corners: the share of each that is in each pixel."""
        strip_of, column, across = self._along(low[:, 0], high[:, 0], 0)
        strip, row, up = self._along(low[strip_of, 1], high[strip_of, 1], 1)
        at = strip_of[strip], row * self.shape[1] + column[strip]
        return sparse.csr_array((across[strip] * up, at), (len(low), self.size))

    def of_cells(self, habitat: Habitat) -> sparse.csr_array:
        return self.overlap(habitat.xy - habitat.spacing / 2, habitat.xy + habitat.spacing / 2)

    def of_overlaps(self, overlaps: Overlaps) -> sparse.csr_array:
        if overlaps not in self._overlaps:
            self._overlaps[overlaps] = self.overlap(*overlaps.corners)
        return self._overlaps[overlaps]

    def areas(self, habitat: Habitat, km2_per_area: float) -> Floats:
        """km² of habitat by pixel; NaN where there is none."""
        areas = habitat.usable @ self.of_cells(habitat) * (habitat.spacing**2 * km2_per_area)
        return np.where(areas > 0, areas, np.nan)

    def dataset(
        self, population: WholePopulation, maps: dict[str, Any], leading: dict[str, Any]
    ) -> xr.Dataset:
        """Label values by `leading` and by pixel, with what `write_geotiff` needs."""
        (ny, nx), (x, y) = self.shape, self.origin
        coords = leading | {
            "y": y + (np.arange(ny) + 0.5) * self.spacing,
            "x": x + (np.arange(nx) + 0.5) * self.spacing,
        }
        attrs: dict[str, Any] = {"unit": population.survey.unit, "spacing": self.spacing}
        if crs := population.habitats[0].crs or population.survey.crs:
            attrs["crs"] = f"EPSG:{crs}" if isinstance(crs, int) else str(crs)
        shape = [len(labels) for labels in coords.values()]
        variables = {
            name: (list(coords), np.reshape(values, shape), dict(attrs))
            for name, values in maps.items()
        }
        return xr.Dataset(variables, coords, attrs)
