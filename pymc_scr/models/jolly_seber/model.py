"""The factory for Jolly-Seber models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from ...data.sources.combine import as_one_survey, tagged_before_the_first
from ...data.survey import Survey
from ...distributions.encoding import padded
from ...errors import ModelError, raise_problems, warn
from ...ops.jolly_seber import ExpectedAlive, KnownLives
from ..checks import warn_of_order
from ..classes.find import ClassOptions
from ..classes.mixture_prior import add_mixture_prior, in_order_of_priors
from ..formulas.priors import Priors
from ..frame import ModelFrame, building
from ..likelihood import Likelihood
from ..recipe import recorded
from ..specs import Detection, Marginal, as_method
from .distribution import JollySeberHistories
from .population import JollySeberPopulation
from .turnover import choice_problems


def _build(population: JollySeberPopulation, frame: ModelFrame) -> None:
    kernel = population.kernel  # refuses a design that is too large before the model is touched
    theta = np.zeros(population.n_coefficients)
    if population.classes.n_hidden > 1:
        theta = Likelihood(population).pilot().position
        theta = in_order_of_priors(population, frame.priors, theta)
    terms: dict[str, Any] = population.terms
    parts = population.split(theta).items()
    rows = {name: terms[name].build(frame.priors, own, frame.starts) for name, own in parts}
    add_mixture_prior(population, frame.priors, theta, rows)
    parameters, design = frame.marked(rows | {"density": rows["density"][0]}), population.design
    population.trend.record(*ExpectedAlive(design).of(parameters), parameters)
    records = population.known.records.as_detections(design.occasions)
    values = padded(records, len(population.animal_names))
    process = KnownLives(design, population.classes.allowed, values.shape[1])
    process.op.remember(values, kernel)
    frame.observe(JollySeberHistories.given(process, parameters), values)


def jolly_seber_population(
    survey: Any, habitat: Any, *, detection: Any, method: Any, **given: Any
) -> JollySeberPopulation:
    """The population for the arguments of `jolly_seber_model`, less the priors."""
    problems, dispersal = choice_problems(given["kernel"], given["settlement"]), given["dispersal"]
    if dispersal is None or (isinstance(dispersal, str) and dispersal == "none"):
        given["kernel"] = "none"
    elif given["kernel"] == "none" and not (isinstance(dispersal, str) and dispersal == "~ 1"):
        problems.append("With kernel='none' centres do not move. Leave dispersal out.")
    if not isinstance(chosen := as_method(method), Marginal):
        problems.append("Every life is summed out, so the method must be scr.Marginal(...).")
    raise_problems(problems, "jolly_seber_model", ModelError)
    assert isinstance(chosen, Marginal)
    survey = as_one_survey(survey, given.pop("telemetry", None), given.pop("tagged", "caught"))
    survey = tagged_before_the_first(survey) if isinstance(survey, Survey) else survey
    classes = ClassOptions(*map(given.pop, ("mixture", "class_share", "class_spacing")))
    return JollySeberPopulation(
        survey, habitat, detection=detection, method=chosen, classes=classes, **given
    )


@recorded
def jolly_seber_model(
    survey: Survey | Mapping[str, Survey],
    habitat: Any,
    *,
    time: Any = None,
    density: Any = "~ 1",
    detection: Detection | Mapping[str, Detection] | None = None,
    telemetry: Any = None,
    tagged: str = "caught",
    survival: Any = "~ 1",
    recruitment: Any = "~ 1",
    dispersal: Any = "~ 1",
    kernel: str = "normal",
    settlement: str = "habitat",
    recoveries: Any = None,
    recovery: Any = "~ 1",
    method: Any = "marginal",
    priors: Priors | None = None,
    mixture: int | None = None,
    class_share: Any = None,
    class_spacing: float | None = None,
) -> pm.Model:
    """Build a model of a whole population over several sessions: its numbers, growth and turnover.

    Activity centres, entries and deaths are all summed out, so there is no augmentation, and
    `fit_mle`, `sample` and ``pm.sample`` all serve.

    `survival`, `recruitment`, `dispersal` and `recovery` each take a formula, a number or one for
    each interval, or a PyTensor expression on the link scale. Formulas see the animals' columns,
    and `session`, `trend`, `interval` and the sessions' columns as at the start of each interval.

    Parameters
    ----------
    survey : Survey, or a dict of them by source
        Two or more sessions, in which an animal keeps its name. `removed` ends a history.
    habitat : Habitat, or a list or dict of them by session
        Nobody leaves it. Between sessions only its covariates may differ.
    time : str or list, optional
        When each session was: a column of the survey's occasions or sessions, or a list. Dates
        count as days. By default sessions are one unit apart.
    density : str or tensor
        As in `closed_model`: where the first session's animals live, and recruits arrive.
    detection : Detection, optional
        As in `closed_model`. Its formulas also see `caught_last_session`.
    telemetry, tagged
        As in `closed_model`. Fixes tell nothing of survival, so "before" makes animals known in
        the first session alone.
    survival
        The chance of surviving one unit of time, with the link −log(−log φ). A formula also sees
        the habitat's columns, at the animal's activity centre.
    recruitment
        New animals per head and unit of time, with a log link.
    dispersal
        The mean distance moved from one session to the next, in the coordinates' unit, with a
        log link.
    kernel : {"normal", "exponential", "laplace", "none"}
        The density of a move of length r: ∝ exp(−r²/2α²), exp(−r/α) / r or exp(−r/α).
    settlement : {"habitat", "density"}
        Whether a move's end is weighted by usable area alone, or by density too.
    recoveries : table, optional
        Animals found dead: `individual`, `session` (the last in which it was alive), and
        optionally `x` and `y`, `cause`, and the animals' columns. It need not have been detected.
    recovery
        The chance that a death is recovered, with a logit link. A formula may name `cause`. A
        dict such as ``{"hunting": 1.0}`` fixes it for all causes but one, which makes the causes'
        true shares estimable.
    method : Marginal, optional
        Sets the spacing of the nodes and the tolerance.
    priors : dict, optional
        By name, as in `closed_model`. `D` is the first session's mean density, per km².
    mixture, class_share, class_spacing
        As in `closed_model`. An animal keeps its class, and its recruits are of that class, so the
        shares are those of the first session.

    Returns
    -------
    pm.Model
        With the expected density `D` by session, `growth` per unit of time, and each parameter
        or its `_coef`. Where growth varies it is by interval, beside `growth_mean`. `sample` adds
        the realised `N`, `recruits` and `deaths`, and `abundance` gives N after ``pm.sample``.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.years()
    >>> model = scr.jolly_seber_model(survey, habitat, recoveries=survey.recoveries)
    >>> [variable.name for variable in model.free_RVs]
    ['D_first', 'lambda0', 'sigma', 'survival', 'recruitment', 'dispersal', 'recovery']
    """
    population = jolly_seber_population(
        survey,
        habitat,
        time=time,
        density=density,
        detection=detection,
        telemetry=telemetry,
        tagged=tagged,
        survival=survival,
        recruitment=recruitment,
        dispersal=dispersal,
        kernel=kernel,
        settlement=settlement,
        recoveries=recoveries,
        recovery=recovery,
        method=method,
        mixture=mixture,
        class_share=class_share,
        class_spacing=class_spacing,
    )
    with building("jolly_seber_model", population, priors) as (model, frame):
        if not isinstance(time, str):  # a column's times have been seen to increase
            warn_of_order(population.survey, "An open model")
        for message in population.confounded(frame.priors):
            warn(message)
        _build(population, frame)
    return model
