"""The factory for closed-population models."""

from typing import Any

import pymc as pm

from ...data.survey import Survey
from ...errors import ModelError, raise_problems
from ..cautions import uses_trend, warn_of_order, warn_of_shared_habitat
from ..formulas.priors import Priors, prior_problems
from ..frame import ClosedBlueprint, attach, context_problems
from ..specs import Augmentation, Detection, Marginal, SemiComplete, as_method
from .augmentation import build_augmentation
from .less import build_less
from .methods import Assembly, build_marginal, build_scdl
from .population import Structure

_BUILDERS = {Marginal: build_marginal, SemiComplete: build_scdl, Augmentation: build_augmentation}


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
    >>> traps = scr.Detectors([(x, y) for x in range(0, 800, 100) for y in range(0, 800, 100)])
    >>> habitat = scr.Habitat.around(traps, buffer=300, spacing=30)
    >>> truth = {"density": 60, "p0": 0.3, "sigma": 60}
    >>> survey = scr.simulate(traps, habitat, **truth, occasions=5, random_seed=1)
    >>> model = scr.closed_model(
    ...     survey,
    ...     habitat,
    ...     detection=scr.Detection("halfnormal", p0="~ 1"),
    ...     priors={"sigma": pm.Uniform.dist(0, 500)},
    ... )
    >>> [variable.name for variable in model.free_RVs]
    ['D', 'p0', 'sigma', 'N_raw']
    """
    chosen, priors = as_method(method), {} if priors is None else priors
    structure = Structure(survey, habitat, density, detection or Detection(), chosen)
    has_less = bool(getattr(chosen, "less", None))
    problems = prior_problems(priors, structure.prior_names)
    problems = problems or structure.unestimable(priors)
    model = pm.Model.get_context(error_if_none=False)
    problems += context_problems(structure.all_predictors, model)
    if has_less and hasattr(priors, "get") and hasattr(priors.get("D"), "create_variable"):
        problems.append("Under LESS, D follows from psi. Give its prior as a .dist().")
    raise_problems(problems, "closed_model", ModelError)
    warn_of_shared_habitat(survey, structure.habitats)
    if uses_trend(survey, structure.all_predictors):
        warn_of_order(survey, "trend")

    assembly = Assembly(structure, priors)
    with pm.Model() if model is None else model as model:
        parameters = (build_less if has_less else _BUILDERS[type(chosen)])(assembly)
    blueprint = ClosedBlueprint(
        survey=survey,
        function=structure.detection.function,
        predictors={predictor.name: predictor for predictor in structure.all_predictors},
        starts=assembly.starts,
        fingerprint=structure.fingerprint(),
        checks=assembly.checks,
        structure=structure,
        parameters=parameters,
    )
    return attach(model, blueprint)
