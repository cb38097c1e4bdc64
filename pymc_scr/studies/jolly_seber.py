"""A scenario of an open population, for simulation studies."""

from collections.abc import Mapping
from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from ..data.habitat import Habitat
from ..data.layout import Layout
from ..models.jolly_seber.model import jolly_seber_model, jolly_seber_population
from ..models.jolly_seber.population import JollySeberPopulation
from ..models.jolly_seber.trend import interval_names
from ..models.simulation.keywords import spelt_out
from ..models.simulation.lives import TrueTurnover
from .scenario import Scenario

_DEFAULTS = {name: each.default for name, each in signature(jolly_seber_model).parameters.items()}


class JollySeberScenario(Scenario):
    """An open population and its surveys to simulate, and how to fit each set, for `study`.

    Parameters
    ----------
    detectors, habitat, **parameters
        The truth, as for `simulate_jolly_seber`.
    fit, sampling, truth
        As for `Scenario`. The true `N` and `D` by session, `growth`, and any constant parameter
        are known already.
    model : dict, optional
        Keywords of `jolly_seber_model`. The default has constant parameters, the true detection
        function, kernel and settlement, and any recoveries.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> rates = dict(density=50, survival=0.7, recruitment=0.4, dispersal=80, lambda0=1, sigma=60)
    >>> scr.JollySeberScenario(*scr.examples.grid(6, 100), times=[0, 1, 2], **rates)
    JollySeberScenario(36 detectors, 3 sessions, density=50, survival=0.7, recruitment=0.4)
    """

    _keywords = tuple(name for name in _DEFAULTS if name not in ("survey", "recoveries"))

    def __init__(
        self,
        detectors: Layout,
        habitat: Habitat,
        *,
        fit: str = "mle",
        model: Mapping[str, Any] | None = None,
        sampling: Mapping[str, Any] | None = None,
        truth: Mapping[str, float] | None = None,
        **parameters: Any,
    ) -> None:
        options = self._checked(fit, model, sampling, truth)
        parameters = {
            "function": "halfnormal",
            "kernel": "normal",
            "settlement": "habitat",
        } | spelt_out(parameters)
        trial = TrueTurnover.of(detectors, habitat, **parameters).draw(np.random.default_rng(0))
        usual = {name: parameters[name] for name in ("kernel", "settlement")}
        design = {"detectors": detectors, "habitat": habitat}
        self._set_up(design, parameters, options, trial, time="time", **usual)

    @cached_property
    def _truth(self) -> TrueTurnover:  # type: ignore[override]
        return TrueTurnover.of(self.detectors, self.habitat, **self._parameters)

    def _arguments(self, survey: Any) -> dict[str, Any]:
        has_any = isinstance(given := self._parameters.get("recovery"), Mapping) or np.any(given)
        return (
            _DEFAULTS
            | self.model
            | {"survey": survey, "recoveries": survey.recoveries if has_any else None}
        )

    def _population(self, survey: Any) -> JollySeberPopulation:
        given = self._arguments(survey)
        del given["priors"]
        return jolly_seber_population(**given)

    def _model(self, survey: Any) -> pm.Model:
        return jolly_seber_model(**self._arguments(survey))

    def simulate(self, random_seed: Any = None) -> Any:
        """Simulate one survey, as `simulate_jolly_seber` does."""
        return self._truth.draw(np.random.default_rng(random_seed))

    def true_values(self, survey: Any) -> dict[str, float]:
        """What each estimate aims at. `N` is the realised number, or for "mle" the expected one."""
        given, expected, alive = self._parameters, self._truth.expected(), survey.alive
        names, lengths = (
            [each.name for each in survey.sessions],
            self._truth.design.turnover.intervals,
        )
        intervals = interval_names(names)
        growth = (expected[1:] / expected[:-1]) ** (1 / lengths)
        values = {"growth_mean": (expected[-1] / expected[0]) ** (1 / lengths.sum())}
        values |= {"growth": growth[0]} if np.allclose(growth, growth[0]) else {}
        series = {"growth": (intervals, growth)}
        if self.model["habitat"] is self.habitat:
            density = expected / (self.habitat.area * survey.km_per_unit**2)
            values["D_first"], before, after = density[0], alive[:, :-1], alive[:, 1:]
            series |= {
                "N": (names, expected if self.fit == "mle" else alive.sum(axis=0)),
                "D": (names, density),
                "recruits": (intervals, (after & ~before).sum(axis=0)),
                "deaths": (intervals, (before & ~after).sum(axis=0)),
            }
        for name, (labels, own) in series.items():
            values |= {f"{name}[{label}]": x for label, x in zip(labels, own, strict=True)}
        constant = ["survival", "recruitment", "recovery"]
        constant += ["dispersal"] * (self.model["kernel"] == given["kernel"])
        if self.model["detection"].function == given["function"]:
            constant += self._truth.design.observation.n_rows
        values |= {name: given[name] for name in constant if isinstance(given.get(name), Real)}
        return values | self.settings["truth"]

    def __repr__(self) -> str:
        given = self._parameters
        shown = [
            f"{len(self.detectors):,} {self.detectors.id_column}s",
            f"{len(given['times'])} sessions",
        ]
        for name in "density", "survival", "recruitment":
            shown.append(
                f"{name}={given[name]!r}" if np.ndim(given[name]) == 0 else f"{name}=[...]"
            )
        return f"JollySeberScenario({', '.join(shown)})"
