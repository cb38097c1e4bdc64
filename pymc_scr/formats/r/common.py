"""What the R objects of secr and oSCR share: animals, records, detectors and cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.by_occasion import numbered_columns
from ...data.detectors import Detectors
from ...data.habitat import Habitat
from ...data.layout import Layout
from ...data.survey import Survey
from ...data.validation.detections import ROLES
from ...errors import DataError, some, warn
from ...io.r.stream import RObject
from ...io.r.values import array, data_frame
from ...io.tables.cells import sorted_names
from ...io.tables.headers import find_column, header_key, known_keys

_NOT_READ = {
    "telemetryxy": "telemetry",
    "xylist": "telemetry",
    "telemetry": "telemetry",
    "rsfDF": "resource selection",
    "nontarget": "non-target captures",
    "Tu": "sightings",
    "Tm": "sightings",
}


@dataclass
class Part:
    """One session, ready for `Survey`."""

    layout: Layout
    records: pd.DataFrame
    occasions: pd.DataFrame


@dataclass(frozen=True)
class Converter:
    """Builds our objects from the parts of one R object, with the arguments of `read_r`."""

    name: str
    unit: str | None
    when_off: str
    kind: str | None
    trials: Any
    spacing: float | None
    unknown: Any
    crs: Any

    def warn(self, message: str) -> None:
        """Warn under the object's name."""
        warn(f"{self.name}: {message}")

    def habitat(self, value: RObject) -> Habitat:
        """Convert one session's part of secr's mask or oSCR's ssDF."""
        if "linearmask" in value.classes:
            raise DataError(
                "it is a linear mask, and a habitat is an area. Use scr.Habitat.around."
            )
        table = set_aside(with_xy(data_frame(value, self.name)), ["usable"])
        spacing = self.spacing or (array(value["spacing"])[0] if value["spacing"] else None)
        cells = Habitat(
            table, spacing=spacing, columns={"x": "x", "y": "y"}, crs=self.crs, unit=self.unit
        )
        stated = 1e4 * array(value["area"])[0] if value["area"] else cells.spacing**2
        if abs(stated / cells.spacing**2 - 1) > 0.01 and self.spacing is None:
            self.warn(
                f"secr gave each cell an area of {stated / 1e4:.4g} ha, but its spacing of "
                f"{cells.spacing:g} gives {cells.spacing**2 / 1e4:.4g} ha, which is used here."
            )
        return cells

    def survey(self, sessions: dict[str, Part], covariates: Any = None) -> Survey:
        """Join sessions, in the file's order."""
        records = _by_session({key: s.records for key, s in sessions.items()})
        survey = Survey(
            {key: s.layout for key, s in sessions.items()},
            records,
            _by_session({key: s.occasions for key, s in sessions.items()}),
            self.unit or "m",
            sessions=covariates,
            columns={role: role for role in ROLES if role in records},
            unknown=self.unknown,
            when_off=self.when_off,
        )
        return survey if list(sessions) == sorted_names(sessions) else survey.reorder(sessions)

    def detectors(self, table: pd.DataFrame, kind: str, effort: Any) -> Detectors:
        """Make detectors from the columns detector, x and y, and covariates."""
        return Detectors(
            set_aside(with_xy(table), ["session"]).reset_index(drop=True),
            self.kind or kind,
            effort=effort,
            trials=self.trials,
            columns={role: role for role in ("detector", "x", "y")},
            crs=self.crs,
        )

    def covariates(self, value: RObject, n: int, roles: Any) -> pd.DataFrame:
        """Give n rows of covariates, none named as one of `roles`."""
        table = data_frame(value, self.name) if value else pd.DataFrame()
        if not table.shape[1] or not n:
            return pd.DataFrame(index=range(n))
        if len(table) != n:
            raise DataError(f"it has {len(table)} rows of covariates for {n}. Correct them in R.")
        return set_aside(table, roles).reset_index(drop=True)

    def animals(self, names: list[str], covariates: RObject, seen: np.ndarray) -> pd.DataFrame:
        """Give a row for each history. `seen` holds the positions of those with a detection."""
        animals = self.covariates(covariates, len(names), ROLES)
        animals.insert(0, "individual", ids := pd.Series(names, dtype=object))
        if (twice := ids.str.strip().duplicated()).any():
            raise DataError(f"two histories of a session are named {some(ids[twice])}. Rename one.")
        if len(unseen := ids.drop(np.unique(seen))):
            self.warn(f"animal {some(unseen)} has a history without detections, and is left out.")
        return animals

    def matrix(self, value: RObject) -> np.ndarray | None:
        """Give a matrix or data frame as floats, or None for NULL."""
        if not value:
            return None
        table = data_frame(value, self.name).astype(object)
        return table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    def warn_of_unread(self, keys: list[str]) -> None:
        """Say which of these parts of an object hold data that a survey has no place for."""
        if unread := dict.fromkeys(_NOT_READ[key] for key in keys if key in _NOT_READ):
            self.warn(f"its data on {some(unread)} are left out, so a fit will differ from R's.")

    def by_occasion(self, layout: Layout, traps: RObject) -> Layout:
        """Give each of secr's time-varying covariates numbered columns, if it has none."""
        headers, table = traps["covariates"]["names"].texts, layout.covariates
        for name, chosen in traps["timevaryingcov"].items().items():
            named = chosen.texts
            if chosen.type != "character":
                named = [dict(enumerate(headers, 1)).get(at, "") for at in array(chosen).tolist()]
            if dict(enumerate(named, 1)) in (present := numbered_columns(name, table)):
                continue
            if present or name in table or not set(named) <= set(table):
                self.warn(
                    f"its time-varying covariate {name!r} is of the columns {some(named)}, which "
                    f"a formula will not find by that name. Copy them to {name}_new1, "
                    f"{name}_new2 and so on, and write {name}_new."
                )
                continue
            columns = {f"{name}_{at}": table[header] for at, header in enumerate(named, 1)}
            layout = layout.with_covariates(pd.DataFrame({layout.id_column: layout.ids} | columns))
        return layout


