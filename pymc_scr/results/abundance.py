"""The number of animals within regions, and the area that a survey effectively sampled."""

from typing import Any

import numpy as np
import pymc as pm
import shapely
import xarray as xr
from scipy import sparse

from ..data.habitat import Habitat
from ..errors import DataError, ModelError, some, warn
from ..inference.fit import flat_draws, labelled, n_draws, parameter_draws, session_coords, thinned
from ..inference.provenance import matching_posterior
from ..io.gis.crs import Frame
from ..io.gis.polygons import read_regions
from ..kernels.arrays import Floats, Ints
from ..kernels.population.closed import MarginalKernel
from ..models.closed.population import Structure
from ..models.frame import closed_blueprint_of
from ..models.simulate import MOST_ANIMALS
from .maps.locate import Locator, Whereabouts, draw_columns

MOST_COUNTS = 100_000_000
_TRIES_FOR_LAND = 20
# A box drawn around a buffer's rounded corners has less than this outside it.
_MOST_LEFT_OUT = 0.1


def _left_out(structure: Structure, habitat: Habitat, shapes: list[Any], shares: Any) -> Floats:
    """By region: the share of it that is not habitat, if it crosses an edge that is a buffer's."""
    pairs = zip(structure.survey.sessions, structure.habitats, strict=True)
    layouts = dict.fromkeys(session.detectors for session, own in pairs if own is habitat)
    is_open = np.any([habitat.open_edge(layout) for layout in layouts], axis=0)
    crossing, left_out = np.flatnonzero(shares @ is_open), np.zeros(len(shapes))
    ground = np.array(shapes, dtype=object)[crossing]
    if habitat.land is not None:
        ground = shapely.intersection(ground, habitat.land)
    inside = shares.sum(axis=1)[crossing] * habitat.spacing**2
    left_out[crossing] = 1 - inside / np.maximum(shapely.area(ground), inside)
    return left_out


def _shares(structure: Structure, shapes: dict[str, Any]) -> list[sparse.csr_array]:
    """By session: the share of each cell's habitat that lies in each region."""
    found, errors = {}, []
    for habitat in dict.fromkeys(structure.habitats):
        try:
            found[habitat] = habitat.overlap(shapes)[1]
        except DataError as error:
            # One session's habitat may be elsewhere, so long as another's is not.
            found[habitat] = sparse.csr_array((len(shapes), len(habitat)))
            errors.append(error)
    if len(errors) == len(found):
        raise errors[0]
    is_met = np.any([shares.sum(axis=1) > 0 for shares in found.values()], axis=0)
    if not is_met.all():
        outside = some(name for name, meets in zip(shapes, is_met, strict=True) if not meets)
        warn(
            f"Region {outside} lies outside the habitat, so the model puts no animals there. "
            "If animals live there, widen the habitat and refit."
        )
    parts = [_left_out(structure, h, list(shapes.values()), each) for h, each in found.items()]
    left_out = zip(shapes, np.max(parts, axis=0), strict=True)
    if large := [f"{name} ({share:.0%})" for name, share in left_out if share > _MOST_LEFT_OUT]:
        warn(
            f"Part of region {some(large)} lies outside the habitat, and N counts only the rest, "
            "whose size is the result's `area`. If animals live there, widen the habitat and "
            "refit. If its edge is real, say so with Habitat(closed=True)."
        )
    return [found[habitat] for habitat in structure.habitats]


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


def _draw_centres(
    where: Whereabouts, n_missed: int, habitat: Habitat, rng: np.random.Generator
) -> Floats:
    """One draw of the activity centres of the whole population."""
    seen = draw_columns(where.centres, np.arange(len(where.animals)), rng)
    unseen = rng.choice(len(where.missed), n_missed, p=where.missed / where.missed.sum())
    fragment = draw_columns(where.spread, np.append(seen, unseen), rng)
    low, high = (corner[fragment] for corner in where.fragments.corners)
    points = low + (high - low) * rng.random(low.shape)
    _keep_on_land(points, where.fragments.cell[fragment], habitat, rng)
    return points


