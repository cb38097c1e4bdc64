"""Surveys simulated on a layout's nodes, and fitted there by maximum likelihood.

A study of the layout's `Scenario` does the same through a `Survey` and a model for each replicate,
which take far longer to build than so few histories take to fit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...distributions.encoding import link_name
from ...kernels.arrays import Floats, Ints, changes, group_ids
from ...kernels.hazard.builder import as_sources, simple_block
from ...kernels.hazard.rates import LOG_DENSITY_LIMITS, Rates, clipped_exp
from ...kernels.optimise import Mode, Objective, settled, split_directions
from ...kernels.tables import BY_SHAPE
from ...models.formulas.links import LINKS
from ..assumptions import Assumptions
from ..information import Information, score_covariance
from .drawing import RARE, Drawing, draw_survey
from .field import site_radii
from .scores import add_sites, survey_scores

_HISTORIES = 2000  # behind the curvature that each climb starts from
_MOST_STEPS = 60
_NEAR = 1e-4  # the squared distance to the peak, in standard errors, at which a climb ends


class TrialSurvey(NamedTuple):
    """One survey's detected animals."""

    records: Ints  # the site, group, count and animal of each
    starts: Ints  # by animal, into those
    homes: Ints  # the node of each


def _climb(objective: Objective, precision: Floats) -> Mode:
    """By BFGS, from zero and a good guess at the curvature, which SciPy's takes longer to use."""
    position = np.zeros(len(precision))
    value, gradient = objective(position)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(precision, gradient)
        if step @ gradient < _NEAR:
            return Mode(position + step, value, precision, True)
        step /= max(1.0, np.abs(step).max())
        for _ in range(10):
            moved, slope = objective(position + step)
            if moved > value:
                break
            step /= 3
        else:
            break
        fall, foreseen = gradient - slope, precision @ step
        if fall @ step > 1e-6 * (foreseen @ step):
            precision = precision + fall[:, None] * (fall / (fall @ step))
            precision -= foreseen[:, None] * (foreseen / (foreseen @ step))
        position, value, gradient = position + step, moved, slope
    return Mode(position, value, precision, False)


class Fitter:
    """Simulates and fits one layout. Its coefficients are those of `Directions`, from the truth."""

    def __init__(self, guess: Assumptions) -> None:
        self._population, self.information = guess.population, Information(guess)
        information, observation = self.information, guess.truth.observation
        self._every = every = np.arange(len(guess.detectors))
        self._layout, self._records = information.layout(every), np.empty((4, 0), np.int64)
        self._place = group_ids(*guess.detectors.xy.T)[0]
        self._exposed = np.flatnonzero(self._layout.field[0] >= RARE)
        moments = information.moments(self._layout, information.copies(self._layout, _HISTORIES), 0)
        with np.errstate(invalid="ignore"):
            self._curvature = np.nan_to_num(score_covariance(moments))

        # For each parameter: its true values on the link scale, then their derivatives, by row.
        directions, names = information.directions, list(observation.n_rows)
        tables = []
        for index, name in enumerate(names):
            with np.errstate(divide="ignore"):
                true = LINKS[link_name(observation.function, name)].forward(guess.values(name))
            tables.append(np.c_[true, directions.detection * (directions.parameter == index)])
        # A function that is not compiled has a table for each row of its shapes.
        shapes = np.hstack([np.zeros((len(every), 1)), *tables[BY_SHAPE:]])
        _, first, shape_row = np.unique(shapes, True, True, axis=0)
        tables[BY_SHAPE:] = [table[first] for table in tables[BY_SHAPE:]]
        self._rows = {
            name: (own[:, 0], own[:, 1:]) for name, own in zip(names, tables, strict=True)
        }
        places = observation.geometry.places(every)
        block = simple_block(places, (every, every, shape_row), np.ones(len(every)))
        self._sources, self._design = as_sources([block]), replace(observation, shape_rows=None)

    def simulate(self, rng: np.random.Generator) -> TrialSurvey:
        sites = self.information.sites
        means = sites.animals[0, self._exposed]
        if self._population is None:
            counts = rng.poisson(means)
        else:
            shares = np.append(means / sites.animals.sum() * (1 - 1e-12), 0.0)
            counts = rng.multinomial(self._population, shares)[:-1]
        homes, room = self._exposed.repeat(counts), Drawing.among(sites, len(self._every))
        given = sites, self._every, homes, int(rng.integers(1 << 62)), room
        while (length := draw_survey(*given, self._records)) > self._records.shape[1]:
            self._records = np.empty((4, 2 * length), np.int64)
        records = self._records[:, :length].copy()
        starts = np.flatnonzero(changes(records[3]))
        return TrialSurvey(records, np.append(starts, records.shape[1]), homes[records[3, starts]])

    def _scores(self, theta: Floats, found: TrialSurvey) -> tuple[Floats, Floats]:
        """Those of `survey_scores`, and the animals expected at each node."""
        sites, directions = self.information.sites, self.information.directions
        slopes, own = theta[: len(directions.density)], theta[len(directions.density) :]
        parameters = {name: true + matrix @ own for name, (true, matrix) in self._rows.items()}
        rates, animals = Rates(self._design, self._sources, parameters), sites.animals
        if len(slopes):
            animals = animals * clipped_exp(slopes @ directions.density, LOG_DENSITY_LIMITS)
        radius = site_radii(rates.settings, rates.values, sites.exposure[:, 0].copy())
        sites = sites._replace(
            settings=rates.settings, animals=animals, rates=rates.values, radius=radius
        )
        layout = self._layout
        layout.field[:] = layout.slopes[:] = 0.0
        add_sites(sites, directions, layout, self._every, np.ones(len(self._every)))
        return survey_scores(sites, directions, layout, *found, self.information.scoring), animals

    def estimate(self, found: TrialSurvey) -> float:
        """The estimate of mean density over its true value, or NaN if there is no clear peak."""
        n = len(found.homes)
        weights = np.append(np.ones(n), -n)

        def given_n(theta: Floats) -> tuple[float, Floats]:
            # With the level of density at its best, the likelihood is that conditional on n.
            summed = weights @ self._scores(theta, found)[0]
            return summed[0], summed[1:]

        # As in `fit_mle`, σ needs an animal that was detected at a second place.
        places = self._place[found.records[0]]
        if not (changes(places) & ~changes(found.records[3])).any():
            return math.nan
        with np.errstate(all="ignore"):
            start = n * self._curvature + 0.01 * np.eye(len(self._curvature))
            mode = settled(given_n, _climb(given_n, start))
            if not mode.is_converged or len(split_directions(mode)[1]):
                return math.nan
            scores, animals = self._scores(mode.position, found)
            return n * np.exp(-scores[-1, 0]) * animals.sum() / self.information.sites.animals.sum()
