"""How well a layout's sites span the habitat's covariates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..data.base import plain
from ..errors import DataError, some
from ..models.formulas.columns import is_numeric
from .assumptions import Assumptions

_COLUMNS = "habitat_min habitat_mean habitat_max sites_min sites_mean sites_max covered"


def _covariates(
    guess: Assumptions, names: Any
) -> Iterator[tuple[str, pd.Series, np.ndarray, pd.Series]]:
    """Each covariate's name, its known values with their areas, and its values at the sites."""
    habitat, table = guess.habitat, guess.habitat.covariates
    names = list(table) if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(table):
        raise DataError(
            f"Coverage is of the habitat's covariates, which are: {some(table) or 'none'}. "
            "Add one with habitat.with_covariates()."
        )
    cells = habitat.locate(guess.detectors.xy)
    if (outside := cells < 0).any():
        cells[outside] = KDTree(habitat.xy).query(guess.detectors.xy[outside])[1]
    for name in names:
        known = table[name].notna().to_numpy() & (habitat.usable > 0)
        if known.any():
            yield name, table[name][known], habitat.usable[known], table[name].iloc[cells].dropna()


def coverage_table(guess: Assumptions, names: Any) -> pd.DataFrame:
    rows = {}
    for name, cells, area, sites in _covariates(guess, names):
        if is_numeric(cells):
            spans = [cells.min(), np.average(cells, weights=area), cells.max()]
            spans += [sites.min(), sites.mean(), sites.max()]
            rows[name] = [*spans, np.average(cells.between(spans[3], spans[5]), weights=area)]
        else:
            rows[name] = [np.nan] * 6 + [np.average(cells.isin(sites), weights=area)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS.split())
    return table.rename_axis("covariate")


def plot_coverage(guess: Assumptions, name: str, ax: Any) -> Any:
    import matplotlib.pyplot as plt

    found = list(_covariates(guess, [name]))
    if not found:
        raise DataError(f"{name!r} is missing in every cell of the habitat.")
    [(_, cells, area, sites)] = found
    ax = ax or plt.subplots(figsize=(6, 3), layout="constrained")[1]
    if is_numeric(cells):
        ax.hist(cells, bins=25, weights=area / area.sum(), color="0.75", label="habitat")
        rug = {"transform": ax.get_xaxis_transform(), "color": "C3", "markersize": 14}
        ax.plot(sites, np.full(len(sites), 0.05), "|", label="sites", **rug)
        ax.set_ylabel("share of the habitat")
    else:
        shares = pd.Series(area / area.sum()).groupby(cells.astype(str).to_numpy()).sum()
        taken = sites.astype(str).value_counts(normalize=True).reindex(shares.index, fill_value=0)
        at = np.arange(len(shares))
        ax.bar(at - 0.2, shares, 0.4, color="0.75", label="habitat")
        ax.bar(at + 0.2, taken, 0.4, color="C3", label="sites")
        ax.set_xticks(at, [plain(level) for level in shares.index])
        ax.set_ylabel("share")
    ax.set_xlabel(plain(name))
    ax.legend(frameon=False)
    return ax
