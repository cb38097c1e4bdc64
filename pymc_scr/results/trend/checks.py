"""The tables by which a Jolly-Seber model is checked between its sessions."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...data.survey import Survey
from ...distributions.encoding import detections_of, mean_locations
from ...kernels.arrays import Floats, Ints

# What each check counts along its axis, and up it.
BETWEEN_SESSIONS = {
    "session": ("animals new in a session, then those seen before", "animals"),
    "return": ("sessions until an animal's next detection", "animals"),
    "dispersal": ("move to an animal's next session", "moves"),
    "recovery": ("last session of the detected, then of the others", "recoveries"),
}


class SessionTallies(NamedTuple):
    """One survey's counts."""

    sessions: Ints  # new animals by session, then those seen before by each later one
    returns: Ints  # by the sessions to a sighting's next one; the last is for none
    moves: Floats  # between the mean places of successive sightings
    recoveries: Ints  # by interval: of animals that were detected, then of the others

    @classmethod
    def of(cls, survey: Survey, recoveries: pd.DataFrame) -> Self:
        sessions, size = survey.sessions, len(survey.sessions)
        names = np.concatenate(
            [each.individuals["individual"].to_numpy(object) for each in sessions]
        )
        when = np.repeat(np.arange(size), [each.n_individuals for each in sessions])
        order = np.argsort(who := pd.factorize(names)[0], kind="stable")
        places, when = mean_locations(detections_of(sessions), len(names))[order], when[order]
        is_new = np.diff(who[order], prepend=-1) != 0
        is_return = ~is_new[1:]
        gaps = np.bincount(np.diff(when)[is_return], minlength=size)[1:]
        last = pd.Index([each.name for each in sessions]).get_indexer(recoveries["session"])
        was_seen = recoveries["individual"].isin(names).to_numpy()
        return cls(
            np.delete(np.bincount(when + size * ~is_new, minlength=2 * size), size),
            np.append(gaps, np.sum(when < size - 1) - gaps.sum()),
            np.hypot(*np.diff(places, axis=0)[is_return].T),
            np.bincount(last + (size - 1) * ~was_seen, minlength=2 * (size - 1)),
        )


def tables_between(survey: Survey, tallies: list[SessionTallies]) -> dict[str, pd.DataFrame]:
    """By check, a row for each survey, the real one first. Moves are left to their classes."""
    names = [each.name for each in survey.sessions]
    sessions, returns, _, recoveries = zip(*tallies, strict=True)
    columns = {
        "session": (sessions, [f"{n} new" for n in names] + [f"{n} again" for n in names[1:]]),
        "return": (returns, [*map(str, range(1, len(names))), "never"]),
        "recovery": (
            recoveries,
            [f"{n} {kind}" for kind in ("seen", "unseen") for n in names[:-1]],
        ),
    }
    tables = {
        name: pd.DataFrame(list(rows), columns=labels) for name, (rows, labels) in columns.items()
    }
    return {name: table for name, table in tables.items() if table.to_numpy().any()}
