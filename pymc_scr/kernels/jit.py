"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def _source_version() -> str:
    state = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        source = path.read_bytes()
        if b"jit import" in source or path.name in ("jit.py", "lanes.py", "tables.py"):
            state.update(source)
    return state.hexdigest()[:12]


_VERSION = _source_version()
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile an entry point: cached on disk, and free of the GIL so that chains overlap."""
    # numba's cache notices edits to one file only; the name makes it notice them in all.
    function.__qualname__ += f"_{_VERSION}"
    return numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a piece of an inner loop. It cannot allocate, so it counts no references."""
    return numba.njit(forceinline=True, _nrt=False, **_INTERNAL)(function)


def routine[F: Callable[..., Any]](function: F) -> F:
    """Like `inline`, for a piece too large to repeat at each of its callers."""
    return numba.njit(_nrt=False, **_INTERNAL)(function)
