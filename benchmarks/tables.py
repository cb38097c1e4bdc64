"""Markdown tables, and their places in the docs."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

MISSING = "–"
type Rows = pd.DataFrame | Sequence[Mapping[str, object]]


def with_error(value: float, error: float, digits: int = 1, scale: float = 1.0) -> str:
    """A figure with its Monte Carlo error, such as ``94.8 ± 0.7``."""
    if math.isnan(value):
        return MISSING
    text = f"{scale * value:z,.{digits}f}".replace("-", "−")
    return text if math.isnan(error) else f"{text} ± {scale * error:,.{digits}f}"


def beside(ours: str, published: str) -> str:
    """Our figure, then any that a paper gives in brackets."""
    return f"{ours} ({published})" if published else ours


def percent(row: Mapping[str, float], name: str, digits: int = 1) -> str:
    """A measure in a row of a study's table, in per cent, with its Monte Carlo error."""
    return with_error(row[name], row[f"{name}_mcse"], digits, 100)


def figures(value: float, count: int = 3) -> str:
    """A number to some significant figures, with no exponent."""
    if not math.isfinite(value):
        return MISSING
    places = count - 1 - math.floor(math.log10(abs(value) or 1))
    return f"{round(value, places):,.{max(places, 0)}f}".replace("-", "−")


def as_texts(rows: Rows) -> pd.DataFrame:
    """Floats get three significant figures."""
    table = pd.DataFrame(rows, dtype=object)
    return table.map(lambda cell: figures(cell) if isinstance(cell, float) else str(cell))


def markdown(rows: Rows) -> str:
    """A table of these rows, without their index."""

    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"

    table = as_texts(rows)
    body = (line(row) for row in table.itertuples(index=False))
    return "\n".join([line(list(table.columns)), "|" + "---|" * table.shape[1], *body])


def replace_block(page: Path, block: str, text: str) -> None:
    """Replace what a page has between ``<!-- table: BLOCK -->`` and ``<!-- end -->``."""
    start, end = f"<!-- table: {block} -->", "<!-- end -->"
    pattern = re.compile(f"{re.escape(start)}.*?{end}", re.DOTALL)
    new, count = pattern.subn(lambda _: f"{start}\n\n{text}\n\n{end}", page.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{page} needs the lines {start} and {end}, once.")
    page.write_text(new, "utf-8")
