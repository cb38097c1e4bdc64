"""Augmentation with local evaluation of the state-space (Milleret et al. 2019)."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...distributions.encoding import mean_locations
from ...distributions.inclusion import BernoulliInclusion
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Floats
from ...kernels.joint.observation import surveys_of
from ...kernels.space.mesh import Cells, Nodes
from ...kernels.space.state_space import StateSpace
from ...ops.intensity import region_mass
from ...ops.processes import CountedInclusion, IndependentInclusion
from ..formulas.links import LOGIT
from ..formulas.predictor import Predictor
from ..formulas.priors import add_prior
from ..frame import ModelFrame
from ..likelihood import Likelihood
from ..specs import LESS
from .augmentation import check_size, check_total, with_spare_animals
from .methods import add_detection, add_latent_histories, first_estimate
from .population import ClosedPopulation

_SIDES = np.array([-1.0, 1.0, -1.0, 1.0])
_DEFAULT_WIDTH, _LEAST_WIDTH, _LEAST_EXTENSION = 8, 5, 2  # in σ
_LEAST_LAYERS, _LAYERS_PER_ANIMAL = 20, 15


def _tile_centres(cells: Cells, width: float) -> Floats:
    """The centres of the squares that tile a habitat."""
    check_total(cells.area.sum() / width**2)
    tiles = Nodes(cells, width)
    return tiles.xy[tiles.areas.sum(axis=1) > 1e-8 * cells.spacing**2]


def _check_windows(population: ClosedPopulation, means: Floats, width: float, reach: float) -> None:
    found, names = population.detections, np.array(population.animal_names)
    offsets = np.abs(found.xy - means[found.animal]).max(axis=1, initial=0)
    problems = []
    if (offsets > reach).any():
        wide = names[np.unique(found.animal[offsets > reach])]
        problems.append(
            f"The windows cannot hold the detections of animal {some(wide)}. "
            f"Make ac_width / 2 + extension at least {offsets.max():g}; it is {reach:g}."
        )
    density, bounds = population.density, np.repeat(means, 2, axis=1) + _SIDES * width / 2
    areas = StateSpace(density.masks, density.n_rows, population.animals.session, bounds).areas
    if (is_empty := areas.sum(axis=1) == 0).any():
        problems.append(
            f"The AC window of animal {some(names[is_empty])} holds no habitat. Widen ac_width."
        )
    raise_problems(problems, "LESS", ModelError)


def _largest_sigma(predictor: Predictor, posterior: Any) -> float:
    if predictor.name in posterior:
        return float(posterior[predictor.name].mean())
    if (name := f"{predictor.name}_coef") in posterior:
        coefficients = posterior[name].mean(("chain", "draw")).to_numpy()
        return float(
            np.exp(predictor.matrix @ coefficients + predictor.offset)[predictor.is_usual].max()
        )
    return 0.0


def _warnings(
    population: ClosedPopulation, less: LESS, pilot_sigma: float, posterior: Any
) -> list[str]:
    sigmas = [population.predictors[x.names["sigma"]] for x in surveys_of(population.observation)]
    # Narrow windows lower σ itself, so the first estimate, which has none, counts too.
    sigma, found = max(pilot_sigma, *(_largest_sigma(each, posterior) for each in sigmas)), []
    for name, least in (("ac_width", _LEAST_WIDTH), ("extension", _LEAST_EXTENSION)):
        length = getattr(less, name)
        if length is not None and length < 0.97 * least * sigma:
            found.append(
                f"The LESS window is narrow: {name} is {length / sigma:.1f} sigma, and under "
                f"{least} sigma "
                f"it biases the estimates. Refit with {name}={(least + 1) * sigma:.3g} or more."
            )
    full = float((posterior["psi"] ** less.layers).mean())
    if full > 0.01:
        found.append(
            f"LESS tiles fill up: one with no detectors would use all its {less.layers} layers in "
            f"{full:.0%} of draws, so N is too low. Refit with more layers, or leave layers out."
        )
    return found


def build_less(
    population: ClosedPopulation, frame: ModelFrame, size: int | None, less: LESS
) -> None:
    priors, starts, density = frame.priors, frame.starts, population.density
    if hasattr(priors.get("D"), "create_variable"):
        raise ModelError("Under LESS, D follows from psi. Give its prior as a .dist().")
    check_size(size, population.counts.max())
    theta = first_estimate(population, priors).position
    own = population.split(theta)["density"]
    pilot_sigma = population.largest("sigma", Likelihood(population).parameters(theta))
    width = less.ac_width or _DEFAULT_WIDTH * pilot_sigma
    reach = width / 2 + (np.inf if less.extension is None else less.extension)
    means = mean_locations(population.detections, population.counts.sum())
    if len(means):
        _check_windows(population, means, width, reach)
    tiles = [_tile_centres(mask.cells, width) for mask in density.masks]
    tile_session = np.repeat(np.arange(len(tiles)), [len(each) for each in tiles])
    middles = np.repeat(np.concatenate([means, *tiles]), 2, axis=1)
    session = np.concatenate([population.animals.session, tile_session])
    space = StateSpace(density.masks, density.n_rows, session, middles + _SIDES * width / 2)

    by_row = np.exp(density.predictor.rows(own)) * density.km2_per_area
    layers = less.layers
    if size:
        layers = math.ceil((size - population.counts.max()) / len(tiles[0]))
    layers = layers or max(
        _LEAST_LAYERS, math.ceil(_LAYERS_PER_ANIMAL * (space.areas @ by_row).max())
    )
    check_total(len(means) + layers * len(tile_session))
    region_of = np.append(
        np.arange(len(means)), len(means) + np.tile(np.arange(len(tile_session)), layers)
    )
    animals = with_spare_animals(population, np.tile(tile_session, layers))
    animals = animals._replace(view=(middles + _SIDES * reach)[region_of])

    relative, coefficients = density.shape(priors, own, starts)
    # A window's share is its animals over those of a whole window at the mean density.
    share = region_mass(space, relative) / width**2
    psi = add_prior("psi", priors.get("psi", pm.Uniform.dist(0, 1)), link=LOGIT)
    per_tile = (
        density.expected(own).sum() / density.session_areas.sum() * density.km2_per_area * width**2
    )
    starts["psi"] = min(per_tile / (layers + per_tile / 2), 0.9)
    chances = -pt.expm1(share * pt.log1p(-psi))[region_of]
    sums = CountedInclusion(animals.session)
    expected = sums.counts(chances)
    density.per_session("D", expected / density.session_areas)
    mean = expected.sum() / density.session_areas.sum()
    density.record(pt.log(mean), coefficients)
    if "D" in priors:
        pm.Potential("D_prior", pm.logp(priors["D"], mean))
    log_density = relative + pt.log(mean * density.km2_per_area)
    parameters = frame.marked({"density": log_density} | add_detection(population, frame, theta))
    z = BernoulliInclusion.given(IndependentInclusion(region_of.shape), {"psi": chances})
    z = pm.modelcontext(None).register_rv(z, "z", dims=[frame.dimensions(len(region_of))])
    density.per_session("N", sums.counts(z))
    add_latent_histories(population, frame, parameters | {"z": z}, space, region_of, animals)
    used = LESS(width, less.extension, layers)
    frame.checks.append(partial(_warnings, population, used, pilot_sigma))
