"""How kernels are compiled and cached."""

import ast
import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba

from .._compat.pieces import KernelCompiler, Piece


def _own_imports(path: Path) -> Iterator[Path]:
    """The package's modules that one imports. They are all imported relatively."""
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found = [target, *(target / alias.name for alias in node.names)]
            yield from (file for each in found if (file := each.with_suffix(".py")).is_file())


@cache
def source_version(path: Path) -> str:
    """A hash of a module and of every module of the package that it draws on."""
    state = hashlib.sha256(path.read_bytes() + str(numba.config.BOUNDSCHECK).encode())
    for other in _own_imports(path):
        state.update(source_version(other).encode())
    return state.hexdigest()[:12]


def _entry_point(function: Callable[..., Any], **options: Any) -> Any:
    # numba's cache notices edits to one file only; the name makes it notice them in all.
    function.__qualname__ += "_" + source_version(Path(function.__code__.co_filename))
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
    return numba.njit(cache=True, nogil=True, **options)(function)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile an entry point: cached on disk, and free of the GIL so that chains overlap."""
    return cast(F, _entry_point(function))


def in_place[F: Callable[..., Any]](function: F) -> F:
    """A kernel that allocates nothing. It counts no references, so it is far quicker to compile."""
    return cast(F, _entry_point(function, _nrt=False))


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a piece of an inner loop. It cannot allocate, so it counts no references."""
    return cast(F, Piece(function, error_model="numpy", _nrt=False, forceinline=True))


def routine[F: Callable[..., Any]](function: F) -> F:
    """Like `inline`, for a piece too large to repeat at each of its callers."""
    return cast(F, Piece(function, error_model="numpy", _nrt=False))