def _by_session(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the sessions' rows, keeping the order of a factor's levels, which sets the baseline."""
    frames = [part.assign(session=key) for key, part in parts.items()]
    table = pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)
    for header in table:
        types = [frame[header].dtype for frame in frames if header in frame and len(frame)]
        if types and all(isinstance(each, pd.CategoricalDtype) for each in types):
            levels = dict.fromkeys(level for each in types for level in each.categories)
            table[header] = pd.Categorical(table[header].astype(object), list(levels))
    return table


def with_xy(table: pd.DataFrame) -> pd.DataFrame:
    """Call the coordinates x and y."""
    headers = [find_column(map(str, table), axis) for axis in "xy"]
    if None in headers and table.shape[1] != 2:
        raise DataError(f"it has no X and Y among the columns {some(table)}. Name them in R.")
    return table.rename(columns=dict(zip(table if None in headers else headers, "xy", strict=True)))


def set_aside(table: pd.DataFrame, roles: Any) -> pd.DataFrame:
    """Rename covariates that would be taken for one of our own columns."""
    keys = {*map(header_key, roles), *known_keys({"session"} & {*roles})}
    return table.rename(columns=lambda h: f"{h}_original" if header_key(h) in keys else h)


def record_rows(animals: pd.DataFrame, layout: Layout, *columns: np.ndarray) -> pd.DataFrame:
    """Give detections from their animal, occasion and place (from 0), count and removal."""
    animal, occasion, place, count, removed = columns
    records = animals.iloc[animal].reset_index(drop=True)
    records[layout.id_column] = layout.ids[place]
    return records.assign(occasion=occasion + 1, count=count, removed=removed)


def numbered(n: int, session: list[str]) -> list[str]:
    """Name rows by number, within their session: row 1 of two sessions is not one animal."""
    return ["-".join([*session, str(i + 1)]) for i in range(n)]


def occasion_rows(k: int, effort: RObject) -> pd.DataFrame:
    """Give a row for each occasion, having checked that effort has as many."""
    if effort and (width := data_frame(effort, "effort").shape[1]) != k:
        raise DataError(
            f"its histories have {k} occasions and its effort {width}. Correct it in R."
        )
    return pd.DataFrame({"occasion": np.arange(1, k + 1)})
