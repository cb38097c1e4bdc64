"""A table's cells: as IDs and numbers however they are spelled, and with their problems."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import raise_problems

_ERRORS = """
#N/A #DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL! #SPILL! #CALC! #FIELD! #ERROR!
#NV #WERT! #BEZUG! #ZAHL! #VALEUR! #NOM? #NOMBRE! #NUL! #VALORE! #RIF! #NOME? #NULLO!
#N/D #¡DIV/0! #¡VALOR! #¡REF! #¿NOMBRE? #¡NUM! #¡NULO! #VALOR! #NÚM! #NULO!
#N/B #DEEL/0! #WAARDE! #VERW! #NAAM? #GETAL! #LEEG! #I/T #VERDI! #VÆRDI! #NAVN? #REFERENCE!
#SAKNAS! #DIVISION/0! #VÄRDEFEL! #REFERENS! #NAMN? #OGILTIGT! #PUUTTUU! #JAKO/0! #ARVO! #VIITTAUS!
#DZIEL/0! #ARG! #ADR! #NAZWA? #LICZBA! #Н/Д #ДЕЛ/0! #ЗНАЧ! #ССЫЛКА! #ИМЯ? #ЧИСЛО!
"""
SPREADSHEET_ERRORS = (*_ERRORS.split(), *(f"Err:{code}" for code in range(501, 541)))
MISSING = frozenset(
    {"", "na", "n/a", "<na>", "nan", "null", ".", *map(str.lower, SPREADSHEET_ERRORS)}
)
YES = frozenset({"1", "1.0", "true", "t", "yes", "y"})
NO = frozenset({"0", "0.0", "false", "f", "no", "n"})

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f\u2009'’]\d{3})+([.,]\d+)?")
# One mark before exactly three digits: 1,234 may be a thousand or a little over one.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass
class Table:
    """A table that is being checked: its rows, where each came from, and the problems so far."""

    frame: pd.DataFrame
    name: str
    rows: np.ndarray
    separator: str = ""  # of the text file that it came from, whose rows are lines
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # to warn of, if there are no problems

    def where(self, mask: Any, values: Any = None) -> str:
        """Name the rows in `mask` as the user would look them up, with their `values`."""
        index = np.flatnonzero(mask)
        shown = [str(row) for row in self.rows[index[:8]]]
        if values is not None:
            cells = map(cell_text, np.asarray(values)[index[:8]])
            shown = [f"{row} ({cell or 'empty'})" for row, cell in zip(shown, cells, strict=True)]
        rest = f" and {len(index) - 8:,} more" if len(index) > 8 else ""
        word = "line" if self.separator else "row"
        return f"{word}{'s' * (len(index) > 1)} {', '.join(shown)}{rest}"

    def flag(self, mask: Any, problem: str, remedy: str, values: Any = None) -> None:
        """Note a problem with the rows in `mask`, if there are any."""
        if np.any(mask):
            self.problems.append(f"{problem} in {self.where(mask, values)}. {remedy}")

    def check(self) -> None:
        """Raise one error for all the problems, if there are any."""
        raise_problems(self.problems, self.name)

    @property
    def named_problems(self) -> list[str]:
        """The problems, for a list that other tables add to."""
        return [f"{self.name}: {problem}" for problem in self.problems]

    def subset(self, rows: np.ndarray) -> "Table":
        """Keep some rows, with their places in the file."""
        frame = self.frame[rows].reset_index(drop=True)
        return replace(self, frame=frame, rows=self.rows[rows], problems=list(self.problems))


def stacked(tables: list[Table], files: list[str], name: str) -> Table:
    """Return several files' tables as one, whose rows name their files."""
    if len(tables) == 1:
        return tables[0]
    rows = [f"{row} of {file}" for t, file in zip(tables, files, strict=True) for row in t.rows]
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    problems = [problem for table in tables for problem in table.named_problems]
    return Table(frame, name, np.array(rows, object), tables[0].separator, problems)


