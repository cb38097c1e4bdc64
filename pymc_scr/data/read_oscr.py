"""A survey from oSCR's tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..io.oscr import read_tdf
from .detectors import Detectors
from .survey import Survey


def read_oscr(
    edf: Any,
    tdf: Any,
    kind: str = "proximity",
    *,
    columns: Mapping[str, str] | None = None,
    occasions: Any = None,
    unit: str = "m",
    unknown: Sequence[str] | str = (),
    sessions: Any = None,
    crs: Any = None,
    when_off: str = "error",
) -> Survey:
    """Read oSCR's encounter and trap deployment tables.

    Parameters
    ----------
    edf : DataFrame or path
        One row for each detection.
    tdf : DataFrame or path, or a list or dict of them
        One for all sessions, a list in sorted session order, or a dict by session name. Its
        columns are, by position: name, X, Y, optionally operation on each occasion, and
        optionally a column of "/", or of any one symbol, followed by covariates. Row numbers,
        totals and remarks are left out.
    kind : {"proximity", "count", "multi"}
    columns : dict, optional
        Which columns of `edf` are `session`, `individual`, `occasion`, `detector` and `sex`,
        where their headers do not say.
    occasions, unit, unknown, sessions, when_off
        As for `Survey`.
    crs
        As for `Detectors`.

    Examples
    --------
    >>> import pandas as pd
    >>> tdf = pd.DataFrame({"name": ["a", "b"], "X": [0, 90], "Y": 0, "d1": 1, "d2": [1, 0]})
    >>> edf = pd.DataFrame({"bear": [1, 1], "week": [1, 2], "trap": ["b", "a"]})
    >>> survey = read_oscr(edf, tdf, columns={"individual": "bear", "occasion": "week"})
    >>> survey.sessions[0].effort.tolist()
    [[1.0, 1.0], [1.0, 0.0]]
    """

    def read(source: Any) -> Detectors:
        table, operation = read_tdf(source)
        return Detectors(table, kind, effort=operation, crs=crs)

    detectors: Any
    if isinstance(tdf, list | tuple):
        detectors = [read(source) for source in tdf]
    elif isinstance(tdf, Mapping) and not any(np.ndim(value) == 1 for value in tdf.values()):
        detectors = {name: read(source) for name, source in tdf.items()}
    else:
        detectors = read(tdf)
    return Survey(
        detectors,
        edf,
        occasions,
        unit,
        sessions=sessions,
        columns=columns,
        unknown=unknown,
        when_off=when_off,
    )
