"""The factory for closed-population models."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from ...data.sources.combine import as_one_survey
from ...data.survey import Survey
from ..checks import warn_of_shared_habitat, warn_of_trend
from ..classes.find import ClassOptions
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
    survey: Survey | Mapping[str, Survey],
    habitat: Any,
    *,
    density: Any = "~ 1",
    detection: Detection | Mapping[str, Detection] | None = None,
    telemetry: Any = None,
    tagged: str = "caught",
    method: Any = "marginal",
    priors: Priors | None = None,
    mixture: int | None = None,
    class_share: Any = None,
    class_spacing: float | None = None,
) -> pm.Model:
    """Build a spatial capture-recapture model of a closed population.

    Inside ``with pm.Model():`` it adds to that model, so expressions can use your own variables.

    Parameters
    ----------
    survey : Survey, or a dict of them by source
        Several surveys of one population may be of any kinds. Animals are matched by name.
    habitat : Habitat, or a list or dict of them by session
    density : str or tensor
        A formula for log density, on habitat columns, `x`, `y`, `session` and `trend`; or an
        expression for relative log density, by cell or by session and cell.
    detection : Detection, or a dict of them by source, optional
        The default is half-normal, with constant `lambda0` and `sigma`. Sources share each
        parameter that has the same formula and unit in them; formulas can use `source`.
    telemetry : Telemetry, DataFrame or path, optional
        Fixes of tagged animals: `individual`, `x`, `y`, and `session` if there are several.
    tagged : {"caught", "before", "elsewhere"}
        Whether those animals are among the detected; were tagged beforehand, and so are members
        whether detected or not; or live elsewhere, and show only how far an animal ranges.
    method : {"marginal", "scdl", "augmentation"}, Marginal, SemiComplete or Augmentation
        All have the same posterior. The default is much the fastest.
    priors : dict, optional
        By name: ``.dist()`` objects, or anything with ``create_variable(name)``. `D` is the
        mean density per km², and `sigma` is in the coordinates' unit. One term of a formula
        goes by its label in a fit, such as ``"sigma_coef[sex[M]]"``.
    mixture : int, optional
        The number of hidden classes of animal, from 2 to 4. Formulas call them `mixture`.
    class_share : str, dict or list, optional
        The classes' shares of the population: a formula on sessions and habitat, such as
        ``"sex ~ forest"``, or fixed, such as ``{"F": 0.5, "M": 0.5}``. By default they are
        estimated, and the same everywhere.
    class_spacing : float, optional
        In standard deviations: between the nodes that sum over a continuous covariate of the
        animal, or over ``(1|individual)``. The default suits the number of detections.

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
    chosen, classes = as_method(method), ClassOptions(mixture, class_share, class_spacing)
    data = as_one_survey(survey, telemetry, tagged)
    population = ClosedPopulation(data, habitat, density, detection, chosen, classes)
    with building("closed_model", population, priors) as (model, frame):
        warn_of_shared_habitat(data, population.habitats)
        warn_of_trend(data, [*population.predictors.values(), *population.classes.predictors])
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
