"""Camtrap DP, the Camera Trap Data Package."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, warn
from ...io.gis.degrees import to_metres
from ...io.tables.cells import MISSING, as_text
from ...io.tables.checked import Table
from ...io.tables.headers import find_column, header_key, known_keys
from ...io.tables.times import Clock
from .data_package import Package, loose_table
from .tables import (
    CameraTables,
    animal_columns,
    choose_records,
    covariate_names,
    folded,
    load_cells,
    nameless,
    share_columns,
    subset,
)

_TIMES = ["deploymentStart", "deploymentEnd"]
_PLACES = ["deploymentID", "latitude", "longitude", *_TIMES, "locationID"]
_LABELS = ["deploymentID", "observationLevel", "observationType", "scientificName", "individualID"]
_ROLES = {"deployments": _PLACES, "observations": [*_LABELS, "eventStart"]}
_LEVELS = ("event", "media")
_TYPES = ("animal", "human", "vehicle", "blank", "unknown", "unclassified")
_SCHEMA_MISSING = ("NA", "NaN", "nan")
_METRES_PER_DEGREE = 111_320


def read_package(
    source: Any,
    observations: Any,
    clock: Clock,
    *,
    species: str | None,
    unidentified: Collection[str] | None,
    covariates: Sequence[str] | None,
    crs: Any,
    columns: Mapping[str, str] | None,
) -> CameraTables:
    """Read a package's folder or zip file, or its two tables."""
    keys_of = {name: known_keys(roles, columns) for name, roles in _ROLES.items()}
    if observations is None:
        package = Package(source)
        # An empty list says that every label is a name, even NA.
        missing = _SCHEMA_MISSING if unidentified is None or len(unidentified) else ()
        raw = [package.table(name, keys, missing) for name, keys in keys_of.items()]
        precision = package.descriptor.get("coordinatePrecision")
    else:
        sources = zip((source, observations), keys_of.items(), strict=True)
        raw, precision = [loose_table(table, *named) for table, named in sources], None
    spelled = {header_key(role): role for roles in _ROLES.values() for role in roles}
    mapping = {spelled.get(header_key(k), k): v for k, v in (columns or {}).items()}
    shares = share_columns(mapping, raw, list(_ROLES.values()))
    places = load_cells(
        raw[0],
        _PLACES[:-1],
        ["locationID"],
        shares[0],
        text=["deploymentID", "locationID"],
        numeric=["latitude", "longitude"],
    )
    if not {"deploymentID", *_TIMES} <= set(places.frame):
        places.check()
    keys = places.frame["deploymentID"]
    places.flag(keys == "", "deploymentID is empty", "Fill it in.")
    places.flag(keys.duplicated() & (keys != ""), "deploymentID is repeated", "Rename one.", keys)
    start, end = clock.read(places, _TIMES).values()
    xy, crs = to_metres(places, crs)
    location = places.frame.get("locationID", keys)
    location = location.mask(np.isin(folded(location), list(MISSING)), keys)
    _warn_of_flags(places, xy, location, precision)
    used = ["deploymentID", "locationID", *_TIMES]
    frame = places.frame.drop(columns=used, errors="ignore").dropna(axis=1, how="all")
    places.frame = frame.assign(detector=location, x=xy[:, 0], y=xy[:, 1])

    events = _animal_events(raw[1], shares[1], covariate_names(covariates))
    records = choose_records(events, "scientificName", species, unidentified)
    (times,) = clock.read(records, ["eventStart"]).values()
    records.check()
    return CameraTables(
        places,
        keys.to_numpy(object),
        start,
        end,
        animal_columns(records, covariates),
        records.frame["deploymentID"].to_numpy(object),
        times,
        crs,
    )


def _warn_of_flags(places: Table, xy: np.ndarray, location: pd.Series, precision: Any) -> None:
    """Pass on what the package says against its own times and coordinates."""
    from scipy.spatial import KDTree

    def column(name: str) -> pd.Series:
        header = find_column(places.frame, name)
        return pd.Series(as_text(places.frame[header]) if header else "", places.frame.index)

    keys = places.frame["deploymentID"]
    if (wrong := column("timestampIssues").str.lower().isin(["true", "t", "1", "yes"])).any():
        warn(
            f"{places.name}: timestampIssues says that the times are wrong in "
            f"{places.where(wrong, keys)}, so effort and occasions may be too. Correct the times, "
            "or remove those deployments and their observations."
        )
    if location.nunique() < 2:
        return
    points = np.unique(xy[~location.duplicated()], axis=0)
    spacing = np.median(KDTree(points).query(points, k=2)[0][:, 1]) if len(points) > 1 else 0
    # Sigma is seldom under half the spacing, so an error below this adds about 2% to it at most.
    limit = spacing / 5
    harm = (
        f"Neighbouring cameras are {spacing:,.0f} m apart, so sigma and density may be biased. "
        "Ask the publisher for the exact coordinates."
    )
    rounding = pd.to_numeric(str(precision), errors="coerce") * _METRES_PER_DEGREE / 2
    if rounding > limit:
        warn(
            f"{places.name}: coordinatePrecision says that coordinates are rounded to {precision} "
            f"degrees, which moves a camera by up to {rounding:,.0f} m north or south. {harm}"
        )
    metres = pd.to_numeric(column("coordinateUncertainty"), errors="coerce")
    if (vague := metres > limit).any():
        warn(
            f"{places.name}: coordinateUncertainty is up to {metres.max():,.0f} m in "
            f"{places.where(vague, keys)}. {harm}"
        )


def _animal_events(raw: Table, columns: Mapping[str, str], used: list[str]) -> Table:
    text = [*_LABELS, "eventID"]
    table = load_cells(raw, _ROLES["observations"], ["eventID"], columns, used, text=text)
    table.check()
    frame = table.frame = table.frame.rename(columns={"individualID": "individual"})
    level, kind = folded(frame["observationLevel"]), folded(frame["observationType"])
    for name, values, known in ((_LABELS[1], level, _LEVELS), (_LABELS[2], kind, _TYPES)):
        remedy = f"Use one of {', '.join(known)}."
        table.flag(~np.isin(values, known), f"{name} is not known", remedy, frame[name])
    table.check()
    events, media = (kind == "animal") & (level == "event"), (kind == "animal") & (level == "media")
    if media.any() and not events.any():
        raise DataError(
            f"{table.name}: its animals are all at observationLevel 'media', and only 'event' rows "
            "are used. Export events, or relabel these rows and pass min_gap= to join bursts."
        )
    who = frame["individual"]
    named = ~nameless(who)
    pairs = pd.MultiIndex.from_arrays([frame["deploymentID"], who])
    alone = ~pairs.isin(pairs[events])
    if "eventID" in frame and (frame["eventID"][events] != "").all():
        pairs = pd.MultiIndex.from_arrays([frame["eventID"], who])
        alone |= (frame["eventID"] != "").to_numpy() & ~pairs.isin(pairs[events])
    if (alone := alone & media & named).any():
        warn(
            f"{table.name}: only 'event' rows are used, so individuals that an event or deployment "
            f"has only in 'media' rows are left out: {table.where(alone, who)}."
        )
    if (untyped := named & (level == "event") & np.isin(kind, _TYPES[-2:])).any():
        warn(
            f"{table.name}: only observationType 'animal' is used, so individuals of an unknown "
            f"or unclassified type are left out: {table.where(untyped, who)}."
        )
    return subset(table, events)
