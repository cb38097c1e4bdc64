"""Parameters on their natural scale, for given covariates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..errors import ModelError, some, warn
from ..inference.draws import positions
from ..inference.estimates import unit_of
from ..inference.fit import Fit
from ..io.display import rounded
from ..io.progress import shows_progress
from ..kernels.arrays import Floats
from ..kernels.responses import RESPONSES
from ..models.formulas.columns import level_name, storable
from ..models.formulas.covariates import matching, session_axis
from ..models.formulas.predictor import Predictor
from ..models.jolly_seber.causes import CausePredictor
from ..models.jolly_seber.density import FirstDensity
from ..models.jolly_seber.population import JollySeberPopulation
from ..models.population import Population, WholePopulation

MOST_VALUES, MOST_LEVELS = 100_000_000, 10_000
# Where the first of these is 1, so is the second.
_IMPLIED = [
    ("caught_here_before", "caught_before"),
    ("caught_last", "caught_before"),
    ("caught_here_last", "caught_before"),
    ("caught_here_last", "caught_last"),
    ("caught_here_last", "caught_here_before"),
    ("caught_here_last", "detector_caught_last"),
    ("caught_here_last", "detector_caught_before"),
    ("caught_here_before", "detector_caught_before"),
    ("detector_caught_last", "detector_caught_before"),
]


def reported_predictors(population: Population, wanted: Any = None) -> dict[str, Predictor]:
    """The model's parameters, or those wanted, by the names that results give them."""
    found = {
        "D" if name == "density" else name: predictor
        for name, predictor in population.predictors.items()
    }
    if wanted is not None:
        wanted = ["D" if name == "density" else name for name in np.atleast_1d(wanted).tolist()]
    names = list(found)
    return {names[at]: found[names[at]] for at in positions("parameter", wanted, names)}


def variables_of(predictor: Predictor) -> tuple[str, ...]:
    return predictor.design.formula.variables if predictor.design else ()


def as_rows(newdata: Any) -> pd.DataFrame:
    """Covariates as a table of at least one row. A single value serves every row."""
    if newdata is None or (isinstance(newdata, Mapping) and not newdata):
        return pd.DataFrame(index=range(1))
    try:
        is_single = isinstance(newdata, Mapping) and all(map(np.isscalar, newdata.values()))
        rows = pd.DataFrame([newdata] if is_single else newdata).reset_index(drop=True)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Give covariates as a DataFrame, a dict of lists of one length, or 'levels' ({error})."
        ) from None
    if not len(rows):
        raise ModelError("The covariates have no rows. Give at least one.")
    return rows.rename(columns=str)


def _with_shares(population: Population) -> list[Predictor]:
    own = population.classes.predictors if isinstance(population, WholePopulation) else []
    return [*population.predictors.values(), *own]


def factors_of(predictors: Iterable[Predictor], population: Population) -> dict[str, list[Any]]:
    """The levels of each factor and indicator that these parameters' formulas read."""
    found = {}
    for design in (each.design for each in predictors if each.design):
        for name in design.formula.fixed_variables:
            values = design.values_of(name)
            is_made = any(re.search(rf"\b[CTS]\(`?{re.escape(name)}\b", t) for t in design.terms)
            if isinstance(values[0], str) or len(values) == 2 or is_made:
                found[name] = values
    # A session brings its own covariates, so they are not crossed with it.
    own = session_axis(population.survey.sessions).columns if matching("session", [*found]) else []
    return {k: v for k, v in found.items() if k.casefold() == "session" or not matching(k, own)}


def level_rows(factors: Mapping[str, list[Any]]) -> pd.DataFrame:
    """Every combination of these levels that an animal can be in."""
    if (count := prod(map(len, factors.values()))) > MOST_LEVELS:
        raise ModelError(
            f"{some(factors)} have {count:,} combinations of levels; the limit is {MOST_LEVELS:,}. "
            "Give the rows that you want, or fewer parameters=."
        )
    rows = pd.DataFrame(list(product(*factors.values())), columns=list(factors))
    for first, second in _IMPLIED:
        if (one := matching(first, rows.columns)) and (other := matching(second, rows.columns)):
            rows = rows[(rows[one] != 1) | (rows[other] != 0)]
    return rows.reset_index(drop=True)


def _held(predictor: Predictor, rows: pd.DataFrame) -> list[str]:
    """The covariates that the rows leave out, each with the value that it is given."""
    design = predictor.design
    groups = [*design.groups, *["individual"] * (predictor.deviates is not None)] if design else []
    return [f"(1|{name})=0" for name in groups if not matching(name, rows.columns)] + [
        f"{name}={rounded(value) if isinstance(value, float) else value}"
        for name in (design.formula.fixed_variables if design else ())
        if design and not matching(name, rows.columns)
        for value in [design.typical(name)]
    ]


