"""The processes behind the distributions, on plain arrays and rows of link-scale parameters."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from .._compat.pymc import check_parameters
from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.histories.simulate import Given, draw_categories
from ..kernels.observation import DetectorArray
from ..kernels.population.closed import MarginalKernel, shared_out
from ..kernels.records import RECORD_COLUMNS, Animals, Detections
from ..kernels.space.mesh import Mesh
from ..kernels.space.share_map import shares_at
from ..kernels.space.state_space import StateSpace, draw_points
from .base import Tensor
from .intensity import LogIntensity
from .likelihoods import ExpectedDetected, LocalLikelihood, MarginalLikelihood
from .random import Process


def checked_logp(logp: Tensor, parameters: Parameters) -> Tensor:
    rows = [each.ravel() for name, each in parameters.items() if name not in ("centres", "z")]
    # A sum of squares is NaN just when a term is, and one check costs less than several.
    summed = pt.sqr(pt.concatenate(rows)).sum()
    return check_parameters(logp, summed >= 0, msg="rates and scales are in their ranges")


class Centres(Process):
    """One activity centre for each animal, from the intensity within the animal's region."""

    parameters = ("density",)

    def __init__(self, space: StateSpace, region_of: Ints, near: Floats | None = None) -> None:
        self.space, self.region_of, self._near = space, region_of.astype(np.int64), near
        super().__init__((len(region_of), 2), space, region_of, near)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        return draw_points(self.space.intensity(parameters["density"]), self.region_of, rng)

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        log_intensity, mass = LogIntensity(self.space, self.region_of)(parameters["density"], value)
        return checked_logp(log_intensity - pt.log(mass)[self.region_of], parameters)

    def support_point(self) -> Floats:
        """Points in the habitat, the first of them close to those given as `near`."""
        points = self.draw(np.random.default_rng(0), {"density": np.zeros(self.space.n_rows)})
        if self._near is not None:
            size = len(self._near)
            points[:size] = self.space.nearest(self._near, self.region_of[:size])
        return points


class PoissonPoints(Process):
    """A Poisson number of points, as rows of x, y and 1, padded with zeros."""

    parameters = ("density",)

    def __init__(self, space: StateSpace, slots: int) -> None:
        self._space, self._region_of = space, np.zeros(slots, dtype=np.int64)
        super().__init__((slots, 3), space)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        intensity = self._space.intensity(parameters["density"])
        count = rng.poisson(intensity.cumulative[-1])
        if count > self.shape[0]:
            raise ValueError(f"Drew {count:,} points, but slots is {self.shape[0]:,}. Raise it.")
        value = np.zeros(self.shape)
        value[:count, :2] = draw_points(intensity, self._region_of[:count], rng)
        value[:count, 2] = 1
        return value

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        log_intensity, mass = LogIntensity(self._space, self._region_of)(
            parameters["density"], value[:, :2]
        )
        return checked_logp(pt.switch(value[:, 2], log_intensity, 0.0).sum() - mass[0], parameters)


class Inclusion(Process):
    """Whether each of the augmented animals is in the population."""

    dtype = "int8"

    def support_point(self) -> Ints:
        return np.ones(self.shape, dtype=self.dtype)


class IndependentInclusion(Inclusion):
    parameters = ("psi",)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Ints:
        return np.asarray(rng.binomial(1, parameters["psi"]))

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        psi = parameters["psi"]
        logp = pt.log(pt.switch(pt.eq(value, 1), psi, pt.switch(pt.eq(value, 0), 1 - psi, 0.0)))
        return check_parameters(logp, psi >= 0, psi <= 1, msg="0 <= psi <= 1")


class CountedInclusion(Inclusion):
    """A Poisson number in each session, spread evenly over the ways to choose them.

    With `void`, which gives E[n], a sampler can integrate the undetected animals out.
    """

    parameters = ("expected",)

    def __init__(self, session: Ints, void: ExpectedDetected | None = None) -> None:
        self.session, self.sizes, self.void = session, np.bincount(session), void
        super().__init__((len(session),), session)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Ints:
        included = np.zeros(self.shape, dtype=self.dtype)
        for index, count in enumerate(
            np.ravel(rng.poisson(np.minimum(parameters["expected"], 1e12)))
        ):
            included[rng.permutation(np.flatnonzero(self.session == index))[:count]] = 1
        return included

    def counts(self, value: Tensor) -> Tensor:
        """N by session."""
        if len(self.sizes) == 1:
            return value.sum(keepdims=True).astype("float64")
        return pt.zeros(len(self.sizes))[self.session].inc(value.astype("float64"))

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        expected, counts = parameters["expected"], self.counts(value)
        choices = pt.gammaln(self.sizes - counts + 1) - gammaln(self.sizes + 1)
        logp = (counts * pt.log(expected) - expected + choices).sum()
        logp += pt.switch(pt.all(pt.eq(value, 0) | pt.eq(value, 1)), 0.0, -np.inf)
        return check_parameters(logp, expected > 0, msg="expected > 0")


