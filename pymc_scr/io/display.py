"""Paragraphs, facts and tables, set as text of 80 columns or as HTML. All text is escaped here."""

import math
import re
import sys
import textwrap
from base64 import b64encode
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

WIDTH, _GAP, _LEAST_COLUMN = 80, 2, 12
_NUMBER = re.compile(r"([-+]?([\d,.]+(e[-+]\d+)?%?|inf)|\.\.\.)?")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Picture(NamedTuple):
    png: bytes
    caption: str


# A paragraph, a list, facts by label, a table of texts, or a picture.
type Block = str | list[str] | dict[str, str] | pd.DataFrame | Picture


def rounded(value: float, error: float = math.nan, figures: int = 4) -> str:
    """A number to the second figure of its error; or with none, to so many figures."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    size = math.floor(math.log10(abs(value))) if value else 0
    if 1e-9 * abs(value) < error < math.inf:
        last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    else:
        last = 0 if value == round(value) else min(size + 1 - figures, 0)
    if last < -5 or size > 8:
        return f"{value:.{min(max(size - last, 0), 5)}e}"
    return f"{round(value, -last) + 0.0:,.{max(-last, 0)}f}"


def _visible(text: object) -> str:
    """A user's text with no control characters, which could move a terminal's cursor."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def _wrapped(text: object, width: int = WIDTH, first: str = "", rest: str = "") -> list[str]:
    options: Any = {"initial_indent": first, "subsequent_indent": rest, "break_on_hyphens": False}
    return textwrap.wrap(_visible(text), width, **options) or [first.rstrip()]


