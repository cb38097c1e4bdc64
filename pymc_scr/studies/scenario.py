"""One cell of a simulation study: a truth to simulate, and a way to fit it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import Frozen
from ..data.habitat import Habitat
from ..data.layout import Layout
from ..distributions.user_function import function_of
from ..errors import ModelError, raise_problems
from ..inference import mle
from ..inference.options import keyword_problems
from ..inference.sample import sample
from ..kernels.optimise import settled, split_directions
from ..models.classes.find import ClassOptions
from ..models.closed.model import closed_model
from ..models.closed.population import ClosedPopulation
from ..models.formulas.priors import prior_problems
from ..models.population import WholePopulation
from ..models.simulation.closed import SimulatedSurvey, draw_survey, simulate
from ..models.simulation.keywords import spelt_out
from ..models.simulation.true_parameters import TrueParameters
from ..models.specs import Detection, Marginal, as_method
from ..results.summary import summary

_FITS = {"mle": "mle", "fit_mle": "mle", "sample": "sample"}
_CLASS_KEYWORDS = ("mixture", "class_share", "class_spacing")
_MODEL_KEYWORDS = ("habitat", "density", "detection", "method", "priors", *_CLASS_KEYWORDS)
_SET_BY_STUDY = ("model", "random_seed", "progressbar")
_BRIEFEST = {"draws": 4, "tune": 4, "chains": 1}
_warmed_up: set[tuple[Any, ...]] = set()  # the kinds of fit whose kernels this process has loaded


def _option_problems(
    fit: Any, model: Any, sampling: Any, truth: Any, keywords: Sequence[str]
) -> list[str]:
    given = {"model": model, "sampling": sampling, "truth": truth}
    if wrong := [name for name, value in given.items() if not isinstance(value, Mapping)]:
        return [f"{name} must be a dict." for name in wrong]
    problems = [
        f"model has no keyword {name!r}. It takes {list(keywords)}."
        for name in model
        if name not in keywords
    ]
    problems += [
        f"The study sets {name} itself. Leave it out of sampling."
        for name in _SET_BY_STUDY
        if name in sampling
    ]
    problems += [f"sampling: {problem}" for problem in keyword_problems(sampling)]
    if not all(isinstance(value, Real) for value in truth.values()):
        problems.append("truth must give one number for each parameter name.")
    if fit is None:
        problems.append("fit must be 'mle' or 'sample'.")
    is_marginal = isinstance(as_method(model.get("method", "marginal")), Marginal)
    if fit == "mle" and (sampling or model.get("priors") or not is_marginal):
        problems.append("Priors, sampling and methods other than 'marginal' need fit='sample'.")
    return problems


class Scenario(Frozen):
    """A population and a survey to simulate, and how to fit each simulated survey.

    Parameters
    ----------
    detectors, habitat, density, sigma, lambda0, p0, kappa, function, occasions, population, unit
        The truth, as for `simulate`. `density` is per km², and `sigma` in the coordinates' unit.
    detection : Detection, optional
        The true function and values, in place of their keywords.
    fit : {"mle", "sample"}
        Maximum likelihood, as by `fit_mle`, or the posterior, by `sample`.
    model : dict, optional
        Keywords of `closed_model`, such as `density`, `detection`, `mixture`, or `habitat` to
        fit on another one. The default has constant parameters and the true detection function.
    sampling : dict, optional
        Keywords of `sample`, such as `draws` and `chains`. Chains run one after another.
    truth : dict, optional
        True values by name, such as ``{"density_coef[forest]": 0.5}``. Those of `N`, `D` and
        constant detection parameters are known already.
    **shapes
        The true parameters of your own `DetectionFunction`, by name.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps, habitat = scr.examples.grid(6, 100, "proximity")
    >>> short = scr.Scenario(traps, habitat, density=60, p0=0.3, sigma=60, occasions=3)
    >>> short.replace(occasions=6)
    Scenario(36 detectors, density=60, sigma=60, p0=0.3, occasions=6, fit='mle')
    """

    detectors: Layout
    habitat: Habitat
    population: int | None
    fit: str
    model: dict[str, Any]
    sampling: dict[str, Any]
    settings: dict[str, Any]  # the arguments, as they were given
    _parameters: dict[str, Any]
    _keywords: Sequence[str] = _MODEL_KEYWORDS

    def __init__(
        self,
        detectors: Layout,
        habitat: Habitat,
        *,
        density: Any,
        detection: Detection | None = None,
        sigma: Any = None,
        lambda0: Any = None,
        p0: Any = None,
        kappa: Any = None,
        function: Any = "halfnormal",
        occasions: int | None = None,
        population: int | None = None,
        unit: str | None = None,
        fit: str = "mle",
        model: Mapping[str, Any] | None = None,
        sampling: Mapping[str, Any] | None = None,
        truth: Mapping[str, float] | None = None,
        **shapes: Any,
    ) -> None:
        options = self._checked(fit, model, sampling, truth)
        parameters = {"density": density, "sigma": sigma, "lambda0": lambda0, "p0": p0}
        parameters |= {"kappa": kappa, "function": function, "occasions": occasions, "unit": unit}
        parameters = spelt_out(parameters | shapes | {"detection": detection})
        trial = simulate(detectors, habitat, population=population, random_seed=0, **parameters)
        design = {"detectors": detectors, "habitat": habitat, "population": population}
        self._set_up(design, parameters, options, trial)

    def _checked(self, fit: Any, *given: Any) -> dict[str, Any]:
        """How to fit: `fit`, `model`, `sampling` and `truth`."""
        kind = _FITS.get(str(getattr(fit, "__name__", fit)))
        model, sampling, truth = (dict[str, Any]() if each is None else each for each in given)
        problems = _option_problems(kind, model, sampling, truth, self._keywords)
        raise_problems(problems, type(self).__name__, ModelError)
        return {"fit": kind, "model": dict(model), "sampling": dict(sampling), "truth": dict(truth)}

    def _set_up(
        self,
        design: dict[str, Any],
        parameters: dict[str, Any],
        options: dict[str, Any],
        trial: Any,
        **usual: Any,
    ) -> None:
        if trial.sources:
            raise ModelError(
                "A scenario takes one layout, and no collars. For several sources, fit what "
                "scr.simulate gives in a loop of your own."
            )
        parameters["unit"] = trial.unit
        form = {"lambda0" if parameters.get("p0") is None else "p0": "~ 1"}
        detection = Detection(parameters["function"], **form)
        usual |= {"habitat": design["habitat"], "density": "~ 1", "detection": detection}
        chosen = {name: value for name, value in options["model"].items() if value is not None}
        self._set(
            **design,
            fit=options["fit"],
            model=usual | chosen | {"method": as_method(chosen.get("method", "marginal"))},
            sampling={"cores": 1, **options["sampling"], "progressbar": False},
            settings=design | parameters | options,
            _parameters=parameters,
        )
        raise_problems(
            self._model_problems(self._population(trial)), type(self).__name__, ModelError
        )

    def _model(self, survey: Any) -> pm.Model:
        return closed_model(survey, **self.model)

    def _population(self, survey: Any) -> WholePopulation:
        habitat, density, detection, method = (self.model[name] for name in _MODEL_KEYWORDS[:4])
        classes = ClassOptions(*map(self.model.get, _CLASS_KEYWORDS))
        return ClosedPopulation(survey, habitat, density, detection, method, classes)

    def _model_problems(self, population: WholePopulation) -> list[str]:
        problems = prior_problems(self.model.get("priors", {}), population.prior_names)
        if any(each.expression is not None for each in population.predictors.values()):
            problems.append("A study builds a model for each survey: use formulas, not tensors.")
        elif self.fit == "mle" and any(
            each.is_hierarchical for each in population.predictors.values()
        ):
            problems.append("Random effects need fit='sample'.")
        return problems

    def replace(self, **changes: Any) -> Self:
        """Return a scenario with some of this one's arguments changed."""
        own = function_of(self.settings["function"]).parameters
        replaced = ["function", "lambda0", "p0", *own] * ("detection" in changes)
        kept = {name: value for name, value in self.settings.items() if name not in replaced}
        return type(self)(**kept | changes)

    @cached_property
    def _truth(self) -> TrueParameters:
        return TrueParameters.of(self.detectors, self.habitat, **self._parameters)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_truth"}

    def simulate(self, random_seed: Any = None) -> SimulatedSurvey:
        """Simulate one survey. A study's table gives that of any replicate by its `survey`."""
        return draw_survey(self._truth, np.random.default_rng(random_seed), self.population)

    def true_values(self, survey: SimulatedSurvey) -> dict[str, float]:
        """What each estimate aims at. `N` is the realised number, or for "mle" the expected one."""
        given, area = self._parameters, self.habitat.area * survey.km_per_unit**2
        expected = self._truth.cell_means.sum() if self.population is None else self.population
        values = {"N": expected if self.fit == "mle" else len(survey.centres), "D": expected / area}
        if self.model["habitat"] is not self.habitat:
            # Over another habitat, only a uniform density has a known value.
            values = {"D": values["D"]} if isinstance(given["density"], Real) else {}
        if self.model["detection"].function == given["function"]:
            names = self._truth.observation.n_rows
            values |= {name: given[name] for name in names if isinstance(given[name], Real)}
        return values | self.settings["truth"]

    def tabulate(
        self, survey: SimulatedSurvey, model: pm.Model, idata: xr.DataTree
    ) -> pd.DataFrame:
        """What is kept of a posterior, by parameter. A subclass can add columns of numbers."""
        table = summary(idata).rename(columns={"mean": "estimate", "sd": "se"})
        return table.drop(columns="ess_tail")

    def _estimates(
        self, survey: SimulatedSurvey, rng: np.random.Generator, **sampling: Any
    ) -> pd.DataFrame:
        if self.fit == "sample":
            model = self._model(survey)
            idata = sample(model, random_seed=rng, **self.sampling | sampling)
            return self.tabulate(survey, model, idata)
        # This is fit_mle without a PyMC model, which would take far longer to build than to fit.
        mode, likelihood = mle.maximise(self._population(survey))
        if not mode.is_converged or len(split_directions(settled(likelihood, mode))[1]):
            raise ModelError("The likelihood has no clear peak.")
        return mle.estimates_table(mode, likelihood.population.quantities)

    def warm_up(self) -> None:
        """Compile or load the kernels, once in a process, so that no replicate is timed with it."""
        kind = type(self), self.fit, type(self.model["method"]), self.model["detection"].function
        if kind not in _warmed_up:
            _warmed_up.add(kind)
            rng = np.random.default_rng(0)
            self._estimates(self.simulate(rng), rng, **_BRIEFEST)

    def __call__(self, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Simulate and fit one replicate. Returns a row for each parameter."""
        survey = self.simulate(rng)
        table, truth = self._estimates(survey, rng), self.true_values(survey)
        detections = sum(session.count.sum() for session in survey.sessions)
        counts = {"animals": survey.n_individuals, "detections": detections}
        return [
            {"parameter": name, "truth": float(truth.get(name, np.nan))}
            | dict(zip(table.columns, values, strict=True))
            | counts
            for name, values in zip(table.index, table.to_numpy(), strict=True)
        ]

    def __repr__(self) -> str:
        shown = [f"{len(self.detectors):,} {self.detectors.id_column}s"]
        shapes = function_of(self.settings["function"]).parameters[1:]
        for name in "density", "population", "sigma", "lambda0", "p0", *shapes, "occasions", "fit":
            if (value := self.settings[name]) is not None:
                shown.append(f"{name}={value!r}" if np.ndim(value) == 0 else f"{name}=[...]")
        return f"Scenario({', '.join(shown)})"
