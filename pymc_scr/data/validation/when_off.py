"""Refuse, keep or drop the detections at a detector that was not in use."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some
from ...io.tables.cells import Table
from ..session import over_occasions
from .schedule import Plan


def check_when_off(when_off: Any) -> None:
    """Refuse an unknown choice."""
    if not isinstance(when_off, str) or when_off not in ("error", "keep", "drop"):
        raise DataError(f"when_off must be 'error', 'keep' or 'drop', not {when_off!r}.")


def use_at(rows: pd.DataFrame, plans: list[Plan], what: str) -> np.ndarray:
    """Return the "effort" or "trials" at each row's detector and occasion; infinite if none."""
    use = np.full(len(rows), np.inf)
    detector, occasion = rows["detector"].to_numpy(), rows["occasion"].to_numpy()
    for session, own in rows.groupby("session").indices.items():
        plan = plans[session]
        if (values := getattr(plan.layout, what)) is not None:
            use[own] = over_occasions(values, len(plan.occasions))[detector[own], occasion[own]]
    return use


def settle_off(
    table: Table, rows: pd.DataFrame, plans: list[Plan], names: pd.Series, when_off: str
) -> pd.Index:
    """Return the rows to drop. "keep" changes the layouts in `plans`."""
    zero = {what: use_at(rows, plans, what) == 0 for what in ("effort", "trials")}
    off = rows[zero["effort"] | zero["trials"]]
    if off.empty:
        return off.index
    what = " or ".join(what for what in zero if zero[what].any())
    word = plans[0].layout.id_column
    mask, animals = names.index.isin(off.index), "animal " + names
    if when_off == "error":
        remedy = (
            f"Correct its {word} or occasion, or the {what}. Or pass when_off='keep' if the "
            f"{word} was in use after all, or when_off='drop' to leave the detection out."
        )
        table.flag(mask, f"a detection falls where {what} is 0", remedy, animals)
        return off.index[:0]
    n, fate = off["count"].sum(), "kept" if when_off == "keep" else "dropped"
    note = f"{fate} {n:,} detection{'s' * int(n > 1)} where {what} is 0,"
    note += f" in {table.where(mask, animals)}."
    if when_off == "keep":
        for session, own in off.groupby("session"):
            plans[session] = _switched_on(plans[session], own)
        cells = len(off.drop_duplicates(["session", "occasion", "detector"]))
        table.notes.append(
            f"{note} On {cells:,} occasion{'s' * (cells > 1)} the {word} is given its median "
            f"positive {what}, or 1 if it has none."
        )
        return off.index[:0]
    if lost := sorted(set(names[off.index]) - set(names[rows.index.difference(off.index)])):
        note += f" That leaves out {len(lost):,} animal{'s' * (len(lost) > 1)}: {some(lost)}."
    if off["removed"].any():
        note += f" The removal of {some(names[off.index[off['removed']]].unique())} is lost too."
    table.notes.append(note)
    return off.index


def _switched_on(plan: Plan, off: pd.DataFrame) -> Plan:
    totals = off.groupby(["detector", "occasion"])["count"].sum()
    detector, occasion = (totals.index.get_level_values(i).to_numpy() for i in (0, 1))
    changed = {}
    for what in ("effort", "trials"):
        if (values := getattr(plan.layout, what)) is not None:
            changed[what] = values = over_occasions(values, len(plan.occasions)).copy()
            own, index = np.unique(detector, return_inverse=True)
            usual = np.ma.median(np.ma.masked_equal(values[own], 0), axis=1).filled(1)[index]
            if what == "trials":  # a whole number, and enough for what was seen
                usual = np.maximum(np.ceil(usual), totals)
            given = values[detector, occasion]
            values[detector, occasion] = np.where(given > 0, given, usual)
    return replace(plan, layout=plan.layout._with(**changed))
