"""The Jolly-Seber likelihood as a distribution, for models that are written by hand."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...data.habitat import Habitat
from ...data.recoveries import Recoveries
from ...data.survey import Survey
from ...distributions.encoding import (
    check_slots,
    density_arguments,
    given_values,
    link_name,
    padded,
)
from ...distributions.user_function import function_of
from ...errors import ModelError, raise_problems, require_type
from ...kernels.arrays import Floats
from ...kernels.design import TOLERANCE
from ...ops.base import Tensor
from ...ops.jolly_seber import KnownLives
from ...ops.random import ProcessDistribution
from ..formulas.links import LINKS, LOG, LOGIT
from ..specs import Detection, Marginal
from ..survival import LOGLOG
from .animals import KnownAnimals
from .population import JollySeberPopulation
from .turnover import choice_problems


def life_histories(survey: Survey, recoveries: Any = None, slots: int | None = None) -> Floats:
    """Return each animal's records over all sessions, as `JollySeberHistories` observes them.

    The array is that of `histories`, with occasions numbered on through the sessions. A removal
    is one more record, at detector −2. A recovery is one at −3, or at −4 if it has a place, on the
    last occasion of the last session alive.

    Parameters
    ----------
    survey : Survey
    recoveries : table, optional
        As for `jolly_seber_model`. Causes are not told apart.
    slots : int, optional
        The records that each row can hold. The default is one more than the longest history.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, _ = scr.examples.years()
    >>> len(scr.life_histories(survey)) == survey.n_individuals
    True
    """
    require_type(survey, Survey)
    known = KnownAnimals(survey, Recoveries.read(recoveries, survey).without_causes())
    occasions = np.array([session.n_occasions for session in survey.sessions])
    return padded(known.records.as_detections(occasions), len(known.names), slots)


def _tensor(value: Any) -> Tensor:
    return pt.as_tensor_variable(value, dtype="float64").astype("float64")


class JollySeberHistories(ProcessDistribution):
    """The whole likelihood of an open population, with centres, entries and deaths summed out.

    logp has one entry for each known animal: the log intensity of its records, less an equal
    share of the expected number of known animals. There is no n!. A draw holds new records for
    that same number of animals. `life_histories` makes the observed value.

    Parameters
    ----------
    survey : Survey
    habitat : Habitat
    density : float or tensor
        The first session's animals per km², for all cells or for each.
    survival, recruitment, dispersal, recovery : float or tensor
        As in `jolly_seber_model`, but on the natural scale: one value, or one for each interval.
        Survival may also be a matrix of intervals (or 1) by cells.
    time, kernel, settlement, recoveries
        As for `jolly_seber_model`. Give `recovery` just if there are `recoveries`.
    lambda0, p0, sigma, kappa, function, spacing, slots, tolerance
        As for `MarginalHistories`.

    Examples
    --------
    >>> import pymc as pm, pymc_scr as scr
    >>> survey, habitat = scr.examples.years()
    >>> rates = {"survival": 0.7, "recruitment": 0.4, "dispersal": 80}
    >>> y = scr.JollySeberHistories.dist(survey, habitat, 60.0, **rates, lambda0=0.3, sigma=60)
    >>> len(pm.logp(y, scr.life_histories(survey)).eval()) == survey.n_individuals
    True
    """

    @classmethod
    def dist(
        cls,
        survey: Survey,
        habitat: Habitat,
        density: Any,
        *,
        survival: Any,
        recruitment: Any,
        dispersal: Any = None,
        recovery: Any = None,
        recoveries: Any = None,
        time: Any = None,
        kernel: str = "normal",
        settlement: str = "habitat",
        function: Any = "halfnormal",
        spacing: float | None = None,
        slots: int | None = None,
        tolerance: float = TOLERANCE,
        **values: Any,
    ) -> Tensor:
        require_type(survey, Survey)
        survey.check_single(cls.__name__)
        options = {key: values.pop(key) for key in ("shape", "size", "rng") if key in values}
        given, problems = given_values(function, survey.layouts[0], **values)
        problems += choice_problems(kernel, settlement)
        if (dispersal is None) != (kernel == "none"):
            problems.append("Give dispersal, the mean distance moved, or else kernel='none'.")
        if (recovery is None) != (recoveries is None):
            problems.append("Give both recoveries and recovery, or neither.")
        raise_problems(problems, cls.__name__, ModelError)
        links = {name: LINKS[link_name(function_of(function), name)] for name in given}
        linked = {name: links[name].forward(_tensor(value)) for name, value in given.items()}
        rates = (
            ("survival", LOGLOG, survival),
            ("recruitment", LOG, recruitment),
            ("dispersal", LOG, dispersal),
            ("recovery", LOGIT, recovery),
        )
        log_density = density_arguments(habitat, density, survey.unit)[2]
        population = JollySeberPopulation(
            survey,
            habitat,
            time=time,
            density=log_density if _tensor(density).ndim else "~ 1",
            detection=Detection(function, **linked),
            recoveries=None
            if recoveries is None
            else Recoveries.read(recoveries, survey).without_causes(),
            method=Marginal(spacing, tolerance=tolerance),
            classes=None,
            kernel=kernel,
            settlement=settlement,
            **{name: "~ 1" if x is None else link.forward(_tensor(x)) for name, link, x in rates},
        )
        rows = dict.fromkeys(population.terms, pt.zeros(1))
        rows |= {name: each.expression for name, each in population.predictors.items()}
        if own := [name for name in population.predictors if name.startswith("recovery_")]:
            raise ModelError(
                f"Detection varies within a session, so the recoveries' places need {own[0]}. Use "
                "scr.jolly_seber_model, or leave x and y out."
            )
        shape = options.get("shape") or life_histories(survey, population.recoveries, slots).shape
        size, slots = (int(pt.get_underlying_scalar_constant_value(each)) for each in shape[:2])
        check_slots(size, slots)
        process = KnownLives(population.design, np.ones((size, 1), dtype=bool), slots)
        return cls.given(process, rows | {"density": log_density}, **options)
