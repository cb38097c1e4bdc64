"""From parameter rows to each source's rates, and back for the gradient."""

import numpy as np

from ..arrays import Floats
from ..functions import HALFNORMAL
from ..jit import kernel
from ..tables import (
    BY_BASE,
    BY_KAPPA,
    BY_SIGMA,
    INVERSE_SIGMA,
    KAPPA,
    PROBABILITY,
    UNIT,
    WEIGHT,
    Parameters,
    Settings,
    Sources,
)
from .gaussian_sum import NO_SUM, GaussianSum, gaussian_sum

# Links are clipped far outside any real survey's values, so that no product overflows and
# p0 stays below 1.
BASE_LIMITS = (-100.0, 30.0)
LOG_SIGMA_LIMITS = (-40.0, 40.0)
LOG_KAPPA_LIMITS = (-5.0, 5.0)
LOG_DENSITY_LIMITS = (-200.0, 100.0)


def clipped_exp(values: Floats, limits: tuple[float, float]) -> Floats:
    """exp within limits. NaN counts as the lower limit, so that it never reaches an index."""
    return np.exp(np.fmin(np.fmax(values, limits[0]), limits[1]))


class Rates:
    """The sources' rates at one set of parameters."""

    def __init__(self, settings: Settings, sources: Sources, parameters: Parameters) -> None:
        self._is_p0, self._sources = settings.is_p0, sources
        odds = clipped_exp(parameters.base, BASE_LIMITS)
        self._base = odds / (1 + odds) if settings.is_p0 else odds
        kappa = clipped_exp(parameters.log_kappa, LOG_KAPPA_LIMITS)
        is_summed = settings.is_area and settings.function != HALFNORMAL
        self._sum = gaussian_sum(settings.function, kappa) if is_summed else NO_SUM
        inverse_sigma = 1 / clipped_exp(parameters.log_sigma, LOG_SIGMA_LIMITS)
        self.values = _rates(self._is_p0, sources, self._base, inverse_sigma, kappa, self._sum)

    def zero_adjoints(self) -> Floats:
        return np.zeros((3, self.values.shape[1]))

    def pull_back(self, adjoints: Floats, gradient: Parameters) -> None:
        """Add the sources' adjoints to the gradient by parameter row."""
        _pull_back(self._is_p0, self._sources, self._base, self._sum, adjoints, gradient)


@kernel
def _rates(
    is_p0: bool,
    sources: Sources,
    base: Floats,
    inverse_sigma: Floats,
    kappa: Floats,
    terms: GaussianSum,
) -> Floats:
    table, entries = sources.table, sources.entries
    rates = np.empty(sources.place.shape)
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
            weight *= terms.weight[source.kappa_row, source.term]
            narrowness /= terms.scale[source.kappa_row, source.term]
        rates[WEIGHT, index], rates[PROBABILITY, index] = weight, probability
        rates[INVERSE_SIGMA, index], rates[KAPPA, index] = narrowness, kappa[source.kappa_row]
        start = source.entry_stop
    for index in range(len(table), rates.shape[1]):
        rates[WEIGHT, index] = rates[PROBABILITY, index] = 0.0
        rates[INVERSE_SIGMA, index] = rates[KAPPA, index] = 1.0
    return rates


@kernel
def _pull_back(
    is_p0: bool,
    sources: Sources,
    base: Floats,
    terms: GaussianSum,
    adjoints: Floats,
    gradient: Parameters,
) -> None:
    table, entries = sources.table, sources.entries
    start = 0
    for index in range(len(table)):
        source = table[index]
        by_base, by_kappa = adjoints[BY_BASE, index], adjoints[BY_KAPPA, index]
        if is_p0:
            gradient.base[entries[start].base_row] += by_base
        else:
            share = terms.weight[source.kappa_row, source.term] if source.term >= 0 else 1.0
            weight = 0.0
            for entry in range(start, source.entry_stop):
                row, part = entries[entry].base_row, entries[entry].effort
                if row != UNIT:
                    part *= base[row]
                    gradient.base[row] += by_base * share * part
                weight += part
            if source.term >= 0:
                at = source.kappa_row, source.term
                by_kappa = by_base * weight * terms.weight_by_kappa[at]
                by_kappa += adjoints[BY_SIGMA, index] * terms.log_scale_by_kappa[at]
        gradient.log_sigma[source.sigma_row] += adjoints[BY_SIGMA, index]
        gradient.log_kappa[source.kappa_row] += by_kappa
        start = source.entry_stop
