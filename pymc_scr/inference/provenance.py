"""Ties a fit to its format, its data and its model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from .. import __version__
from ..errors import ModelError, some
from ..models.frame import ModelFrame, free_ancestors
from .draws import evaluate_draws, thinned
from .estimates import labels_of

FORMAT_VERSION = 1
_FORMAT, _FINGERPRINT = "pymc_scr_format", "pymc_scr_fingerprint"
_EXPRESSIONS, WARNINGS = "pymc_scr_expressions", "pymc_scr_warnings"
_CHECKED_DRAWS = 16


def stamp(idata: xr.DataTree, model: pm.Model, frame: ModelFrame | None) -> None:
    """Record the format version and the fingerprint, where ``to_netcdf`` will keep them."""
    marks = {_FORMAT: FORMAT_VERSION, "pymc_scr_version": __version__}
    if frame is not None:
        marks[_FINGERPRINT] = frame.fingerprint
    idata.attrs.update(marks)
    idata["posterior"].attrs.update(marks)
    names = list(map(str, idata["posterior"].data_vars))
    for name, labels in labels_of(frame.population, names).items() if frame else ():
        idata["posterior"][name].attrs.update(labels)
    if frame is not None and not frame.is_formulas:
        # No fingerprint can stand for the numbers inside an expression.
        sums = _expression_marks(model, frame, idata["posterior"].to_dataset())
        idata["posterior"].attrs.update({} if sums is None else {_EXPRESSIONS: sums})


def _expression_marks(
    model: pm.Model, frame: ModelFrame, posterior: xr.Dataset
) -> np.ndarray | None:
    """Weighted sums of the parameters at set values of their variables, whatever the draws."""

    def arbitrary(shape: tuple[int, ...]) -> np.ndarray:
        return 0.5 + 0.4 * np.sin(1.0 + np.arange(np.prod(shape)) ** 2).reshape(shape)

    expressions = [frame.rows[name] for name in sorted(frame.rows)]
    one = posterior.isel(chain=[0], draw=[0]).transpose("chain", "draw", ...)
    probe = one.map(lambda values: values.copy(data=arbitrary(values.shape)))
    try:
        with np.errstate(all="ignore"):
            [values] = evaluate_draws(model, expressions, probe)
            return np.array([[x.mean(), (x * arbitrary(x.shape)).sum()] for x in values]).ravel()
    except (ValueError, AssertionError, IndexError):  # left out of the fit, or undefined there
        return None


def _check_expressions(idata: xr.DataTree, model: pm.Model, frame: ModelFrame) -> None:
    """Refuse a fit made before the data that the expressions read were changed."""
    stored: Any = idata.children.get("constant_data", {})
    posterior = idata["posterior"].to_dataset()
    read = set(ancestors(frame.rows.values(), blockers=model.free_RVs))
    changed = [
        repr(data.name)
        for data in model.data_vars
        if data in read and data.name in stored
        for now in [data.get_value() if hasattr(data, "get_value") else data.data]
        if not _is_close(stored[data.name], now)
    ]
    marks = _expression_marks(model, frame, posterior) if _EXPRESSIONS in posterior.attrs else None
    if changed or not (marks is None or _is_close(posterior.attrs[_EXPRESSIONS], marks)):
        raise ModelError(
            f"This fit was made with another model: {some(changed) or 'an expression'} had other "
            "values. Put them back, with pm.set_data if that changed them, or fit this model."
        )


def _is_close(stored: Any, own: Any) -> bool:
    stored, own = np.ravel(stored), np.ravel(own)
    return len(stored) == len(own) and np.allclose(stored, own, 1e-6, 1e-10, equal_nan=True)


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


def _reproduces(model: pm.Model, posterior: xr.Dataset) -> bool:
    """Whether the model works out the stored N, D and coefficients from the stored draws.

    Unless it is a sum of z, N depends on the habitat and on every parameter.
    """
    derived = [
        variable
        for variable in model.deterministics
        if (variable.name in ("N", "D") or variable.name.endswith("_coef"))
        and all(each.name in posterior for each in [variable, *free_ancestors(model, [variable])])
    ]
    if not derived:
        return True
    part = thinned(posterior, _CHECKED_DRAWS).transpose("chain", "draw", ...)
    try:
        for variable, *values in zip(derived, *evaluate_draws(model, derived, part), strict=True):
            stored = part[variable.name].to_numpy()
            if not np.allclose(np.reshape(values, stored.shape), stored, rtol=1e-5, atol=1e-8):
                return False
    except (ValueError, AssertionError, IndexError):  # the draws have other shapes
        return False
    return True


def matching_posterior(idata: Any, model: pm.Model, frame: ModelFrame) -> xr.Dataset:
    """The posterior, once it is known to come from this model's data and formulas."""
    posterior, own = posterior_of(idata), frame.fingerprint
    is_same = posterior.attrs.get(_FINGERPRINT, own) == own
    # A fit by plain pm.sample has no fingerprint, but it does hold the data.
    if _FINGERPRINT not in posterior.attrs and "observed_data" in idata.children:
        for variable in model.observed_RVs:
            stored, value = idata["observed_data"].get(variable.name), model.rvs_to_values[variable]
            is_same &= stored is not None and np.array_equal(stored, getattr(value, "data", stored))
    # Nor can a fingerprint stand for an expression.
    has_expression = not frame.is_formulas
    if is_same and has_expression:
        _check_expressions(idata, model, frame)
    if is_same and (has_expression or _FINGERPRINT not in posterior.attrs):
        is_same = _reproduces(model, posterior)
    if not is_same:
        raise ModelError(
            "This fit was made with another model: the data, habitat, formulas or method differ. "
            "Rebuild the model as it was fitted, or fit this one."
        )
    return posterior
