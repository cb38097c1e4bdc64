"""The marginal likelihood as a plain function of coefficients, for fits that need no graph."""

import numpy as np
from scipy.special import gammaln, log_softmax, logit

from ..kernels.arrays import Floats
from ..kernels.optimise import Mode, find_mode
from ..kernels.tables import Parameters
from .closed.population import Structure
from .formulas.links import LOGIT
from .formulas.predictor import Quantity
from .formulas.priors import Priors, normal_match


class Likelihood:
    """The log-likelihood over standardised coefficients, with no prior and no Jacobian."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self._predictors = structure, structure.all_predictors
        self._constant = -gammaln(structure.counts + 1).sum()

    def parameters(self, theta: Floats) -> Parameters:
        *own, logits = self.structure.split(theta)
        density, *rows = (p.rows(part) for p, part in zip(self._predictors, own, strict=True))
        log_share = log_softmax(np.append(0.0, logits)) if len(logits) else np.zeros(1)
        return Parameters(density + np.log(self.structure.density.km2_per_area), *rows, log_share)  # type: ignore[call-arg]

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        parameters = self.parameters(theta)
        value, gradient = self.structure.kernel.loglik_and_gradient(parameters)
        parts = [p.pull_back(by_row) for p, by_row in zip(self._predictors, gradient, strict=False)]
        by_logit = gradient.log_share - np.exp(parameters.log_share) * gradient.log_share.sum()
        return value + self._constant, np.concatenate([*parts, by_logit[1:]])

    def quantities(self, theta: Floats) -> list[Quantity]:
        structure = self.structure
        density, *own, logits = structure.split(theta)
        found = structure.density.quantities(density)
        for predictor, part in zip(structure.predictors.values(), own, strict=True):
            found += predictor.quantities(part)
        if len(logits):
            shares = logit(np.exp(log_softmax(np.append(0.0, logits))))
            for name, share in zip(structure.classes.names, shares, strict=True):
                found.append(Quantity(f"class_share[{name}]", LOGIT, share))
        return found

    def pilot(self, priors: Priors | None = None) -> Mode:
        """A first estimate that always exists: the peak under the default priors.

        Any natural-scale priors on detection that are given count too, as normal approximations.
        """
        positions = self.structure.split(np.arange(self.structure.n_coefficients, dtype=np.float64))
        known = [
            (predictor, at.astype(int), *match)
            for predictor, at in zip(self._predictors, positions, strict=False)
            if (match := normal_match((priors or {}).get(predictor.name), predictor.link))
        ]

        def penalised(theta: Floats) -> tuple[float, Floats]:
            value, gradient = self(theta)
            for predictor, at, centre, width in known:
                misses = (predictor.rows(theta[at]) - predictor.offset - centre) / width
                value -= float(misses @ misses) / 2
                gradient[at] -= predictor.pull_back(misses / width)
            return value - float(theta @ theta) / 2, gradient - theta

        return find_mode(penalised, np.zeros(self.structure.n_coefficients))
