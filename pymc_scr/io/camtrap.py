"""What every camera format is read into, and the choice of records that they share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..errors import DataError, some, warn
from .cells import MISSING
from .headers import find_column
from .tables import Table
from .times import Times

_NO_NAME = MISSING | {"?", "-", "none", "unknown", "unk", "unid", "unidentified", "undetermined"}


@dataclass(frozen=True)
class CameraTables:
    """Deployments and records.

    `deployments` has the columns ``detector``, ``x`` and ``y``, and covariates. `records` has
    ``individual``, and its covariates. A record was made by one of the deployments that share
    its key. Each outage is a deployment's index and two instants.
    """

    deployments: Table
    deployment_keys: np.ndarray
    start: Times
    end: Times
    records: Table
    record_keys: np.ndarray
    instant: np.ndarray
    crs: object = None
    outages: list[tuple[int, np.datetime64, np.datetime64]] = field(default_factory=list)


def subset(table: Table, rows: np.ndarray | slice, columns: Sequence[str] | None = None) -> Table:
    """Keep some rows and columns, with the rows' places in their file."""
    frame = table.frame[list(table.frame if columns is None else columns)][rows]
    return Table(frame.reset_index(drop=True), table.name, table.rows[rows], table.row_word)


def folded(column: pd.Series) -> np.ndarray:
    """Give texts without their case or their choice of spaces."""
    plain = {text: " ".join(str(text).casefold().split()) for text in column.unique()}
    return column.map(plain).to_numpy(dtype=object)


def choose_records(
    table: Table, column: str, species: str | None, unidentified: Collection[str] | None
) -> Table:
    """Keep one species' records of known individuals, and report its others."""
    labels = table.frame["individual"]
    unnamed = [unidentified] if isinstance(unidentified, str) else list(unidentified or ())
    named = ~labels.isin(["", *map(str, unnamed)]).to_numpy()
    suspect = named & np.isin(folded(labels), list(_NO_NAME)) & (unidentified is None)
    wanted = np.ones(len(labels), bool)
    if column in table.frame:
        wanted = _of_species(table, column, species, named & ~suspect)
    elif species is not None:
        raise DataError(f"{table.name}: species= needs a column {column!r}. Add it, or omit that.")
    doubts = sorted(set(labels[suspect & wanted]))
    table.flag(
        suspect & wanted,
        "the individual could be a name or mean 'not identified'",
        f"Pass unidentified={doubts!r} to leave these out, or unidentified=[] if they are names.",
        labels,
    )
    table.check()
    if (lost := wanted & ~named).any():
        warn(
            f"{table.name}: {lost.sum():,} of {wanted.sum():,} records have no individual and are "
            f"left out: {table.where(lost)}."
        )
    return subset(table, wanted & named)


def _of_species(table: Table, column: str, species: str | None, named: np.ndarray) -> np.ndarray:
    written, keys = table.frame[column], folded(table.frame[column])
    blank = np.isin(keys, list(MISSING))
    table.flag(blank & named, f"{column} is empty", "Fill it in, or remove the row.")
    if species is None:
        candidates = set(keys[named & ~blank] if named.any() else keys[~blank])
        if len(candidates) > 1:
            listed = some(sorted(set(written[np.isin(keys, list(candidates))])), 20)
            raise DataError(f"{table.name}: choose one of the species {listed} with species=.")
        return np.isin(keys, list(candidates))
    wanted = keys == folded(pd.Series([species]))[0]
    if not wanted.any():
        listed = some(sorted(set(written[~blank])), 20) or "none"
        raise DataError(f"{table.name}: there is no species {species!r}. It has: {listed}.")
    return wanted


def animal_columns(table: Table, covariates: Sequence[str] | None) -> Table:
    """Keep the individual and its covariates: by default its sex, if any record gives one."""
    frame = table.frame
    kept = pd.DataFrame({"individual": frame["individual"]})
    for name in [covariates] if isinstance(covariates, str) else covariates or ():
        if (header := find_column(frame, name)) is None:
            raise DataError(
                f"{table.name}: covariates= names {name!r}, but it has {some(frame, 30)}."
            )
        kept[name] = frame[header]
    if covariates is None and (header := find_column(frame, "sex")) and frame[header].notna().any():
        kept["sex"] = frame[header]
    for name in kept.columns[1:]:
        if not pd.api.types.is_numeric_dtype(kept[name]):
            kept[name] = kept[name].mask(np.isin(folded(kept[name]), list(_NO_NAME - {"none"})))
    return Table(kept, table.name, table.rows, table.row_word)
