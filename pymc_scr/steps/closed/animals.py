"""A closed population's latent animals: finding them in a model, and their density."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm

from ..._compat.linker import NUMPY_MODE
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.hazard.on_grid import field_cutoffs
from ...kernels.histories.at_centres import point_logliks
from ...kernels.joint.at_centres import JointAtCentres
from ...kernels.space.state_space import draw_points, log_intensities
from ...ops.base import Tensor
from ...ops.processes import Centres, Histories, Inclusion
from ...ops.random import parameters_of, process_of
from ..base import users_of

_NO_GRADIENT = np.empty(0), *[np.empty((0, 0))] * 3


class Latents(NamedTuple):
    """Observed histories, and the centres and z that they are conditional on."""

    histories: Tensor
    centres: Tensor
    z: Tensor | None  # None unless it is one of this package's inclusion variables

    def parameters(self) -> Parameters:
        """What the three were given, by name."""
        given = [parameters_of(variable) for variable in self if variable is not None]
        return {name: tensor for each in given for name, tensor in each.items()}


def find_latents(model: pm.Model, variable: Tensor) -> Latents | None:
    """The population around a variable, if nothing but its histories depends on it."""
    users = users_of(model, variable)
    if len(users) != 1 or users[0][1] is not variable or users[0][0] not in model.observed_RVs:
        return None
    histories = users[0][0]
    if not isinstance(process_of(histories), Histories):
        return None
    centres, z = (parameters_of(histories)[name] for name in ("centres", "z"))

    def is_ours(latent: Tensor, kind: type) -> bool:
        is_free = latent in model.free_RVs and isinstance(process_of(latent), kind)
        return is_free and len(users_of(model, latent)) == 1

    latents = Latents(histories, centres, z if is_ours(z, Inclusion) else None)
    is_known = is_ours(centres, Centres) and (variable is centres or variable is latents.z)
    return latents if is_known else None


class LatentAnimals:
    """All that moves need to know of the animals, with no hold on the model."""

    def __init__(self, model: pm.Model, latents: Latents) -> None:
        histories, centres, z = latents
        self.centres_name = model.rvs_to_values[centres].name
        self.space, self.region_of = process_of(centres).space, process_of(centres).region_of
        self.z_name = None if z is None else model.rvs_to_values[z].name
        self.inclusion = None if z is None else process_of(z)
        observed = model.rvs_to_values[histories].eval(mode=NUMPY_MODE)
        self.kernel = process_of(histories).op.kernel_for(observed)
        self.n_finds = observed[..., 2].sum(axis=1)
        self.is_detected = self.n_finds > 0
        self.detected, self.undetected = map(np.flatnonzero, (self.is_detected, ~self.is_detected))


class AtParameters:
    """The density of any animal's centre and history, at one set of parameters.

    Each method takes a list of animals. But for `pull_back_loglik`, one may be in it many times.
    """

    def __init__(self, animals: LatentAnimals, values: Parameters) -> None:
        self.animals, self.values = animals, values
        self.intensity = animals.space.intensity(values["density"])
        self.is_joint = isinstance(animals.kernel, JointAtCentres)
        if not self.is_joint:
            self._rates, self.local = animals.kernel.prepare(values)

    def cut_off(self, tolerance: float) -> None:
        """Leave out more of the distant detectors. The result is fit only to guide proposals."""
        if not (self.is_joint or self.local.outlines.edges.size):
            state = self.local.state
            settings = state.settings._replace(depth=-math.log(tolerance))
            cutoffs = field_cutoffs(settings, self.local.ordering, state.place, state.rates)
            self.local = self.local._replace(cutoffs=np.minimum(cutoffs, self.local.cutoffs))

    def from_prior(self, animal: Ints, rng: np.random.Generator) -> Floats:
        return draw_points(self.intensity, self.animals.region_of[animal], rng)

    def log_intensity(self, animal: Ints, points: Floats) -> Floats:
        return log_intensities(self.intensity, self.animals.region_of[animal], points)[0]

    def log_mass(self, animal: Ints) -> Floats:
        """What turns the intensity into the density of a centre."""
        last = self.intensity.tables.regions["patch_stop"] - 1
        return np.log(self.intensity.cumulative[last])[self.animals.region_of[animal]]

    def loglik(self, animal: Ints, points: Floats) -> Floats:
        if self.is_joint:
            return self.animals.kernel.at(self.values, animal, points)[0]
        history_of = self.animals.kernel.encoded.history_of[animal]
        included = np.ones(len(animal), dtype=np.int64)
        return point_logliks(self.local, history_of, points, included, *_NO_GRADIENT)

    def log_target(self, animal: Ints, points: Floats) -> Floats:
        """log of the intensity times the likelihood."""
        values = self.log_intensity(animal, points)
        inside = np.flatnonzero(values > -np.inf)
        values[inside] += self.loglik(animal[inside], points[inside])
        return values

    def pull_back_loglik(self, animal: Ints, points: Floats) -> Parameters:
        """The gradient of the sum of `loglik`, by parameter row and by "centres"."""
        kernel, size = self.animals.kernel, len(self.animals.region_of)
        if self.is_joint:
            return kernel.at(self.values, animal, points, np.ones(len(animal)))[1]
        centres, included = np.zeros((size, 2)), np.zeros(size, dtype=np.int64)
        centres[animal], included[animal] = points, 1
        prepared = self._rates, self.local
        gradient = kernel.evaluate(self.values, centres, included, np.ones(size), prepared)[1]
        return gradient | {"centres": gradient["centres"][animal]}

    def pull_back_prior(self, animal: Ints, points: Floats, weights: Floats) -> Floats:
        """That of a weighted sum of `log_intensity` less `log_mass`, by row of density."""
        space, region = self.animals.space, self.animals.region_of[animal]
        by_mass = np.bincount(region, -weights / np.exp(self.log_mass(animal)), len(space.session))
        return space.evaluate(self.values["density"], points, region, (weights, by_mass))[2]


def accepts(gains: Floats, rng: np.random.Generator) -> np.ndarray:
    """True with chance exp(gain)."""
    return gains > -rng.standard_exponential(len(gains))
