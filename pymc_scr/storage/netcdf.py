"""The netCDF file: a fit's own groups, one more for its model, and the marks that show damage."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from .. import __version__
from ..errors import DataError
from ..io.replacing import replacing

FILE_FORMAT = 1
_GROUP = "pymc_scr"
# HDF5 can hang on damaged bytes, so they are checked before it sees them. It ignores what follows
# its own end, which is where their hash goes.
_SEAL, _HASH_LENGTH = b"\npymc_scr sha256 ", 64


def _hash_of(file: BinaryIO, size: int) -> bytes:
    state = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**20):
        state.update(file.read(min(2**20, size - start)))
    return state.hexdigest().encode()


def _checksum(tree: xr.DataTree) -> str:
    """Stands for the draws and the model, also once another program has rewritten the file."""
    state = hashlib.sha256()
    for group in [name for name in ("posterior", _GROUP) if name in tree.children]:
        for name in sorted(map(str, tree[group].data_vars)):
            values = tree[group][name].to_numpy()
            if values.dtype.kind in "biuf":
                state.update(f"{name}{values.shape}".encode())
                state.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes())
    return state.hexdigest()


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """netCDF has no None, truth value or dict, all of which samplers leave in attributes."""
    return {
        name: value if np.asarray(value, dtype=None).dtype.kind in "iufU" else str(value)
        for name, given in attrs.items()
        for value in [given if np.isscalar(given) or isinstance(given, np.ndarray) else str(given)]
    }


def write_file(target: Path, idata: xr.DataTree, specification: Any, content: bytes) -> None:
    tree = idata.copy()
    for node in tree.subtree:
        node.attrs = _storable(node.attrs)
    parts = {"specification": json.dumps(specification).encode(), "arrays": content or b"\0"}
    tree[_GROUP] = xr.Dataset(
        {name: (f"{name}_byte", np.frombuffer(part, np.uint8)) for name, part in parts.items()}
    )
    tree[_GROUP].attrs = {"format": FILE_FORMAT, "version": __version__, "sha256": _checksum(tree)}
    packed = {f"/{_GROUP}": {name: {"zlib": True, "complevel": 1} for name in parts}}
    with replacing(target) as draft:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=packed)
        with draft.open("rb+") as file:
            digest = _hash_of(file, file.seek(0, os.SEEK_END))
            file.write(_SEAL + digest)


def damaged(path: Path, sign: str) -> DataError:
    return DataError(
        f"{path.name} is damaged, or was changed after scr.save wrote it: {sign}. Copy it again "
        "from where it came from, or save the fit again."
    )


def _check_bytes(path: Path) -> None:
    with path.open("rb") as file:
        start, size = file.read(4), file.seek(0, os.SEEK_END) - len(_SEAL) - _HASH_LENGTH
        file.seek(max(size, 0))
        end = file.read()
        if end.startswith(_SEAL) and end.removeprefix(_SEAL) != _hash_of(file, size):
            raise damaged(path, "its bytes do not match their checksum")
    if start != b"\x89HDF":
        raise DataError(
            f"{path.name} is damaged, or is not a file that scr.save wrote: it is "
            f"{'not netCDF-4' if start else 'empty'}."
        )


def read_file(path: Path) -> tuple[xr.DataTree, Any, bytes]:
    """The fit's groups, the specification, and the bytes of its arrays."""
    try:
        _check_bytes(path)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    try:
        tree = xr.load_datatree(path, engine="h5netcdf")
    except Exception as error:  # h5py raises many kinds
        raise damaged(path, f"netCDF cannot read it ({error!s:.100})") from None
    if _GROUP not in tree.children:
        raise DataError(
            f"{path.name} holds no model, so scr.save did not write it. Open a fit from "
            "idata.to_netcdf with xarray.load_datatree, and build its model again."
        )
    own = tree[_GROUP]
    if not isinstance(version := own.attrs.get("format"), int | np.integer):
        raise damaged(path, "it has no format number")
    if version > FILE_FORMAT:
        raise DataError(
            f"{path.name} has format {version}, but this pymc_scr reads up to {FILE_FORMAT}. "
            "Upgrade pymc_scr."
        )
    if own.attrs.get("sha256") != _checksum(tree):
        raise damaged(path, "its draws or data do not match their checksum")
    specification, content = (
        own[name].to_numpy().tobytes() for name in ("specification", "arrays")
    )
    return tree.drop_nodes(_GROUP), json.loads(specification), content
