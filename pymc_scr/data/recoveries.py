"""Animals that were found dead."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..errors import some, warn
from ..io.tables.cells import MISSING, Table, decimal_marks
from ..io.tables.headers import DEGREES, header_key
from ..io.tables.names import fold, means_unidentified, warn_of_lookalikes
from ..io.tables.table import load_table, number_column
from .habitat import Habitat
from .survey import Survey

UNKNOWN_CAUSE = "unknown"
MOST_CAUSES = 20
# How far outside the habitat a recovery may lie, in spreads of an animal's detections.
_DOUBTFUL, _IMPOSSIBLE = 3.5, 6.0
_ROLES = ("individual", "session"), ("x", "y", "cause")


def _loaded(source: Any) -> Table:
    """The table, with x and y as numbers that are NaN where a recovery has no place."""
    required, optional = _ROLES
    table = load_table(source, "recoveries", required=required, optional=optional, text=optional)
    frame = table.frame
    if degrees := [name for name in frame if header_key(name) in DEGREES and "x" not in frame]:
        table.problems.append(
            f"{some(degrees)} are degrees, and there is no x and y. Convert them with scr.project, "
            "or remove them to fit the recoveries without their places."
        )
    if ("x" in frame) != ("y" in frame):
        table.problems.append("There is only one of the columns x and y. Give both, or neither.")
    table.check()
    texts = frame.reindex(columns=["x", "y"], fill_value="")
    is_empty = texts.map(lambda text: text.lower() in MISSING).astype(bool)
    marks = decimal_marks(texts.to_numpy().ravel()) or ({","} if table.separator == ";" else set())
    for name in "x", "y":
        values = number_column(table, name, texts[name].mask(is_empty[name], "0"), marks)
        frame[name] = np.where(is_empty[name], np.nan, values)
    table.flag(
        is_empty["x"] != is_empty["y"], "only one of x and y is given", "Give both, or neither."
    )
    return table


def _check_lives(table: Table, survey: Survey, session: np.ndarray) -> None:
    """Flag each recovery that the animal's other records rule out."""
    names, last, removed = table.frame["individual"], dict[str, int](), set()
    for at, each in enumerate(survey.sessions):
        last |= dict.fromkeys(each.individuals["individual"].tolist(), at)
        removed |= set(each.individuals["individual"][each.removed_on >= 0])
    is_nameless = np.array([means_unidentified(n) and n not in last for n in names], dtype=bool)
    remedy = (
        "Give each such animal a name of its own if it was never detected, else remove the row."
    )
    table.flag(is_nameless, "the animal is not identified", remedy, names)
    table.flag(
        names.duplicated(keep=False) & ~is_nameless,
        "one animal is recovered twice",
        "An animal dies once: keep one row, or correct a name.",
        names,
    )
    later = names.map(last).to_numpy(float)
    seen = [f"{n}, detected in {survey.sessions[last.get(n, 0)].name}" for n in names]
    table.flag(
        (later > session) & (session >= 0),
        "an animal is detected after its recovery",
        "session is the last in which it was alive: correct that, or its name.",
        seen,
    )
    table.flag(
        names.isin(removed),
        "an animal is both removed and recovered",
        "A removal already ends its history: drop this row, or its mark in 'removed'.",
        names,
    )
    folded = {fold(name).lstrip("0"): name for name in last}
    alike = [(n, folded.get(fold(n).lstrip("0"))) for n in names if n not in last]
    if pairs := [f"{name!r} and {other!r}" for name, other in alike if other]:
        table.notes.append(
            f"the animals {some(pairs)} differ only in case, zeros or punctuation, and are kept "
            "apart. If they are the same, spell them as the detections do."
        )
    elif len(alike) == len(names) > 4:
        table.notes.append(
            "no recovered animal has the name of a detected one, so all count as never detected. "
            "Check that both tables name the animals in the same way."
        )


