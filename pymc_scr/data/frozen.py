"""Immutability for the data objects, kept across pickling."""

from typing import Any

import numpy as np


def read_only(value: Any) -> Any:
    """Return a read-only view of an array, and anything else as it is."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


class Frozen:
    """Refuses assignment. Constructors set attributes through `_set`."""

    def _set(self, **values: Any) -> None:
        self.__dict__.update({name: read_only(value) for name, value in values.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
