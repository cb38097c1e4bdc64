"""The number of animals within regions, and the area that a survey effectively sampled."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import shapely
import xarray as xr
from scipy import sparse

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..errors import DataError, ModelError, some, warn
from ..inference.draws import session_coords
from ..inference.estimates import ANIMALS, PER_KM2
from ..inference.fit import Fit
from ..io.gis.crs import Frame
from ..io.gis.polygons import read_regions
from ..io.progress import shows_progress
from ..io.tables.cells import listed
from ..kernels.arrays import Floats, Ints
from ..kernels.joint.observation import without_collars
from ..kernels.population.closed import MarginalKernel
from ..models.formulas.columns import storable
from ..models.formulas.covariates import matching
from ..models.population import WholePopulation
from ..models.simulation.observe import MOST_ANIMALS
from ..models.sources.scales import detectors_of
from .answers.counting import RegionIndex, placer
from .answers.ground import NewGround, draw_centres
from .maps.locate import Overlaps

MOST_COUNTS = 100_000_000
_COUNTED_AT_ONCE = 20_000  # animals
# A box drawn around a buffer's rounded corners has less than this outside it.
_MOST_LEFT_OUT = 0.1


def _left_out(
    layouts: Iterable[Layout], habitat: Habitat, shapes: list[Any], shares: Any
) -> Floats:
    """By region: the share of it that is not habitat, if it crosses an edge that is a buffer's."""
    is_open = np.any([habitat.open_edge(layout) for layout in layouts], axis=0)
    crossing, left_out = np.flatnonzero(shares @ is_open), np.zeros(len(shapes))
    space = np.array(shapes, dtype=object)[crossing]
    if habitat.land is not None:
        space = shapely.intersection(space, habitat.land)
    inside = shares.sum(axis=1)[crossing] * habitat.spacing**2
    left_out[crossing] = 1 - inside / np.maximum(shapely.area(space), inside)
    return left_out


def _shares(
    population: WholePopulation, habitats: Sequence[Habitat], shapes: dict[str, Any] | None
) -> list[sparse.csr_array]:
    """By session: the share of each cell's habitat that lies in each region."""
    if shapes is None:
        return [sparse.csr_array(np.ones((1, len(habitat)))) for habitat in habitats]
    found, errors = {}, []
    for habitat in dict.fromkeys(habitats):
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
            "If animals live there, give a wider one as habitat=, or refit with it."
        )
    pairs = list(zip(population.survey.sessions, habitats, strict=True))
    parts = [
        _left_out({s.detectors for s, own in pairs if own is h}, h, list(shapes.values()), each)
        for h, each in found.items()
    ]
    left_out = zip(shapes, np.max(parts, axis=0), strict=True)
    if large := [f"{name} ({share:.0%})" for name, share in left_out if share > _MOST_LEFT_OUT]:
        warn(
            f"Part of region {some(large)} lies outside the habitat, and N counts only the rest, "
            "whose size is the result's `area`. If animals live there, give a wider one as "
            "habitat=. If its edge is real, say so with Habitat(closed=True)."
        )
    return [found[habitat] for habitat in habitats]


class _Split(NamedTuple):
    """Groups of classes to count apart."""

    levels: dict[str, list[str]]  # by column; the groups are their combinations
    members: Floats  # by group and class: 1 or 0

    @classmethod
    def by(cls, population: WholePopulation, wanted: Any) -> Self:
        table, asked = population.classes.groups, listed(wanted)
        known = list(table.columns)
        if unknown := [name for name in asked if not matching(str(name), known)]:
            raise ModelError(
                f"{some(map(repr, unknown))} makes no classes in this model, which has "
                f"{some(map(repr, known)) or 'none'}. To count by a class, put it in a detection "
                f"formula, such as sigma='~ {unknown[0]}'."
            )
        columns = dict.fromkeys(matching(str(name), known) for name in asked)
        codes = {column: pd.factorize(table[column]) for column in columns}
        sizes = [len(levels) for _, levels in codes.values()]
        group = np.ravel_multi_index(
            [[0] * len(table), *(c for c, _ in codes.values())], [1, *sizes]
        )
        levels = {str(name): own.tolist() for name, (_, own) in codes.items()}
        return cls(levels, np.eye(math.prod(sizes))[:, group[population.classes.group_of]])

    @property
    def coords(self) -> dict[str, list[str]]:
        return {_dimension(name): levels for name, levels in self.levels.items()}


def _dimension(column: str) -> str:
    name = storable(column)
    return name + "_" * (name in ("chain", "draw", "session", "region", "area", "N", "D"))