def plainest_histories(
    observation: DetectorArray, animals: Animals, counts: Ints, slots: int
) -> Floats:
    """Padded histories with so many records each, all where and when effort begins."""
    records = np.zeros((len(observation.sessions), len(RECORD_COLUMNS)))
    for record, session in zip(records, observation.sessions, strict=True):
        occasion, detector = divmod(int((session.exposure.T > 0).argmax()), len(session.geometry))
        record[:] = occasion, detector, 1, *session.geometry.xy[detector]
    return (np.arange(slots) < counts[:, None])[..., None] * records[animals.session, None]


class Histories(Process):
    """Capture histories given activity centres and z; with `n_finds`, given their lengths too."""

    def __init__(
        self, observation: DetectorArray, animals: Animals, slots: int, n_finds: Ints | None = None
    ) -> None:
        self.op = LocalLikelihood(observation, animals)
        self.animals = animals
        self.n_finds = n_finds
        self._observation, self.parameters = observation, [*self.op.differentiable, "z"]
        super().__init__((len(animals.session), slots, len(RECORD_COLUMNS)), self.op.token, n_finds)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        centres, included, logs = (parameters[name] for name in ("centres", "z", "class_share"))
        shares = shares_at(self._observation.share_map, logs, self.animals.session, centres)
        classes = draw_categories(np.where(self.animals.classes, shares, 0.0), rng)
        repeats = (included != 0) * (1 if self.n_finds is None else self.n_finds)
        index = np.repeat(np.arange(len(centres)), repeats)
        found = self._observation.simulator.draw(
            parameters,
            centres[index],
            self.animals.session[index],
            classes[index],
            rng,
            last_occasion=self.animals.last_occasion[index],
            given=Given.NOTHING if self.n_finds is None else Given.ONE_FIND,
            most_finds=self.shape[1],
        )
        return found._replace(animal=index[found.animal]).padded(*self.shape[:2])

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        logp = self.op.of(parameters, histories=value)
        if self.n_finds is not None:
            wanted = self.n_finds * parameters["z"]
            logp += pt.switch(pt.eq(value[..., 2].sum(axis=1), wanted), 0.0, -np.inf)
        return checked_logp(logp, parameters)

    def support_point(self) -> Floats:
        if self.n_finds is None:
            return np.zeros(self.shape)
        return plainest_histories(self._observation, self.animals, self.n_finds, self.shape[1])


class DetectedHistories(Process):
    """The histories of the animals detected, with their centres and the rest integrated out.

    Each animal's entry is its history's log density given detection, plus an equal share of the
    log probability of its session's count, so the entries sum to the whole log-likelihood.
    """

    def __init__(
        self, observation: DetectorArray, mesh: Mesh, animals: Animals, slots: int
    ) -> None:
        self.op, self._animals = MarginalLikelihood(observation, mesh, animals), animals
        self._observation, self._mesh, self.parameters = observation, mesh, self.op.differentiable
        self._fields: MarginalKernel | None = None
        super().__init__((len(animals.session), slots, len(RECORD_COLUMNS)), self.op.token)

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Floats:
        animals = self._animals
        self._fields = self._fields or MarginalKernel(self._observation, self._mesh)
        centres, classes = np.zeros((self.shape[0], 2)), np.zeros(self.shape[0], dtype=np.int64)
        for session, field in enumerate(self._fields.voids(parameters)):
            members = np.flatnonzero(animals.session == session)
            chances = np.maximum(field.shares * -np.expm1(-field.hazards), 1e-200)
            seen = np.cumsum(field.weights * chances, axis=1)
            odds = animals.classes[members] * seen[:, -1]
            classes[members] = draw_categories(odds, rng)
            for klass, cumulative in enumerate(seen):
                chosen = members[classes[members] == klass]
                nodes = np.searchsorted(cumulative, rng.random(len(chosen)) * cumulative[-1])
                centres[chosen] = field.nodes.xy[nodes]
        found: Detections = self._observation.simulator.draw(
            parameters,
            centres,
            animals.session,
            classes,
            rng,
            last_occasion=animals.last_occasion,
            given=Given.DETECTED,
            most_finds=self.shape[1],
        )
        return found.padded(*self.shape[:2])

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        integrals, expected = self.op.of(parameters, histories=value)
        session, n_sessions = self._animals.session, len(self._observation.sessions)
        expected += gammaln(np.bincount(session, minlength=n_sessions) + 1)
        return checked_logp(integrals - shared_out(expected, session, n_sessions), parameters)

    def support_point(self) -> Floats:
        return plainest_histories(
            self._observation, self._animals, np.ones(self.shape[0], int), self.shape[1]
        )
