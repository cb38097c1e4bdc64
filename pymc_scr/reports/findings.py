"""What a fit says, and how far to trust it, as the sections of a report."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import Frozen
from ..errors import ModelError, some
from ..inference.convergence import sampler_warnings
from ..inference.estimates import numbers, printed_mle
from ..inference.fit import Fit
from ..inference.provenance import WARNINGS
from ..io.display import Block, rounded
from ..models.frame import frame_of
from ..models.population import Population, WholePopulation
from ..results.abundance import abundance
from ..results.answers.home_range import home_range
from ..results.answers.sensitivity import power_scaled
from ..results.checks import goodness_of_fit
from ..results.maps.density import density_surface
from ..results.plots.curves import plot_detection
from ..results.plots.maps import plot_centres, plot_density
from ..results.predict import factors_of, predict, reported_predictors
from ..results.summary import row_labels, summary
from ..results.trend.plot import plot_trend
from .description import is_open
from .page import Section, picture

_MOST_ROWS, _MOST_PANELS, _MOST_CENTRES = 120, 12, 400
_MAP_DRAWS, _REPLICATES = 24, 100
LEVEL = 0.05
_BY_CAUSE = "mortality_by_cause", "cause_share", "recovered_share", "recovery_by_cause"
_CONVERGENCE = ["ess_bulk", "ess_tail", "r_hat"]


def _printed(table: Any, by_median: bool = False) -> list[Block]:
    """Estimates, without their convergence."""
    return table.blocks(_MOST_ROWS, without=[*_CONVERGENCE, *["mean"] * by_median]) or []


def _interval(row: pd.Series, unit: str) -> str:
    values = row[["mean", "sd", "lower", "upper"] if "mean" in row else slice(None)]
    estimate, _, lower, upper = numbers(values.to_numpy(float))
    if unit == " animals":
        estimate, lower, upper = (
            x and f"{float(x.replace(',', '')):,.0f}" for x in (estimate, lower, upper)
        )
    return f"{estimate}{unit}" + f" (95% interval {lower} to {upper})" * bool(lower)


@dataclass(eq=False)
class Findings:
    """A part that cannot be worked out says why in its place, and among the `doubts`."""

    idata: Any
    model: pm.Model
    regions: dict[str, Any] | None
    habitat: Any
    draws: int | None
    doubts: list[str] = field(default_factory=list)

    @cached_property
    def population(self) -> Population:
        return frame_of(self.model).population

    @property
    def is_bayesian(self) -> bool:
        return isinstance(self.idata, xr.DataTree)

    @cached_property
    def _estimates(self) -> pd.DataFrame:
        if self.is_bayesian:
            return summary(self.idata, self.model)
        return printed_mle(self.idata, self.population)

    def _tried(self, name: str, make: Callable[[], list[Block]]) -> list[Block]:
        try:
            return make()
        except ModelError as error:
            self.doubts.append(text := f"The report has no {name}. {error}")
            return [text]

    def _rows(self, *names: str) -> pd.DataFrame:
        table = self._estimates
        return table[table.index.str.partition("[").get_level_values(0).isin(names)]

    def _headline(self, population: WholePopulation) -> Section:
        counts, densities, sessions = self._rows("N"), self._rows("D"), population.survey.sessions
        is_absent = counts.empty
        if is_absent:  # from pm.sample
            whole = abundance(self.idata, self.model, draws=self.draws)
            counts = summary(whole["N"].squeeze("region", drop=True))
        when = f"In session {sessions[-1].name}, an" if len(sessions) > 1 else "An"
        area = rounded(population.density.session_areas[-1], figures=3)
        text = (
            f"{when} estimated {_interval(counts.iloc[-1], ' animals')} have their activity "
            f"centres in the habitat of {area} km², and {sessions[-1].n_individuals:,} were "
            f"detected. Density is {_interval(densities.iloc[-1], ' per km²')}."
        )
        if len(growth := self._rows("growth_mean")) or len(growth := self._rows("growth")) == 1:
            text += (
                f" Numbers change by a factor of {_interval(growth.iloc[0], '')} per unit of time."
            )
        note = (
            "N is the realised number, and D the expected density. Estimates are posterior means."
            if self.is_bayesian
            else "N is the expected number. Estimates are by maximum likelihood."
        )
        if any(not habitat.closed and habitat.buffer for habitat in population.habitats):
            note += " The habitat includes a buffer around the detectors, and N grows with that."
        table = self._rows("N", "D", "growth", "growth_mean", "recruits", "deaths")
        is_plain = len(table) == 2 and not is_absent
        trend = []
        if is_open(population):
            draw = partial(
                plot_trend,
                self.idata,
                self.model,
                draws=None if self.is_bayesian and not is_absent else self.draws,
            )
            caption = "The realised number of animals: its median, with a 95% band."
            trend = self._tried("trend", lambda: [picture(draw, caption)])
        tables = [*_printed(counts) * is_absent, *_printed(table) * (not is_plain)]
        return {"": [text, note], "By session": [*trend, *tables]}

    def _counts(self, population: WholePopulation) -> list[Block]:
        by = list(population.classes.groups.columns)
        if not (by or self.regions or self.habitat is not None):
            return []
        options = {"by": by, "habitat": self.habitat, "draws": self.draws}
        counts = abundance(self.idata, self.model, self.regions, **options)
        dims, area = counts["N"].dims[-len(by) :] if by else (), counts["area"]
        found = xr.Dataset()
        for dim in [None] * bool(self.regions or self.habitat is not None) + list(dims):
            own = counts["N"].sum([each for each in dims if each != dim], keep_attrs=True)
            suffix = f" by {dim}" * bool(dim)
            found[f"N{suffix}"] = own
            found[f"D{suffix}"] = (own / area.where(area > 0)).assign_attrs(units="per km²")
        sizes = area.max("session") if "session" in area.dims else area
        listed = (f"{name} {rounded(x, figures=3)} km²" for name, x in sizes.to_series().items())
        note = (
            f"These are realised numbers, from {counts.sizes['chain'] * counts.sizes['draw']:,} "
            f"draws. The ground that is counted: {some(listed, 30)}."
        )
        return [*_printed(summary(found if self.regions else found.squeeze("region"))), note]

    def _parameters(self) -> list[Block]:
        """Each on its natural scale, at the levels of its own factors."""
        found = xr.Dataset()
        for name, predictor in reported_predictors(self.population).items():
            if name == "D" or not predictor.terms or name.startswith("cost"):
                continue
            own = predict(self.idata, self.model, "levels", parameters=name)
            found = found.merge(_labelled(own, bool(factors_of([predictor], self.population))))
        # The median of fit_mle's draws is its estimate.
        return _printed(summary(found), not self.is_bayesian) if found else []

    def _home_range(self) -> list[Block]:
        text = "The circle that holds 95% of an animal's activity, by the detection function."
        ranges = summary(home_range(self.idata, self.model, draws=1000))
        return [text, *_printed(ranges, by_median=True)]

    def answer(self) -> Section:
        population, first = self.population, {}
        if isinstance(population, WholePopulation):
            kinds = (
                "By region"
                if self.regions
                else "By class"
                if self.habitat is None
                else "Over the wider ground"
            )
            first = {
                **self._headline(population),
                kinds: self._tried("counts by region or class", partial(self._counts, population)),
            }
        name = "Survival, movement and detection" if is_open(population) else "Detection"
        return first | {
            name: self._tried("table of parameters", self._parameters),
            "Causes of death": _printed(self._rows(*_BY_CAUSE)),
            "Home range": self._tried("home range", self._home_range),
        }

    def _density_maps(self, population: WholePopulation) -> list[Block]:
        names = [session.name for session in population.survey.sessions]
        surface = density_surface(
            self.idata, self.model, session=names[-_MOST_PANELS:], draws=_MAP_DRAWS
        )
        which = f" The last {_MOST_PANELS} sessions are shown." * (len(names) > _MOST_PANELS)
        captions = {"realised": "Realised density: where these animals' activity centres are."}
        if surface["expected"].min() < 0.9999 * surface["expected"].max() and (
            len(population.density.predictor.matrix) > len(names) or is_open(population)
        ):
            captions["expected"] = "Expected density: what the model says of each place."
        draw = partial(plot_density, surface, self.model, regions=self.regions)
        return [picture(partial(draw, name), text + which) for name, text in captions.items()]

    def _centres(self, population: WholePopulation) -> list[Block]:
        survey, names = population.survey, population.animal_names
        if is_open(population) or not survey.sessions[-1].n_individuals:
            return []
        chosen = [
            name
            for at, name in enumerate(names)
            if len(survey.sessions) - 1 in population.sessions_of([at])
        ]
        if len(chosen) > _MOST_CENTRES:
            return []
        options: Any = {"draws": _MAP_DRAWS // 2, "regions": self.regions}
        caption = (
            f"The mean activity centre of each detected animal"
            f"{f' of session {survey.sessions[-1].name}' * survey.has_sessions}, joined to the "
            "places where it was detected."
        )
        return [picture(partial(plot_centres, self.idata, self.model, chosen, **options), caption)]

    def maps(self) -> Section:
        population, found = self.population, []
        if isinstance(population, WholePopulation):
            found += self._tried("density map", partial(self._density_maps, population))
            found += self._tried("map of centres", partial(self._centres, population))
        names = [session.name for session in population.survey.sessions][-_MOST_PANELS:]
        draw = partial(population.survey.plot, session=names, regions=self.regions)
        return {"": [*found, picture(draw, "The detectors, and each animal's detections.")]}

    def _fitting(self) -> list[Block]:
        if not self.is_bayesian:
            facts = self.idata.attrs
            return [
                f"Maximum likelihood, with {facts['n_parameters']} parameters and Wald intervals "
                f"on each link scale. The log-likelihood is {facts['loglik']:.2f}, and AIC is "
                f"{facts['aic']:.2f}. No prior was used."
            ]
        sizes, table = self.idata["posterior"].sizes, self._estimates
        stats = self.idata.children.get("sample_stats", {})
        facts = {
            "draws": f"{sizes['chain']} chains of {sizes['draw']:,}",
            "sampler": str(self.idata.attrs.get("sampler", "pm.sample")),
            "least ESS": rounded(round(table[_CONVERGENCE[:2]].min().min(), 0)),
            "largest R-hat": f"{table['r_hat'].max():.3f}" * bool(table["r_hat"].max() > 0),
            "divergences": str(int(stats["diverging"].sum())) if "diverging" in stats else "",
        }
        return [{name: text for name, text in facts.items() if text}]

    def _goodness(self) -> list[Block]:
        checks = goodness_of_fit(self.idata, self.model, _REPLICATES)
        if len(poor := checks["p"][checks["p"] < LEVEL]):
            names = (" in ".join(np.atleast_1d(name)[::-1]) for name in poor.index)
            listed = "; ".join(f"by {x} (p = {p:.2g})" for x, p in zip(names, poor, strict=True))
            self.doubts.append(
                f"The survey is unlike those that the fitted model simulates: {listed}."
            )
        text = "The survey, against surveys simulated from the fit. A small p is misfit. "
        text += checks.longest_move
        return [text, picture(checks.plot, "Real counts, over the range of the simulated ones.")]

    def _sensitivity(self) -> list[Block]:
        if not self.is_bayesian:
            return []
        table = power_scaled(Fit.of(self.idata, self.model, 1000), with_likelihood=False)
        if len(flagged := table.index[table["diagnosis"] != ""]):
            self.doubts.append(
                f"The priors matter to {some(flagged)}. Refit with others, and compare."
            )
        return table.blocks(_MOST_ROWS) or []

    def diagnostics(self) -> Section:
        curve = partial(plot_detection, self.idata, self.model)
        return {
            "Fitting": self._fitting(),
            "All estimates": self._estimates.blocks(5 * _MOST_ROWS) or [],
            "Detection function": self._tried(
                "detection function", lambda: [picture(curve, "The mean, with a 95% band.")]
            ),
            "Goodness of fit": self._tried("check of fit", self._goodness),
            "Sensitivity to the priors": self._tried("check of the priors", self._sensitivity),
        }

    def earlier_warnings(self) -> list[str]:
        """Those given as the data were read, the model was built and it was fitted."""
        frame, population = frame_of(self.model), self.population
        given = [self.habitat, *(frame.recipe.arguments.values() if frame.recipe else ())]
        given = [x for each in given for x in (each.values() if isinstance(each, dict) else [each])]
        parts = [*given, population.survey, *population.survey.layouts, *population.habitats]
        found = [text for each in parts if isinstance(each, Frozen) for text in each.warnings]
        found += frame.recipe.warnings if frame.recipe else ()
        if not self.is_bayesian:
            return found + list(self.idata.attrs.get("warnings", ()))
        found += sampler_warnings(self.idata)
        if WARNINGS in self.idata.attrs:
            return found + json.loads(self.idata.attrs[WARNINGS])
        return found + Fit.of(self.idata, self.model).warnings()


def _labelled(predicted: xr.Dataset, has_levels: bool) -> xr.Dataset:
    """A prediction of one parameter, with rows of its own."""
    [name] = predicted.data_vars
    if not has_levels:
        return predicted.squeeze("row", drop=True)
    labels = row_labels(predicted)
    return predicted.reset_coords(drop=True).assign_coords(row=labels).rename(row=f"{name} row")
