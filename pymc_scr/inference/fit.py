"""A fit with its model: the one way in which results read a posterior."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.survey import Survey
from ..errors import ModelError
from ..io.progress import counted
from ..kernels.arrays import Floats, Ints, Parameters
from ..models.frame import ModelFrame, frame_of
from ..models.population import Population, WholePopulation
from .draws import ByModel, evaluate_draws, flat_draws, labelled, n_draws, thinned
from .latents import POINTWISE, kept_pointwise
from .peak import USUAL_DRAWS, Peak
from .provenance import matching_posterior

_CHECKED_DRAWS, _SPOT_CHECKS = 12, 4
_POINT = "point_raw"
# Each result of a maximum-likelihood fit starts from the same draws, which can take seconds.
_DRAWN = ByModel[xr.Dataset](6)


@dataclass(frozen=True, eq=False)
class Fit:
    """Draws that are known to come from this model."""

    model: pm.Model
    frame: ModelFrame
    posterior: xr.Dataset
    kept: Any = field(default=None, kw_only=True)  # the group of each animal's log-likelihood

    @classmethod
    def of(cls, idata: Any, model: Any, draws: int | None = None) -> "Fit":
        """Of a posterior, or of the table of `fit_mle`."""
        frame = frame_of(model)
        if isinstance(idata, pd.DataFrame):
            peak = Peak.of(idata, model, frame)
            return PeakFit(model, frame, _draws_near(peak, draws), peak)
        posterior = thinned(matching_posterior(idata, model, frame), draws)
        return cls(model, frame, posterior, kept=idata.children.get(POINTWISE))

    def __len__(self) -> int:
        return n_draws(self.posterior)

    @property
    def survey(self) -> Survey:
        return self.frame.survey

    @property
    def population(self) -> Population:
        return self.frame.population

    @property
    def whole(self) -> WholePopulation:
        return self.population.whole()

    def thinned(self, draws: int | None) -> Self:
        return replace(self, posterior=thinned(self.posterior, draws))

    def parameters(self, *names: str) -> Iterator[Parameters]:
        """These parameters in each draw, chain by chain; or else all that the population reads."""
        latents = {name: self.model[name] for name in self.population.latents}
        tensors = {name: self.frame.rows[name] for name in names} or self.frame.rows | latents
        if any(name in tensors and name not in self.posterior for name in latents):
            raise ModelError(
                "This needs the fit's activity centres, which var_names= or their size left out. "
                "Refit with fewer draws, or name 'centres' and the free variables in var_names=."
            )
        draws = evaluate_draws(self.model, list(tensors.values()), self.posterior)
        for values in counted(draws, len(self), "draws"):
            yield dict(zip(tensors, values, strict=True))

    def values(self, name: str) -> Floats:
        """A variable by draw and element. One that ``pm.do`` has fixed is read from the model."""
        if name == "N" and name not in (*self.posterior, *self.model.named_vars):
            return flat_draws(self._realised, name)
        if name in self.posterior or self.frame.is_as_built or name not in self.model.named_vars:
            return flat_draws(self.posterior, name)
        values = list(evaluate_draws(self.model, [self.model[name]], self.posterior))
        return np.reshape(values, (len(self), -1)).astype(np.float64)

    def realised(self, rng: np.random.Generator) -> Self:
        """This fit, with the realised numbers of animals drawn if its sampler gave none."""
        if self.whole.realised_by in self.posterior:
            return self
        draws = [self.whole.realise(parameters, rng) for parameters in self.parameters()]
        added = {
            name: self.labelled([draw[name] for draw in draws], self.whole.labels_of(name))
            for name in draws[0]
        }
        return replace(self, posterior=self.posterior.assign(added))

    @cached_property
    def _realised(self) -> xr.Dataset:
        return self.realised(np.random.default_rng(0)).posterior

    def pointwise(self) -> Floats:
        """By draw and animal: its share of the log-likelihood, with its centre summed out.

        What the sampler kept serves the draws that it was made for, if the kernel agrees on a few.
        """
        kernel = self.whole.kernel
        found = kept_pointwise(self.kept, self.model, self.frame, self.posterior)
        is_kept = ~np.isnan(found).any(axis=1)
        if len(kept := np.flatnonzero(is_kept)):
            spots = kept[np.linspace(0, len(kept) - 1, _SPOT_CHECKS).astype(int)]
            afresh = [kernel.pointwise(each) for each in self._parameters_at(spots)]
            is_kept &= np.allclose(found[spots], afresh, rtol=1e-6, atol=1e-4)
        if len(rest := np.flatnonzero(~is_kept)):
            last: Parameters = {}
            for draw, parameters in zip(rest, self._parameters_at(rest), strict=True):
                # A Metropolis step that is refused repeats its draw.
                if not (last and all(np.array_equal(last[k], parameters[k]) for k in last)):
                    last, entries = deepcopy(parameters), kernel.pointwise(parameters)
                found[draw] = entries
        return found

    def _parameters_at(self, draws: Ints) -> Iterator[Parameters]:
        chain, draw = np.divmod(draws, self.posterior.sizes["draw"])
        places = {"chain": xr.Variable("picked_", chain), "draw": xr.Variable("picked_", draw)}
        part = self.posterior.drop_vars(places, errors="ignore").isel(places)
        part = part.rename_dims(picked_="draw").expand_dims("chain")
        return replace(self, posterior=part).parameters(*self.frame.rows)

    def labelled(self, values: Any, coords: Mapping[str, Any]) -> xr.DataArray:
        return labelled(self.posterior, values, coords)

    def warnings(self) -> list[str]:
        """What the fit shows to be wrong with its model: its nodes, buffer or ceilings."""
        try:
            found = [message for check in self.frame.checks for message in check(self.posterior)]
            draws = self.thinned(_CHECKED_DRAWS).parameters(*self.frame.rows)
            return found + self.population.warnings(list(draws))
        except (KeyError, ModelError):
            return [
                "The model was not checked after the fit, as var_names= left out what that needs."
            ]


def _draws_near(peak: Peak, draws: int | None) -> xr.Dataset:
    points = peak.points(USUAL_DRAWS if draws is None else draws)
    own = {_POINT: (("chain", "draw", "coefficient_"), points)}
    found = _DRAWN.get(peak.model, points.tobytes(), lambda: peak.posterior(points).assign(own))
    return found.copy(deep=True)


@dataclass(frozen=True, eq=False)
class PeakFit(Fit):
    """A maximum-likelihood fit, as draws from its covariance."""

    peak: Peak

    def thinned(self, draws: int | None) -> Self:
        if draws is None or draws >= len(self) or self.whole.realised_by in self.posterior:
            return super().thinned(draws)
        # Drawn afresh, as only a whole set has the exact covariance.
        return replace(self, posterior=_draws_near(self.peak, draws))

    def parameters(self, *names: str) -> Iterator[Parameters]:
        for point in counted(flat_draws(self.posterior, _POINT), len(self), "draws"):
            found = self.peak.parameters(point)
            yield {name: found[name] for name in names} or found

    def labelled(self, values: Any, coords: Mapping[str, Any]) -> xr.DataArray:
        return super().labelled(values, coords).assign_attrs(drawn_from="fit_mle's covariance")

    def values(self, name: str) -> Floats:
        return flat_draws(self.posterior if name in self.posterior else self._realised, name)
