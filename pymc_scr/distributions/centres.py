"""Distributions of activity centres."""

from numbers import Integral
from typing import Any

import numpy as np

from ..data.habitat import Habitat
from ..data.survey import Survey
from ..data.units import common_unit
from ..errors import ModelError, not_positive, raise_problems
from ..kernels.space.state_space import StateSpace
from ..ops.base import Tensor
from ..ops.processes import Centres, PoissonPoints
from ..ops.random import ProcessDistribution
from .encoding import check_slots, density_arguments, detections_of, mean_locations


class BernoulliPointProcess(ProcessDistribution):
    """One activity centre for each animal, anywhere in the habitat, in proportion to density.

    The value has shape (n, 2), and logp has one entry for each animal. An animal costs one
    look-up, however many cells there are. `pm.sample` gives it an `ActivityCentreStep`.

    Parameters
    ----------
    habitat : Habitat
    n : int
        The number of animals.
    density : float or tensor, optional
        Relative density, by habitat cell.
    near : Survey, optional
        Start the first centres beside this survey's animals.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> habitat = scr.Habitat({"x": [5, 15], "y": [5, 5]})
    >>> centres = scr.BernoulliPointProcess.dist(habitat, n=1, density=[1.0, 3.0])
    >>> pm.math.exp(pm.logp(centres, [[12.0, 4.0]])).eval().round(4)
    array([0.0075])
    """

    _is_categorical = False

    @classmethod
    def dist(
        cls,
        habitat: Habitat,
        n: int,
        density: Any = 1.0,
        near: Survey | None = None,
        **options: Any,
    ) -> Tensor:
        raise_problems(not_positive(Integral, n=n), cls.__name__, ModelError)
        check_slots(n)
        common_unit(near, habitat)
        mask, n_rows, log_density = density_arguments(habitat, density)
        space = StateSpace.whole((mask,), n_rows, cls._is_categorical)
        starts = None
        if near is not None:
            found = detections_of(near.sessions)
            starts = mean_locations(found, found.animal.max(initial=-1) + 1)[:n]
        return cls.given(
            Centres(space, np.zeros(n, dtype=np.int64), starts), {"density": log_density}, **options
        )


class CategoricalCentres(BernoulliPointProcess):
    """Like `BernoulliPointProcess`, with each activity centre at the centre of its cell.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> habitat = scr.Habitat({"x": [5, 15], "y": [5, 5]})
    >>> centres = scr.CategoricalCentres.dist(habitat, n=1, density=[1.0, 3.0])
    >>> pm.math.exp(pm.logp(centres, [[15.0, 5.0]])).eval().round(4)
    array([0.75])
    """

    _is_categorical = True


class PoissonPointProcess(ProcessDistribution):
    """A whole population of activity centres: a Poisson number, placed by density.

    The value has `slots` rows of x, y and 1, with zeros in the rows left over. logp is the
    density of the unordered set, Σ log λ − ∫ λ. Use it for observed points and for draws.

    Parameters
    ----------
    habitat : Habitat
    density : float or tensor
        Animals per km², by habitat cell.
    slots : int
        The most points that a value can hold.
    unit : {"m", "km"}, optional
        The unit of the habitat's coordinates. The default is its own, or else metres.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> habitat = scr.Habitat({"x": [5, 15], "y": [5, 5]})
    >>> points = scr.PoissonPointProcess.dist(habitat, density=0.01, slots=1, unit="km")
    >>> pm.logp(points, [[0.0, 0.0, 0.0]]).eval().round(4)
    np.float64(-2.0)
    """

    @classmethod
    def dist(
        cls, habitat: Habitat, density: Any, slots: int, unit: str | None = None, **options: Any
    ) -> Tensor:
        raise_problems(not_positive(Integral, slots=slots), cls.__name__, ModelError)
        check_slots(slots)
        mask, n_rows, log_density = density_arguments(
            habitat, density, common_unit((), habitat, unit)
        )
        return cls.given(
            PoissonPoints(StateSpace.whole((mask,), n_rows), slots),
            {"density": log_density},
            **options,
        )
