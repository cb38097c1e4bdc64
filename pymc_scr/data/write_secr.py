"""A survey to the files of secr."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some, warn
from ..io.cells import cell_text
from ..io.secr_captures import NO_ANIMAL
from .session import Session
from .survey import Survey


def write_secr(
    survey: Survey, captures: str | os.PathLike[str], traps: str | os.PathLike[str]
) -> dict[str, Any]:
    """Write a survey as secr's capture and trap files, replacing any that exist.

    Parameters
    ----------
    survey : Survey
        Coordinates are written in its own unit. secr assumes metres.
    captures, traps : path
        A name that ends in ``.csv`` gets commas, and any other gets spaces. Where sessions
        differ in traps or usage, each gets a trap file: ``trap_1.txt``, ``trap_2.txt``, ...

    Returns
    -------
    dict
        The arguments with which `read_secr` gives the survey back.

    Examples
    --------
    >>> import tempfile
    >>> import pymc_scr as scr
    >>> survey = scr.Survey(scr.Detectors([[0, 0], [50, 0]]), {"animal": ["a"], "trap": [2]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     arguments = write_secr(survey, f"{folder}/capt.txt", f"{folder}/trap.txt")
    ...     scr.read_secr(**arguments).table.equals(survey.table)
    True
    """
    sessions, traps = survey.sessions, Path(traps)
    covariates = list(sessions[0].individuals.columns[1:])
    trap_covariates = list(dict.fromkeys(c for part in survey.layouts for c in part.covariates))
    # Usage is also the only way for the files to hold occasions after the last capture.
    usage = any(
        (s.effort != 1).any() or (len(s.occasion) and s.occasion.max() + 1 < s.n_occasions)
        for s in sessions
    )
    shared = len({(s.detectors, s.n_occasions * usage) for s in sessions}) == 1
    numbered = [traps.with_stem(f"{traps.stem}_{i + 1}") for i in range(len(sessions))]
    paths = [traps] if shared else numbered
    if Path(captures).resolve() in [path.resolve() for path in paths]:
        raise DataError("write_secr: captures and traps are the same file. Give two names.")
    texts = {Path(captures): _text(Path(captures), _capture_rows(survey, covariates))}
    for path, session in zip(paths, sessions, strict=False):
        texts[path] = _text(path, _trap_rows(session, usage, trap_covariates))
    arguments = {
        "captures": Path(captures),
        "traps": traps if shared else paths,
        "kind": survey.kind,
        "covariates": covariates,
        "trap_covariates": trap_covariates,
        "unit": survey.unit,
        "fmt": "xy" if survey.is_area else "trap",
        "crs": survey.crs,
        **_beyond_files(sessions),
    }
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    return arguments


def _beyond_files(sessions: tuple[Session, ...]) -> dict[str, Any]:
    """Return what the format has no place for, and say so."""
    extra: dict[str, Any] = {}
    if sessions[0].occasions.shape[1] > 1:
        tables = [session.occasions.assign(session=session.name) for session in sessions]
        extra["occasions"] = pd.concat(tables, ignore_index=True)
    if any(session.trials is not None for session in sessions):
        trials = {k for s in sessions for k in np.unique(0 if s.trials is None else s.trials)}
        if len(trials) > 1:
            raise DataError(
                "write_secr: secr's files cannot hold trials that vary. "
                "Save survey.table and the detectors' table as CSV instead."
            )
        extra["trials"] = int(trials.pop())
    if extra:
        lost = [{"occasions": "occasion and session covariates"}.get(key, key) for key in extra]
        warn(f"secr's files cannot hold {some(lost)}. They are in the arguments returned.")
    return extra


def _capture_rows(survey: Survey, covariates: list[str]) -> Iterator[Iterable[object]]:
    place = ["x", "y"] if survey.is_area else ["detector"]
    headers = ["session", "individual", "occasion", *place, *covariates]
    yield headers
    table = survey.table
    if (table["individual"] == NO_ANIMAL).any():
        raise DataError(f"write_secr: secr reads the animal {NO_ANIMAL} as no animal. Rename it.")
    table["session"] = table.get("session", survey.sessions[0].name)
    table = table.loc[table.index.repeat(table["count"])].reset_index(drop=True)
    if "removed" in table:
        last = ~table.duplicated(["session", "individual"], keep="last")
        table.loc[table["removed"] & last, "occasion"] *= -1
    yield from table[headers].itertuples(index=False)
    for session in survey.sessions:
        if not session.n_individuals:
            filler = [0] * len(place) + [None] * len(covariates)
            yield [session.name, NO_ANIMAL, session.n_occasions, *filler]


def _trap_rows(session: Session, usage: bool, covariates: list[str]) -> Iterator[Iterable[object]]:
    layout = session.detectors
    slash = ["/"] * bool(covariates)
    yield [layout.id_column, "x", "y", *["usage"] * usage, *slash, *covariates]
    values = layout.covariates.reindex(columns=covariates).to_numpy(dtype=object)
    for j, name in enumerate(layout.ids):
        effort = session.effort[j].tolist() if usage else []
        if len(effort) == 1:
            effort = [repr(float(effort[0]))]  # 10.0, since a lone 10 could be two occasions
        corners = [[0, 2], [0, 3], [1, 3], [1, 2], [0, 2]] if layout.is_area else [[0, 2]]
        for point in layout.bounds[j][corners]:
            yield [name, *point, *effort, *slash, *values[j]]


def _text(path: Path, rows: Iterator[Iterable[object]]) -> str:
    if path.suffix.lower() in (".xlsx", ".xls"):
        raise DataError(f"write_secr writes text, not Excel. Name {path.name} .txt or .csv.")
    separator = "," if path.suffix.lower() == ".csv" else " "
    return "# " + "".join(separator.join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: object) -> str:
    text = cell_text(value) or "NA"
    if re.search(r"[\r\n]|^#\s", text):
        raise DataError(f"write_secr: secr's files cannot hold the text {text!r}. Change it.")
    return '"' + text.replace('"', '""') + '"' if re.search(r"""[\s,;|#"']""", text) else text
