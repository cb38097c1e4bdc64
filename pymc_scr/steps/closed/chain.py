"""One population's centres and z, as the transport step moves them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ...kernels.arrays import Floats, Ints, Parameters
from .animals import AtParameters, LatentAnimals, accepts
from .collapse import has_void
from .detected import move_detected
from .held import HeldCentres
from .proposals import Drift, Ellipses, Points, as_complex, as_real, fit_drift
from .undetected import move_undetected, redraw_undetected

_SETTLING_SWEEPS, _FITTING_DRAWS = 10, 36
_BLUR, _BLURRING_DRAWS = 0.4, 12  # the first in standard deviations
# Sweeps between moves that reach what an ellipse misses, such as a lake's far shore. One misses
# more if no drift makes it follow σ, so they come at every sweep unless this share is carried.
_WIDE_EVERY, _AMPLE_CARRIED = 16, 0.75


class CentreChain:
    """Moves the centres before each move of the parameters, and follows that move."""

    def __init__(self, animals: LatentAnimals) -> None:
        self.animals = animals
        self.drift: Drift | None = None
        self._wide_every = 1
        self._log_steps = np.full(len(animals.region_of), 0.3)
        regions = animals.space.tables.regions[animals.region_of[animals.detected]]
        self._corner, self.cell = regions["x"] + 1j * regions["y"], regions["spacing"]
        # Whether undetected animals are in the parameters' density, and so move at every sweep.
        self.counts_undetected = len(animals.undetected) > 0 and not has_void(animals.inclusion)

    def stand_at(self, point: Parameters) -> None:
        self.centres = np.array(point[self.animals.centres_name], dtype=np.float64, order="C")
        z_name, self._sweeps = self.animals.z_name, 0
        self.z = np.array(point[z_name]) if z_name else np.ones(len(self.centres), dtype=np.int64)
        self._known: Floats | None = None  # the detected animals' targets

    def values(self) -> Parameters:
        found = {self.animals.centres_name: self.centres.copy()}
        return found | ({self.animals.z_name: self.z.copy()} if self.animals.z_name else {})

    def settle(self, at: AtParameters, rng: np.random.Generator) -> None:
        """Draw the animals given these parameters, and fit the proposal there."""
        self.settled_at, self._known = at, None
        # Steps in density would hold this chain too still to show how far each centre can go.
        even = AtParameters(
            self.animals, at.values | {"density": np.zeros(len(at.values["density"]))}
        )
        free, visited = self.centres.copy(), []
        for sweep in range(_SETTLING_SWEEPS):
            move_detected(even, free, self._log_steps, (1 + sweep) ** -0.5, 3, rng)
            visited.append(self._within_cells(free, rng))
            move_detected(at, self.centres, self._log_steps, 0.0, 3, rng)
            if self.counts_undetected:
                self.move_undetected(at, rng)
        points = np.array(visited[1:])
        usual = 4 * points.var(axis=0) + 1e-12 * self.cell**2
        self.ellipses = Ellipses.fitted(points, np.full(points.shape, 1 / len(points)), usual)
        for _ in range(2):
            self.ellipses = Ellipses.fitted(*self._sample(at, rng), self.ellipses.spread)

    def _sample(self, at: AtParameters, rng: np.random.Generator) -> tuple[Points, Floats]:
        """Weighted draws of the detected animals' centres, under a slightly blurred density."""
        here = self._within_cells(self.centres, rng)
        points = np.vstack([here, self.ellipses.draw(_FITTING_DRAWS, rng)])
        listed = np.tile(self.animals.detected, len(points))
        offsets = _BLUR * (self.ellipses.draw(_BLURRING_DRAWS, rng) - self.ellipses.mean)
        placed = [self._as_centres(points + offset).reshape(-1, 2) for offset in (0, *offsets)]
        priors = np.array([at.log_intensity(listed, each) for each in placed])
        is_inside, logs = priors > -np.inf, np.full(len(listed), -np.inf)
        used = is_inside[0]
        logs[used] = np.log(np.exp(priors[:, used]).sum(axis=0) / is_inside[:, used].sum(axis=0))
        logs[used] += at.loglik(listed[used], placed[0][used])
        return points, softmax(logs.reshape(points.shape) - self.ellipses.log_density(points), 0)

    def fit_drift(
        self,
        at: AtParameters,
        nudged: Sequence[AtParameters],
        normal: tuple[Floats, Floats],
        rng: np.random.Generator,
    ) -> None:
        if not self.animals.space.is_categorical:
            self.drift = fit_drift(at, nudged, normal, self.ellipses, self._sample(at, rng), rng)
            carried = self.drift.by_scale.any(axis=1)
            self._wide_every = _WIDE_EVERY if carried.sum() > _AMPLE_CARRIED * len(carried) else 1

    def move_undetected(self, at: AtParameters, rng: np.random.Generator) -> None:
        move = move_undetected if self.animals.inclusion is None else redraw_undetected
        move(at, self.centres, self.z, rng)

    def counted_undetected(self) -> Ints:
        undetected = self.animals.undetected
        return undetected[(self.z[undetected] != 0) & self.counts_undetected]

    def move_detected(
        self, at: AtParameters, flat: Floats, rng: np.random.Generator
    ) -> tuple[HeldCentres, Floats]:
        """Propose each centre from its ellipse. Returns the centres to hold, and their targets."""
        animal, self._sweeps = self.animals.detected, self._sweeps + 1
        if self._sweeps % self._wide_every == 0:
            move_detected(at, self.centres, self._log_steps, 0.0, 3, rng)
            self._known = None
        known = at.log_target(animal, self.centres[animal]) if self._known is None else self._known
        here, [new] = self._within_cells(self.centres, rng), self.ellipses.draw(1, rng)
        here = here if self.drift is None else self.drift.at_origin(here, flat)
        targets = HeldCentres(animal, self._as_centres(new), self.drift).targets(at, flat)
        odds = self.ellipses.log_density(here) - self.ellipses.log_density(new)
        is_new = accepts(targets - known + odds, rng)
        points = self._as_centres(np.where(is_new, new, here))
        targets = np.where(is_new, targets, known)
        if self.counts_undetected:
            more = self.counted_undetected()
            animal, points = np.append(animal, more), np.vstack([points, self.centres[more]])
            targets = np.append(targets, at.log_target(more, self.centres[more]))
        return HeldCentres(animal, points, self.drift), targets

    def follow(self, held: HeldCentres, flat: Floats, targets: Floats) -> None:
        """Put the centres where the parameters have carried them."""
        self.centres[held.animal] = held.placed(flat)
        self._known = targets[: len(self.animals.detected)]

    def place(self, animal: Ints, points: Floats) -> None:
        self.centres[animal], self._known = points, None

    def _within_cells(self, centres: Floats, rng: np.random.Generator) -> Points:
        """The detected animals' points. A categorical centre stands for any point in its cell."""
        points = centres[self.animals.detected]
        if self.animals.space.is_categorical:
            points += self.cell[:, None] * rng.uniform(-0.5, 0.5, points.shape)
        return as_complex(points)

    def _as_centres(self, points: Points) -> Floats:
        if self.animals.space.is_categorical:
            place = (points - self._corner) / self.cell
            place = np.floor(place.real) + 0.5 + 1j * (np.floor(place.imag) + 0.5)
            points = self._corner + place * self.cell
        return as_real(points)
