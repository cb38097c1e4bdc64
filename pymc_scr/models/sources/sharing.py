"""Which sources share a parameter, and the tables that their one formula then reads."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from ...data.survey import Survey
from ...errors import ModelError
from ..formulas.columns import storable
from ..formulas.covariates import Axis, matching
from ..formulas.parse import variables_in
from ..formulas.predictor import Predictor

SOURCE = "source"
_SOURCE = r"(?:C\(\s*source\s*\)|`source`|(?<![\w.`])source(?![\w.`]))"
_TAKEN = re.compile(r".*_(coef|raw|term|level)|[^_]*_(by|sd)_.*")


def sameness(given: Any) -> Hashable:
    """Equal for two specs of a parameter that say the same."""
    if isinstance(given, str):
        return "".join(given.rpartition("~")[2].split())
    return float(given) if isinstance(given, Real) else id(given)


def reads_source(name: str, given: Any) -> bool:
    return SOURCE in map(str.casefold, variables_in({name: given}))


def bare(formula: str) -> str:
    """A formula with nothing before its ~, as its parameter may now have another name."""
    return re.sub(r"^[^~`'\"]*~", "~", formula)


def for_one_source(formula: str) -> str:
    """What a formula says within one source, where `source` does not vary."""
    text = re.sub(rf"\(\s*1\s*\|\s*{_SOURCE}\s*\)", "1", formula, flags=re.IGNORECASE)
    text, crossed = re.subn(rf"{_SOURCE}\s*\*|\*\s*{_SOURCE}", "", text, flags=re.IGNORECASE)
    text = re.sub(rf"{_SOURCE}\s*:|:\s*{_SOURCE}", "", text, flags=re.IGNORECASE)
    text, alone = re.subn(_SOURCE, "1", text, flags=re.IGNORECASE)
    if alone or crossed:  # each source had a level of its own
        text = re.sub(r"(?<=[~+])\s*0\s*(?=\+|$)", " 1 ", text)
        text = re.sub(r"-\s*1\s*(?=\+|$)", "+ 1 ", text).replace("~ +", "~").replace("~+", "~")
    return text


def label_of(parameter: str, sources: Sequence[str]) -> str:
    """The name of a parameter that only these sources have."""
    label = storable("_".join([parameter, *sources]))
    if _TAKEN.fullmatch(label):
        raise ModelError(f"The name {label!r} is taken. Give source {sources[-1]!r} another.")
    return label


def at_source(rows: pd.DataFrame, predictors: Iterable[Predictor], source: str) -> pd.DataFrame:
    """Rows of covariates for one source, where these parameters' formulas tell sources apart."""
    for design in (each.design for each in predictors if each.design):
        name = matching(SOURCE, design.formula.variables)
        if name and source in design.values_of(name):
            if (own := matching(SOURCE, rows.columns)) and (rows[own] == source).any():
                return rows[rows[own] == source]
            return rows.assign(**{own or name: source})
    return rows


def stacked_axes(
    survey: Survey, axes: Mapping[str, Sequence[Axis]], adds_source: bool
) -> list[Axis]:
    """These sources' tables one after another, as if each of their sessions were another."""
    names, stacked = [session.name for session in survey.sessions], []
    for own in zip(*axes.values(), strict=True):
        tables = [table for axis in own for table in axis.tables]
        if own[0].noun == "occasion":
            owners = [(name, s) for name in axes for s in survey.sources[name].sessions]
            for at, (name, session) in enumerate(owners):
                size = len(tables[at])
                added = {"session": pd.Categorical([session.name] * size, names, ordered=True)}
                if "trend" not in session.occasions:
                    added["trend"] = names.index(session.name)
                if adds_source:
                    added[SOURCE] = pd.Categorical([name] * size, list(axes), ordered=True)
                tables[at] = tables[at].assign(**added)
        if own[0].noun == "detector":
            tables = _named_apart(dict(zip(axes, own, strict=True)))
        stacked.append(replace(own[0], sources=tables, make=lambda table: table))
    return stacked


def _named_apart(axes: Mapping[str, Axis]) -> list[pd.DataFrame]:
    """The detectors' tables, in which one name at two sources' places is two detectors."""
    distinct = {(name, id(t)): t for name, axis in axes.items() for t in axis.tables}
    places = pd.concat([t[["detector", "x", "y"]].assign(of=k[0]) for k, t in distinct.items()])
    counts = places.drop_duplicates(["detector", "of"]).groupby("detector")[["x", "y"]].nunique()
    if (counts > 1).any(axis=None):
        distinct = {k: t.assign(detector=f"{k[0]}: " + t["detector"]) for k, t in distinct.items()}
    return [distinct[name, id(table)] for name, axis in axes.items() for table in axis.tables]
