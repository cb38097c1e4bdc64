"""oSCR's scrFrame."""

from typing import Any

import numpy as np
import pandas as pd

from ...data.survey import Survey
from ...data.units import neighbour_distance
from ...errors import DataError, some
from ...io.r.stream import NULL, RObject
from ...io.r.values import data_frame, dimnames, whole_numbers
from ...io.tables.headers import header_key
from .common import Converter, Part, numbered, occasion_rows, record_rows, set_aside, with_xy


def scr_frame(value: RObject, convert: Converter) -> Survey:
    """Convert oSCR's scrFrame, whose parts are lists with an element for each session."""
    parts = value.items()
    convert.warn_of_unread([key for key, part in parts.items() if part])
    histories = {key: whole_numbers(h) for key, h in parts.get("caphist", NULL).items().items()}
    lists = [
        list(parts.get(key, NULL).items().values()) or [NULL] * len(histories)
        for key in ("caphist", "traps", "trapOperation", "indCovs", "trapCovs")
    ]
    if not histories or any(len(each) != len(histories) for each in lists):
        raise DataError("its parts differ in their number of sessions. Make it again in oSCR.")
    kind = "count" if max(h.max(initial=0) for h in histories.values()) > 1 else "proximity"
    kind = kind if convert.trials is None else "proximity"
    by_trap, by_occasion = _trap_covariates(lists[-1], convert)
    sessions = {}
    for i, (key, counts) in enumerate(histories.items()):
        history, sites, operation, covariates, _ = (each[i] for each in lists)
        counts = np.atleast_3d(counts)
        table = with_xy(data_frame(sites, convert.name))
        if counts.shape[1] != len(table):
            raise DataError(f"session {key} has histories for other traps. Make it again in oSCR.")
        table = pd.concat([table.reset_index(drop=True), by_trap[i]], axis=1)
        ids = dimnames(history, 1) or dimnames(sites, 0) or numbered(len(table), [])
        table = table.loc[:, ~table.columns.duplicated()].assign(detector=ids)
        layout = convert.detectors(table, kind, convert.matrix(operation))
        animal, place, occasion = np.nonzero(counts)
        names = dimnames(history, 0) or numbered(len(counts), [key] * (len(histories) > 1))
        animals, k = convert.animals(names, covariates, animal), counts.shape[2]
        # oSCR's `removed` is the last occasion on which an animal could be caught.
        last = np.asarray(animals.pop("removed_original") if "removed_original" in animals else k)
        last = np.broadcast_to(np.nan_to_num(last.astype(float), nan=k), len(animals))
        removed = (occasion + 1 == last[animal]) & (last[animal] < k)
        if len(unseen := np.setdiff1d(animal[last[animal] < k], animal[removed])):
            raise DataError(
                f"animal {some(animals['individual'][unseen])} of session {key} is removed on an "
                "occasion when it was not caught. Correct indCovs$removed in R."
            )
        count = counts[animal, place, occasion]
        records = record_rows(animals, layout, animal, occasion, place, count, removed)
        sessions[key] = Part(layout, records, occasion_rows(k, operation).join(by_occasion[i]))
    survey = convert.survey(sessions, _session_covariates(parts, list(sessions), convert))
    gap = neighbour_distance(xy := survey.layouts[0].xy)
    if convert.unit is None and 0 < gap < 50 and np.abs(xy).max() < 20_000:
        convert.warn(
            f"oSCR does not record its unit, and traps {gap:.3g} apart were read as "
            "metres. Pass unit='km' if they are kilometres, or else unit='m'."
        )
    return survey


def _trap_covariates(sessions: list[RObject], convert: Converter) -> tuple[list[Any], list[Any]]:
    """Sort oSCR's tables, one for each occasion, into covariates of traps and of occasions."""
    tables = [
        [data_frame(t, convert.name).reset_index(drop=True) for t in s.items().values()]
        for s in sessions
    ]
    by_trap, by_occasion = ([pd.DataFrame() for _ in sessions] for _ in range(2))
    for header in dict.fromkeys(h for own in tables for table in own for h in table):
        if header_key(header) == "session":
            continue
        wide = {
            i: pd.concat([table[header] for table in own], axis=1)
            for i, own in enumerate(tables)
            if own and all(header in table for table in own)
        }
        codes = [pd.factorize(w.to_numpy().ravel())[0].reshape(w.shape) for w in wide.values()]
        if all((c == c[:, :1]).all() for c in codes):
            for i, values in wide.items():
                by_trap[i][header] = values.iloc[:, 0]
        elif all((c == c[:1]).all() for c in codes):
            for i, values in wide.items():
                by_occasion[i][header] = values.iloc[0].to_numpy()
        else:
            for i, values in wide.items():
                headers = [f"{header}_{k + 1}" for k in range(values.shape[1])]
                by_trap[i] = pd.concat([by_trap[i], values.set_axis(headers, axis=1)], axis=1)
    return by_trap, [set_aside(table, ["occasion"]) for table in by_occasion]


def _session_covariates(parts: dict[str, RObject], sessions: list[str], convert: Converter) -> Any:
    """Read sigCovs, which has a row for each session, or for each session and sex."""
    table = data_frame(parts["sigCovs"], convert.name) if parts.get("sigCovs") else pd.DataFrame()
    table = table.drop(columns="sex", errors="ignore")
    table = table.drop_duplicates() if "session" in table else table
    if not (headers := [header for header in table if header != "session"]):
        return None
    if len(table) != len(sessions):
        convert.warn(f"sigCovs ({some(headers)}) has not one value a session, and is left out.")
        return None
    return table.assign(session=sessions)
