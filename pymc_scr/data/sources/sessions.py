"""One session of several sources, as one `Session`.

Its detectors and its occasions are those of the sources, one after another, so a record's
occasion tells its source. Its animals are matched by name.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ...io.tables.cells import cell_text, sorted_names
from ..layout import Layout
from ..session import Session, SessionSources
from .fixes import TELEMETRY, Fixes
from .layout import JointLayout


@lru_cache(maxsize=32)
def _layout(parts: tuple[tuple[str, Layout], ...], names: tuple[str, ...]) -> Layout:
    return parts[0][1] if len(names) == 1 else JointLayout(dict(parts), names)


def _individuals(tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """A row for each name, with its first known values; and by column, those with two."""
    spelling: dict[str, str] = {}
    for table in tables:
        for column in table:
            spelling.setdefault(column.casefold(), column)
    tables = [
        table.rename(columns=lambda c, own=table: c if (s := spelling[c.casefold()]) in own else s)
        for table in tables
    ]
    columns = list(dict.fromkeys(column for table in tables for column in table))
    rows = pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)
    rows = rows.reindex(columns=columns)
    names = sorted_names(set(rows["individual"]))
    conflicts = {}
    for column in columns[1:]:
        texts = rows[column].astype(object).map(cell_text, na_action="ignore")
        differs = texts.groupby(rows["individual"]).nunique() > 1
        conflicts[column] = differs.index[differs].tolist()
    table = rows.groupby("individual").first().reindex(names).fillna(np.nan)
    return table.rename_axis("individual").reset_index(), conflicts


def _occasions(parts: Sequence[Session]) -> pd.DataFrame:
    """All the occasions. What one source says of the whole session holds for the others too."""
    table = pd.concat([part.occasions for part in parts], ignore_index=True)
    for column in table:
        if table[column].nunique() == 1:
            table[column] = table[column].ffill().bfill()
    return table


def joint_session(sources: SessionSources) -> Session:
    """The session that holds all these."""
    parts, fixes = list(sources.parts.values()), sources.fixes
    tables = [part.individuals for part in parts]
    if fixes is not None and fixes.tagged != "elsewhere":
        is_seen = fixes.collars["individual"].isin(pd.concat(tables)["individual"])
        tables.append(fixes.collars[is_seen | (fixes.tagged == "before")])
    individuals, conflicts = _individuals(tables)
    for part in parts:
        for column, names in part.conflicts.items():
            own = next(c for c in (column, *conflicts) if c in conflicts and _same(c, column))
            conflicts[own] += [name for name in names if name not in conflicts[own]]
    index, removed_on = pd.Index(individuals["individual"]), np.full(len(individuals), -1)
    records, occasion, detector = [], 0, 0
    for part in parts:
        animal = index.get_indexer(part.individuals["individual"])
        removed_on[animal[part.removed_on >= 0]] = part.removed_on[part.removed_on >= 0] + occasion
        own_records = animal[part.animal], part.occasion + occasion, part.detector + detector
        records.append((*own_records, part.count, part.xy))
        occasion, detector = occasion + part.n_occasions, detector + len(part.detectors)
    columns = [np.concatenate(column) for column in zip(*records, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    trials = [np.ones(p.effort.shape, int) if p.trials is None else p.trials for p in parts]
    layouts = tuple((name, part.detectors) for name, part in sources.parts.items())
    return Session(
        name=parts[0].name,
        detectors=_layout(layouts, sources.names),
        n_occasions=occasion,
        occasions=_occasions(parts),
        individuals=individuals,
        conflicts={column: names for column, names in conflicts.items() if names},
        effort=block_diag(*(part.effort for part in parts)),
        trials=None if all(part.trials is None for part in parts) else block_diag(*trials),
        removed_on=removed_on,
        sources=sources,
        animal=columns[0][order],
        occasion=columns[1][order],
        detector=columns[2][order],
        count=columns[3][order],
        xy=columns[4][order],
    )


def _same(one: str, other: str) -> bool:
    return one.casefold() == other.casefold()


@lru_cache(maxsize=4)
def sessions_by_source(sessions: tuple[Session, ...]) -> Mapping[str, list[Session]]:
    """Each source's own sessions, whose animals have all that any source knows of them."""
    found: dict[str, list[Session]] = {}
    for session in sessions:
        if session.sources is None:
            return {}
        found = found or {name: [] for name in session.sources.names}
        known = session.individuals.set_index("individual")
        parts = session.sources.parts
        added = [c for c in session.occasions if not any(c in p.occasions for p in parts.values())]
        for name, part in parts.items():
            own = known.loc[part.individuals["individual"]].reset_index()
            occasions = part.occasions.assign(**{c: session.occasions[c].iloc[0] for c in added})
            found[name].append(
                replace(part, name=session.name, individuals=own, occasions=occasions)
            )
    return {name: own for name, own in found.items() if own}


def fixes_of(sessions: Sequence[Session]) -> dict[int, Fixes]:
    """The fixes of those sessions that have any, by their place."""
    every = ((at, session.sources and session.sources.fixes) for at, session in enumerate(sessions))
    return {at: fixes for at, fixes in every if isinstance(fixes, Fixes)}


def fixes_table(sessions: Sequence[Session]) -> pd.DataFrame | None:
    """All the fixes as tidy rows, if there are any."""
    tables = [
        fixes.table.assign(**{"session": sessions[at].name} if fixes.has_session else {})
        for at, fixes in fixes_of(sessions).items()
    ]
    return pd.concat(tables, ignore_index=True) if tables else None


def overlaps(sessions: Sequence[Session]) -> pd.Series:
    """How many animals each set of sources detected in one session. Tagging beforehand counts."""
    counts: Counter[str] = Counter()
    for sources in filter(None, (session.sources for session in sessions)):
        tables = {name: part.individuals for name, part in sources.parts.items()}
        if sources.fixes and sources.fixes.tagged == "before":
            tables[TELEMETRY] = sources.fixes.collars
        by_animal = defaultdict(list)
        for name, table in tables.items():
            for animal in table["individual"].tolist():
                by_animal[animal].append(name)
        counts.update(" + ".join(names) for names in by_animal.values())
    return pd.Series(counts, dtype=np.int64, name="animals").sort_index().rename_axis("sources")
