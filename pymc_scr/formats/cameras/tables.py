"""What every camera format is read into, and the choice of records that they share."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ...io.tables.cells import MISSING, Table, as_text, cell_text, listed
from ...io.tables.headers import find_column, header_key, match_headers, warn_of_rivals
from ...io.tables.names import fold, means_unidentified
from ...io.tables.table import load_table, named_columns
from ...io.tables.times import Clock, Times

_UNKNOWN = MISSING | {"?", "-", "unknown", "unk", "unid", "unidentified", "undetermined"}


@dataclass(frozen=True)
class Deployments:
    """Where and when cameras ran. The table has ``detector``, ``x`` and ``y``, and covariates."""

    table: Table
    keys: np.ndarray
    start: Times
    end: Times
    clock: Clock
    crs: Any
    outages: Sequence[tuple[int, np.datetime64, np.datetime64]] = ()  # a row, and two instants

    def __post_init__(self) -> None:
        if not len(self.keys):
            self.table.problems.append("it has no rows.")
        first, last = self.start.instant, self.end.day_end
        backwards = (last < first) | ((last == first) & self.end.whole_day)
        self.table.flag(backwards, "a deployment ends before it starts", "Correct its dates.")
        self.table.check()


@dataclass(frozen=True)
class Pictures:
    """Records of ``individual`` and its covariates, each by a deployment that shares its key."""

    table: Table
    keys: np.ndarray
    taken: Times


def lower_case(column: pd.Series) -> np.ndarray:
    """Give texts without their case or their choice of spaces."""
    plain = {text: " ".join(str(text).casefold().split()) for text in column.unique()}
    return column.map(plain).to_numpy(dtype=object)


def share_columns(
    columns: Mapping[str, str], tables: list[Table], roles: list[list[str]]
) -> list[dict[str, str]]:
    """Divide one ``columns=`` between two tables, each with its own `roles`."""
    spelled = {header_key(role): role for own in roles for role in own}
    shares: list[dict[str, str]] = [{}, {}]
    for given, theirs in columns.items():
        ours = spelled.get(header_key(given), given)
        takers = [i for i in (0, 1) if ours in roles[i]] or [0, 1]
        having = [i for i in takers if find_column(map(cell_text, tables[i].frame), theirs)]
        for i in having or takers[:1]:
            shares[i][ours] = theirs
    return shares


def load_columns(
    raw: Table, required: list[str], optional: list[str], columns: Mapping, used: Any, **types: Any
) -> Table:
    """Load a table. Given `used`, other columns with no role stay text, and are not checked."""
    named = replace(raw, frame=named_columns(raw), problems=[])
    taken = match_headers(named, required, optional, columns)
    if not named.problems:
        warn_of_rivals(named, [*required, *optional], taken, columns)
    if used is not None:
        needed = {
            *taken,
            *taken.values(),
            *(find_column(named.frame, name) for name in listed(used)),
        }
        types["text"] = [*types["text"], *(h for h in named.frame if h not in needed)]
    return load_table(raw, raw.name, required=required, optional=optional, columns=columns, **types)


def nameless(column: pd.Series) -> np.ndarray:
    """Mark the cells that may mean "not identified" or "missing"."""
    texts = pd.Series(as_text(column), dtype=object)
    return texts.isin([t for t in texts.unique() if t == "NA" or means_unidentified(t)]).to_numpy()


def _choose_records(
    table: Table, column: str, species: str | None, unidentified: Collection[str] | None
) -> Table:
    """Keep one species' records of known individuals, and report its others."""
    labels = table.frame["individual"]
    unnamed = list(map(cell_text, listed(unidentified)))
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
            "the individual could be a name or mean 'not identified' in "
            f"{table.where(suspect & wanted, labels)}. Pass unidentified={unnamed + doubts!r} to "
            "leave these out"
        )
        if unidentified is None:
            table.problems.append(f"{doubt}, or unidentified=[] if they are names.")
        else:
            warn(f"{table.name}: {doubt}: each is counted as an animal.")
    table.check()
    _warn_of_groups(table, wanted & named)
    if (lost := wanted & ~named).any():
        warn(
            f"{table.name}: {lost.sum():,} of {wanted.sum():,} records have no individual and are "
            f"left out: {table.where(lost)}."
        )
    return table.subset(wanted & named)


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
    blank = pd.Series(lower_case(written)).isin(MISSING).to_numpy()
    table.flag(blank & named, f"{column} is empty", "Fill it in, or remove the row.")
    if species is None:
        candidates = set(keys[named & ~blank] if named.any() else keys[~blank])
        wanted = keys.isin(candidates).to_numpy()
        if len(candidates) > 1:
            known = some(sorted(set(written[wanted])), 20)
            raise DataError(f"{table.name}: choose one of the species {known} with species=.")
        return wanted
    key = fold(species := cell_text(species))
    if not (wanted := (keys == key).to_numpy()).any():
        known = some(sorted(set(written[~blank])), 20) or "none"
        raise DataError(f"{table.name}: there is no species {species!r}. It has: {known}.")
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


def pictures(
    table: Table, roles: list[str], clock: Clock, species: Any, unidentified: Any, covariates: Any
) -> Pictures:
    """Give the records that count. `roles` names the key, animal, time and species columns."""
    key, animal, time, kind = roles
    table.frame = table.frame.rename(columns={animal: "individual"})
    table = _choose_records(table, kind, species, unidentified)
    (taken,) = clock.read(table, [time]).values()
    table.check()
    return Pictures(_animal_columns(table, covariates), table.frame[key].to_numpy(object), taken)


def _animal_columns(table: Table, covariates: Sequence[str] | None) -> Table:
    """Keep the individual and its covariates: by default its sex, if any record gives one."""
    frame = table.frame
    kept = pd.DataFrame({"individual": frame["individual"]})
    for name in listed(covariates):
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
            kept[name] = kept[name].mask(pd.Series(lower_case(kept[name])).isin(_UNKNOWN))
    if "sex" in kept:
        kept["sex"] = kept["sex"].mask(nameless(kept["sex"]))
    return replace(table, frame=kept)
