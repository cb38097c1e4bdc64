"""Camtrap DP, the Camera Trap Data Package."""

from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from ...data.base import keeps_warnings
from ...data.survey import Survey
from ...data.units import neighbour_distance
from ...errors import DataError, warn
from ...io.gis.degrees import to_metres
from ...io.tables.cells import MISSING, YES, Table, as_text
from ...io.tables.headers import find_column, known_keys
from ...io.tables.table import raw_table
from ...io.tables.times import Clock
from .data_package import Package
from .survey import camera_survey
from .tables import Deployments, load_columns, lower_case, nameless, pictures, share_columns

_TIMES = ["deploymentStart", "deploymentEnd"]
_PLACES = ["deploymentID", "latitude", "longitude", *_TIMES, "locationID"]
_LABELS = ["deploymentID", "observationLevel", "observationType", "scientificName", "individualID"]
_ROLES = {"deployments": _PLACES, "observations": [*_LABELS, "eventStart"]}
_LEVELS = ("event", "media")
_TYPES = ("animal", "human", "vehicle", "blank", "unknown", "unclassified")
_SCHEMA_MISSING = ("NA", "NaN", "nan")
_METRES_PER_DEGREE = 111_320


@keeps_warnings
def read_camtrap_dp(
    source: Any,
    observations: Any = None,
    *,
    species: str | None = None,
    occasion: float | str | timedelta | None = 1,
    start: Any = None,
    end: Any = None,
    sessions: Mapping[Any, tuple[Any, Any]] | None = None,
    kind: str = "count",
    min_gap: float | str | timedelta | None = None,
    timezone: str | tzinfo | None = None,
    date_order: str | None = None,
    unidentified: Collection[str] | None = None,
    covariates: Sequence[str] | None = None,
    crs: Any = None,
    columns: Mapping[str, str] | None = None,
    unknown: Sequence[str] | str = (),
    when_off: str = "error",
) -> Survey:
    """Read a Camtrap DP package: its event rows of type ``animal``, projected to metres.

    Each location is one detector. Its effort is the days that it ran within each occasion, so
    ``lambda0`` and ``p0`` are per day. Times are compared as instants. A record on a boundary
    belongs to the later occasion, unless its deployment ended at that instant.

    Parameters
    ----------
    source : path or table
        The package's folder, zip file or ``datapackage.json``; or its deployments table.
    observations : table, optional
        Needed when `source` is the deployments table.
    species : str, optional
        Needed when several species have identified individuals.
    occasion : float, str, timedelta or None
        An occasion's length: days, or text such as ``"12 hours"``. None makes one occasion.
    start, end : date or time, optional
        The survey's limits; an `end` date includes that day. The defaults are the midnight
        before the first deployment, and the end of the last.
    sessions : dict, optional
        ``{name: (start, end)}``, in place of `start` and `end`.
    kind : {"count", "proximity"}
    min_gap : float, str or timedelta, optional
        Join a record to the previous one of that animal at that place if it follows sooner
        than this, such as ``"30 min"``. A bare number is days.
    timezone : str, optional
        The zone of midnight and of times without an offset, such as ``"Asia/Ulaanbaatar"`` or
        ``"+08:00"``. The default is UTC.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed when a table's dates, such as 01/02/2024, can be read in two ways.
    unidentified : list of str, optional
        Labels, besides an empty one, that mean the animal was not identified. Such records are
        left out with a warning.
    covariates : list of str, optional
        The records' columns that describe the animal. The default is ``sex``.
    crs : str, optional
        A projection in metres. The default is the cameras' UTM zone.
    columns : dict, optional
        The format's names to the tables' own, such as ``{"deploymentStart": "start"}``.
    unknown : str or list of str, optional
        Further codes for an animal's unknown covariate, such as ``"U"``.
    when_off : {"error", "keep", "drop"}
        What to do with a record made while its camera was off. The last two warn. A record kept
        on an occasion without effort gets effort as in `Survey`.

    Examples
    --------
    >>> deployments = {
    ...     "deploymentID": ["d1", "d2"], "latitude": 60.0, "longitude": [15.0, 15.01],
    ...     "deploymentStart": "2024-05-01T12:00:00Z", "deploymentEnd": "2024-05-03T00:00:00Z",
    ... }
    >>> observations = {
    ...     "deploymentID": ["d2"], "eventStart": "2024-05-02T01:00:00+02:00", "individualID": "F1",
    ...     "observationLevel": "event", "observationType": "animal", "scientificName": "Lynx lynx",
    ... }
    >>> survey = read_camtrap_dp(deployments, observations)
    >>> survey.crs, survey.detectors.effort[0].tolist(), survey.table["occasion"].tolist()
    ('EPSG:32633', [0.5, 1.0], [1])
    """
    clock = Clock(timezone, date_order)
    keys_of = {name: known_keys(roles, columns) for name, roles in _ROLES.items()}
    if observations is None:
        package = Package(source)
        # An empty list says that every label is a name, even NA.
        missing = _SCHEMA_MISSING if unidentified is None or len(unidentified) else ()
        raw = [package.table(name, keys, missing) for name, keys in keys_of.items()]
        precision = package.descriptor.get("coordinatePrecision")
    else:
        sources = zip((source, observations), keys_of.items(), strict=True)
        raw, precision = [raw_table(table, *named) for table, named in sources], None
    shares = share_columns(columns or {}, raw, list(_ROLES.values()))
    deployments = _deployments(raw[0], shares[0], clock, crs, precision)
    events = _animal_events(raw[1], shares[1], "sex" if covariates is None else covariates)
    roles = ["deploymentID", "individualID", "eventStart", "scientificName"]
    records = pictures(events, roles, clock, species, unidentified, covariates)
    dates = start, end, sessions
    options = {"unidentified": unidentified, "unknown": unknown, "when_off": when_off}
    return camera_survey(deployments, records, dates, occasion, kind, min_gap, "m", options)


