"""The marginal likelihood as a plain function of coefficients, for fits that need no graph."""

import numpy as np

from ..kernels.arrays import Floats, Parameters
from ..kernels.joint.observation import fixes_elsewhere
from ..kernels.optimise import Mode, Objective, find_mode
from .classes.mixture import Mixture
from .formulas.priors import Priors, normal_match
from .population import WholePopulation


class Likelihood:
    """The log-likelihood over standardised coefficients, with no prior and no Jacobian."""

    def __init__(self, population: WholePopulation) -> None:
        self.population = population

    def parameters(self, theta: Floats) -> Parameters:
        terms = self.population.terms
        return {name: terms[name].rows(own) for name, own in self.population.split(theta).items()}

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        population, parameters = self.population, self.parameters(theta)
        value, gradient = population.kernel.loglik_and_gradient(parameters)
        if fixes := fixes_elsewhere(population.observation):
            more, own_gradient = fixes.evaluate(parameters)
            value += more
            gradient |= {name: gradient[name] + each for name, each in own_gradient.items()}
        parts = population.split(theta).items()
        slopes = [population.terms[name].pull_back(own, gradient[name]) for name, own in parts]
        return value - population.classes.log_breadth.sum(), np.concatenate(slopes)

    def peak(self, objective: Objective | None = None) -> Mode:
        """Its highest point, or that of this function of it. Hidden classes need several starts."""
        start, objective = np.zeros(self.population.n_coefficients), objective or self
        if self.population.classes.n_hidden > 1:
            start = Mixture(self.population, self).best_start(objective)
        return find_mode(objective, start)

    def pilot(self, priors: Priors | None = None) -> Mode:
        """A first estimate that always exists: the mode under the default priors.

        Any natural-scale priors that are given count too, as normal approximations.
        """
        places = self.population.split(np.arange(self.population.n_coefficients))
        known = [
            (predictor, places[name], *match)
            for name, predictor in self.population.predictors.items()
            if (match := normal_match((priors or {}).get(name), predictor.link))
        ]

        def penalised(theta: Floats) -> tuple[float, Floats]:
            value, gradient = self(theta)
            for predictor, at, centre, width in known:
                misses = (predictor.rows(theta[at]) - predictor.offset - centre) / width
                value -= float(misses @ misses) / 2
                gradient[at] -= predictor.pull_back(theta[at], misses / width)
            return value - float(theta @ theta) / 2, gradient - theta

        return self.peak(penalised)