def _counts(
    fit: Fit,
    shapes: dict[str, Any] | None,
    split: _Split,
    ground: NewGround | None,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Realised and expected N by draw, session, region and group; and km² by session and region."""
    population, members = fit.whole, split.members
    habitats = ground.habitats if ground else population.habitats
    shape = len(fit), len(habitats), len(shapes or [None]), len(members)
    if math.prod(shape) > MOST_COUNTS:
        raise ModelError(
            f"That is {math.prod(shape):,} counts, by draw, session, region and class; the limit "
            f"is {MOST_COUNTS:,}. Give fewer regions or draws=."
        )
    shares = _shares(population, habitats, shapes)
    if (most := fit.values("N").max()) > MOST_ANIMALS:
        raise ModelError(
            f"A draw has {most:,.0f} animals; the limit for placing them is "
            f"{MOST_ANIMALS:,}. Trim the habitat, or give D a tighter prior."
        )
    areas = [share * (h.usable * h.spacing**2) for share, h in zip(shares, habitats, strict=True)]
    polygons, overlaps = list((shapes or {}).values()), cache(Overlaps)
    regions = [RegionIndex(h, polygons, share) for h, share in zip(habitats, shares, strict=True)]
    realised, expected = np.zeros((2, *shape))
    group_of: Ints = members.argmax(axis=0)
    beyond = [ground.densities(at) for at in range(len(habitats))] if ground else []
    place, given = placer(fit, None if ground else regions, group_of, rng), population.realised_by
    # By session: the draw, group and centre of animals that are yet to be counted.
    waiting: list[list[tuple[Any, ...]]] = [[] for _ in habitats]
    pairs = zip(fit.parameters(), fit.values(given), strict=True)
    for draw, (parameters, counts) in enumerate(pairs):
        residents = place.residents(parameters | {given: counts}, rng)
        if ground:
            densities = [next(each) for each in beyond]
        else:
            densities = population.expected_in_groups(parameters, members)
        for at, (drawn, density) in enumerate(zip(residents, densities, strict=True)):
            expected[draw, at] = areas[at] @ density.T
            group, mask = group_of[drawn.klass], population.density.masks[at]
            if shapes or ground:
                within = overlaps(drawn.nodes, mask.cells)
                chosen = within.draw(mask.density_row, parameters, drawn.node, rng)
                points = draw_centres(chosen, within, population.habitats[at], rng)
            if ground:
                points, group = ground.animals(at, (points, group), density, rng)
            if not shapes:
                realised[draw, at, 0] = np.bincount(group, minlength=len(members))
                continue
            waiting[at].append((np.full(len(group), draw), group, points))
            if len(waiting[at]) * len(group) > _COUNTED_AT_ONCE or draw == len(fit) - 1:
                of_draw, group, points = map(np.concatenate, zip(*waiting[at], strict=True))
                region, animal = regions[at].holding(points)
                np.add.at(realised[:, at], (of_draw[animal], region, group[animal]), 1)
                waiting[at].clear()
    km2 = np.array([area.sum(axis=1) for area in areas]) * population.density.km2_per_area
    return realised, expected, km2


@shows_progress
def abundance(
    idata: xr.DataTree,
    model: pm.Model,
    regions: Any = None,
    *,
    by: Any = None,
    habitat: Any = None,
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
        From `closed_model`, under any method, or `jolly_seber_model`.
    regions : polygon, list, dict, GeoJSON or path, optional
        Shapely polygons in the survey's coordinates, or a shapefile, GeoPackage or GeoJSON file.
        A dict's keys name them, and they may overlap. The default is the whole habitat.
    by : str or list of str, optional
        Count the classes of these columns apart, such as "sex". They sum to N in every draw.
        Animals whose class is not known, detected or not, are given one in each draw.
    habitat : Habitat, or a list or dict of them by session, optional
        Count over this ground in place of the fitted habitat, for a closed model. It needs the
        covariates of density, and a warning says where they go past those fitted. `N` is the
        fitted animals that live on it, and a Poisson number on the rest of it.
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
        region's habitat, in km². `summary` makes a table of it. Each column in `by` is a further
        dimension. With `by` or `habitat` there are also `D` and `expected_D`, per km².

    Examples
    --------
    >>> import shapely, pymc_scr as scr
    >>> regions = {"west": shapely.box(0, 0, 450, 900), "east": shapely.box(450, 0, 900, 900)}
    >>> counts = scr.abundance(*scr.examples.fit(), regions, draws=20)
    >>> list(scr.summary(counts).index)
    ['N[west]', 'N[east]', 'expected_N[west]', 'expected_N[east]']
    """
    rng, fit = np.random.default_rng(random_seed), Fit.of(idata, model, draws)
    population, survey, shapes = fit.whole, fit.survey, None
    split = _Split.by(population, by)
    ground = None if habitat is None else NewGround(fit, habitat, split.levels)
    if regions is not None:
        frame = Frame(population.habitats[0].crs or survey.crs, survey.unit)
        shapes = read_regions(regions, frame, name=name, layer=layer)
    fit = fit.realised(rng)
    if shapes is None and not (split.coords or ground):
        km2 = population.density.km2_per_area
        area = np.array([[mask.cells.area.sum() * km2] for mask in population.density.masks])
        realised, expected = fit.values("N"), fit.values("D") * area.T
    else:
        realised, expected, area = _counts(fit, shapes, split, ground, rng)
    places = session_coords(survey) | {"region": list(shapes or ["habitat"])}
    counts = {"N": np.rint(realised).astype(np.int64), "expected_N": expected}
    found = xr.Dataset(
        {
            key: fit.labelled(values, places | split.coords).assign_attrs(units=ANIMALS)
            for key, values in counts.items()
        },
        {"area": (list(places), area if survey.has_sessions else area[0])},
    )
    for key in counts if split.coords or ground else ():
        per_km2 = found[key] / found["area"].where(found["area"] > 0)
        found[key.replace("N", "D")] = per_km2.assign_attrs(found[key].attrs, units=PER_KM2)
    return found


@shows_progress
def effective_area(
    idata: xr.DataTree, model: pm.Model, *, source: str | None = None, draws: int | None = 1000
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
    source : str, optional
        One of several surveys. The default is all of them together; tagging is no detection.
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
    detectors = without_collars(fit.whole.observation)
    if source is not None:
        detectors = detectors_of(detectors, source)
    kernel, density = MarginalKernel(detectors, fit.whole.mesh), fit.whole.density
    one_per_km2 = {"density": np.full(density.n_rows, np.log(density.km2_per_area))}
    areas = [kernel.evaluate(parameters | one_per_km2)[1] for parameters in fit.parameters()]
    found = fit.labelled(areas, session_coords(fit.survey))
    return found.rename("effective_area").assign_attrs(units="km²")
