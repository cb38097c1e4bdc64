"""One model fitted by several methods, side by side."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.base import plain
from ..data.survey import Survey
from ..errors import ModelError
from ..inference.sample import sample
from ..models.closed.model import closed_model
from ..models.formulas.priors import Priors
from ..models.specs import METHODS, as_method
from .summary import summary

# Two means agree within this many posterior sds, plus this many Monte Carlo standard errors.
_SLACK, _STANDARD_ERRORS = 0.1, 3.0
_MOST_PANELS = 11


class MethodComparison(pd.DataFrame):
    """The table that `compare_methods` returns, with a `plot` of it.

    Attributes
    ----------
    fits : dict
        ``(idata, model)`` by method.
    """

    _metadata: ClassVar[list[str]] = ["fits"]
    fits: dict[str, tuple[xr.DataTree, pm.Model]]

    def plot(self, parameters: Sequence[str] | None = None) -> Any:
        """Draw means with 95% intervals, and each method's least ESS per CPU second.

        Parameters
        ----------
        parameters : list of str, optional
            The default is the first 11.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        methods, known = (list(self.index.unique(level)) for level in self.index.names)
        names = known[:_MOST_PANELS] if parameters is None else np.atleast_1d(parameters).tolist()
        if unknown := [name for name in names if name not in known]:
            raise ModelError(f"There is no parameter {unknown[0]!r}, only {known}.")
        rows = math.ceil((len(names) + 1) / 4)
        columns = math.ceil((len(names) + 1) / rows)
        size = 1 + 2.4 * columns, (0.9 + 0.3 * len(methods)) * rows
        _, axes = plt.subplots(
            rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
        at, colours = np.arange(len(methods)), [f"C{index}" for index in range(len(methods))]
        for ax, name in zip(axes.flat, names, strict=False):
            own = self.xs(name, level="parameter").reindex(methods)
            ax.hlines(at, own["lower"], own["upper"], colors=colours, linewidth=2)
            ax.scatter(own["mean"], at, color=colours, zorder=3)
            ax.set_title(plain(name), fontsize="medium")
            ax.locator_params(axis="x", nbins=3)
        speeds = self.groupby("method")["ess_per_second"].min().reindex(methods)
        ax = axes.flat[len(names)]
        labels = [f"{speed:,.0f}" if speed >= 10 else f"{speed:.2g}" for speed in speeds]
        ax.bar_label(ax.barh(at, speeds, color=colours, height=0.6), labels, padding=2)
        ax.set(xlim=(0, 1.3 * np.fmax(speeds.max(), 1e-3)), ylim=(len(methods) - 0.5, -0.5))
        ax.set_yticks(at, [plain(method) for method in methods])
        ax.set_title("least ESS per CPU second", fontsize="medium")
        for unused in axes.flat[len(names) + 1 :]:
            unused.set_visible(False)
        return axes


def _named(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        named = {str(name): as_method(method) for name, method in methods.items()}
    else:
        given = [
            as_method(m) for m in (methods if isinstance(methods, list | tuple) else [methods])
        ]
        words = {kind: word for word, kind in METHODS.items()}
        named = {"LESS" if vars(m).get("less") else words[type(m)]: m for m in given}
        if len(named) < len(given):
            raise ModelError("Two methods have the same name. Give methods as a dict by name.")
    if not named:
        raise ModelError("Give at least one method.")
    return named


def compare_methods(
    survey: Survey,
    habitat: Any,
    *,
    methods: Any = tuple(METHODS),
    density: Any = "~ 1",
    detection: Any = None,
    priors: Priors | None = None,
    draws: int | Mapping[str, int] = 1000,
    chains: int = 4,
    cores: int = 1,
    **options: Any,
) -> MethodComparison:
    """Fit one model by each method, and compare the estimates and the speed.

    Parameters
    ----------
    survey, habitat, density, detection, priors
        As for `closed_model`. To use expressions, give `density` or `detection` as a function of
        no arguments: it is called inside each method's own ``pm.Model``.
    methods : list or dict
        Names or specs, as `closed_model` takes them; a dict names them. The first is the one that
        the others are held against.
    draws : int, or dict by method
    chains, cores, **options
        As for `sample`. CPU time is exact on one core. On more it is an upper bound: the time on
        the clock, times the cores.

    Returns
    -------
    pandas.DataFrame
        By `method` and `parameter`: `mean`, `sd`, the 95% interval `lower` to `upper`, `ess_bulk`,
        `ess_tail` and `r_hat`; the `cpu_seconds` of the whole `sample` call, and `ess_per_second`
        by the lesser ESS; `shift`, the mean less the first method's, in that one's sds; and
        `agrees`, whether that is within 0.1 plus three Monte Carlo standard errors. Its
        ``.plot()`` draws it, and its ``.fits`` holds each ``(idata, model)``.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> table = scr.compare_methods(
    ...     *scr.examples.survey(),
    ...     methods=["marginal", "scdl"],
    ...     draws=50,
    ...     chains=1,
    ...     random_seed=1,
    ...     progressbar=False,
    ...     compute_convergence_checks=False,
    ... )
    >>> table.xs("N", level="parameter").index.tolist()
    ['marginal', 'scdl']
    """
    named, models = _named(methods), {}
    lengths = draws if isinstance(draws, Mapping) else dict.fromkeys(named, draws)
    if set(lengths) != set(named):
        raise ModelError(f"draws must be one number, or one for each of {list(named)}.")
    # Every model is built first, so that a mistake in the last does not wait for the others' fits.
    for name, method in named.items():
        with pm.Model(model=None):
            models[name] = closed_model(
                survey,
                habitat,
                density=density() if callable(density) else density,
                detection=detection() if callable(detection) else detection,
                method=method,
                priors=priors,
            )
    fits = {}
    tables: dict[str, pd.DataFrame] = {}
    for name, model in models.items():
        clock, cpu = time.perf_counter(), time.process_time()
        idata = sample(model, lengths[name], chains=chains, cores=cores, **options)
        clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
        seconds = cpu if min(cores, chains) == 1 else clock * min(cores, chains)
        table = summary(idata).drop(columns="median")
        ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
        table = table.assign(cpu_seconds=seconds, ess_per_second=ess / seconds)
        first = next(iter(tables.values()), table)
        shared = [parameter for parameter in first.index if parameter in table.index]
        table = table.loc[shared + table.index.difference(shared, sort=False).tolist()]
        first = first.reindex(table.index)
        error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (table, first)))
        gap = table["mean"] - first["mean"]
        agrees = gap.abs() <= _SLACK * first["sd"] + _STANDARD_ERRORS * error.fillna(0)
        tables[name] = table.assign(
            shift=gap / first["sd"], agrees=agrees.astype("boolean").mask(gap.isna())
        )
        fits[name] = idata, model
    found = MethodComparison(pd.concat(tables, names=["method"]))
    found.fits = fits
    return found