def _within_regions(
    model: pm.Model, posterior: xr.Dataset, shapes: dict[str, Any], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Realised and expected N by draw, session and region; and km² by session and region."""
    structure = closed_blueprint_of(model).structure
    if (size := n_draws(posterior) * len(structure.counts) * len(shapes)) > MOST_COUNTS:
        raise ModelError(
            f"That is {size:,} counts, by draw, session and region; the limit is {MOST_COUNTS:,}. "
            "Give fewer regions or draws=."
        )
    density, shares = structure.density, _shares(structure, shapes)
    missed = np.rint(flat_draws(posterior, "N") - structure.counts).astype(np.int64)
    if missed.max() > MOST_ANIMALS:
        raise ModelError(
            f"A draw has {missed.max():,} undetected animals; the limit for placing them is "
            f"{MOST_ANIMALS:,}. Trim the habitat, or give D a tighter prior."
        )
    areas = [
        share
        @ sparse.csr_array(
            (t.cells.area, (np.arange(share.shape[1]), t.density_row)),
            (share.shape[1], density.n_rows),
        )
        for share, t in zip(shares, density.terrains, strict=True)
    ]
    polygons, locate = np.array(list(shapes.values()), dtype=object), Locator(structure)
    shapely.prepare(polygons)
    realised, expected = np.zeros((2, *missed.shape, len(shapes)))
    for draw, parameters in enumerate(parameter_draws(model, posterior)):
        for at, where in enumerate(locate(parameters, list(range(len(shares))))):
            points = _draw_centres(where, missed[draw, at], structure.habitats[at], rng)
            region, _ = shapely.STRtree(shapely.points(points)).query(polygons, "intersects")
            realised[draw, at] = np.bincount(region, minlength=len(shapes))
            expected[draw, at] = areas[at] @ np.exp(parameters.log_density)
    return realised, expected, np.array([a.sum(axis=1) for a in areas]) * density.km2_per_area


def abundance(
    idata: xr.DataTree,
    model: pm.Model,
    regions: Any = None,
    *,
    name: str | None = None,
    layer: str | None = None,
    draws: int | None = 1000,
    random_seed: Any = 0,
) -> xr.Dataset:
    """Return draws of the number of animals whose activity centres lie within each region.

    Each draw places every animal of that draw's N, so regions can be added and compared draw by
    draw, and regions that share out the habitat add up to N. Only the part of a region that is
    habitat counts, and a warning names any that has over a tenth of its area past a buffer's edge.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`, under any method.
    regions : polygon, list, dict, GeoJSON or path, optional
        Shapely polygons in the survey's coordinates, or a shapefile, GeoPackage or GeoJSON file.
        A dict's keys name them, and they may overlap. The default is the whole habitat.
    name, layer : str, optional
        A file's attribute that names the regions, and its layer: see `Habitat.overlap`.
    draws : int or None
        Thin the posterior to about this many; None takes all.
    random_seed : int or numpy.random.Generator, optional
        For placing the animals. By default the same fit gives the same answer.

    Returns
    -------
    xarray.Dataset
        Over `chain`, `draw`, `session` if there are several, and `region`. `N` is the realised
        number, and `expected_N` the integral of expected density. The coordinate `area` is each
        region's habitat, in km². `summary` makes a table of it.

    Examples
    --------
    >>> import shapely, pymc_scr as scr
    >>> from pymc_scr.results.example import example_fit
    >>> regions = {"west": shapely.box(0, 0, 450, 900), "east": shapely.box(450, 0, 900, 900)}
    >>> counts = scr.abundance(*example_fit(), regions, draws=20)
    >>> list(scr.summary(counts).index)
    ['N[west]', 'N[east]', 'expected_N[west]', 'expected_N[east]']
    """
    structure = closed_blueprint_of(model).structure
    posterior, survey = thinned(matching_posterior(idata, model), draws), structure.survey
    if regions is None:
        names, area = ["habitat"], structure.density.session_areas[:, None]
        realised, expected = flat_draws(posterior, "N"), flat_draws(posterior, "D") * area.T
    else:
        frame = Frame(structure.habitats[0].crs or survey.crs, survey.unit)
        shapes = read_regions(regions, frame, name=name, layer=layer)
        names, rng = list(shapes), np.random.default_rng(random_seed)
        realised, expected, area = _within_regions(model, posterior, shapes, rng)
    coords = session_coords(survey) | {"region": names}
    return xr.Dataset(
        {
            "N": labelled(posterior, np.rint(realised).astype(np.int64), coords),
            "expected_N": labelled(posterior, expected, coords),
        },
        {"area": (list(coords), area if survey.has_sessions else area[0])},
    )


def effective_area(
    idata: xr.DataTree, model: pm.Model, *, draws: int | None = 1000
) -> xr.DataArray:
    """Return draws of the effective sampling area, in km².

    It is the integral over the habitat of the chance that an animal living there is detected at
    least once, averaged over classes by their shares. Where density is even, the expected number
    detected is D times this area.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From `closed_model`, under any method.
    draws : int or None
        Thin the posterior to about this many; None takes all.

    Returns
    -------
    xarray.DataArray
        Over `chain`, `draw`, and `session` if there are several.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> from pymc_scr.results.example import example_fit
    >>> round(float(scr.effective_area(*example_fit()).mean()))
    1
    """
    structure = closed_blueprint_of(model).structure
    posterior, density = thinned(matching_posterior(idata, model), draws), structure.density
    kernel = MarginalKernel(structure.scheme, structure.landscape)
    one_per_km2 = np.full(density.n_rows, np.log(density.km2_per_area))
    areas = [
        kernel.evaluate(parameters._replace(log_density=one_per_km2))[1]
        for parameters in parameter_draws(model, posterior)
    ]
    return labelled(posterior, areas, session_coords(structure.survey)).rename("effective_area")
