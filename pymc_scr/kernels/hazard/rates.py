"""From parameter rows to each source's rates, and back for the gradient."""

import numpy as np

from ..arrays import Floats, Parameters
from ..design import DetectionDesign
from ..edges.remainder import NO_REMAINDERS, with_remainders
from ..jit import in_place
from ..tables import (
    BY_BASE,
    BY_SHAPE,
    BY_SIGMA,
    INVERSE_SIGMA,
    PROBABILITY,
    SHAPE,
    UNIT,
    WEIGHT,
    Sources,
)
from .gaussian_sum import NO_SUM, GaussianSum, gaussian_sum
from .tabulated import ADJOINTS, pull_back_table

# Links are clipped far outside any real survey's values, so that no product overflows and
# p0 stays below 1.
BASE_LIMITS = (-100.0, 30.0)
LOG_SIGMA_LIMITS = (-40.0, 40.0)
LOG_DENSITY_LIMITS = (-200.0, 100.0)


def clipped_exp(values: Floats, limits: tuple[float, float]) -> Floats:
    """exp within limits. NaN counts as the lower limit, so that it never reaches an index."""
    return np.exp(np.fmin(np.fmax(values, limits[0]), limits[1]))


def log_shares(parameters: Parameters) -> Floats:
    """log of each class's share, within limits."""
    return np.fmin(np.fmax(parameters["class_share"], -1e6), 0.0)


class Rates:
    """The sources' rates at one set of parameters, and the settings that go with them."""

    def __init__(self, design: DetectionDesign, sources: Sources, parameters: Parameters) -> None:
        self._design, self._sources, function = design, sources, design.function
        is_p0, odds = design.settings.is_p0, clipped_exp(parameters[design.base], BASE_LIMITS)
        self._base = odds / (1 + odds) if is_p0 else odds
        shapes = design.shapes(parameters)
        self.settings, self._shape = function.for_kernels(design.settings, shapes)
        is_summed = design.geometry.needs_gaussian_sum(function)
        self._sum = gaussian_sum(function, shapes) if is_summed else NO_SUM
        self.remainders = NO_REMAINDERS
        if design.geometry.extra_terms(function):
            self._sum, self.remainders = with_remainders(function, shapes, self.settings.is_area)
        self._inverse = 1 / clipped_exp(parameters["sigma"], LOG_SIGMA_LIMITS)
        self.values = np.empty(sources.place.shape)
        _fill(is_p0, sources, self._base, self._inverse, self._shape, self._sum, self.values)

    def zero_adjoints(self) -> Floats:
        self.settings.table[ADJOINTS : ADJOINTS + 1] = 0.0
        return np.zeros((3, self.values.shape[1]))

    def pull_back(self, adjoints: Floats) -> Parameters:
        """The gradient by parameter row, given the sources' adjoints."""
        design, terms = self._design, self._sum
        rows = np.zeros(len(self._base)), np.zeros(len(self._inverse)), np.zeros(len(self._shape))
        by_terms = np.zeros((2, *terms.weight.shape))
        _pull_back(self.settings.is_p0, self._sources, self._base, terms, adjoints, *rows, by_terms)
        gradient = {design.base: rows[0], "sigma": rows[1]}
        if not design.function.shapes:
            return gradient
        has_several = len(design.function.shapes) > 1
        by_shape = pull_back_table(self.settings.table) if has_several else rows[2][None]
        if by_terms.size:
            by_shape += np.vecdot(terms.weight_by_shape, by_terms[0])
            by_shape += np.vecdot(terms.log_scale_by_shape, by_terms[1])
        return gradient | design.pull_back_shapes(by_shape)


@in_place
def _fill(
    is_p0: bool,
    sources: Sources,
    base: Floats,
    inverse_sigma: Floats,
    shape: Floats,
    terms: GaussianSum,
    rates: Floats,
) -> None:
    table, entries = sources.table, sources.entries
    start = 0
    for index in range(len(table)):
        source = table[index]
        weight, probability, narrowness = 0.0, 1.0, inverse_sigma[source.sigma_row]
        if is_p0:
            weight, probability = entries[start].effort, base[entries[start].base_row]
        else:
            for entry in range(start, source.entry_stop):
                row = entries[entry].base_row
                weight += entries[entry].effort * (1.0 if row == UNIT else base[row])
        if source.term >= 0:
            weight *= terms.weight[source.shape_row, source.term]
            narrowness /= terms.scale[source.shape_row, source.term]
        rates[WEIGHT, index], rates[PROBABILITY, index] = weight, probability
        rates[INVERSE_SIGMA, index], rates[SHAPE, index] = narrowness, shape[source.shape_row]
        start = source.entry_stop
    for index in range(len(table), rates.shape[1]):
        rates[WEIGHT, index] = rates[PROBABILITY, index] = 0.0
        rates[INVERSE_SIGMA, index], rates[SHAPE, index] = 1.0, shape[0]


@in_place
def _pull_back(
    is_p0: bool,
    sources: Sources,
    base: Floats,
    terms: GaussianSum,
    adjoints: Floats,
    by_base_row: Floats,
    by_sigma_row: Floats,
    by_shape_row: Floats,
    by_terms: Floats,
) -> None:
    table, entries = sources.table, sources.entries
    start = 0
    for index in range(len(table)):
        source = table[index]
        by_base = adjoints[BY_BASE, index]
        if is_p0:
            by_base_row[entries[start].base_row] += by_base
        else:
            share = terms.weight[source.shape_row, source.term] if source.term >= 0 else 1.0
            weight = 0.0
            for entry in range(start, source.entry_stop):
                row, part = entries[entry].base_row, entries[entry].effort
                if row != UNIT:
                    part *= base[row]
                    by_base_row[row] += by_base * share * part
                weight += part
            if source.term >= 0:
                by_terms[0, source.shape_row, source.term] += by_base * weight
                by_terms[1, source.shape_row, source.term] += adjoints[BY_SIGMA, index]
        by_sigma_row[source.sigma_row] += adjoints[BY_SIGMA, index]
        by_shape_row[source.shape_row] += adjoints[BY_SHAPE, index]
        start = source.entry_stop
