"""The number of animals within regions, and the area that a survey effectively sampled."""

from typing import Any

import numpy as np
import pymc as pm
import shapely
import xarray as xr
from scipy import sparse

from ..data.habitat import Habitat
from ..errors import DataError, ModelError, some, warn
from ..inference.draws import session_coords
from ..inference.fit import Fit
from ..io.gis.crs import Frame
from ..io.gis.polygons import read_regions
from ..io.progress import shows_progress
from ..kernels.arrays import Floats, Ints
from ..kernels.population.closed import MarginalKernel
from ..kernels.population.posterior import draw_columns
from ..models.population import WholePopulation
from ..models.simulation.observe import MOST_ANIMALS
from .maps.locate import Locator, Overlaps

MOST_COUNTS = 100_000_000
_TRIES_FOR_LAND = 20
# A box drawn around a buffer's rounded corners has less than this outside it.
_MOST_LEFT_OUT = 0.1


def _left_out(
    population: WholePopulation, habitat: Habitat, shapes: list[Any], shares: Any
) -> Floats:
    """By region: the share of it that is not habitat, if it crosses an edge that is a buffer's."""
    pairs = zip(population.survey.sessions, population.habitats, strict=True)
    layouts = dict.fromkeys(session.detectors for session, own in pairs if own is habitat)
    is_open = np.any([habitat.open_edge(layout) for layout in layouts], axis=0)
    crossing, left_out = np.flatnonzero(shares @ is_open), np.zeros(len(shapes))
    space = np.array(shapes, dtype=object)[crossing]
    if habitat.land is not None:
        space = shapely.intersection(space, habitat.land)
    inside = shares.sum(axis=1)[crossing] * habitat.spacing**2
    left_out[crossing] = 1 - inside / np.maximum(shapely.area(space), inside)
    return left_out


def _shares(population: WholePopulation, shapes: dict[str, Any]) -> list[sparse.csr_array]:
    """By session: the share of each cell's habitat that lies in each region."""
    found, errors = {}, []
    for habitat in dict.fromkeys(population.habitats):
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
    parts = [_left_out(population, h, list(shapes.values()), each) for h, each in found.items()]
    left_out = zip(shapes, np.max(parts, axis=0), strict=True)
    if large := [f"{name} ({share:.0%})" for name, share in left_out if share > _MOST_LEFT_OUT]:
        warn(
            f"Part of region {some(large)} lies outside the habitat, and N counts only the rest, "
            "whose size is the result's `area`. If animals live there, widen the habitat and "
            "refit. If its edge is real, say so with Habitat(closed=True)."
        )
    return [found[habitat] for habitat in population.habitats]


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
    node: Ints, overlaps: Overlaps, spread: Any, habitat: Habitat, rng: np.random.Generator
) -> Floats:
    """An activity centre within each of these nodes."""
    chosen = draw_columns(spread, node, rng)
    low, high = (corner[chosen] for corner in overlaps.corners)
    points = low + (high - low) * rng.random(low.shape)
    _keep_on_land(points, overlaps.cell[chosen], habitat, rng)
    return points


def _within_regions(
    fit: Fit, shapes: dict[str, Any], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Realised and expected N by draw, session and region; and km² by session and region."""
    population = fit.whole
    if (size := len(fit) * len(population.habitats) * len(shapes)) > MOST_COUNTS:
        raise ModelError(
            f"That is {size:,} counts, by draw, session and region; the limit is {MOST_COUNTS:,}. "
            "Give fewer regions or draws=."
        )
    shares, totals = _shares(population, shapes), np.rint(fit.values("N")).astype(np.int64)
    if totals.max() > MOST_ANIMALS:
        raise ModelError(
            f"A draw has {totals.max():,} animals; the limit for placing them is "
            f"{MOST_ANIMALS:,}. Trim the habitat, or give D a tighter prior."
        )
    masks, locate = population.expected_masks, Locator(population)
    areas = [share * mask.cells.area for share, mask in zip(shares, masks, strict=True)]
    polygons = np.array(list(shapes.values()), dtype=object)
    shapely.prepare(polygons)
    realised, expected = np.zeros((2, *totals.shape, len(shapes)))
    for draw, (parameters, residents) in enumerate(fit.residents(locate.kernel, rng)):
        density = population.expected_density(parameters)
        for at, drawn in enumerate(residents):
            within = locate.within(drawn.nodes, at, parameters)
            points = _draw_centres(drawn.node, *within, population.habitats[at], rng)
            region, _ = shapely.STRtree(shapely.points(points)).query(polygons, "intersects")
            realised[draw, at] = np.bincount(region, minlength=len(shapes))
            expected[draw, at] = areas[at] @ density[masks[at].density_row]
    km2 = np.array([area.sum(axis=1) for area in areas]) * population.density.km2_per_area
    return realised, expected, km2


@shows_progress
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
    >>> regions = {"west": shapely.box(0, 0, 450, 900), "east": shapely.box(450, 0, 900, 900)}
    >>> counts = scr.abundance(*scr.examples.fit(), regions, draws=20)
    >>> list(scr.summary(counts).index)
    ['N[west]', 'N[east]', 'expected_N[west]', 'expected_N[east]']
    """
    rng = np.random.default_rng(random_seed)
    fit = Fit.of(idata, model, draws).realised(rng)
    population, survey = fit.whole, fit.survey
    if regions is None:
        km2 = population.density.km2_per_area
        names = ["habitat"]
        area = np.array([[mask.cells.area.sum() * km2] for mask in population.density.masks])
        realised, expected = fit.values("N"), fit.values("D") * area.T
    else:
        frame = Frame(population.habitats[0].crs or survey.crs, survey.unit)
        shapes = read_regions(regions, frame, name=name, layer=layer)
        names = list(shapes)
        realised, expected, area = _within_regions(fit, shapes, rng)
    coords = session_coords(survey) | {"region": names}
    return xr.Dataset(
        {
            "N": fit.labelled(np.rint(realised).astype(np.int64), coords),
            "expected_N": fit.labelled(expected, coords),
        },
        {"area": (list(coords), area if survey.has_sessions else area[0])},
    )


@shows_progress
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
    >>> round(float(scr.effective_area(*scr.examples.fit()).mean()))
    1
    """
    fit = Fit.of(idata, model, draws)
    kernel, density = MarginalKernel(fit.whole.observation, fit.whole.mesh), fit.whole.density
    one_per_km2 = {"density": np.full(density.n_rows, np.log(density.km2_per_area))}
    areas = [kernel.evaluate(parameters | one_per_km2)[1] for parameters in fit.parameters()]
    return fit.labelled(areas, session_coords(fit.survey)).rename("effective_area")
