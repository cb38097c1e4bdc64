"""A maximum-likelihood fit as draws: from the normal that its estimates and covariance define."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from ..errors import ModelError, some, warn
from ..kernels.arrays import Floats, Parameters
from ..kernels.optimise import Mode, split_directions
from ..models.classes.mixture_prior import MIXTURE_PRIOR
from ..models.formulas.priors import RAW
from ..models.frame import FIXES, ModelFrame
from ..models.likelihood import Likelihood
from ..ops.base import Tensor
from ..steps.flat import FlatDensity, starting_point

USUAL_DRAWS, MOST_DRAWS = 1000, 100_000
_PEAK = "pymc_scr_peak"


def _potentials(model: pm.Model) -> list[Tensor]:
    """Those of the likelihood."""
    return [each for each in model.potentials if each.name != MIXTURE_PRIOR]


def is_by_coefficients(model: pm.Model, frame: ModelFrame | None) -> bool:
    """Whether the likelihood is the population's own, so that maximising it needs no graph."""
    terms = [each for each in model.observed_RVs + _potentials(model) if each.name != FIXES]
    return bool(frame and frame.is_formulas and len(terms) == 1)


def graph_likelihood(
    model: pm.Model, frame: ModelFrame | None, extras: Sequence[Tensor]
) -> FlatDensity:
    """The log-likelihood over the model's own variables, with these tensors beside it."""
    # A parameter that pm.observe has fixed is no datum.
    fixed = {name for names in frame.built_from.values() for name in names} if frame else set()
    data = [rv for rv in model.observed_RVs if rv.name not in fixed]
    logp = model.logp(vars=data + _potentials(model), jacobian=False)
    if frame and (breadth := frame.population.whole().classes.log_breadth.sum()):
        logp -= breadth
    needed = set(ancestors([logp]))
    variables = [value for value in model.value_vars if value in needed]
    others = [value for value in model.value_vars if value not in needed]
    point = starting_point(model, frame.starts if frame else {})
    return FlatDensity(logp, variables, others, point, model.replace_rvs_by_values(list(extras)))


def record_peak(table: pd.DataFrame, mode: Mode, frame: ModelFrame) -> None:
    """Keep in the table what `Peak.of` needs: as text, as pandas copies attrs at every step."""
    steps = split_directions(mode)[0]
    peak = {"model": frame.fingerprint, "position": mode.position.tolist(), "steps": steps.tolist()}
    table.attrs[_PEAK] = json.dumps(peak)


def _another_model() -> ModelError:
    return ModelError(
        "This table from fit_mle was made with another model: the data, habitat, formulas or "
        "method differ. Rebuild the model as it was fitted, or fit this one."
    )


@dataclass(frozen=True, eq=False)
class Peak:
    """The estimates on the scale on which they were found, and what follows from any such point."""

    model: pm.Model
    position: Floats
    steps: Floats  # rows of one standard error, in independent directions
    parameters: Callable[[Floats], Parameters]
    variables: Callable[[Floats], dict[str, Any]]

    @classmethod
    def of(cls, table: pd.DataFrame, model: pm.Model, frame: ModelFrame) -> Self:
        if not table.attrs.get("converged", True):
            raise ModelError(
                "This likelihood had no clear peak, so its estimates have no covariance to carry "
                "on. Simplify the model, or use scr.sample with informative priors."
            )
        if _PEAK not in table.attrs:
            raise ModelError(
                "Expected the result of scr.sample, pm.sample or scr.fit_mle. A summary has no "
                "draws, and a table read from CSV has lost its covariance: keep it with scr.save."
            )
        peak = json.loads(table.attrs[_PEAK])
        position, steps = np.array(peak["position"]), np.array(peak["steps"])
        if peak["model"] != frame.fingerprint:
            raise _another_model()
        if is_by_coefficients(model, frame):
            functions = _by_coefficients(frame, position)
        else:
            functions = _by_graph(model, frame, position, table.attrs["loglik"])
        if names := table.attrs["unestimable"]:
            warn(
                f"The data do not bound {some(names, 20)}, so whatever depends on them has no "
                "usable error or interval here. Simplify the model, or use scr.sample."
            )
        return cls(model, position, steps, *functions)

    def points(self, draws: int) -> Floats:
        """By chain, draw and coefficient.

        One chain mirrors the other, and each is scaled to the exact covariance. So the median of
        a parameter is its estimate, and few draws give its standard error.
        """
        if not 1 <= draws <= MOST_DRAWS:
            raise ModelError(f"draws must be from 1 to {MOST_DRAWS:,} for fit_mle, not {draws}.")
        half = np.random.default_rng(0).standard_normal((-(-draws // 2), len(self.steps)))
        if len(half) >= len(self.steps):
            left, _, right = np.linalg.svd(half, full_matrices=False)
            half = left @ right * np.sqrt(len(half))
        return self.position + np.stack([half, -half]) @ self.steps

    def posterior(self, points: Floats) -> xr.Dataset:
        """The model's variables at these points, but for the realised N."""
        with np.errstate(all="ignore"):
            draws = [self.variables(point) for point in points.reshape(-1, points.shape[-1])]
        found = xr.Dataset(coords={"chain": [0, 1], "draw": np.arange(points.shape[1])})
        for name in [name for name in draws[0] if name != "N"]:
            values = np.array([draw[name] for draw in draws])
            dims = list(self.model.named_vars_to_dims.get(name) or ())
            labels = {dim: self.model.coords.get(dim) for dim in dims}
            shape = [len(each or ()) for each in labels.values()]
            if np.prod(shape) != values[0].size:
                shape = [size for size in values.shape[1:] if size > 1]
                labels = {f"{name}_dim_{at}": range(size) for at, size in enumerate(shape)}
            found = found.assign_coords({dim: list(each) for dim, each in labels.items()})
            found[name] = ["chain", "draw", *labels], values.reshape(*points.shape[:2], *shape)
        return found


def _by_coefficients(frame: ModelFrame, position: Floats) -> tuple[Any, Any]:
    population = frame.population.whole()
    if len(position) != population.n_coefficients:
        raise _another_model()

    def variables(theta: Floats) -> dict[str, Any]:
        found: dict[str, list[float]] = {}
        for label, link, value in population.quantities(theta):
            found.setdefault(label.partition("[")[0], []).append(link.inverse(value))
        return found

    return Likelihood(population).parameters, variables


def _by_graph(
    model: pm.Model, frame: ModelFrame, position: Floats, loglik: float
) -> tuple[Any, Any]:
    named = [rv for rv in model.unobserved_RVs if rv.name != "N" and not rv.name.endswith(RAW)]
    density = graph_likelihood(model, frame, [*named, *frame.rows.values()])
    # No fingerprint can stand for the numbers inside an expression, but the likelihood does.
    if len(position) != len(density.flatten(density.point)) or not np.isclose(
        density.values(position)[0], loglik, rtol=0, atol=1e-3
    ):
        raise _another_model()

    def parameters(flat: Floats) -> Parameters:
        return dict(zip(frame.rows, density.extras(flat)[len(named) :], strict=True))

    def variables(flat: Floats) -> dict[str, Any]:
        return dict(zip((rv.name for rv in named), density.extras(flat), strict=False))

    return parameters, variables
