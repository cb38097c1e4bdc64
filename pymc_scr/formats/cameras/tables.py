"""What every camera format is read into, and the choice of records that they share."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ...io.tables.cells import MISSING, as_text, cell_text
from ...io.tables.checked import Table
from ...io.tables.headers import find_column, match_headers, warn_of_rivals
from ...io.tables.names import fold, means_unidentified
from ...io.tables.table import load_table, named_columns
from ...io.tables.times import Times

_UNKNOWN = MISSING | {"?", "-", "unknown", "unk", "unid", "unidentified", "undetermined"}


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
    taken: Times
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


def share_columns(
    columns: Mapping[str, str], tables: Sequence[Table], roles: Sequence[Collection[str]]
) -> list[dict[str, str]]:
    """Divide one ``columns=`` between two tables, each with its own `roles`."""
    shares: list[dict[str, str]] = [{}, {}]
    for ours, theirs in columns.items():
        takers = [i for i in (0, 1) if ours in roles[i]] or [0, 1]
        having = [i for i in takers if find_column(map(cell_text, tables[i].frame), theirs)]
        for i in having or takers[:1]:
            shares[i][ours] = theirs
    return shares


def load_cells(
    raw: Table,
    required: Sequence[str],
    optional: Sequence[str],
    columns: Mapping[str, str],
    used: Sequence[str] | None = None,
    **types: Any,
) -> Table:
    """Load a table. Columns with no role that are not in `used` stay text, and are not checked."""
    named = replace(raw, frame=named_columns(raw), problems=[])
    taken = match_headers(named, required, optional, columns)
    if not named.problems:
        warn_of_rivals(named, [*required, *optional], taken, columns)
    if used is not None:
        needed = {*taken, *taken.values(), *(find_column(named.frame, name) for name in used)}
        types["text"] = [*types["text"], *(h for h in named.frame if h not in needed)]
    return load_table(raw, raw.name, required=required, optional=optional, columns=columns, **types)


def nameless(column: pd.Series) -> np.ndarray:
    """Mark the cells that may mean "not identified" or "missing"."""
    texts = pd.Series(as_text(column), dtype=object)
    return texts.isin([t for t in texts.unique() if t == "NA" or means_unidentified(t)]).to_numpy()


def choose_records(
    table: Table, column: str, species: str | None, unidentified: Collection[str] | None
) -> Table:
    """Keep one species' records of known individuals, and report its others."""
    labels = table.frame["individual"]
    given = [unidentified] if isinstance(unidentified, str) else list(unidentified or ())
    unnamed = list(map(cell_text, given))
    named = ~labels.isin(["", *unnamed]).to_numpy()
    # An empty list says that every label is a name.
    suspect = named & nameless(labels) & (unidentified is None or bool(unnamed))
    wanted = np.ones(len(labels), bool)
    if column in table.frame:
        wanted = _of_species(table, column, species, named & ~suspect)
    elif species is not None:
        raise DataError(f"{table.name}: species= needs a column {column!r}. Add it, or omit that.")
    if doubts := sorted(set(labels[suspect & wanted])):
        doubt = (
            f"{table.name}: the individual could be a name or mean 'not identified' in "
            f"{table.where(suspect & wanted, labels)}. Pass unidentified={unnamed + doubts!r} to "
            "leave these out"
        )
        if unidentified is None:
            table.problems.append(
                doubt.removeprefix(f"{table.name}: ") + ", or unidentified=[] if they are names."
            )
        else:
            warn(f"{doubt}: each is counted as an animal.")
    table.check()
    _warn_of_groups(table, wanted & named)
    if (lost := wanted & ~named).any():
        warn(
            f"{table.name}: {lost.sum():,} of {wanted.sum():,} records have no individual and are "
            f"left out: {table.where(lost)}."
        )
    return subset(table, wanted & named)


def _warn_of_groups(table: Table, rows: np.ndarray) -> None:
    """Two animals in one picture are often given one label, which would make a third animal."""
    labels = table.frame["individual"]
    parts = {
        name: {fold(part) for part in re.split(r"[|;,&+]| and ", name) if part.strip(" _")}
        for name in labels[rows].unique()
    }
    single = {key for keys in parts.values() if len(keys) == 1 for key in keys}
    if groups := [name for name, keys in parts.items() if len(keys) > 1 and keys & single]:
        warn(
            f"{table.name}: one label seems to name several animals, but counts as an animal of "
            f"its own, in {table.where(rows & labels.isin(groups), labels)}. Give each a row."
        )


def _of_species(table: Table, column: str, species: str | None, named: np.ndarray) -> np.ndarray:
    written, labels = table.frame[column], table.frame["individual"]
    keys = written.map({text: fold(text) for text in written.unique()})
    blank = pd.Series(folded(written)).isin(MISSING).to_numpy()
    table.flag(blank & named, f"{column} is empty", "Fill it in, or remove the row.")
    if species is None:
        candidates = set(keys[named & ~blank] if named.any() else keys[~blank])
        wanted = keys.isin(candidates).to_numpy()
        if len(candidates) > 1:
            listed = some(sorted(set(written[wanted])), 20)
            raise DataError(f"{table.name}: choose one of the species {listed} with species=.")
        return wanted
    key = fold(species := cell_text(species))
    if not (wanted := (keys == key).to_numpy()).any():
        listed = some(sorted(set(written[~blank])), 20) or "none"
        raise DataError(f"{table.name}: there is no species {species!r}. It has: {listed}.")
    # Typing slips and subspecies. Animals may be numbered within each species, so a shared
    # name alone proves nothing.
    others = named & ~wanted & ~blank
    names = set(keys[others])
    nested = keys.isin([k for k in names if k.startswith(key) or key.startswith(k)])
    shared = labels.isin(set(labels[wanted & named]))
    alike = keys.isin(get_close_matches(key, names, 20, 0.85))
    alike |= (nested & (shared | (" " in species))) | (shared & nameless(written))
    if (doubtful := others & alike.to_numpy()).any():
        warn(
            f"{table.name}: identified animals whose {column} may also mean {species!r} are left "
            f"out: {table.where(doubtful, written)}. If it does, spell it the same."
        )
    return wanted


def covariate_names(covariates: Sequence[str] | None) -> list[str]:
    """List the columns that describe the animal."""
    if covariates is None:
        return ["sex"]
    return [covariates] if isinstance(covariates, str) else list(covariates)


def animal_columns(table: Table, covariates: Sequence[str] | None) -> Table:
    """Keep the individual and its covariates: by default its sex, if any record gives one."""
    frame = table.frame
    kept = pd.DataFrame({"individual": frame["individual"]})
    for name in covariate_names(covariates or []):
        if (header := find_column(frame, name)) is None:
            raise DataError(
                f"{table.name}: covariates= names {name!r}, but it has {some(frame, 30)}."
            )
        kept[name] = frame[header]
    if covariates is None and (header := find_column(frame, "sex")) and frame[header].notna().any():
        kept["sex"] = frame[header]
    for name in kept.columns[1:]:
        if not pd.api.types.is_numeric_dtype(kept[name]):
            # Other codes are the caller's to name with unknown=: "none" or "untagged" is a class.
            kept[name] = kept[name].mask(pd.Series(folded(kept[name])).isin(_UNKNOWN))
    if "sex" in kept:
        kept["sex"] = kept["sex"].mask(nameless(kept["sex"]))
    return Table(kept, table.name, table.rows, table.row_word)
