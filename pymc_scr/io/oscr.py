"""Read oSCR's trap deployment tables: name, X, Y, operation, then "/" and covariates."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataError, some
from .cells import as_text, cell_text, is_number
from .headers import header_key, known_keys
from .tables import Table, load_table, raw_table

_ROLES = ["detector", "x", "y"]


def read_tdf(source: Any) -> tuple[Table, np.ndarray | None]:
    """Return a table for Detectors, and the operation by trap and occasion if there is any."""
    table = raw_table(source, "tdf", known_keys(_ROLES, None), ())
    frame = table.frame
    headers = [cell_text(header) for header in frame.columns]
    xs, ys = (known_keys([axis], None) for axis in "xy")
    keys = [header_key(header) for header in headers]
    if len(keys) > 3 and keys[0] in ("", "unnamed0") and keys[2] in xs:  # R's row names
        frame, headers, keys = frame.iloc[:, 1:], headers[1:], keys[1:]
    misplaced = len(keys) < 3 or (keys[1] not in xs and bool({*keys[:3]} & xs)) or keys[1] in ys
    no_header = table.separator and len(keys) > 2 and is_number(headers[1])
    if misplaced or no_header or (keys[1] not in xs and keys[3:4] and keys[3] in ys):
        raise DataError(
            f"{table.name}: it needs a header row, and the columns name, X and Y first and in "
            f"that order. Its first row is {some(headers)}."
        )
    slashes = (i for i in range(3, len(headers)) if set(as_text(frame.iloc[:, i])) == {"/"})
    end = next(slashes, len(headers))
    traps = frame.iloc[:, [0, 1, 2, *range(end + 1, len(headers))]]
    result = replace(table, frame=traps.set_axis([*_ROLES, *headers[end + 1 :]], axis=1))
    if end == 3:
        return result, None
    days = [f"operation {k + 1} ({header})" for k, header in enumerate(headers[3:end])]
    raw = replace(table, frame=frame.iloc[:, 1:end].set_axis(["x", "y", *days], axis=1))
    operation = load_table(raw, table.name, numeric=days)
    problems = [problem for problem in operation.problems if problem.startswith("operation")]
    result.problems = [f"{p} Covariates follow a column of '/'." for p in problems[:8]]
    return result, operation.frame[days].fillna(1).to_numpy()