def _check_places(table: Table, habitat: Habitat, spread: float, unit: str) -> None:
    xy, away = table.frame[["x", "y"]].to_numpy(float), np.zeros(len(table.frame))
    if (is_placed := np.isfinite(xy).all(axis=1)).any():
        cells = habitat.xy[habitat.usable > 0]
        offsets = np.abs(xy[is_placed] - cells[KDTree(cells).query(xy[is_placed])[1]])
        away[is_placed] = np.hypot(*np.maximum(offsets - habitat.spacing / 2, 0).T)
    shown = [
        f"{n}, {x:,.4g} {unit} away" for n, x in zip(table.frame["individual"], away, strict=True)
    ]
    remedy = (
        "Nobody leaves the habitat in this model: check the coordinates and their unit, widen the "
        "habitat, or leave x and y empty."
    )
    table.flag(away > _IMPOSSIBLE * spread, "a recovery is far outside the habitat", remedy, shown)
    if (is_far := away > _DOUBTFUL * spread).any():
        table.notes.append(
            f"a recovery is well outside the habitat in {table.where(is_far, shown)}, which raises "
            f"sigma. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Recoveries:
    """Checked recoveries, each between two of a survey's sessions."""

    table: Table
    session: np.ndarray  # the place of the last one alive
    causes: list[str]  # none if the table has no such column
    cause: np.ndarray

    def __len__(self) -> int:
        return len(self.session)

    @property
    def individuals(self) -> pd.DataFrame:
        """`individual`, and any covariates."""
        return self.table.frame.drop(columns=["session", *_ROLES[1]], errors="ignore")

    @property
    def xy(self) -> np.ndarray:
        """NaN where there is no place."""
        return self.table.frame[["x", "y"]].to_numpy(float)

    def without_causes(self) -> Self:
        return replace(self, causes=[], cause=np.zeros(len(self), dtype=np.int64))

    def check_near(self, habitat: Habitat, spread: float, unit: str) -> None:
        """Refuse a place that is out of reach of the habitat, given the spread of detections."""
        table = replace(self.table, problems=[], notes=[])
        _check_places(table, habitat, spread, unit)
        table.check()
        for note in table.notes:
            warn(f"{table.name}: {note}")

    @classmethod
    def read(cls, source: Any, survey: Survey) -> Self:
        """From a table, or None for no recoveries."""
        if isinstance(source, cls):
            return source
        table = _loaded({"individual": [], "session": []} if source is None else source)
        frame, names = table.frame, [each.name for each in survey.sessions]
        session = pd.Index(names).get_indexer(frame["session"])
        table.flag(
            (session < 0) & (frame["session"] != ""),
            "session is not one of the survey's",
            f"Give the last in which the animal was alive, from {some(names, 12)}.",
            frame["session"],
        )
        _check_lives(table, survey, session)
        if (is_late := session == len(names) - 1).any():
            table.notes.append(
                f"left out {table.where(is_late, frame['individual'])}: the model ends with "
                f"session {names[-1]}, and these deaths came after it."
            )
        notes, table, session = table.notes, table.subset(~is_late), session[~is_late]
        frame, causes, cause = table.frame, [], np.zeros(len(session), dtype=np.int64)
        if "cause" in frame and not (is_blank := frame["cause"].str.lower().isin(MISSING)).all():
            cause, labels = pd.factorize(frame["cause"].mask(is_blank, UNKNOWN_CAUSE), sort=True)
            warn_of_lookalikes(causes := list(labels), f"{table.name}: the causes")
            if len(causes) > MOST_CAUSES:
                table.problems.append(
                    f"cause has {len(causes)} values; the limit is {MOST_CAUSES}. Merge some."
                )
            if is_blank.any():
                notes.append(
                    f"cause is empty in {table.where(is_blank)}, and taken as {UNKNOWN_CAUSE!r}. "
                    "Those deaths count toward no other cause."
                )
        table.check()
        for note in notes:
            warn(f"{table.name}: {note}")
        return cls(table, session, causes, cause)
