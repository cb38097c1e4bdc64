"""Animals as points on the ground: in the fitted habitat, and over ground that was not fitted."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ...data.habitat import Habitat
from ...data.units import common_unit
from ...errors import ModelError, SCRWarning, some, warn
from ...inference.fit import Fit
from ...kernels.arrays import Bools, Floats, Ints, group_ids
from ...models.closed.population import ClosedPopulation
from ...models.formulas.columns import level_name
from ...models.formulas.covariates import habitat_axis, matching, session_axis
from ...models.simulation.observe import MOST_ANIMALS
from ..maps.locate import Overlaps
from ..predict import predicted, variables_of

_TRIES_FOR_LAND = 20
_VALUES_AT_ONCE = 2_000_000


def _keep_on_land(points: Floats, cell: Ints, habitat: Habitat, rng: np.random.Generator) -> None:
    """Move the points that fell in the sea part of a coastal cell to its land."""
    land, half = habitat.land, habitat.spacing / 2
    if land is None:
        return
    shapely.prepare(land)
    adrift = np.flatnonzero(habitat.usable[cell] < 1)
    for _ in range(_TRIES_FOR_LAND):
        adrift = adrift[~shapely.intersects_xy(land, *points[adrift].T)]
        if not len(adrift):
            return
        points[adrift] = habitat.xy[cell[adrift]] + rng.uniform(-half, half, (len(adrift), 2))
    middles = habitat.xy[cell[adrift]]
    slivers = shapely.intersection(shapely.box(*(middles - half).T, *(middles + half).T), land)
    points[adrift] = shapely.get_coordinates(shapely.point_on_surface(slivers))


def draw_centres(
    chosen: Ints, overlaps: Overlaps, habitat: Habitat, rng: np.random.Generator
) -> Floats:
    """An activity centre within each of these overlaps."""
    low, high = (corner.take(chosen, axis=0) for corner in overlaps.corners)
    points = low + (high - low) * rng.random(low.shape)
    _keep_on_land(points, overlaps.cell[chosen], habitat, rng)
    return points


def _is_cut(habitat: Habitat) -> Bools:
    """By cell: whether the boundary says which part of it is usable."""
    is_cut, half = np.zeros(len(habitat), dtype=bool), habitat.spacing / 2
    if habitat.land is not None:
        shapely.prepare(habitat.land)
        middles = habitat.xy[habitat.usable < 1]
        boxes = shapely.box(*(middles - half).T, *(middles + half).T)
        is_cut[habitat.usable < 1] = ~shapely.covers(habitat.land, boxes)
    return is_cut


def _by_session(fit: Fit, given: Any) -> tuple[Habitat, ...]:
    names = [session.name for session in fit.survey.sessions]
    if isinstance(given, Mapping):
        given = [{level_name(k): each for k, each in given.items()}.get(name) for name in names]
    found = tuple(given) if isinstance(given, list | tuple) else (given,) * len(names)
    if len(found) != len(names) or not all(isinstance(each, Habitat) for each in found):
        raise ModelError(
            "habitat must be a scr.Habitat, or a list or dict with one for each session "
            f"({some(names)}). Polygons go in regions=."
        )
    common_unit(fit.survey, found)
    if len(stated := {str(h.crs) for h in (*found, *fit.whole.habitats) if h.crs is not None}) > 1:
        raise ModelError(f"The habitats have different projections, {some(stated)}. Use one.")
    return found


class NewGround:
    """Another habitat, over which the fitted formulas are carried, for groups of these levels."""

    def __init__(self, fit: Fit, habitat: Any, levels: Mapping[str, list[str]]) -> None:
        self._fit, self._predictor = fit, fit.whole.density.predictor
        if not isinstance(fit.whole, ClosedPopulation):
            raise ModelError(
                "habitat= needs a closed model. In an open one, where animals live follows from "
                "their moves within the fitted habitat: refit with the wider one."
            )
        if self._predictor.design is None:
            raise ModelError(
                "This density is an expression, which has no values beyond the fitted cells. "
                "Use a formula, or refit with the wider habitat."
            )
        self.habitats, self._is_cut = _by_session(fit, habitat), cache(_is_cut)
        axis = habitat_axis(self.habitats)
        own = session_axis(fit.survey.sessions)
        predictors = [self._predictor, *fit.whole.classes.predictors * bool(levels)]
        designs = {name: each.design for each in predictors for name in variables_of(each)}
        names = [name for name in designs if not matching(name, own.columns)]
        self._groups = [dict(zip(levels, each, strict=True)) for each in product(*levels.values())]
        self._cells = [self._covariates(table, names) for table in axis.tables]
        self._sessions = [table.iloc[0].to_dict() for table in own.tables]
        self._warn_of_extrapolation({name: designs[name] for name in names})

    @staticmethod
    def _covariates(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        columns = {name: matching(name, table.columns) for name in names}
        if lacking := [n for n, c in columns.items() if c is None or table[c].isna().any()]:
            raise ModelError(
                f"Density depends on {some(map(repr, lacking))}, which habitat= must have in "
                "every cell. Add it with habitat.with_covariates."
            )
        return pd.DataFrame({name: table[c] for name, c in columns.items()}, index=table.index)

    def _warn_of_extrapolation(self, designs: Mapping[str, Any]) -> None:
        found = []
        usable = np.concatenate([h.usable * h.spacing**2 for h in self.habitats])
        for name, design in designs.items():
            fitted = design.values_of(name)
            values = pd.to_numeric(pd.concat([t[name] for t in self._cells]), errors="coerce")
            if isinstance(fitted[0], str) or name not in design.formula.fixed_variables:
                continue  # a new level is an error, from the formula
            low, high = fitted[0], fitted[-1]
            slack = 1e-9 * (high - low)
            if (is_past := ((values < low - slack) | (values > high + slack)).to_numpy()).any():
                found.append(
                    f"{name!r} was fitted from {low:,.7g} to {high:,.7g}, and runs from "
                    f"{values.min():,.7g} to {values.max():,.7g}, which is past that on "
                    f"{100 * usable[is_past].sum() / usable.sum():.2g}% of the ground"
                )
        if found:
            warn(
                f"Density is extrapolated: {'; '.join(found)}. The intervals assume that the "
                "formula holds there."
            )

    def densities(self, session: int) -> Iterator[Floats]:
        """For each draw, chain by chain: animals per squared unit, by group and cell."""
        fit, cells = self._fit, self._cells[session]
        codes = [pd.factorize(values)[0] for _, values in cells.items()]
        row, first = group_ids(np.zeros(len(cells), dtype=np.int64), *codes)
        rows = cells.iloc[first].reset_index(drop=True).assign(**self._sessions[session])
        step = max(_VALUES_AT_ONCE // len(rows), 20)
        for chain in range(fit.posterior.sizes["chain"]):
            for start in range(0, fit.posterior.sizes["draw"], step):
                part = fit.posterior.isel(chain=[chain], draw=slice(start, start + step))
                values = self._by_group(replace(fit, posterior=part), rows)
                yield from (each[:, row] * fit.whole.density.km2_per_area for each in values)

    def _by_group(self, fit: Fit, rows: pd.DataFrame) -> Floats:
        # The one warning of extrapolation has been given.
        with warnings.catch_warnings(action="ignore", category=SCRWarning):
            density, classes = predicted(self._predictor, fit, rows), fit.whole.classes
            shares = (classes.predicted(fit.values, rows.assign(**own)) for own in self._groups)
            return np.stack([density * each for each in shares], axis=1)

    def _usable_at(self, habitat: Habitat, points: Floats) -> Floats:
        cell = habitat.locate(points)
        usable = np.where(cell >= 0, habitat.usable[cell], 0.0)
        if (is_cut := (cell >= 0) & self._is_cut(habitat)[cell]).any():
            usable[is_cut] = shapely.intersects_xy(habitat.land, *points[is_cut].T)
        return usable

    def animals(
        self, session: int, fitted: tuple[Floats, Ints], density: Floats, rng: Any
    ) -> tuple[Floats, Ints]:
        """The centres and groups of the fitted animals that live here, and of those beyond them.

        The latter are a Poisson process on all this ground, less its points on fitted ground.
        """
        old, new = self._fit.whole.habitats[session], self.habitats[session]
        means = density * new.usable * new.spacing**2
        if not means.sum() <= MOST_ANIMALS:
            raise ModelError(
                f"A draw has {means.sum():,.0f} animals on this habitat; the limit is "
                f"{MOST_ANIMALS:,}. Check its covariates, or take a part at a time."
            )
        counts = rng.poisson(means.ravel())
        group, cell = np.divmod(np.repeat(np.arange(means.size), counts), len(new))
        points = new.xy[cell] + new.spacing * rng.uniform(-0.5, 0.5, (len(cell), 2))
        _keep_on_land(points, cell, new, rng)

        def is_in(other: Habitat, own: Habitat, xy: Floats) -> Bools:
            return rng.random(len(xy)) * self._usable_at(own, xy) < self._usable_at(other, xy)

        stays, is_new = is_in(new, old, fitted[0]), ~is_in(old, new, points)
        return np.vstack([fitted[0][stays], points[is_new]]), np.r_[fitted[1][stays], group[is_new]]
