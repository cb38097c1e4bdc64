"""The factory for closed-population models."""

from typing import Any

import pymc as pm

from ...data.survey import Survey
from ..checks import warn_of_shared_habitat, warn_of_trend
from ..formulas.priors import Priors
from ..frame import building
from ..recipe import recorded
from ..specs import LESS, Augmentation, Detection, Marginal, SemiComplete, as_method
from .augmentation import build_augmentation
from .less import build_less
from .methods import build_marginal, build_scdl
from .population import ClosedPopulation


@recorded
def closed_model(
    survey: Survey,
    habitat: Any,
    *,
    density: Any = "~ 1",
    detection: Detection | None = None,
    method: Any = "marginal",
    priors: Priors | None = None,
) -> pm.Model:
    """Build a spatial capture-recapture model of a closed population.

    Inside ``with pm.Model():`` it adds to that model, so expressions can use your own variables.

    Parameters
    ----------
    survey : Survey
    habitat : Habitat, or a list or dict of them by session
    density : str or tensor
        A formula for log density, on habitat columns, `x`, `y`, `session` and `trend`; or an
        expression for relative log density, by cell or by session and cell.
    detection : Detection, optional
        The default is half-normal, with constant `lambda0` and `sigma`.
    method : {"marginal", "scdl", "augmentation"}, Marginal, SemiComplete or Augmentation
        All have the same posterior. The default is much the fastest.
    priors : dict, optional
        By name: ``.dist()`` objects, or anything with ``create_variable(name)``. `D` is the
        mean density per km², and `sigma` is in the coordinates' unit.

    Returns
    -------
    pm.Model
        With `N`, the animals in the habitat, `D`, and the detection parameters or their `_coef`.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> detection, priors = scr.Detection(p0="~ 1"), {"sigma": pm.Uniform.dist(0, 500)}
    >>> model = scr.closed_model(*scr.examples.survey(), detection=detection, priors=priors)
    >>> [variable.name for variable in model.free_RVs]
    ['D', 'p0', 'sigma', 'N_raw']
    """
    chosen = as_method(method)
    population = ClosedPopulation(survey, habitat, density, detection or Detection(), chosen)
    with building("closed_model", population, priors) as (model, frame):
        warn_of_shared_habitat(survey, population.habitats)
        warn_of_trend(survey, population.predictors.values())
        match chosen:
            case Marginal():
                build_marginal(population, frame)
            case SemiComplete():
                build_scdl(population, frame)
            case Augmentation(size=size, less=None):
                build_augmentation(population, frame, size)
            case Augmentation(size=size, less=LESS() as less):
                build_less(population, frame, size, less)
    return model
