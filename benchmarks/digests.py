"""The manual's short tables, made from the long ones that are stored in benchmarks/results.

``python -m benchmarks.digests`` writes them into docs/evidence again, and measures nothing.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from .tables import markdown, replace_block

RESULTS = Path(__file__).parent / "results"
EVIDENCE = Path(__file__).parents[1] / "docs" / "evidence"


def _numbers(cells: pd.Series, pattern: str = r"^(-?[\d.]+)") -> pd.Series:
    """Each cell's first figure, or the one that the pattern finds."""
    return cells.str.replace("−", "-").str.extract(pattern)[0].astype(float)


def _without_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Give each column's largest Monte Carlo error once, in a last row."""
    errors = table.iloc[:, 1:].apply(_numbers, pattern=r"± ([\d.]+)").max()
    last = {table.columns[0]: "largest ±", **errors.dropna().map("{:g}".format)}
    rows = table.replace(r" ± [\d.]+", "", regex=True)
    return pd.concat([rows, pd.DataFrame([last])]).fillna("")


def _side_by_side(table: pd.DataFrame, rows: str, columns: str, values: list[str]) -> pd.DataFrame:
    wide = {
        f"{name}: {value}": own.set_index(rows)[value]
        for name, own in table.groupby(columns, sort=False)
        for value in values
    }
    return pd.DataFrame(wide).reindex(table[rows].unique()).fillna("").reset_index()


def _less_estimates(table: pd.DataFrame) -> pd.DataFrame:
    return _without_errors(table.loc[:, ~table.columns.str.endswith("CV")])


def _less_shifts(table: pd.DataFrame) -> pd.DataFrame:
    return _without_errors(table.drop(columns="replicates"))


def _centres(table: pd.DataFrame) -> pd.DataFrame:
    table = table.join(table["cells, centres"].str.extract(r"(?P<cells>.*), (?P<kind>.*)"))
    return _side_by_side(table, "cells", "kind", ["σ"])


def _pooled_recovery(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.iloc[-1, 2:]
    names = cells.index[::2].str.replace(" bias", "")
    return pd.DataFrame(
        {"parameter": names, "bias": cells.array[::2], "covered, %": cells.array[1::2]}
    )


def _layouts(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.iloc[:, 3:]
    ours = cells.apply(_numbers)
    rivals = ours.drop(columns="precision").min(axis=1)
    ratios = {
        "CV over the paper's": ours / cells.apply(_numbers, pattern=r"\((\d+)\)$"),
        "CV over the best of the paper's three layouts": ours.div(rivals, axis=0),
    }
    rows = pd.DataFrame(index=cells.columns.rename("layout"))
    for name, ratio in ratios.items():
        rows[name] = ratio.dropna(axis=1, how="all").apply(
            lambda own: f"{own.median():.2f} ({own.min():.2f} to {own.max():.2f})"
        )
    return rows.fillna("").reset_index()


def _wolverines(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for model, own in table.groupby("model", sort=False):
        reference = own.groupby("parameter")["reference (sd)"].first()
        rows.append(
            {"model": model, "N (sd)": reference["`N`"], "σ (sd)": reference["`sigma`"]}
            | {"largest distance, sd": f"{_numbers(own['distance, sd']).abs().max():.2f}"}
            | {"all agree": "yes" if (own["agrees"] == "yes").all() else "**no**"}
        )
    return pd.DataFrame(rows)


def _open_bias(table: pd.DataFrame) -> pd.DataFrame:
    covered = _numbers(table["coverage, %"]).map(" ({:.0f})".format)
    wide = _side_by_side(table.assign(x=table["bias, %"] + covered), "survey", "parameter", ["x"])
    return wide.rename(columns=lambda name: name.removesuffix(": x"))


def _open_coverage(table: pd.DataFrame) -> pd.DataFrame:
    return _without_errors(_side_by_side(table, "parameter", "fit", ["bias, %", "coverage, %"]))


# By page and block. A stored table that is not here is only linked from its page.
DIGESTS: dict[tuple[str, str], Callable[[pd.DataFrame], pd.DataFrame]] = {
    ("milleret", "estimates-100"): _less_estimates,
    ("milleret", "shifts-100"): _less_shifts,
    ("zhang", "recovery"): _pooled_recovery,
    ("zhang", "centres"): _centres,
    ("design", "simulated"): _layouts,
    ("reference-values", "wolverines"): _wolverines,
    ("open-model", "bias"): _open_bias,
    ("calibration", "jolly-seber"): _open_coverage,
}


def read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def digested() -> Iterator[tuple[Path, str, str]]:
    """Each short table's page, block and text."""
    for (page, block), digest in DIGESTS.items():
        table = digest(read(RESULTS / page / f"{block}.csv"))
        yield EVIDENCE / f"{page}.md", block, markdown(table)


if __name__ == "__main__":
    for found in digested():
        replace_block(*found)
