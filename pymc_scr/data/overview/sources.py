"""What a survey of several sources holds, source by source."""

from collections.abc import Sequence

import pandas as pd

from ...errors import some
from ...io.display import Block, as_cells
from ..base import span
from ..session import Session
from ..sources.fixes import TELEMETRY
from ..sources.sessions import fixes_of, overlaps, sessions_by_source
from .summary import SurveySummary


def source_facts(sessions: Sequence[Session]) -> dict[str, str]:
    """A line on each source, and on the fixes."""
    facts = {}
    for name, own in sessions_by_source(tuple(sessions)).items():
        layout, animals = own[0].detectors, {x for s in own for x in s.individuals["individual"]}
        where = f" in session {some(s.name for s in own)}" * (len(own) < len(sessions))
        plural = "s" * any(s.n_occasions > 1 for s in own)
        facts[f"source {name}"] = (
            f"{span([len(s.detectors) for s in own])} {layout.noun}s ({layout.kind}) × "
            f"{span([s.n_occasions for s in own])} occasion{plural}{where}: "
            f"{sum(s.count.sum() for s in own):,} detections of {len(animals):,} animals"
        )
    if every := list(fixes_of(sessions).values()):
        animals = {name for fixes in every for name in fixes.collars["individual"]}
        facts[TELEMETRY] = (
            f"{sum(len(fixes.xy) for fixes in every):,} fixes of {len(animals):,} animals, "
            f"tagged={every[0].tagged!r}"
        )
    return facts


class JointSummary(SurveySummary):
    """The summary of a survey from `combine`. Its moves are over all sources.

    Attributes
    ----------
    sources : dict of SurveySummary
        Each survey's own. `occasions` and `closure` stack theirs, as they share no calendar.
    overlap : Series
        How many animals each set of sources detected. One seen in two sessions counts twice.
    """

    def __init__(self, sessions: Sequence[Session], unit: str, facts: dict[str, str]) -> None:
        super().__init__(sessions, unit, facts)
        every = sessions_by_source(tuple(sessions)).items()
        self.sources = {name: SurveySummary(own, unit, {}) for name, own in every}
        self.occasions, self.closure = (
            pd.concat({k: getattr(v, table) for k, v in self.sources.items()}, names=["source"])
            for table in ("occasions", "closure")
        )
        self.overlap = overlaps(sessions)

    def sections(self) -> dict[str, list[Block]]:
        table = self.sessions.drop(columns=["effort", "occasions", "detectors"])
        found = {
            "Survey": [self._facts, *(self._cells(table) if len(table) > 1 else [])],
            "Overlap": [as_cells(self.overlap.to_frame())],
            "Moves": self._moves(),
        }
        for name, own in self.sources.items():
            parts = [part for title, part in own.sections().items() if title != "Survey"]
            found[f"Source {name}"] = [block for part in parts for block in part]
        return found
