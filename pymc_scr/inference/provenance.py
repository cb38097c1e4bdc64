"""Ties a fit to its format, its data and its model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .. import __version__
from ..errors import ModelError, some
from ..models.blueprint import Blueprint, blueprint_of

FORMAT_VERSION = 1
_FORMAT, _FINGERPRINT = "pymc_scr_format", "pymc_scr_fingerprint"


def stamp(idata: xr.DataTree, blueprint: Blueprint | None) -> None:
    """Record the format version and the fingerprint, where ``to_netcdf`` will keep them."""
    marks = {_FORMAT: FORMAT_VERSION, "pymc_scr_version": __version__}
    if blueprint is not None:
        marks[_FINGERPRINT] = blueprint.fingerprint
    idata.attrs.update(marks)
    idata["posterior"].attrs.update(marks)


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior of a fit that this version can read."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ModelError("Expected the result of scr.sample or pm.sample, with its posterior.")
    if idata["posterior"].attrs.get(_FORMAT, FORMAT_VERSION) > FORMAT_VERSION:
        raise ModelError(
            f"This fit has format {idata['posterior'].attrs[_FORMAT]}, but this pymc_scr reads up "
            f"to {FORMAT_VERSION}. Upgrade pymc_scr."
        )
    return idata["posterior"].to_dataset()


def matching_posterior(idata: Any, model: pm.Model) -> xr.Dataset:
    """The posterior, once it is known to come from this model's data and formulas."""
    posterior, blueprint = posterior_of(idata), blueprint_of(model)
    is_same = posterior.attrs.get(_FINGERPRINT, blueprint.fingerprint) == blueprint.fingerprint
    # A fit by plain pm.sample has no fingerprint, but it does hold the data.
    if _FINGERPRINT not in posterior.attrs and "observed_data" in idata.children:
        for variable in model.observed_RVs:
            stored, own = idata["observed_data"].get(variable.name), model.rvs_to_values[variable]
            is_same &= stored is not None and np.array_equal(stored, getattr(own, "data", stored))
    if not is_same:
        raise ModelError(
            "This fit was made with another model: the data, habitat, formulas or method differ. "
            "Rebuild the model as it was fitted, or fit this one."
        )
    return posterior


def require(posterior: xr.Dataset, names: list[str]) -> None:
    if missing := [name for name in names if name not in posterior]:
        raise ModelError(
            f"The fit lacks {some(missing)}: it was made with another model or other priors, or "
            "with var_names=. Rebuild the model as it was fitted, or fit this one."
        )
