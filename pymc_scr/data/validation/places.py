"""Match each detection to its detector or window."""

import numpy as np
import pandas as pd

from ...errors import some, warn
from ...io.tables.cells import as_text
from ...io.tables.checked import Table
from ...io.tables.names import fold
from .. import rectangles
from ..layout import Layout


def find_places(table: Table, layouts: dict[Layout, np.ndarray]) -> np.ndarray:
    """Return each row's position in its layout, or -1 for the rows that are flagged.

    `layouts` gives the rows that belong to each layout.
    """
    frame = table.frame
    first = next(iter(layouts))
    word = first.id_column
    place = np.full(len(frame), -1, dtype=np.int64)
    xy = frame.reindex(columns=["x", "y"]).to_numpy(dtype=float)
    located = np.isfinite(xy).all(axis=1)
    if word in frame:
        ids = frame[word].to_numpy(dtype=object)
        for layout, rows in layouts.items():
            place[rows] = pd.Index(layout.ids).get_indexer(ids[rows])
            _warn_of_unused_ids(layout, ids[rows])
        remedy = f"Correct it, or add it to the {word}s. IDs are text, so 01 is not 1."
        if (unknown := (place < 0) & (ids != "")).any():
            known = {fold(name): name for layout in layouts for name in layout.ids}
            alike = {name: known.get(fold(name), name) for name in ids[unknown]}
            if pairs := [f"{a!a} is not {b!a}" for a, b in alike.items() if a != b]:
                remedy += f" Case, spaces and punctuation count: {some(pairs)}."
            table.flag(unknown, f"unknown {word}", remedy, ids)
        if first.is_area:
            wrong = np.zeros(len(frame), dtype=bool)
            for layout, rows in layouts.items():
                wrong[rows] = ~rectangles.holds(
                    rectangles.grown(layout.bounds[place[rows]]), xy[rows]
                )
            remedy = "Correct x and y, or leave out the column 'window'."
            table.flag(wrong & located & (place >= 0), "a find is outside its window", remedy, ids)
        return place
    for layout, rows in layouts.items():
        rows = rows[located[rows]]
        if layout.is_area:
            place[rows] = rectangles.locate(layout.bounds, xy[rows])
        else:
            place[rows] = nearest_detector(layout.xy, xy[rows])
    if (lost := located & (place < 0)).any():
        points = np.full(len(frame), "", dtype=object)
        points[lost] = [f"{x:.10g}, {y:.10g}" for x, y in xy[lost]]
        if first.is_area:
            remedy = "Correct x and y, or add the window that was searched."
            table.flag(lost, "a find is outside every window", remedy, points)
        else:
            remedy = "Correct them, or name the detector in a column 'detector'."
            table.flag(lost, "x and y are not those of exactly one detector", remedy, points)
    return place


def nearest_detector(detectors: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Match points to a detector that is 50 times nearer than the next, to allow for rounding."""
    from scipy.spatial import KDTree

    distance, index = KDTree(detectors).query(xy, k=2)
    limit = distance[:, 1] / 50 if len(detectors) > 1 else 1e-3
    return np.where(distance[:, 0] < limit, index[:, 0], -1)


def _warn_of_unused_ids(layout: Layout, used: np.ndarray) -> None:
    """Row numbers match numeric IDs all too well, so look for an ID column that was missed."""
    if not layout.numbered or len(names := set(used)) < 2:
        return
    for header, column in layout.covariates.items():
        texts = as_text(column)
        if column.is_unique and names <= set(texts) and (texts != layout.ids).any():
            word = layout.id_column
            warn(
                f"The {word}s have no ID column, so their rows are numbered from 1, but {header!r} "
                f"looks like one. If it is, pass columns={{{word!r}: {header!r}}} with them."
            )