def _user_tables(population: Population) -> list[pd.DataFrame]:
    tables = [layout.table for layout in population.survey.layouts]
    tables += [table for s in population.survey.sessions for table in (s.occasions, s.individuals)]
    return tables + [habitat.covariates for habitat in dict.fromkeys(population.habitats)]


def _check_columns(rows: pd.DataFrame, population: Population) -> None:
    """A misspelt covariate must not be held at its typical value in silence."""
    used = sorted({name for each in _with_shares(population) for name in variables_of(each)})
    tables = RESPONSES, *_user_tables(population)
    known = {*used, "session", "trend", "x", "y", "usable", *(c for t in tables for c in t)}
    if unknown := [name for name in rows if name.casefold() not in {k.casefold() for k in known}]:
        raise ModelError(
            f"There is no covariate {some(map(repr, unknown))}. "
            f"The model's formulas use {some(used, 30) or 'none'}."
        )


def _completed(rows: pd.DataFrame, population: Population) -> pd.DataFrame:
    """Add the columns that follow from those given."""
    implied = {}
    if column := matching("session", rows.columns):
        sessions = population.survey.sessions
        names, given = [session.name for session in sessions], rows[column].map(level_name)
        positions("session", given, names)
        table = pd.concat(session_axis(sessions).tables).set_axis(names).loc[given]
        implied = {name: values.to_numpy() for name, values in table.items()}
    own = {name.casefold() for table in _user_tables(population) for name in map(str, table)}
    for first, second in _IMPLIED:
        if (column := matching(first, rows.columns)) and not {first, second} & own:
            implied[second] = np.maximum(
                pd.to_numeric(rows[column], "coerce"), implied.get(second, 0)
            )
    return rows.assign(**{k: v for k, v in implied.items() if not matching(k, rows.columns)})


def _log_density(fit: Fit, rows: pd.DataFrame) -> Floats:
    """log density per km² under an expression: its mean over the habitat."""
    density = fit.whole.density
    by_session = fit.values("D")
    if density.sessions and (column := matching("session", rows.columns)):
        return np.log(by_session[:, rows[column].map(level_name).map(density.sessions.index)])
    if isinstance(density, FirstDensity):
        return np.log(by_session[:, :1])
    return np.log(by_session @ density.session_areas / density.session_areas.sum())[:, None]


def _coefficients(predictor: Predictor, fit: Fit) -> Floats:
    if not predictor.is_scalar:
        return fit.values(f"{predictor.name}_coef")
    if predictor.name != "density":
        return predictor.link.forward(fit.values(predictor.name))
    # D is the mean over the habitat, so it includes any offset.
    areas = fit.whole.density.areas.sum(axis=0)
    mean_offset = np.log(np.average(np.exp(predictor.offset), weights=areas))
    return _log_density(fit, pd.DataFrame()) - mean_offset


def _on_link_scale(predictor: Predictor, fit: Fit, rows: pd.DataFrame) -> Floats:
    """Values that broadcast to draws by rows."""
    design = predictor.design
    if design is None:
        if predictor.expression is None:
            return predictor.offset.mean(keepdims=True)
        if predictor.name == "density":
            return _log_density(fit, rows)
        return np.array([[draw[predictor.name].mean()] for draw in fit.parameters(predictor.name)])
    columns = {name: matching(name, rows.columns) for name in variables_of(predictor)}
    given = {name: rows[column] for name, column in columns.items() if column}
    matrix, offset = predictor.new_rows(design.new_frame(given, len(rows)))
    values = _coefficients(predictor, fit) @ matrix.T + offset
    for group, (levels, _) in design.groups.items():
        if group in given:
            names = given[group].map(level_name)
            place = dict(zip(names.unique(), positions(group, names, levels), strict=True))
            effects = fit.values(f"{predictor.name}_by_{storable(group)}")
            values += effects[:, names.map(place).to_numpy(int)]
    return values


def predicted(predictor: Predictor, fit: Fit, rows: pd.DataFrame) -> Floats:
    """The one prediction: natural-scale values that broadcast to draws by rows."""
    if isinstance(predictor, CausePredictor):
        return predictor.natural(partial(_on_link_scale, predictor, fit), rows)
    values = predictor.link.inverse(_on_link_scale(predictor, fit, rows))
    is_surface = predictor.name == "density" and predictor.design
    return values * _turnover(fit, rows) if is_surface else values


def _turnover(fit: Fit, rows: pd.DataFrame) -> Floats:
    """By draw and row: what takes an open population's surface to its session's level."""
    population, column = fit.whole, matching("session", rows.columns)
    if not (isinstance(population, JollySeberPopulation) and column):
        return np.ones((1, 1))
    session = rows[column].map(level_name).map(population.session_names.index).to_numpy(int)
    classes = population.classes
    is_member = np.ones((len(classes.table), len(rows)), dtype=bool)
    for name in classes.groups:
        if own := matching(name, rows.columns):
            levels = classes.table[name].to_numpy(object)
            is_member &= levels[:, None] == rows[own].map(level_name).to_numpy(object)
    sums = np.array([population.levels(draw) for draw in fit.parameters()])[..., session]
    alive, arriving = (sums * is_member).sum(axis=2).swapaxes(0, 1)
    return alive / np.maximum(arriving, 1e-300)