def cell_text(value: Any) -> str:
    """Spell one cell as trimmed text, so that 7, 7.0 and "7" agree. Missing is empty."""
    if isinstance(value, str):
        return value.strip() if value.isascii() else unicodedata.normalize("NFC", value).strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def distinct_texts(column: Any) -> tuple[np.ndarray, list[str]]:
    """Return each cell's index into a list of texts. Work on the list scales with its length."""
    codes, values = pd.factorize(pd.Series(column, copy=False))
    return codes, [*map(cell_text, values.tolist()), ""]  # a missing cell has the code -1


def as_text(column: Any) -> np.ndarray:
    """Return a column as an object array of trimmed text."""
    codes, texts = distinct_texts(column)
    return np.array(texts, dtype=object)[codes]


def listed(option: Any) -> list[Any]:
    """Return an option that may be one name, several or none as a list."""
    is_one = isinstance(option, str) or not isinstance(option, Iterable)
    return [] if option is None else [option] if is_one else list(option)


def _tidy(text: str) -> str:
    text = text.replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these texts prove: "1,5" proves a comma, "1,500" nothing."""
    marks = set()
    for text in map(_tidy, texts):
        fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def plain_numbers(cells: list[Any], marks: set[str]) -> np.ndarray | None:
    """Convert text that has one decimal mark and no other oddity, quickly; else return None."""
    try:
        joined = "\0".join(cells)
        if "_" in joined or ("," in marks and "." in joined):  # float would take 1_2 for 12
            return None
        if marks == {","} and cells:
            cells = joined.replace(",", ".").split("\0")
        return np.array([float("nan" if cell in ("", "NA") else cell) for cell in cells])
    except (TypeError, ValueError):
        return None


def parse_numbers(texts: list[str], marks: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the texts as numbers, and a mask of those that are neither number nor missing.

    `marks` are the decimal marks seen elsewhere in the table. They settle what "1,234" means.
    """
    if (plain := plain_numbers(texts, marks)) is not None:
        return plain, np.zeros(len(texts), dtype=bool)
    own = decimal_marks(texts)
    marks = own or marks
    values = np.array([_number(_tidy(text), marks, bool(own)) for text in texts])
    bad = np.isnan(values)
    bad[bad] = [texts[i].lower() not in MISSING for i in np.flatnonzero(bad)]
    return values, bad


def _number(text: str, marks: set[str], proven: bool) -> float:
    if is_ambiguous(text):
        # Beside decimal commas in other columns only, 1.234 may still be a pasted decimal.
        if "." in text and "," not in marks:
            return float(text)
        if len(marks) != 1 or ("." in text and not proven):
            return np.nan
        candidates: Iterable[str] = marks
    elif _PLAIN.fullmatch(text):
        return float(text)
    else:
        candidates = _SPELLINGS
    for mark in candidates:
        if _SPELLINGS[mark].fullmatch(text):
            return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return np.nan


def is_ambiguous(text: str) -> bool:
    """Tell whether a number's one mark could be a decimal mark or a thousands separator."""
    return bool(_EITHER.fullmatch(text))


def is_number(text: str) -> bool:
    """Tell whether a text is a number in any accepted spelling."""
    return any(spelling.fullmatch(_tidy(text)) for spelling in _SPELLINGS.values())


def counts_rows(column: Any) -> bool:
    """Tell whether a column numbers its rows from 0 or 1, in any order."""
    numbers = np.sort(pd.to_numeric(np.asarray(column, dtype=object), errors="coerce"))
    return any(np.array_equal(numbers, np.arange(len(numbers)) + first) for first in (0, 1))


def sorted_names(names: Iterable[str]) -> list[str]:
    """Sort distinct names: by value if every one is a number, else as text."""
    ordered = sorted(set(names))
    return sorted(ordered, key=float) if all(map(_PLAIN.fullmatch, ordered)) else ordered