def _deployments(raw: Table, columns: dict, clock: Clock, crs: Any, precision: Any) -> Deployments:
    types = {"text": ["deploymentID", "locationID"], "numeric": ["latitude", "longitude"]}
    places = load_columns(raw, _PLACES[:-1], ["locationID"], columns, None, **types)
    if not {"deploymentID", *_TIMES} <= set(places.frame):
        places.check()
    keys = places.frame["deploymentID"]
    places.flag(keys == "", "deploymentID is empty", "Fill it in.")
    places.flag(keys.duplicated() & (keys != ""), "deploymentID is repeated", "Rename one.", keys)
    start, end = clock.read(places, _TIMES).values()
    xy, crs = to_metres(places, crs)
    location = places.frame.get("locationID", keys)
    location = location.mask(np.isin(lower_case(location), list(MISSING)), keys)
    _warn_of_flags(places, xy, location, precision)
    used = ["deploymentID", "locationID", *_TIMES]
    frame = places.frame.drop(columns=used, errors="ignore").dropna(axis=1, how="all")
    places.frame = frame.assign(detector=location, x=xy[:, 0], y=xy[:, 1])
    return Deployments(places, keys.to_numpy(object), start, end, clock, crs)


def _warn_of_flags(places: Table, xy: np.ndarray, location: pd.Series, precision: Any) -> None:
    """Pass on what the package says against its own times and coordinates."""

    def column(name: str) -> pd.Series:
        header = find_column(places.frame, name)
        return pd.Series(as_text(places.frame[header]) if header else "", places.frame.index)

    keys = places.frame["deploymentID"]
    if (wrong := column("timestampIssues").str.lower().isin(YES)).any():
        warn(
            f"{places.name}: timestampIssues says that the times are wrong in "
            f"{places.where(wrong, keys)}, so effort and occasions may be too. Correct the times, "
            "or remove those deployments and their observations."
        )
    if location.nunique() < 2:
        return
    spacing = neighbour_distance(xy[~location.duplicated()])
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


def _animal_events(raw: Table, columns: Mapping[str, str], used: Any) -> Table:
    text = [*_LABELS, "eventID"]
    table = load_columns(raw, _ROLES["observations"], ["eventID"], columns, used, text=text)
    table.check()
    frame = table.frame
    level, kind = lower_case(frame["observationLevel"]), lower_case(frame["observationType"])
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
    who = frame["individualID"]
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
    return table.subset(events)
