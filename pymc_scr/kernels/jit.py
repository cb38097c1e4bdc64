"""How kernels are compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_SIBLING_IMPORT = re.compile(rb"^from \.(\w+) import", re.MULTILINE)


@cache
def _source_version(path: Path) -> str:
    """A hash of a module and of every kernel module that it draws on."""
    source = path.read_bytes()
    state = hashlib.sha256(source + str(numba.config.BOUNDSCHECK).encode())
    for name in _SIBLING_IMPORT.findall(source):
        state.update(_source_version(path.with_stem(name.decode())).encode())
    return state.hexdigest()[:12]


_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile an entry point: cached on disk, and free of the GIL so that chains overlap."""
    # numba's cache notices edits to one file only; the name makes it notice them in all.
    function.__qualname__ += "_" + _source_version(Path(function.__code__.co_filename))
    return numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a piece of an inner loop. It cannot allocate, so it counts no references."""
    return numba.njit(forceinline=True, _nrt=False, **_INTERNAL)(function)


def routine[F: Callable[..., Any]](function: F) -> F:
    """Like `inline`, for a piece too large to repeat at each of its callers."""
    return numba.njit(_nrt=False, **_INTERNAL)(function)
