"""The detectors of several surveys, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...errors import DataError
from ..base import map_axes, plain
from ..layout import Layout

_SEVERAL = "These are several sources' detectors. Take one from survey.sources."
# They show on white, and on the maps' dark colours.
_COLOURS, _MARKERS = ("#56b4e9", "#d55e00", "#cc79a7", "#e69f00", "#009e73", "#999999"), "o^sDv"


def source_colour(names: Sequence[str], name: str) -> str:
    return _COLOURS[list(names).index(name) % len(_COLOURS)]


def source_marker(names: Sequence[str], name: str) -> str:
    return _MARKERS[list(names).index(name) % len(_MARKERS)]


class JointLayout(Layout):
    """The rows of several layouts, one after another. Each keeps its own kind and shape."""

    is_area = False
    id_column = "detector"
    coordinates = find_columns = ("x", "y")

    parts: dict[str, Layout]
    names: tuple[str, ...]  # of all the sources, some of which may not be here

    def __init__(self, parts: Mapping[str, Layout], names: Sequence[str]) -> None:
        ids = [f"{name}: {each}" for name, part in parts.items() for each in part.ids]
        xy = np.concatenate([part.xy for part in parts.values()])
        covariates = pd.concat([part.covariates for part in parts.values()], ignore_index=True)
        frame = pd.DataFrame({"detector": ids, "x": xy[:, 0], "y": xy[:, 1]})
        self._set(
            parts=dict(parts),
            names=tuple(names),
            kind=", ".join(dict.fromkeys(part.kind for part in parts.values())),
            ids=np.array(ids, dtype=object),
            xy=xy,
            bounds=np.concatenate([part.bounds for part in parts.values()]),
            effort=np.ones((len(ids), 1)),  # sessions hold the real one
            trials=None,
            crs=next((part.crs for part in parts.values() if part.crs is not None), None),
            numbered=False,
            _frame=frame.join(covariates.drop(columns=list(frame), errors="ignore")),
        )

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return tuple(self.parts.values())

    def subset(self, indices: Any) -> NoReturn:
        raise DataError(_SEVERAL)

    def locate(self, xy: Any) -> NoReturn:
        raise DataError(_SEVERAL)

    def holds(self, rows: np.ndarray, xy: np.ndarray) -> NoReturn:
        raise DataError(_SEVERAL)

    def vertices(self, row: int) -> NoReturn:
        raise DataError(_SEVERAL)

    def name_places(self, rows: np.ndarray, xy: np.ndarray) -> str:
        return " and ".join(self.ids[rows])

    def distance(self, xy: np.ndarray) -> np.ndarray:
        return np.min([part.distance(xy) for part in self.layouts], axis=0)

    def plot(self, ax: Any = None) -> Any:
        """Draw each source in its own colour, and return the Matplotlib Axes."""
        ax = map_axes(ax)
        for name, part in self.parts.items():
            before, colour = set(ax.get_children()), source_colour(self.names, name)
            part.plot(ax)
            for drawn in set(ax.get_children()) - before:
                fill = np.ravel(drawn.get_facecolor())
                drawn.set(edgecolor=colour, facecolor=(colour, fill[3] if len(fill) else 0.0))
            add_to_legend(ax, name, colour, source_marker(self.names, name))
        return ax


def add_to_legend(ax: Any, name: str, colour: str, marker: str) -> None:
    """Name a source once, however many sessions draw it."""
    # A label that starts with an underscore would be left out.
    if (label := f" {plain(name)}") not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], marker, color=colour, markersize=4, label=label)
    ax.legend(loc="upper right", fontsize="small", handletextpad=0).set_zorder(10)
