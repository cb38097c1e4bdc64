"""secr's capthist and traps objects."""

from typing import Any

import numpy as np
import pandas as pd

from ...data.layout import Layout
from ...data.shapes.polygons import Polygons
from ...data.shapes.transects import Transects
from ...data.survey import Survey
from ...data.windows import Windows, as_windows
from ...errors import DataError, some
from ...io.r.stream import NULL, RObject
from ...io.r.values import POINTS, data_frame, dimnames, whole_numbers
from .common import Converter, Part, numbered, occasion_rows, record_rows, with_xy

_SEARCHES = {
    "polygon": "count",
    "polygonX": "exclusive",
    "transect": "count",
    "transectX": "exclusive",
}


# Types without a likelihood here: the kind that they are usually analysed as, and the cost.
_NEAREST = {
    "single": ("multi", "Density changes little unless most traps fill, but p0 is too low"),
    "capped": ("proximity", "This ignores that a detector records one animal an occasion"),
}


def traps(value: RObject, convert: Converter) -> Layout:
    """Convert secr's traps."""
    types = list(dict.fromkeys(value["detector"].texts))
    if len(types) != 1 or types[0] not in (*POINTS, *_SEARCHES):
        raise DataError(
            f"its detector type is {' and '.join(types) or 'not stated'}, but only one of "
            f"{some([*POINTS, *_SEARCHES])} can be read. Convert it in R, as secr's reduce(), "
            "discretize() or subset() do."
        )
    if set(value["markocc"].texts) - {"1"}:
        raise DataError("it has sighting occasions. In R, subset() it to the marking occasions.")
    kind, effort = types[0], convert.matrix(value["usage"])
    if kind in _SEARCHES:
        return convert.by_occasion(_search(value, convert, kind, effort), value)
    if kind in _NEAREST and convert.kind is None:
        kind, cost = _NEAREST[kind]
        convert.warn(
            f"{types[0]!r} detectors are read as {kind!r}. {cost}. Pass kind={kind!r} to "
            "accept that."
        )
    layout = convert.detectors(data_frame(value, convert.name), kind, effort)
    return convert.by_occasion(layout, value)


def capthist(value: RObject, convert: Converter) -> Survey:
    """Convert secr's capthist, of one session or a list of them."""
    parts = value.items() or {"".join(value["session"].texts[:1]) or "1": value}
    convert.warn_of_unread([key for part in parts.values() for key in part.attributes])
    sessions = {
        key: _secr_session(part, convert, [key] * (len(parts) > 1)) for key, part in parts.items()
    }
    return convert.survey(sessions)


def _secr_session(value: RObject, convert: Converter, prefix: list[str]) -> Part:
    if not value["traps"]:
        raise DataError("it has no traps, so its captures have no places. Add them in R.")
    layout, counts = traps(value["traps"], convert), whole_numbers(value)
    if counts.ndim == 2 and layout.kind in ("multi", "exclusive"):
        # Before secr 3, a cell held the trap's number.
        animal, occasion = np.nonzero(counts)
        place, count = np.abs(counts[animal, occasion]) - 1, np.sign(counts[animal, occasion])
        order = np.lexsort((animal, occasion, place))
        place, occasion, animal, count = place[order], occasion[order], animal[order], count[order]
        fits = place.max(initial=0) < len(layout)
    elif fits := counts.ndim == 3 and (counts.shape[2] == len(layout) or not len(counts)):
        place, occasion, animal = np.nonzero(counts.T)
        count = counts[animal, occasion, place]
    if not fits:
        raise DataError(
            f"its histories, of shape {counts.shape}, do not fit its {len(layout)} {layout.kind} "
            f"{layout.id_column}s. Check it with secr's verify()."
        )
    names = dimnames(value, 0) or numbered(len(counts), prefix)
    animals = convert.animals(names, value["covariates"], animal)
    records = record_rows(animals, layout, animal, occasion, place, np.abs(count), count < 0)
    if layout.find_columns:  # secr lists the finds by polygon, then occasion, then animal
        xy = convert.matrix(value["detectedXY"]) if len(records) else np.empty((0, 2))
        if xy is None or len(xy) != records["count"].sum():
            raise DataError("it lacks x and y for each find. Check it with secr's verify().")
        records = records.loc[records.index.repeat(records["count"])]
        records = records.assign(count=1, x=xy[:, 0], y=xy[:, 1])
    return Part(layout, records, occasion_rows(counts.shape[1], value["traps"]["usage"]))


def _search(value: RObject, convert: Converter, kind: str, effort: Any) -> Layout:
    # A polygon's covariates have a row for each polygon, not for each corner.
    bare = RObject("list", value.value, value.attributes | {"covariates": NULL})
    corners = with_xy(data_frame(bare, convert.name))
    ids = data_frame(value["polyID"], convert.name).iloc[:, 0] if value["polyID"] else "1"
    groups = corners[["x", "y"]].assign(detector=ids).groupby("detector", observed=True)
    names, vertices = zip(*groups, strict=True)
    is_area, given = kind.startswith("polygon"), {"effort": effort, "crs": convert.crs}
    bounds = as_windows([own[["x", "y"]].to_numpy(float) for own in vertices]) if is_area else None
    if bounds is None:
        table = convert.covariates(
            value["covariates"], len(names), ["detector", "session", "occasion"]
        )
        table = table.assign(detector=names)
        shapes = Polygons if is_area else Transects
        return shapes(pd.concat(vertices), _SEARCHES[kind], covariates=table, **given)
    table = pd.DataFrame(bounds, columns=Windows.coordinates).assign(window=names)
    table = table.join(convert.covariates(value["covariates"], len(table), [*table, "session"]))
    return Windows(table, _SEARCHES[kind], **given)
