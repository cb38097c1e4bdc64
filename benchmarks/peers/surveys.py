"""The surveys on which the peers are compared. All are binary, on one occasion, in kilometres."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_scr as scr
from pymc_scr.distributions.encoding import detections_of, mean_locations

NAMES = ("100 traps", "2,500 detectors", "Norway")
PARAMETERS = ("N", "p0", "sigma")


class Problem(NamedTuple):
    survey: scr.Survey
    habitat: scr.Habitat
    size: int  # of the augmented population, for the peers
    p0: float  # where the peers start
    sigma: float
    largest_sigma: float

    def model(self, method: Any = "marginal") -> pm.Model:
        """A flat prior on N, as a uniform ψ gives the peers, and uniform ones on p0 and σ."""
        priors = {
            "D": pm.HalfFlat.dist(),
            "p0": pm.Uniform.dist(0, 1),
            "sigma": pm.Uniform.dist(0, self.largest_sigma),
        }
        detection = scr.Detection("halfnormal", p0="~ 1")
        return scr.closed_model(
            self.survey, self.habitat, detection=detection, method=method, priors=priors
        )

    def starts(self, rng: np.random.Generator) -> np.ndarray:
        """Centres in the habitat: by its detections for a detected animal, else anywhere."""
        cells, n = self.habitat.xy, self.survey.n_individuals
        means = mean_locations(detections_of(self.survey.sessions), n)
        nearest = [np.hypot(*(cells - mean).T).argmin() for mean in means]
        return cells[np.append(nearest, rng.choice(len(cells), self.size - n))]

    def raster(self) -> tuple[np.ndarray, np.ndarray]:
        """The habitat's lower left corner, and 1 or 0 by row and column."""
        mask = np.zeros((self.habitat.row.max() + 1, self.habitat.column.max() + 1))
        mask[self.habitat.row, self.habitat.column] = 1
        return np.asarray(self.habitat.origin), mask


def square_survey(side: int, buffer: int, population: int, p0: float, sigma: float) -> Problem:
    """Detectors 1 km apart, in a square habitat."""
    detectors = scr.Detectors(np.argwhere(np.ones((side, side))) + 0.5)
    cells = np.argwhere(np.ones((side + 2 * buffer,) * 2)) + 0.5 - buffer
    habitat = scr.Habitat(cells, closed=True, unit="km")
    truth: dict[str, Any] = {"density": 1, "population": population, "p0": p0, "sigma": sigma}
    survey = scr.simulate(detectors, habitat, **truth, unit="km", random_seed=1)
    return Problem(survey, habitat, 2 * population, p0, sigma, 10 * sigma)


def problem(name: str) -> Problem:
    if name == "100 traps":
        return square_survey(10, 3, 100, 0.4, 0.9)
    if name == "2,500 detectors":
        return square_survey(50, 4, 100, 0.07, 2.0)  # as in Milleret et al. (2019)
    return Problem(*scr.datasets.wolverine_norway(), 600, 0.053, 5.8, 50)


def fill_disk_cache(*methods: str) -> None:
    """Compile the methods' kernels, so that no timed fit pays for it."""
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):  # of the few draws
        for method in methods:
            scr.sample(problem(NAMES[0]).model(method), 10, cores=1, progressbar=False)


class Result(NamedTuple):
    draws: dict[str, np.ndarray]  # by chain and draw; empty if there are too few to use
    setup: float  # CPU seconds before sampling began
    sampling: float
    megabytes: float
    is_capped: bool = False
