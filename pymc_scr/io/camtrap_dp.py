"""Camtrap DP, the Camera Trap Data Package."""

import io
import os
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .camtrap import CameraTables, animal_columns, choose_records, folded, subset
from .cells import MISSING
from .degrees import to_metres
from .tables import Table, load_table
from .times import Clock

_TIMES = ["deploymentStart", "deploymentEnd"]
_LEVELS = ("event", "media")
_TYPES = ("animal", "human", "vehicle", "blank", "unknown", "unclassified")


def read_package(
    source: Any,
    observations: Any,
    clock: Clock,
    *,
    species: str | None,
    unidentified: Collection[str] | None,
    covariates: Sequence[str] | None,
    crs: Any,
) -> CameraTables:
    """Read a package's folder or zip file, or its two tables."""
    if observations is None:
        source, observations = _find_tables(source)
    places = load_table(
        source,
        "deployments",
        required=["deploymentID", "latitude", "longitude", *_TIMES],
        optional=["locationID"],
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
    used = ["deploymentID", "locationID", *_TIMES]
    frame = places.frame.drop(columns=used, errors="ignore").dropna(axis=1, how="all")
    places.frame = frame.assign(detector=location, x=xy[:, 0], y=xy[:, 1])

    records = choose_records(_animal_events(observations), "scientificName", species, unidentified)
    (times,) = clock.read(records, ["eventStart"]).values()
    records.check()
    return CameraTables(
        places,
        keys.to_numpy(object),
        start,
        end,
        animal_columns(records, covariates),
        records.frame["deploymentID"].to_numpy(object),
        times.instant,
        crs,
    )


def _animal_events(source: Any) -> Table:
    labels = ["deploymentID", "observationLevel", "observationType", "scientificName"]
    table = load_table(
        source,
        "observations",
        required=[*labels, "individualID", "eventStart"],
        text=[*labels, "individualID"],
    )
    table.check()
    frame = table.frame = table.frame.rename(columns={"individualID": "individual"})
    level, kind = folded(frame["observationLevel"]), folded(frame["observationType"])
    for name, values, known in ((labels[1], level, _LEVELS), (labels[2], kind, _TYPES)):
        remedy = f"Use one of {', '.join(known)}."
        table.flag(~np.isin(values, known), f"{name} is not known", remedy, frame[name])
    table.check()
    events, media = (kind == "animal") & (level == "event"), (kind == "animal") & (level == "media")
    if media.any() and not events.any():
        raise DataError(
            f"{table.name}: its animals are all at observationLevel 'media', and only 'event' rows "
            "are used. Export events, or relabel these rows and pass min_gap= to join bursts."
        )
    pairs = pd.MultiIndex.from_frame(frame[["deploymentID", "individual"]])
    named = ~np.isin(folded(frame["individual"]), list(MISSING))
    if (alone := media & named & ~pairs.isin(pairs[events])).any():
        warn(
            f"{table.name}: only 'event' rows are used, so individuals that a deployment has only "
            f"in 'media' rows are left out: {table.where(alone, frame['individual'])}."
        )
    return subset(table, events)


def _find_tables(source: Any) -> list[Any]:
    remedy = "Pass the package's folder or zip file, or its deployments and observations tables."
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Camtrap DP: there is no observations table. {remedy}")
    path = Path(source).expanduser()
    path = path.parent if path.name == "datapackage.json" else path
    if path.is_dir():
        return [path / name for name in _pick(os.listdir(path), path, remedy)]
    if not zipfile.is_zipfile(path):
        raise DataError(f"Camtrap DP: {path} is no folder or zip file. {remedy}")
    with zipfile.ZipFile(path) as archive:
        return [io.BytesIO(archive.read(name)) for name in _pick(archive.namelist(), path, remedy)]


def _pick(names: list[str], package: Path, remedy: str) -> list[str]:
    picked = []
    for wanted in ("deployments.csv", "observations.csv"):
        found = [name for name in names if Path(name).name.lower().removesuffix(".gz") == wanted]
        if len(found) != 1:
            raise DataError(f"Camtrap DP: {package} has {len(found)} files {wanted}. {remedy}")
        picked += found
    return picked
