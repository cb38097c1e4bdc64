"""Saves a fit with all that its model is made of, and builds that model again."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from inspect import Parameter, signature
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from ..errors import DataError, ModelError, SCRWarning, some
from ..inference.estimates import printed_mle
from ..inference.fit import Fit
from ..inference.provenance import posterior_of
from ..io.progress import shows_progress
from ..io.replacing import writable_path
from ..models.frame import ModelFrame, find_frame
from ..models.recipe import FACTORIES, FileCopy
from .encoding import Decoder, Encoder, Unsavable
from .netcdf import damaged, read_file, write_file


@dataclass
class _Saved:
    """What a file says of its model."""

    factory: str | None
    arguments: dict[str, Any]
    own: list[str]  # what the file could not hold, in words
    fingerprint: str | None


def _changes(model: pm.Model, frame: ModelFrame | None) -> list[str]:
    """What the model has that calling its factory again would not give it."""
    if frame is None or frame.recipe is None:
        return ["variables, as it was written by hand"]
    terms = model.basic_RVs + model.potentials
    added = [repr(term.name) for term in terms if term.name not in frame.recipe.variables]
    is_intact = frame.is_as_built and frame.recipe.variables <= set(model.named_vars)
    return [f"variables {some(added)}"] * bool(added) + ["changes"] * (not is_intact)


def _check_pair(idata: Any, model: pm.Model, frame: ModelFrame | None) -> None:
    if frame is not None:
        with warnings.catch_warnings(action="ignore", category=SCRWarning):
            Fit.of(idata, model, 2)
    elif not isinstance(idata, pd.DataFrame):
        posterior_of(idata)


@shows_progress
def save(path: Any, idata: xr.DataTree | pd.DataFrame, model: pm.Model) -> Path:
    """Save a fit with its data, habitat and model, in one netCDF file that `load` opens.

    The file is replaced in one step, so a save that is killed leaves the old one whole. It holds
    no code: expressions, functions and variables of your own are left out, and `load` then takes
    the model from you. ArviZ and xarray can read its draws.

    Parameters
    ----------
    path : str or Path
    idata : xarray.DataTree or DataFrame
        From `sample`, ``pm.sample`` or `fit_mle`.
    model : pm.Model

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile, pymc_scr as scr
    >>> scr.save(f"{tempfile.mkdtemp()}/fit.nc", *scr.examples.fit()).name
    'fit.nc'
    """
    if isinstance(path, xr.DataTree | pd.DataFrame):
        raise DataError("The path comes first: scr.save('fit.nc', idata, model).")
    target, frame = writable_path(path), find_frame(model)
    _check_pair(idata, model, frame)
    recipe, encode, own = frame and frame.recipe, Encoder(), _changes(model, frame)
    arguments = {}
    for name, value in recipe.arguments.items() if recipe else ():
        try:
            arguments[name] = encode(value)
        except Unsavable:
            own.append(f"{name}=")
    is_table = isinstance(idata, pd.DataFrame)
    specification = {
        "factory": recipe and recipe.factory,
        "arguments": arguments,
        "own": own,
        "fingerprint": frame and frame.fingerprint,
        "estimates": encode(idata) if is_table else None,
        "objects": encode.objects,
    }
    write_file(target, xr.DataTree() if is_table else idata, specification, bytes(encode.content))
    return target


def _with_files(value: Any, folder: str) -> Any:
    """An argument, with each file that it was given as written out again."""
    if isinstance(value, FileCopy):
        suffix = "".join(each for each in Path(value.name).suffix[:10] if each.isalnum())
        (path := Path(mkdtemp(dir=folder), f"saved.{suffix or 'txt'}")).write_bytes(value.content)
        return path
    if isinstance(value, Mapping):
        return {key: _with_files(each, folder) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_with_files(each, folder) for each in value)
    return value


def _built(build: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call a function with those of the saved arguments that it names."""
    taken = signature(build).parameters
    if not any(each.kind is Parameter.VAR_KEYWORD for each in taken.values()):
        arguments = {name: value for name, value in arguments.items() if name in taken}
    with TemporaryDirectory() as folder, pm.Model(model=None):
        return build(**_with_files(arguments, folder))


def _rebuilt(path: Path, saved: _Saved) -> pm.Model:
    if saved.own:
        named = ", ".join(name for name in ("survey", "habitat") if name in saved.arguments)
        raise ModelError(
            f"The model in {path.name} has code of your own, which a file does not hold: its "
            f"{some(saved.own)}. Build it again, and pass scr.load(path, model). That may also be "
            f"a function, such as build({named}), which is given the saved arguments by name."
        )
    package = import_module(__name__.partition(".")[0])
    # Factories enter the list as they are first used.
    if saved.factory not in package.__all__ or getattr(package, str(saved.factory)) not in (
        FACTORIES.values()
    ):
        raise DataError(
            f"{path.name} was built by {saved.factory!r:.60}, which is no model of this pymc_scr. "
            "Upgrade pymc_scr."
        )
    factory = FACTORIES[str(saved.factory)]
    if unknown := saved.arguments.keys() - signature(factory).parameters.keys():
        raise DataError(f"{path.name} has the unknown {some(unknown)}. Upgrade pymc_scr.")
    # They were given when it was first built, and the model keeps them for its report.
    with warnings.catch_warnings(action="ignore", category=SCRWarning):
        return _built(factory, saved.arguments)


@shows_progress
def load(path: Any, model: Any = None) -> tuple[Any, pm.Model]:
    """Open a file from `save`, and return the fit with a working model. No code in it is run.

    Parameters
    ----------
    path : str or Path
    model : pm.Model or function, optional
        Only for a model with code of your own, such as an expression: the model, built again; or
        a function that builds it, which is given whichever saved arguments it names, such as
        `survey` and `habitat`. It is checked against the fit.

    Returns
    -------
    idata : xarray.DataTree, or the DataFrame of `fit_mle`
    model : pm.Model

    Raises
    ------
    DataError
        If the file is damaged, is of a later format, or is not from `save`.

    Examples
    --------
    >>> import tempfile, pymc_scr as scr
    >>> path = scr.save(f"{tempfile.mkdtemp()}/fit.nc", *scr.examples.fit())
    >>> idata, model = scr.load(path)
    >>> scr.summary(idata).equals(scr.summary(scr.examples.fit()[0]))
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load needs the path of a file, not {type(path).__name__}.")
    path = Path(path).expanduser()
    idata, specification, content = read_file(path)
    try:
        decode = Decoder(content, specification["objects"])
        arguments = {name: decode(each) for name, each in specification["arguments"].items()}
        saved = _Saved(
            specification["factory"], arguments, specification["own"], specification["fingerprint"]
        )
        if specification["estimates"] is not None:
            idata = decode(specification["estimates"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, f"its model cannot be read by this version ({error!r:.100})") from None
    if model is None:
        model = _rebuilt(path, saved)
    elif callable(model) and not isinstance(model, pm.Model):
        model = _built(model, arguments)
    frame = find_frame(model)
    if saved.fingerprint != (frame and frame.fingerprint):
        raise ModelError(
            f"The fit in {path.name} was made with another model: the data, habitat, formulas or "
            "method differ. Build the model as it was fitted."
        )
    _check_pair(idata, model, frame)
    if isinstance(idata, pd.DataFrame):
        idata = printed_mle(idata, frame.population if frame else None)
    return idata, model