def _class_shares(fit: Fit, rows: pd.DataFrame) -> Floats:
    """By draw and row: the share of all animals that are of the classes which the row names."""
    population, survey = fit.whole, fit.survey
    classes = population.classes.groups
    shared = [name for each in population.predictors.values() for name in variables_of(each)]
    shared += [
        *classes,
        *(name for s in survey.sessions for name in (*s.occasions, *s.detectors.table)),
    ]
    of_animals = list({name for s in survey.sessions for name in s.individuals})
    if unused := [n for n in rows if matching(n, of_animals) and not matching(n, list({*shared}))]:
        warn(
            f"No formula uses {some(map(repr, unused))}, so D is not split by it: each row has the "
            "density of animals with any value. Put it in a detection formula to split D."
        )
    for name in classes:
        if column := matching(name, rows.columns):
            positions(name, rows[column].map(level_name), list(classes[name].unique()))
    return population.classes.predicted(fit.values, _completed(rows, population))


def _with_covariates(found: xr.Dataset, rows: pd.DataFrame) -> xr.Dataset:
    """Add the covariates as coordinates, under names that netCDF can store."""
    for name in [name for name in rows if name not in found.data_vars]:
        stored = storable(name)
        while stored in ("chain", "draw") or (stored != name and stored in {*rows, *found.coords}):
            stored += "_"
        found.coords[stored] = "row", np.array(rows[name].tolist()), {"long_name": name}
    return found


@shows_progress
def predict(
    idata: xr.DataTree,
    model: pm.Model,
    newdata: Any = None,
    *,
    parameters: Sequence[str] | str | None = None,
    draws: int | None = None,
) -> xr.Dataset:
    """Return draws of each parameter on its natural scale, for rows of covariates.

    A covariate that is not given is held at a typical value: a factor at its first level, an
    indicator or a small count at its lowest value, and any other number at its mean. A `session`
    brings its own covariates and `trend`. A random effect counts where its level is given, and is
    zero otherwise. An expression, or a fixed array, has no covariates, so it is averaged: density
    over the habitat, and others over detectors and occasions on the link scale.

    Where a row names a class that the formulas use, such as a sex, `D` is that class's density.
    In a Jolly-Seber model, `D` is the surface on which animals arrive, at the level of the row's
    session or else the first; `density_surface` follows their moves too.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
        From any of the factories, such as `closed_model`.
    newdata : dict, DataFrame or "levels", optional
        Covariates by name. "levels" is every combination of the factors and indicators. The
        default is one typical row.
    parameters : str or list of str, optional
        The default is all of them.
    draws : int, optional
        Thin the posterior to about this many. The limit is 100,000,000 draws × rows.

    Returns
    -------
    xarray.Dataset
        Over `chain`, `draw` and `row`, with the covariates as coordinates. `D` is per km², and
        lengths are in the coordinates' unit. `summary` makes a table of it. That, and
        ``attrs["held"]``, say at which values the other covariates were held.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> idata, model = scr.examples.fit()
    >>> density = scr.predict(idata, model, {"forest": [0.1, 0.9]})["D"]
    >>> bool(density.sel(row=1).mean() > density.sel(row=0).mean())
    True
    """
    fit = Fit.of(idata, model, draws)
    population = fit.population
    predictors = reported_predictors(population, parameters)
    if isinstance(newdata, str) and newdata == "levels":
        newdata = level_rows(factors_of(predictors.values(), population))
    rows = as_rows(newdata)
    _check_columns(rows, population)
    shape = len(fit), len(rows)
    if shape[0] * shape[1] > MOST_VALUES:
        raise ModelError(
            f"{shape[1]:,} rows of {shape[0]:,} draws are over the limit of {MOST_VALUES:,} "
            "values. Give fewer rows or draws=, or use scr.density_surface for a map."
        )
    completed, found = _completed(rows, population), xr.Dataset()
    for name, predictor in predictors.items():
        values = predicted(predictor, fit, completed)
        if name == "D":
            values = values * _class_shares(fit, rows)
        found[name] = fit.labelled(values + np.zeros(shape), {"row": np.arange(len(rows))})
        found[name].attrs["units"] = unit_of(name, population)
        if held := _held(predictor, completed):
            found[name].attrs["note"] = f"{name} is at {', '.join(held)}."
    held = [text for each in predictors.values() for text in _held(each, completed)]
    found.attrs["held"] = ", ".join(dict.fromkeys(held))
    return _with_covariates(found, rows)
