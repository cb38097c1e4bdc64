"""Distributions of z, which says who among the augmented animals is in the population."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..ops.base import Tensor
from ..ops.processes import CountedInclusion, IndependentInclusion
from ..ops.random import ProcessDistribution
from .encoding import check_slots


class BernoulliInclusion(ProcessDistribution):
    """Independent Bernoulli(ψ) inclusion. `pm.sample` gives it an `InclusionStep`.

    Parameters
    ----------
    psi : float or tensor
        The chance of inclusion, for all animals or for each.
    n : int
        The size of the augmented population.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> z = scr.BernoulliInclusion.dist(psi=0.25, n=2)
    >>> pm.math.exp(pm.logp(z, [1, 0])).eval().round(2)
    array([0.25, 0.75])
    """

    @classmethod
    def dist(cls, psi: Any, n: int, **options: Any) -> Tensor:
        check_slots(n)
        return cls.given(IndependentInclusion((n,)), {"psi": pt.ones(n) * psi}, **options)


class PoissonInclusion(ProcessDistribution):
    """Inclusion with the weight Poisson(N | expected) / C(n, N), where N = Σ z.

    With it, data augmentation has the same posterior as a Poisson population. The weights sum
    to P(N ≤ n), so n must be large enough for that to be 1. `pm.sample` gives it an
    `InclusionStep`.

    Parameters
    ----------
    expected : float or tensor
        The expected number of animals.
    n : int
        The size of the augmented population.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> z = scr.PoissonInclusion.dist(expected=1.5, n=20)
    >>> pm.logp(z, [0] * 20).eval().round(2)
    np.float64(-1.5)
    """

    @classmethod
    def dist(cls, expected: Any, n: int, **options: Any) -> Tensor:
        check_slots(n)
        return cls.given(
            CountedInclusion(np.zeros(n, dtype=np.int64)),
            {"expected": pt.ones(1) * expected},
            **options,
        )
