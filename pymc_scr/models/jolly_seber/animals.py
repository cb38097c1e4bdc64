"""The known animals: those that were detected, then those that were only recovered."""

import numpy as np
import pandas as pd

from ...data.recoveries import Recoveries
from ...data.survey import Survey
from ...distributions.encoding import detections_of
from ...kernels.jolly_seber.records import Ends, LifeRecords
from ...kernels.records import Detections
from ..formulas.columns import level_name
from ..formulas.covariates import matching
from ..individuals import MarkedIndividuals, sightings


class KnownAnimals:
    """`table` has each animal's first known covariates, and `conflicts` those with two values."""

    def __init__(self, survey: Survey, recoveries: Recoveries) -> None:
        MarkedIndividuals(survey)  # refuses a capture after a removal
        sessions, (seen, conflicts) = survey.sessions, sightings(survey.sessions)
        dead = recoveries.individuals.rename(columns=lambda c: matching(c, seen.columns) or c)
        rows = pd.concat([seen, dead], ignore_index=True) if len(dead) else seen
        who, names = pd.factorize(rows["individual"])
        self.names: list[str] = list(names)
        self.table = rows.groupby(who).first().infer_objects().reset_index(drop=True)
        self.conflicts = {}
        for column in rows.columns[1:]:
            values = rows[column].astype(object).map(level_name, na_action="ignore")
            changing = names[values.groupby(who).nunique().to_numpy() > 1]
            self.conflicts[column] = sorted({*conflicts.get(column, ()), *changing})

        ends, found = Ends.unknown(len(names)), detections_of(sessions)
        when = np.repeat(np.arange(len(sessions)), [each.n_individuals for each in sessions])
        removed_on = np.concatenate([each.removed_on for each in sessions])
        np.maximum.at(ends.removed_on, who[: len(seen)], removed_on)
        recovered = who[len(seen) :]
        ends.last_alive[recovered], ends.cause[recovered] = recoveries.session, recoveries.cause
        ends.place[recovered] = recoveries.xy
        by_animal = found._replace(animal=who[found.animal])
        self.records = LifeRecords.of(by_animal, when[found.animal], ends)
        self.detections = Detections.joined([by_animal])

        # By animal and session: from its first record to its last.
        is_known = np.arange(len(sessions)) == ends.last_alive[:, None]
        is_known[who[: len(seen)], when] = True
        since, until = (np.logical_or.accumulate(x, axis=1) for x in (is_known, is_known[:, ::-1]))
        self.is_spanned = since & until[:, ::-1]
