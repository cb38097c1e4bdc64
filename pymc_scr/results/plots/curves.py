"""Pictures of the detection function, and of what covariates do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ...data.base import plain
from ...errors import ModelError, either, some
from ...inference.draws import flat_draws
from ...io.progress import shows_progress
from ...kernels.joint.observation import surveys_of
from ...kernels.joint.parts import SourcePart
from ...models.formulas.covariates import matching
from ...models.formulas.predictor import Predictor
from ...models.frame import frame_of
from ...models.population import Population
from ...models.sources.scales import per_length
from ...models.sources.sharing import at_source
from ..predict import as_rows, level_rows, predict, reported_predictors, variables_of
from ..summary import interval_ends, row_labels

_MOST_DEFAULT_CURVES, _MOST_CURVES = 6, 30
_DRAWS = 1000
_DEPTH = 5.0  # curves end where log g has fallen this far


def _axes(ax: Any, count: int) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        return plt.subplots(1, count, figsize=(1.5 + 4 * count, 3.8), layout="constrained")[1]
    if np.size(ax) != count:
        raise ModelError(f"This needs {count} Axes in ax=. Give that many, or fewer parameters=.")
    return ax


def _values(predictor: Predictor, variable: str) -> list[Any]:
    assert predictor.design
    return predictor.design.values_of(variable)


def _contrasts(predictors: list[Predictor]) -> pd.DataFrame:
    """Every combination of the factors and indicators, as far as a picture can hold them."""
    levels: dict[str, list[Any]] = {}
    for predictor in predictors:
        for name in predictor.design.formula.fixed_variables if predictor.design else ():
            values = _values(predictor, name)
            count = np.prod([len(each) for each in (levels | {name: values}).values()])
            if (isinstance(values[0], str) or len(values) == 2) and count <= _MOST_DEFAULT_CURVES:
                levels[name] = values
    return level_rows(levels)


def _per_extent(population: Population, name: str) -> str:
    """What a baseline is per, beside effort."""
    unit = population.survey.unit
    return ["", f" per {unit}", f" per {unit}²"][per_length(population.observation, name)]


def _label(name: str, population: Population) -> str:
    unit, (kind, _, sources) = population.survey.unit, name.partition("_")
    labels = {
        "D": "density, per km²",
        "sigma": f"σ ({unit})",
        "lambda0": f"λ₀{_per_extent(population, name)}",
        "p0": "p₀",
        "kappa": "κ",
        "dispersal": f"mean dispersal ({unit})",
    }
    return labels[kind] + f", {plain(sources)}" * bool(sources) if kind in labels else plain(name)


def _mark_time(ax: Any, variable: str, values: list[Any], population: Population) -> None:
    """Name the sessions along a trend, and keep years and other counts whole."""
    from matplotlib.ticker import MaxNLocator

    sessions = population.survey.sessions
    if variable.casefold() == "trend" and "trend" not in sessions[0].occasions:
        places = range(0, int(values[-1]) + 1, 1 + len(values) // 9)
        ax.set_xticks(places, [plain(sessions[at].name) for at in places])
        ax.set_xlabel("session")
    elif len(values) > 2 and all(isinstance(value, int) for value in values):
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)


@shows_progress
def plot_detection(
    idata: xr.DataTree, model: pm.Model, newdata: Any = None, *, prob: float = 0.95, ax: Any = None
) -> Any:
    """Draw the detection function for one unit of effort: the posterior mean, and a band.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    newdata : dict or DataFrame, optional
        One curve for each row, as for `predict`; at most 30. The default is a curve for each
        class, behaviour or other factor in the formulas, up to six.
    prob : float
        The probability of the band.
    ax : matplotlib.axes.Axes, optional
        Or one for each survey, among several sources.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several surveys.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.plot_detection(*scr.examples.fit()).get_ylabel()
    'chance of detection'
    """
    surveys, ends = surveys_of(frame_of(model).population.observation), interval_ends(prob)
    axes = _axes(ax, len(surveys))
    for part, each in zip(surveys, np.ravel(axes), strict=True):
        _draw_curves(idata, model, part, newdata, ends, each)
        if len(surveys) > 1:
            each.set_title(plain(part.name))
    return axes


def _draw_curves(
    idata: xr.DataTree, model: pm.Model, part: SourcePart, newdata: Any, ends: Any, ax: Any
) -> None:
    population, function, names = frame_of(model).population, part.observation.function, part.names
    wanted = [names[name] for name in (part.observation.base, *function.parameters)]
    predictors = reported_predictors(population, wanted)
    rows = as_rows(_contrasts(list(predictors.values())) if newdata is None else newdata)
    rows = at_source(rows, predictors.values(), part.name)
    if len(rows) > _MOST_CURVES:
        raise ModelError(f"That is {len(rows):,} curves; the limit is {_MOST_CURVES}. Give fewer.")
    predicted = predict(idata, model, rows, parameters=list(predictors), draws=_DRAWS)
    base = flat_draws(predicted, names[part.observation.base])
    sigma = flat_draws(predicted, names["sigma"])
    shape = np.array([flat_draws(predicted, names[each.name]) for each in function.shapes])
    shape = shape.reshape(-1, *sigma.shape)
    typical = zip(np.median(sigma, axis=0), np.median(shape, axis=1).T, strict=True)
    distance = np.linspace(0, max(s * function.reach_at(_DEPTH, k) for s, k in typical), 150)
    for row, label in enumerate(row_labels(predicted)):
        squares = (distance / sigma[:, [row]]) ** 2
        log_g = function.at(squares.ravel(), np.repeat(shape[..., row], len(distance), 1))[0]
        curves = base[:, [row]] * np.exp(log_g.reshape(squares.shape))
        [line] = ax.plot(distance, curves.mean(axis=0), label=plain(label))
        band = np.quantile(curves, ends, axis=0)
        ax.fill_between(distance, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    unit, per = population.survey.unit, _per_extent(population, names[part.observation.base])
    rate = f"finds{per}" if per else "encounter rate"
    ax.set(
        xlabel="least-cost " * ("cost" in names) + f"distance from the activity centre ({unit})",
        ylabel="chance of detection" if "p0" in names else rate,
        xlim=(0, distance[-1]),
        ylim=(0, None),
    )
    if len(rows.columns):
        ax.legend(frameon=False)


@shows_progress
def plot_effect(
    idata: xr.DataTree,
    model: pm.Model,
    covariate: str,
    parameter: str | None = None,
    *,
    parameters: Sequence[str] | str | None = None,
    newdata: dict[str, Any] | None = None,
    at: dict[str, Any] | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw how a covariate changes a parameter, on its natural scale, over the fitted range.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model
    covariate : str
    parameters, parameter : str or list of str, optional
        Such as "D" or "sigma". The default is a panel for each whose formula uses the covariate.
    newdata, at : dict, optional
        One value for each of some other covariates. The rest are held as `predict` holds them.
    prob : float
        The probability of the band or bars around the posterior mean.
    ax : matplotlib.axes.Axes, optional
        Or one for each panel.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several panels.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.plot_effect(*scr.examples.fit(), "forest").get_ylabel()
    'density, per km²'
    """
    population, ends = frame_of(model).population, interval_ends(prob)
    held = as_rows(either(newdata=newdata, at=at))
    predictors = reported_predictors(population, either(parameters=parameters, parameter=parameter))
    variables = {name: matching(str(covariate), variables_of(p)) for name, p in predictors.items()}
    using = {name: variable for name, variable in variables.items() if variable}
    if not using:
        used = sorted({name for each in predictors.values() for name in variables_of(each)})
        raise ModelError(
            f"{covariate!r} is not in the formula for {some(predictors)}. "
            f"Those use {some(used, 30) or 'no covariate'}."
        )
    if len(held) > 1 or matching(covariate, held.columns):
        raise ModelError(
            f"{'newdata' if at is None else 'at'}= takes one value for each of some covariates "
            f"other than {covariate!r}."
        )
    axes = _axes(ax, len(using))
    for each, (name, variable) in zip(np.ravel(axes), using.items(), strict=True):
        values = _values(predictors[name], variable)
        rows = held.merge(pd.DataFrame({variable: values}), how="cross")
        draws = flat_draws(predict(idata, model, rows, parameters=name, draws=_DRAWS), name)
        mean, band = draws.mean(axis=0), np.quantile(draws, ends, axis=0)
        if isinstance(values[0], str) or len(values) <= 2:
            places = np.arange(len(values))
            each.vlines(places, *band, color="C0", linewidth=2)
            each.plot(places, mean, "o", color="C0")
            step, turn = 1 + len(values) // 30, 90 * (len(values) > 8)
            each.set_xticks(places[::step], map(plain, values[::step]), rotation=turn)
            each.set_xlim(-0.5, len(values) - 0.5)
        else:
            each.plot(values, mean, color="C0")
            each.locator_params(axis="x", nbins=6)
            each.fill_between(values, *band, color="C0", alpha=0.2, linewidth=0)
        each.set(xlabel=plain(variable), ylabel=_label(name, population), ylim=(0, None))
        _mark_time(each, variable, values, population)
    return axes
