"""Array type names and index helpers shared by the kernels."""

import hashlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]
type Records = NDArray[Any]
# By a parameter's name: one value for each row of its design, on the link scale. "density" is per
# squared unit, and "class_share" has a log link. They are arrays in kernels, and tensors in graphs.
type Parameters = dict[str, Any]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Join ``arange(start, start + length)`` for every pair."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def changes(*keys: NDArray[Any]) -> Bools:
    """Mark where any of the sorted keys differs from the element before."""
    new = np.zeros(len(keys[0]), dtype=bool)
    new[:1] = True
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return new


def group_ids(*keys: NDArray[Any]) -> tuple[Ints, Ints]:
    """Number the distinct combinations of keys; also give the first member of each."""
    order = np.lexsort(keys[::-1])
    new = changes(*(key[order] for key in keys))
    ids = np.empty(len(order), dtype=np.int64)
    ids[order] = np.cumsum(new) - 1
    return ids, order[new]


def records(dtype: np.dtype[Any], **columns: Any) -> Records:
    """Build a structured array from its columns, which are broadcast together."""
    table = np.zeros(np.broadcast_shapes(*map(np.shape, columns.values())), dtype=dtype)
    for name, values in columns.items():
        table[name] = values
    return table


def digest(*parts: Any) -> str:
    """Hash arrays, dataclasses, sequences and plain values by content."""
    state = hashlib.sha256()

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            # A broadcast view is hashed by what it stores, not by its full size.
            stored = part[tuple(slice(None if step else 1) for step in part.strides)]
            state.update(f"{part.dtype}{part.shape}{stored.shape}".encode())
            state.update(stored.tobytes())
        elif is_dataclass(part):
            feed([getattr(part, field.name) for field in fields(part)])
        elif isinstance(part, dict):
            feed(list(part.items()))
        elif isinstance(part, tuple | list):
            state.update(f"[{len(part)}".encode())
            for item in part:
                feed(item)
        else:
            state.update(f"{part!r};".encode())

    feed(parts)
    return state.hexdigest()


def aligned_empty(height: int, length: int) -> Floats:
    """A matrix that starts on a cache line, so that no set of lanes straddles two."""
    raw = np.empty(height * length + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + height * length].reshape(height, length)


def aligned_zeros(height: int, length: int) -> Floats:
    matrix = aligned_empty(height, length)
    matrix.fill(0.0)
    return matrix
