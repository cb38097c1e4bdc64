"""Hidden classes have no names of their own: how to put them in order, and where to start."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from ...kernels.arrays import Floats, Ints, group_ids
from ...kernels.optimise import Objective, climb
from ..formulas.columns import MIXTURE
from ..formulas.matrix import DesignMatrix
from ..formulas.predictor import Predictor
from ..population import WholePopulation

_FIRST_GAP = 0.6  # between the classes at a start, in the default prior's sd of a contrast
_FIRST_TILT = 1.4  # likewise in their log shares: one in five animals against four
_RANDOM_STARTS = 8  # for each class past the second


def _by_hidden_class(design: DesignMatrix, size: int) -> Ints | None:
    """Its row for each case of the other covariates, and each class; if it reads the class."""
    names = [name.casefold() for name in design.formula.variables]
    if MIXTURE not in names:
        return None
    others = list(design.all_covariates)
    hidden = group_ids(others.pop(names.index(MIXTURE)))[0]
    if design.deviates is not None:
        others.append(design.deviates[design.row_of])
    case = group_ids(0 * hidden, *others)[0]
    rows = np.zeros((case.max() + 1, size), dtype=np.int64)
    rows[case, hidden] = design.row_of
    return np.unique(rows, axis=0)


class Mixture:
    """A population's coefficients, as its hidden classes see them."""

    def __init__(self, population: WholePopulation, likelihood: Objective) -> None:
        self._population, self.size = population, population.classes.n_hidden
        self._likelihood = likelihood
        self._places = population.split(np.arange(population.n_coefficients))
        self.rows_of: dict[str, Ints] = {
            name: rows
            for name, predictor in population.predictors.items()
            if predictor.design
            and (rows := _by_hidden_class(predictor.design, self.size)) is not None
        }
        self.ladder = np.linspace(-0.5, 0.5, self.size)
        self._turns = [np.roll(np.arange(self.size), by).tolist() for by in range(self.size)]

    def _each(self, theta: Floats) -> Iterator[tuple[str, Predictor, Floats]]:
        for name in self.rows_of:
            yield name, self._population.predictors[name], theta[self._places[name]]

    def values(self, theta: Floats) -> dict[str, Floats]:
        """By parameter: its link-scale value, for each other case and each class."""
        return {name: each.rows(own)[self.rows_of[name]] for name, each, own in self._each(theta)}

    @cached_property
    def _inverses(self) -> dict[str, Floats]:
        """By parameter: from a change in those values to the nearest one in its coefficients."""
        predictors = self._population.predictors
        return {
            name: np.linalg.pinv(predictors[name].matrix[rows.ravel()] @ predictors[name].scale)
            for name, rows in self.rows_of.items()
        }

    def remixed(
        self, theta: Floats, order: Sequence[int], gaps: Floats | None = None, tilt: float = 0.0
    ) -> Floats:
        """theta with the classes in this order, moved by `gaps` by parameter and class."""
        moved, values, order = theta.copy(), self.values(theta), list(order)
        for at, (name, predictor, _) in enumerate(self._each(theta)):
            change = values[name][:, order] - values[name]
            if gaps is not None:
                change += gaps[at] * predictor.default.slope_width
            step = self._inverses[name] @ change.ravel()
            moved[self._places[name][: len(step)]] += step
        shares = self._places["class_share"]
        moved[shares] = self._population.classes.remixed(theta[shares], order, tilt * self.ladder)
        return moved

    def merged(self, theta: Floats) -> Floats:
        """theta with every class made like their mean."""
        return np.mean([self.remixed(theta, order) for order in self._turns], axis=0)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the labels can swap. Fixed shares or a lopsided formula may forbid it."""
        theta = 0.2 * np.random.default_rng(0).standard_normal(self._population.n_coefficients)
        orders = self._turns[1], [1, 0, *range(2, self.size)]
        values = [self._likelihood(self.remixed(theta, order))[0] for order in orders]
        return np.allclose(values, self._likelihood(theta)[0], rtol=1e-9, atol=1e-4)

    def rising(self, theta: Floats) -> Floats:
        """theta with the classes in rising order of the first parameter that tells them apart."""
        name, values = next(iter(self.values(theta).items()))
        is_usual = self._population.predictors[name].is_usual[self.rows_of[name][:, 0]]
        return self.remixed(theta, np.argsort(values[is_usual].mean(axis=0)).tolist())

    def _alike(self, objective: Objective) -> Floats:
        """The peak among the coefficients that make no difference between the classes."""
        size = self._population.n_coefficients
        origin = self.merged(np.zeros(size))
        axes = np.array([self.merged(step) - origin for step in np.eye(size)])

        def within(position: Floats) -> tuple[float, Floats]:
            value, gradient = objective(origin + position @ axes)
            return value, axes @ gradient

        return origin + climb(within, np.zeros(size))[0] @ axes

    def _starts(self, theta: Floats) -> Iterator[Floats]:
        """From a fit whose classes are alike: they part in each way, with even or uneven shares."""
        count, same = len(self.rows_of), range(self.size)
        for signs in product((1, 0, -1) if count < 3 else (1, -1), repeat=count):
            if next(filter(None, signs), 0) > 0:
                gaps = _FIRST_GAP * (self.size - 1) * np.outer(signs, self.ladder)
                for sign, tilt in (1, 0.0), (1, _FIRST_TILT), (-1, _FIRST_TILT):
                    yield self.remixed(theta, same, sign * gaps, tilt)
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_STARTS * (self.size - 2)):
            gaps = _FIRST_GAP * rng.standard_normal((count, self.size))
            yield self.remixed(theta, same, gaps, _FIRST_TILT * rng.standard_normal())

    def best_start(self, objective: Objective) -> Floats:
        """Near the highest of the peaks that climbs from several starts reach."""
        ends = [climb(objective, start) for start in self._starts(self._alike(objective))]
        best = max(ends, key=lambda end: end[1])[0]
        return self.rising(best) if self.is_symmetric else best
