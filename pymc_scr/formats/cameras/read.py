"""Surveys from camera-trap tables."""

from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta, tzinfo
from typing import Any

from ...data.survey import Survey
from ...io.tables.times import Clock
from .camtrap_dp import read_package
from .camtrapr import read_tables
from .survey import camera_survey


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
    tables = read_package(
        source,
        observations,
        clock,
        species=species,
        unidentified=unidentified,
        covariates=covariates,
        crs=crs,
        columns=columns,
    )
    period = {"occasion": occasion, "start": start, "end": end, "sessions": sessions}
    return camera_survey(
        tables,
        clock,
        kind=kind,
        min_gap=min_gap,
        unidentified=unidentified,
        unknown=unknown,
        when_off=when_off,
        **period,
    )


def read_camtrapr(
    records: Any,
    stations: Any,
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
    unit: str = "m",
    unknown: Sequence[str] | str = (),
    when_off: str = "error",
) -> Survey:
    """Read camtrapR's record table and station table.

    Effort is in days. A day of setup or retrieval counts half, and a problem takes the whole of
    its first and last days; where a time of day is given, it is used instead. The rules and the
    options not listed here are those of `read_camtrap_dp`.

    Parameters
    ----------
    records : table
        ``Station``, ``Individual``, ``DateTimeOriginal`` and optionally ``Species``.
    stations : table
        ``Station``, ``utm_x``, ``utm_y``, ``Setup_date``, ``Retrieval_date`` and optionally
        ``Problem1_from``, ``Problem1_to`` and so on. A station may have a row per camera or
        visit, and may move between `sessions`. Further columns are covariates.
    crs : str, optional
        The projection that the coordinates are in.
    columns : dict, optional
        Those names to the tables' own, such as ``{"Station": "Site"}``.
    unit : {"m", "km"}
        The unit of the coordinates.

    Examples
    --------
    >>> stations = {
    ...     "Station": ["A", "B"], "utm_x": [500000, 501000], "utm_y": 6650000,
    ...     "Setup_date": "2024-05-01", "Retrieval_date": "2024-05-03",
    ... }
    >>> records = {"Station": ["B"], "Individual": "F1", "DateTimeOriginal": "2024-05-02 23:10"}
    >>> read_camtrapr(records, stations).detectors.effort[0].tolist()
    [0.5, 1.0, 0.5]
    """
    clock = Clock(timezone, date_order)
    tables = read_tables(
        records,
        stations,
        clock,
        species=species,
        unidentified=unidentified,
        covariates=covariates,
        columns=columns,
        crs=crs,
    )
    period = {"occasion": occasion, "start": start, "end": end, "sessions": sessions}
    return camera_survey(
        tables,
        clock,
        kind=kind,
        min_gap=min_gap,
        unidentified=unidentified,
        unknown=unknown,
        when_off=when_off,
        unit=unit,
        **period,
    )
