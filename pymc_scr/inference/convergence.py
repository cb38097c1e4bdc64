"""Whether the chains converged, for the variables that a fit reports."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import some, warn
from ..models.formulas.priors import RAW
from .provenance import posterior_of

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_FIRST = ("N", "D", "growth", "growth_mean")


def reported_names(posterior: xr.Dataset) -> list[str]:
    """The variables that a reader wants: no latent states, and none that only serve the sampler."""
    names = [
        str(name)
        for name, values in posterior.data_vars.items()
        if not str(name).endswith((RAW, "__"))
        and "individual" not in values.dims
        and "draw" in values.dims
        and name not in ("centres", "z")
    ]
    return sorted(names, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))


def labelled_draws(posterior: xr.Dataset, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Each element's label, such as ``D[2005]``, and the draws by element, chain and draw."""
    labels, blocks = [], []
    for name in names:
        values = posterior[name].transpose(..., "chain", "draw")
        axes = [values[dim].to_numpy() for dim in values.dims[:-2]]
        for index in np.ndindex(values.shape[:-2]):
            inside = ", ".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))
            labels.append(f"{name}[{inside}]" if index else name)
        blocks.append(values.to_numpy().reshape(-1, *values.shape[-2:]).astype(np.float64))
    return labels, np.concatenate(blocks)


def convergence_table(labels: list[str], draws: np.ndarray) -> pd.DataFrame:
    """Bulk and tail ESS and R-hat, by ArviZ; empty for a value that never moves."""
    from arviz_stats.base import array_stats

    table = pd.DataFrame(np.nan, index=labels, columns=["ess_bulk", "ess_tail", "r_hat"])
    moves = np.ptp(draws, axis=(1, 2)) > 0
    if moves.any() and draws.shape[2] >= 4:
        axes = {"chain_axis": 1, "draw_axis": 2}
        with np.errstate(all="ignore"):
            table.loc[moves, "ess_bulk"] = array_stats.ess(draws[moves], method="bulk", **axes)
            tail = array_stats.ess(draws[moves], method="tail", prob=(0.05, 0.95), **axes)
            table.loc[moves, "ess_tail"] = tail
            if draws.shape[1] > 1:
                table.loc[moves, "r_hat"] = array_stats.rhat(draws[moves], **axes)
    return table


def warn_of_modes(count: int) -> None:
    if count > 1:
        warn(
            f"The posterior has {count} modes. NUTS seldom crosses between modes, so their shares "
            "of the draws may be wrong. The chains start from any of them: compare the chains, "
            "and use priors to rule out a mode that makes no sense."
        )


def sampler_warnings(idata: xr.DataTree) -> list[str]:
    posterior, found = posterior_of(idata), []
    if names := reported_names(posterior):
        table = convergence_table(*labelled_draws(posterior, names))
        if (apart := table["r_hat"] > _LARGEST_R_HAT).any():
            found.append(
                f"The chains disagree about {some(table.index[apart])}: R-hat is up to "
                f"{table['r_hat'].max():.3f}, and should be under {_LARGEST_R_HAT}. "
                "Raise draws= and tune=."
            )
        if (few := table["ess_bulk"] < _LEAST_ESS).any():
            found.append(
                f"There are too few effective draws of {some(table.index[few])}: ESS is down to "
                f"{table['ess_bulk'].min():.0f}, and should be {_LEAST_ESS} or more. Raise draws=."
            )
    stats = idata.children.get("sample_stats", xr.DataTree())
    if "diverging" in stats and (divergences := int(stats["diverging"].sum())):
        found.append(
            f"There were {divergences} divergences, so part of the posterior may have been missed. "
            "Refit with target_accept=0.95, or tighter priors on what the data say little about."
        )
    return found
