"""A survey to the files of secr."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.session import Session
from ...data.survey import Survey
from ...data.validation.schedule import order_doubt
from ...errors import DataError, some, warn
from ...io.progress import shows_progress
from ...io.tables.cells import cell_text, is_number
from .captures import NO_ANIMAL
from .covariates import header_names
from .rows import FORMULA

_LINES = {"count": "transect", "exclusive": "transectX"}


@shows_progress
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
        In a ``.csv``, text that a spreadsheet would run as a formula gets an apostrophe in
        front, which `read_secr` removes.

    Returns
    -------
    dict
        The arguments with which `read_secr` gives the survey back.

    Warns
    -----
    SCRWarning
        Where secr needs ``binary.usage = FALSE``, could pair the trap files with other sessions,
        or cannot read a name.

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
    survey.check_single("write_secr")
    sessions, traps = survey.sessions, Path(traps)
    covariates = _titles(survey.table[sessions[0].individuals.columns[1:]], "cov")
    trap_table = pd.concat([part.covariates for part in survey.layouts], ignore_index=True)
    trap_covariates = _titles(trap_table, "trap_cov")
    # Usage is also the only way for the files to hold occasions after the last capture.
    usage = any(
        (s.effort != 1).any() or (len(s.occasion) and s.occasion.max() + 1 < s.n_occasions)
        for s in sessions
    )
    binary = all(np.isin(s.effort, (0, 1)).all() for s in sessions)
    # secr takes the usage of polygons only as numbers.
    is_search = bool(survey.layouts[0].find_columns)
    numeric = usage and (is_search or not binary)
    shared = len({(s.detectors, s.n_occasions * usage) for s in sessions}) == 1
    numbered = [traps.with_stem(f"{traps.stem}_{i + 1}") for i in range(len(sessions))]
    paths = [traps] if shared else numbered
    if Path(captures).resolve() in [path.resolve() for path in paths]:
        raise DataError("write_secr: captures and traps are the same file. Give two names.")
    texts = {Path(captures): _text(Path(captures), _capture_rows(survey, covariates))}
    for path, session in zip(paths, sessions, strict=False):
        texts[path] = _text(path, _trap_rows(session, usage, trap_covariates))
        if numeric:
            texts[path] = f"# In secr read this with binary.usage = FALSE\n{texts[path]}"
    doubt = None if shared else order_doubt([session.name for session in sessions])
    by_name = {session.name: path for session, path in zip(sessions, paths, strict=False)}
    arguments = {
        "captures": Path(captures),
        "traps": traps if shared else by_name if doubt else paths,
        "kind": _LINES[survey.kind] if is_search and not survey.is_area else survey.kind,
        "covariates": list(covariates),
        "trap_covariates": list(trap_covariates),
        "unit": survey.unit,
        "fmt": "xy" if is_search else "trap",
        "crs": survey.crs,
        **_beyond_files(sessions),
    }
    if not binary:
        arguments["usage"] = "effort"
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    if numeric:
        warn(
            "write_secr: in secr, pass binary.usage = FALSE to read.capthist or read.traps. "
            "Otherwise it takes each character of the effort for an occasion."
        )
    if doubt:
        files = some((f"{path.name} is {name}" for name, path in by_name.items()), 20)
        warn(f"write_secr: {files}. {doubt} Give secr the trap files in R's order of the names.")
    _warn_of_names(survey, trap_table, texts)
    return arguments


def _titles(covariates: pd.DataFrame, prefix: str) -> dict[str, str]:
    """Return the columns to write and their headers. One that has two names is written once."""
    copies = header_names(covariates, prefix)
    return {name: copies.get(name, name) for name in covariates if name not in copies.values()}


def _warn_of_names(survey: Survey, trap_table: pd.DataFrame, texts: dict[Path, str]) -> None:
    """Point out the text that `read_secr` gives back, but that R would split or lose."""
    names = {
        name for s in survey.sessions for name in (*s.individuals["individual"], *s.detectors.ids)
    }
    classes = {v for v in trap_table.to_numpy(dtype=object).flat if isinstance(v, str)}
    # secr cuts what follows the coordinates a second time, without its quotes.
    unreadable = names & {"NA"} | {v for v in classes if re.search(rf"""[\s/#"']|^{FORMULA}""", v)}
    for path, text in texts.items():
        if path.suffix.lower() != ".csv" and '""' in text:
            cells = re.findall(r'"((?:[^"]|"")*)"', text)
            unreadable |= {cell.replace('""', '"') for cell in cells if '"' in cell}
    if unreadable:
        warn(
            f"write_secr: secr will misread {some(map(ascii, sorted(unreadable)))}. For secr, use "
            "no ID that is NA, no quotation mark, and only one plain word for a trap's covariate."
        )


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


def _capture_rows(survey: Survey, covariates: dict[str, str]) -> Iterator[Iterable[object]]:
    place = survey.layouts[0].place_columns
    headers = ["session", "individual", "occasion", *place, *covariates]
    yield [covariates.get(header, header) for header in headers]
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


def _trap_rows(
    session: Session, usage: bool, covariates: dict[str, str]
) -> Iterator[Iterable[object]]:
    layout = session.detectors
    slash = ["/"] * bool(covariates)
    yield [layout.id_column, "x", "y", *["usage"] * usage, *slash, *covariates.values()]
    values = layout.covariates.reindex(columns=list(covariates)).to_numpy(dtype=object)
    for j, name in enumerate(layout.ids):
        effort = session.effort[j].tolist() if usage else []
        if len(effort) == 1 and effort[0] not in (0, 1):
            effort = [repr(float(effort[0]))]  # 10.0, since a lone 10 could be two occasions
        for point in layout.vertices(j):
            yield [name, *point, *effort, *slash, *values[j]]


def _text(path: Path, rows: Iterator[Iterable[object]]) -> str:
    if path.suffix.lower() in (".xlsx", ".xls"):
        raise DataError(f"write_secr writes text, not Excel. Name {path.name} .txt or .csv.")
    separator = "," if path.suffix.lower() == ".csv" else " "
    return "# " + "".join(separator.join(_cell(v, separator) for v in row) + "\n" for row in rows)


def _cell(value: object, separator: str) -> str:
    text = cell_text(value) or "NA"
    if re.search(r"[\r\n]|^#\s", text):
        raise DataError(f"write_secr: secr's files cannot hold the text {text!r}. Change it.")
    if separator == "," and re.match(FORMULA, text) and not is_number(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r"""[\s,;|#"']""", text) else text
