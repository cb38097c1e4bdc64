"""The tables of a detection formula that change as a session goes on.

They are the behavioural responses, and the detectors' covariates that are given by occasion.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.by_occasion import numbered_columns
from ...data.session import Session
from ...errors import ModelError, some, warn
from ...kernels.arrays import Ints
from ...kernels.responses import RESPONSES, Responses
from .columns import MOST_CODES, is_factor, is_numeric, level_name
from .covariates import BEHAVIOUR, MOST_CASES, Axis, matching, shared_axis

_BOTH = "detector and occasion"


def behaviour_axis(
    sessions: Sequence[Session], variables: Sequence[str], axes: Sequence[Axis]
) -> tuple[Axis, Responses]:
    """The states that formulas with these variables tell apart. A user's own column comes first."""
    tables = [*(axis.columns for axis in axes), *(session.individuals for session in sessions)]
    taken = {str(column).casefold() for table in tables for column in table} - {*BEHAVIOUR}
    offered = [name for name in RESPONSES if name not in taken]
    named = {variable.casefold() for variable in variables}
    responses = Responses(tuple(name for name in offered if name in named))
    table = pd.DataFrame(responses.table)[offered]
    return shared_axis("behaviour", table, len(sessions)), responses


def _headers(stem: str, session: Session, table: pd.DataFrame) -> list[Any]:
    """A stem's column for each occasion."""
    wanted = session.detectors.kept_occasions or range(1, session.n_occasions + 1)
    families = numbered_columns(stem, table)
    whole = [own for own in families if 0 not in own and set(wanted) <= set(own)]
    found = some(column for own in families for column in own.values()) or "none"
    if not whole:
        raise ModelError(
            f"{stem!r} changes by occasion, so the detectors of session {session.name} need one "
            f"column for each occasion, {stem}1 to {stem}{max(wanted)}. They have {found}. Number "
            "them from 1, or name one of those columns in the formula."
        )
    chosen = [[own[number] for number in wanted] for own in whole]
    if any(not table[own].set_axis(chosen[0], axis=1).equals(table[chosen[0]]) for own in chosen):
        rivals = " or ".join(str(own[0]) for own in chosen)
        raise ModelError(f"{stem!r} could start with {rivals}. Rename one set of columns.")
    return chosen[0]


def _by_occasion(stem: str, session: Session) -> pd.Series:
    """A stem's values by detector and then occasion."""
    table = session.detectors.covariates
    headers = _headers(stem, session, table)
    columns = [table[header] for header in headers]
    known = [column for column in columns if column.notna().any()]
    values = pd.Series(table[headers].to_numpy(dtype=object).ravel())
    texts = [each.name for each in known if not (is_numeric(each) or each.dtype == bool)]
    if not texts:
        values = values.astype(float)
    elif any(is_numeric(each) and each.nunique() > MOST_CODES for each in known):
        raise ModelError(
            f"{stem!r} has numbers on some occasions, but text in {some(texts)}. Correct it."
        )
    else:
        values = values.map(level_name, na_action="ignore")
        if all(map(is_factor, known)):
            levels = dict.fromkeys(level_name(x) for own in known for x in own.cat.categories)
            values = values.astype(pd.CategoricalDtype(list(levels)))
    is_used = (session.effort > 0).ravel()
    if (is_missing := values.isna().to_numpy() & is_used).any():
        detector, occasion = np.divmod(np.flatnonzero(is_missing), session.n_occasions)
        places = map("{} on occasion {}".format, session.detectors.ids[detector], occasion + 1)
        raise ModelError(
            f"{stem!r} is missing in session {session.name} for detector {some(places)}. Fill it "
            "in, or give an effort of 0 there."
        )
    # Where there is no effort the value does nothing, and must not seem to be data.
    used = values[is_used].sort_values()
    return values.where(is_used, used.iloc[len(used) // 2]) if len(used) else values


def _warn_of_spare(stem: str, sessions: Sequence[Session]) -> None:
    for layout in dict.fromkeys(session.detectors for session in sessions):
        most = max(session.n_occasions for session in sessions if session.detectors is layout)
        table = layout.covariates
        later = [c for own in numbered_columns(stem, table) for n, c in own.items() if n > most]
        if not layout.kept_occasions and (spare := [c for c in later if table[c].notna().any()]):
            warn(
                f"The survey has {most} occasions, so {some(spare)} is not used for {stem!r}. If "
                "there were more occasions, state them with Survey(occasions=)."
            )


def varying_axis(sessions: Sequence[Session], variables: Sequence[str], axes: Any) -> Axis:
    """The stems of numbered columns among these variables, by detector and then occasion."""
    taken = [*RESPONSES, *(column for axis in axes for column in axis.columns)]
    # A column of the detections that changes within an animal can only be a copy of the stem.
    changing = {name for each in sessions for name, own in each.conflicts.items() if own}
    taken += [name for each in sessions for name in each.individuals if name not in changing]
    folded = {str(name).casefold() for name in taken}
    stems = [
        name
        for name in {variable.casefold(): variable for variable in variables}.values()
        if name.casefold() not in folded and numbered_columns(name, axes[0].columns)
    ]
    if not stems:
        return shared_axis(_BOTH, pd.DataFrame(index=range(1)), len(sessions))
    if sum(session.effort.size for session in sessions) > MOST_CASES:
        raise ModelError(
            f"{some(stems)} has more than {MOST_CASES:,} combinations of detector and occasion. "
            "Pool occasions."
        )
    tables = [pd.DataFrame({x: _by_occasion(x, each) for x in stems}) for each in sessions]
    for stem in stems:
        _warn_of_spare(stem, sessions)
    return Axis(_BOTH, tables, lambda table: table)


def crossed(variables: Sequence[str], axes: Sequence[Axis]) -> Sequence[Axis]:
    """The axes for one formula. If it reads the last, its columns of the two before join that."""
    *others, detectors, occasions, both = axes
    if not any(matching(name, both.columns) for name in variables):
        return axes[:-1]
    tables, rest = [table.copy() for table in both.tables], []
    for axis, spread in (detectors, np.repeat), (occasions, np.tile):
        # A column with gaps, or that another table has too, stays for the message about that.
        moved = [
            name
            for name in variables
            if sum(bool(matching(name, each.columns)) for each in axes) == 1
            and all(
                (c := matching(name, own.columns)) and own[c].notna().all() for own in axis.tables
            )
        ]
        for table, own in zip(tables, axis.tables, strict=True):
            index = spread(np.arange(len(own)), len(table) // len(own))
            for name in moved:
                table[name] = own[matching(name, own.columns)].iloc[index].set_axis(table.index)
        left = [t.drop(columns=[matching(name, t.columns) for name in moved]) for t in axis.tables]
        rest.append(replace(axis, sources=left, make=lambda table: table))
    return *others, *rest, replace(both, sources=tables, make=lambda table: table)


def uncrossed(rows: list[Ints], axes: Sequence[Axis]) -> list[Ints]:
    """Rows over the `crossed` axes, by class, state, detector and occasion again."""
    return [
        own.reshape(*own.shape[:2], len(detectors), -1) if own.ndim == len(axes) else own
        for own, detectors in zip(rows, axes[-3].tables, strict=True)
    ]