def _columns(table: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Each column's heading and cells, and whether they are all numbers."""
    texts = [[_visible(name), *map(_visible, cells)] for name, cells in table.items()]
    return [
        (own, at > 0 and all(_NUMBER.fullmatch(cell) for cell in own[1:]) and any(own[1:]))
        for at, own in enumerate(texts)
    ]


def _table_lines(columns: list[tuple[list[str], bool]]) -> list[str]:
    widths = [max(map(len, cells)) for cells, _ in columns]
    while sum(widths) + _GAP * (len(widths) - 1) > WIDTH:
        words = [at for at, (_, is_number) in enumerate(columns) if not is_number]
        widest = max(words, key=widths.__getitem__)
        if widths[widest] > _LEAST_COLUMN:
            widths[widest] -= 1
        elif len(columns) > 2:  # no column is ever hidden: the rest go below
            half = 1 + len(columns) // 2
            return [*_table_lines(columns[:half]), "", *_table_lines(columns[:1] + columns[half:])]
        else:
            break
    lines: list[str] = []
    for name, *cells in zip(*(cells for cells, _ in columns), strict=True):
        if len(name) > widths[0]:  # a name is kept in one piece, on a line of its own
            lines, name = lines + _wrapped(name), ""
        parts = [_wrapped(cell, width) for cell, width in zip([name, *cells], widths, strict=True)]
        for at in range(max(map(len, parts))):
            padded = (
                f"{''.join(part[at : at + 1]):{'>' if is_number else '<'}{width}}"
                for part, width, (_, is_number) in zip(parts, widths, columns, strict=True)
            )
            lines.append((" " * _GAP).join(padded).rstrip())
    return lines


def _lines(block: Block) -> list[str]:
    if isinstance(block, pd.DataFrame):
        return _table_lines(_columns(block))
    if isinstance(block, dict):
        width = min(max((len(_visible(label)) for label in block), default=0), 30) + _GAP
        heads = (f"{_visible(label)}  ".ljust(width) for label in block)
        pairs = zip(heads, block.values(), strict=True)
        return [line for head, text in pairs for line in _wrapped(text, WIDTH, head, " " * width)]
    if isinstance(block, list):
        return [line for item in block for line in _wrapped(item, WIDTH, "- ", "  ")]
    return _wrapped(block.caption if isinstance(block, Picture) else block)


def as_text(blocks: Sequence[Block]) -> str:
    text = "\n\n".join("\n".join(_lines(block)) for block in blocks)
    # Redirected output on Windows is cp1252, where print fails on any other character.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _cell(tag: str, text: object, is_number: bool = False) -> str:
    side = "right" if is_number else "left"
    return f'<{tag} class="{side}" style="text-align:{side}">{escape(_visible(text))}</{tag}>'


def _html(block: Block) -> str:
    if isinstance(block, pd.DataFrame):
        head, *rows = zip(
            *(
                [_cell("td" if at else "th", cell, is_number) for at, cell in enumerate(cells)]
                for cells, is_number in _columns(block)
            ),
            strict=True,
        )
        body = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{''.join(head)}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="scroll">{table}</div>'
    if isinstance(block, dict):
        facts = (f"<tr>{_cell('th', k)}{_cell('td', v)}</tr>" for k, v in block.items())
        return f'<table class="facts">{"".join(facts)}</table>'
    if isinstance(block, list):
        return f"<ul>{''.join(f'<li>{escape(_visible(item))}</li>' for item in block)}</ul>"
    if isinstance(block, Picture):
        source, caption = b64encode(block.png).decode(), escape(_visible(block.caption))
        image = f'<img src="data:image/png;base64,{source}" alt="{caption}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    return f"<p>{escape(_visible(block))}</p>"


def as_html(blocks: Sequence[Block]) -> str:
    # These classes stop MathJax from reading a user's $ signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_html, blocks))}</div>'


class Document:
    """Prints as text, and shows as HTML in a notebook."""

    def sections(self) -> dict[str, list[Block]]:
        """Its parts, by heading."""
        raise NotImplementedError

    @property
    def text(self) -> str:
        """As plain text of 80 columns."""
        parts = self.sections().items()
        return "\n\n".join(
            f"{name}\n{'-' * len(name)}\n{as_text(blocks)}"
            for title, blocks in parts
            for name in [as_text([title])]
        )

    @property
    def html(self) -> str:
        """As a fragment of HTML."""
        parts = self.sections().items()
        return "".join(f"<h3>{escape(title)}</h3>{as_html(blocks)}" for title, blocks in parts)

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return self.html


def shortened(table: pd.DataFrame, most: int | None) -> pd.DataFrame:
    """The first and last rows of a long table."""
    if not most or len(table) <= most:
        return table
    return table.iloc[[*range(most - most // 2), *range(len(table) - most // 2, len(table))]]


def as_cells(table: pd.DataFrame, figures: int = 4) -> pd.DataFrame:
    """A table as texts, with its index in the first columns."""

    def text(value: Any) -> str:
        if isinstance(value, float | int) and not isinstance(value, bool):
            return rounded(value, figures=figures)
        return str(value)

    labels = table.index.to_frame(index=False).astype(str)
    return pd.concat([labels, table.astype(object).map(text).reset_index(drop=True)], axis=1)


@dataclass(frozen=True)
class _Printing:
    rows: pd.DataFrame  # as they were made
    printer: Callable[[pd.DataFrame], list[Block]]


class _AnyFrame(type):
    def __instancecheck__(cls, value: object) -> bool:
        # pandas.testing asks this, and a table must go on equalling its copy from a CSV file.
        return isinstance(value, pd.DataFrame)


class PrintedTable(pd.DataFrame, metaclass=_AnyFrame):
    """A DataFrame that prints for a reader. Its values are not rounded.

    A choice of its rows prints in the same way, and any other change prints as pandas would.
    """

    _metadata: ClassVar[list[str]] = ["_printing"]
    _printing: _Printing | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, printer: Callable[[pd.DataFrame], list[Block]]) -> Self:
        made = cls(table)
        made.attrs, made._printing = table.attrs, _Printing(pd.DataFrame(table, copy=True), printer)
        return made

    @property
    def _constructor(self) -> type["PrintedTable"]:
        return PrintedTable

    def blocks(self, most: int | None = None, without: Sequence[str] = ()) -> list[Block] | None:
        """What is printed, with at most so many rows; or None if the table has been changed."""
        if self._printing is None or self.empty:
            return None
        shown, rows = pd.DataFrame(shortened(self, most)), self._printing.rows
        if not shown.equals(shortened(rows, most)) and not (
            rows.index.is_unique
            and shown.index.isin(rows.index).all()
            and shown.equals(rows.loc[shown.index])
        ):
            return None
        left_out = [f"The middle {len(self) - len(shown):,} of {len(self):,} rows are not shown."]
        shown = shown.drop(columns=list(without), errors="ignore")
        return [*self._printing.printer(shown), *left_out * (len(shown) < len(self))]

    def __repr__(self) -> str:
        blocks = self.blocks(pd.get_option("display.max_rows"))
        return super().__repr__() if blocks is None else as_text(blocks)

    def _repr_html_(self) -> str | None:
        blocks = self.blocks(pd.get_option("display.max_rows"))
        return super()._repr_html_() if blocks is None else as_html(blocks)
