"""secr's capthist and traps objects."""

import numpy as np
import pandas as pd

from ...data.layout import Layout
from ...data.survey import Survey
from ...data.windows import Windows
from ...errors import DataError, some, warn
from ...io.r_stream import RObject
from ...io.r_values import POINTS, data_frame, dimnames
from .common import (
    Options,
    Part,
    animal_rows,
    as_detectors,
    as_survey,
    covariate_rows,
    matrix,
    numbered,
    occasion_rows,
    record_rows,
    warn_of_unread,
    warn_of_varying,
    whole_numbers,
    with_xy,
)

_POLYGONS = {"polygon": "count", "polygonX": "exclusive"}


# Types without a likelihood here: the kind that they are usually analysed as, and the cost.
_NEAREST = {
    "single": ("multi", "Density changes little unless most traps fill, but p0 is too low"),
    "capped": ("proximity", "This ignores that a detector records one animal an occasion"),
}


def traps(value: RObject, name: str, options: Options) -> Layout:
    """Convert secr's traps."""
    types = list(dict.fromkeys(value["detector"].texts))
    if len(types) != 1 or types[0] not in (*POINTS, *_POLYGONS):
        raise DataError(
            f"its detector type is {' and '.join(types) or 'not stated'}, but only one of "
            f"{some([*POINTS, *_POLYGONS])} can be read. Convert it in R, as secr's reduce(), "
            "discretize() or subset() do."
        )
    if set(value["markocc"].texts) - {"1"}:
        raise DataError("it has sighting occasions. In R, subset() it to the marking occasions.")
    if varying := list(value["timevaryingcov"].items()):
        warn_of_varying(name, varying)
    kind, effort = types[0], matrix(value["usage"], name)
    if kind in _POLYGONS:
        return Windows(_rectangles(value, name), _POLYGONS[kind], effort=effort, crs=options.crs)
    if kind in _NEAREST and options.kind is None:
        kind, cost = _NEAREST[kind]
        warn(
            f"{name}: {types[0]!r} detectors are read as {kind!r}. {cost}. Pass kind={kind!r} to "
            "accept that."
        )
    return as_detectors(data_frame(value, name), kind, effort, options)


def capthist(value: RObject, name: str, options: Options) -> Survey:
    """Convert secr's capthist, of one session or a list of them."""
    parts = value.items() or {"".join(value["session"].texts[:1]) or "1": value}
    warn_of_unread(name, [key for part in parts.values() for key in part.attributes])
    sessions = {
        key: _secr_session(part, name, options, [key] * (len(parts) > 1))
        for key, part in parts.items()
    }
    return as_survey(sessions, options)


def _secr_session(value: RObject, name: str, options: Options, prefix: list[str]) -> Part:
    if not value["traps"]:
        raise DataError("it has no traps, so its captures have no places. Add them in R.")
    layout, counts = traps(value["traps"], name, options), whole_numbers(value)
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
    animals = animal_rows(names, value["covariates"], animal, name)
    records = record_rows(animals, layout, animal, occasion, place, np.abs(count), count < 0)
    if layout.is_area:  # secr lists the finds by polygon, then occasion, then animal
        xy = matrix(value["detectedXY"], name) if len(records) else np.empty((0, 2))
        if xy is None or len(xy) != records["count"].sum():
            raise DataError("it lacks x and y for each find. Check it with secr's verify().")
        records = records.loc[records.index.repeat(records["count"])]
        records = records.assign(count=1, x=xy[:, 0], y=xy[:, 1])
    return Part(layout, records, occasion_rows(counts.shape[1], value["traps"]["usage"]))


def _rectangles(value: RObject, name: str) -> pd.DataFrame:
    corners = with_xy(data_frame(RObject("list", value.value, _plain(value)), name))
    corners["window"] = data_frame(value["polyID"], name).iloc[:, 0] if value["polyID"] else "1"
    rows = []
    for window, own in corners.groupby("window", observed=True):
        xy = own[["x", "y"]].to_numpy(dtype=float)
        low, high = xy.min(axis=0), xy.max(axis=0)
        x, y = (xy - low).T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        if not np.isclose(area, np.prod(high - low), rtol=4e-4, atol=0):
            raise DataError(
                f"polygon {window} is not a rectangle with sides along x and y. Only those can "
                "be searched windows: in R, turn it into point detectors with discretize()."
            )
        rows.append((window, low[0], high[0], low[1], high[1]))
    table = pd.DataFrame(rows, columns=["window", "xmin", "xmax", "ymin", "ymax"])
    return table.join(covariate_rows(value["covariates"], len(table), [*table, "session"], name))


def _plain(value: RObject) -> dict[str, RObject]:
    """A polygon's covariates have a row for each polygon, not for each corner."""
    return {key: own for key, own in value.attributes.items() if key != "covariates"}
