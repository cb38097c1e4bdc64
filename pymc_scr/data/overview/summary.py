"""What a survey holds, counted, and what it says of movement and closure."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import shapely
from scipy.special import ndtr

from ...io.display import Block, Document, as_cells, rounded, shortened
from ..session import Session

_MOST_ROWS, _LONGEST, _MOST_FREQUENCIES = 60, 5, 12
_LEAST_FOR_CLOSURE, _LEVEL = 10, 0.05


def _caught(session: Session) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of an animal and an occasion, by animal and then occasion."""
    keys = np.unique(session.animal * session.n_occasions + session.occasion)
    return np.divmod(keys, session.n_occasions)


def _effort(session: Session) -> np.ndarray:
    return session.effort if session.trials is None else session.effort * session.trials


def _by_occasion(session: Session) -> pd.DataFrame:
    size, (animal, occasion), effort = session.n_occasions, _caught(session), _effort(session)
    visits = np.unique(session.detector * size + session.occasion) % size
    new = np.bincount(occasion[np.diff(animal, prepend=-1) > 0], minlength=size)
    columns = {
        "animals": np.bincount(occasion, minlength=size),
        "new": new,
        "so_far": np.cumsum(new),
        "detections": np.bincount(session.occasion, session.count, size).astype(np.int64),
        "removed": np.bincount(session.removed_on[session.removed_on >= 0], minlength=size),
        "visited": np.bincount(visits, minlength=size),
        "in_use": np.count_nonzero(effort, axis=0),
        "effort": effort.sum(axis=0),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, size + 1, name="occasion"))


def _frequencies(session: Session) -> pd.DataFrame:
    times = {
        "by_occasions": np.bincount(_caught(session)[0]),
        "by_detections": np.bincount(session.animal, session.count).astype(np.int64),
    }
    table = pd.DataFrame({name: pd.Series(each).value_counts() for name, each in times.items()})
    return (
        table.fillna(0).astype(np.int64).sort_index().drop(0, errors="ignore").rename_axis("times")
    )


def _farthest_pair(xy: np.ndarray) -> list[int]:
    """Two of an animal's records that no others are farther apart than."""
    rim = np.arange(len(xy))
    if len(xy) > 50:
        corners = shapely.get_coordinates(shapely.convex_hull(shapely.multipoints(xy)))
        rim = np.array([np.abs(xy - corner).sum(axis=1).argmin() for corner in corners])
    gaps = np.linalg.norm(xy[rim, None] - xy[rim], axis=2)
    return sorted(rim[list(np.unravel_index(gaps.argmax(), gaps.shape))])


def _movement(session: Session) -> pd.DataFrame:
    """By animal: its detections, its places, their spread, and the two farthest apart."""
    size, animal, xy, count = session.n_individuals, session.animal, session.xy, session.count
    detections = np.bincount(animal, count, size)
    sums = np.column_stack([np.bincount(animal, count * along, size) for along in xy.T])
    means = sums / np.maximum(detections, 1)[:, None]
    places = np.bincount(np.unique(np.c_[animal, xy], axis=0)[:, 0].astype(int), minlength=size)
    edges = np.searchsorted(animal, np.arange(size + 1))
    distance, between = np.zeros(size), np.full(size, "", dtype=object)
    for at in np.flatnonzero(places > 1):
        pair = edges[at] + np.array(_farthest_pair(xy[edges[at] : edges[at + 1]]))
        distance[at] = math.dist(*xy[pair])
        between[at] = session.detectors.name_places(session.detector[pair], xy[pair])
    columns = {
        "session": session.name,
        "individual": session.individuals["individual"].to_numpy(),
        "distance": distance,
        "between": between,
        "detections": detections.astype(np.int64),
        "places": places,
        "squares": np.bincount(animal, count * ((xy - means[animal]) ** 2).sum(axis=1), size),
    }
    return pd.DataFrame(columns)[detections > 0]


def _spread(animals: pd.DataFrame) -> float:
    """The root pooled spatial variance along one axis; NaN if no animal was at two places."""
    if not (animals["places"] > 1).any():
        return math.nan
    return math.sqrt(animals["squares"].sum() / (2 * (animals["detections"] - 1).sum()))


def _closure(session: Session) -> dict[str, float]:
    """The test of Otis et al. (1978): are an animal's first and last captures too close in time?

    Given k captures, any k of the occasions are equally likely in a closed population, however
    animals differ. Animals that were removed, and occasions without effort, are left out.
    """
    is_used, (animal, occasion) = _effort(session).any(axis=0), _caught(session)
    kept, t = session.removed_on[animal] < 0, int(is_used.sum())
    by_animal = pd.Series(np.cumsum(is_used)[occasion[kept]]).groupby(animal[kept])
    k, span = by_animal.size().to_numpy(), (by_animal.max() - by_animal.min()).to_numpy()
    k, span = k[(k > 1) & (k < t)], span[(k > 1) & (k < t)]
    if len(k) < _LEAST_FOR_CLOSURE:
        return {"animals": len(k), "z": math.nan, "p": math.nan}
    # Every animal counts once. Weighing each k alike would let one often-caught animal decide.
    mean = (k - 1) * (t + 1) / (k + 1)
    variance = 2 * (t - k) * (k - 1) * (t + 1) / ((k + 2) * (k + 1) ** 2)
    z = (span - mean).sum() / math.sqrt(variance.sum())
    return {"animals": len(k), "z": z, "p": ndtr(z)}


class SurveySummary(Document):
    """The result of `Survey.summary`. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    sessions : DataFrame
        By session: `occasions`, `detectors`, `animals`, `detections`, `recaptures`, `moves` (those
        at a new place), `effort` and `sigma`.
    occasions : DataFrame
        By session and occasion: the `animals` detected, those that were `new`, those seen
        `so_far`, `detections`, animals `removed`, detectors `visited` and `in_use`, and `effort`.
    frequencies : DataFrame
        By session and `times`: how many animals were detected on that many occasions
        (`by_occasions`), and how many had that many detections (`by_detections`).
    moves : DataFrame
        Each animal that was at two places in a session, with the `distance` between its farthest
        two and where they are; longest first.
    sigma : float
        A first guess at the half-normal σ, in the coordinates' unit: the root pooled spatial
        variance. It is too low where the detectors cover less than a home range.
    closure : DataFrame
        By session: the `animals` that inform the test, its `z`, and the one-sided `p`.
    """

    def __init__(self, sessions: Sequence[Session], unit: str, facts: dict[str, str]) -> None:
        def stacked(part: Callable[[Session], pd.DataFrame]) -> pd.DataFrame:
            return pd.concat({each.name: part(each) for each in sessions}, names=["session"])

        names, movement = [each.name for each in sessions], [*map(_movement, sessions)]
        self.unit, self._facts = unit, facts
        self.occasions, self.frequencies = stacked(_by_occasion), stacked(_frequencies)
        self.closure = pd.DataFrame(map(_closure, sessions), pd.Index(names, name="session"))
        rows = [
            {
                "occasions": session.n_occasions,
                "detectors": len(session.detectors),
                "animals": len(own),
                "detections": own["detections"].sum(),
                "recaptures": (own["detections"] - 1).sum(),
                "moves": (own["places"] - 1).sum(),
                "effort": _effort(session).sum(),
                "sigma": _spread(own),
            }
            for session, own in zip(sessions, movement, strict=True)
        ]
        self.sessions = pd.DataFrame(rows, self.closure.index)
        animals = pd.concat(movement).sort_values("distance", ascending=False, kind="stable")
        self.sigma, self._sigma_of_rest = _spread(animals), _spread(animals.iloc[1:])
        moved = animals[animals["places"] > 1].reset_index(drop=True)
        self.moves = moved[["session", "individual", "distance", "between"]]

    def _cells(self, table: pd.DataFrame) -> list[Block]:
        cells = as_cells(shortened(table, _MOST_ROWS))
        cells = cells.drop(columns=["session"] * (len(self.sessions) == 1), errors="ignore")
        left_out = [f"The middle {len(table) - _MOST_ROWS:,} rows are not shown."]
        return [cells, *left_out * (len(table) > _MOST_ROWS)]

    def _counts(self) -> list[Block]:
        table = self.occasions.drop(columns=["removed"] * (not self.occasions["removed"].any()))
        sums = table.drop(columns=["animals", "so_far", "visited", "in_use"]).sum()
        cells, *notes = self._cells(table)
        assert isinstance(cells, pd.DataFrame)
        cells.loc[len(cells)] = {cells.columns[0]: "total", **sums.map(rounded)}
        return [cells.fillna(""), *notes, "visited and in_use count detectors."]

    def _frequencies(self) -> list[Block]:
        times = self.frequencies.index.get_level_values("times").to_numpy(int)
        table = self.frequencies.groupby(np.minimum(times, _MOST_FREQUENCIES)).sum().T
        table.columns = [f"{n}{'+' * (n == _MOST_FREQUENCIES)}" for n in table.columns]
        table.index = pd.Index(["occasions", "detections"], name="animals with so many")
        return [as_cells(table) if len(times) else "Nothing was detected."]

    def _moves(self) -> list[Block]:
        if self.moves.empty:
            return ["No animal was detected at two places in a session, so nothing shows sigma."]
        unit, moves = self.unit, self.moves
        longest = moves[:_LONGEST].set_index(["individual", "session"])
        text = (
            f"{len(moves):,} {'animals were' if len(moves) > 1 else 'animal was'} detected at two "
            f"or more places. The median distance between an animal's farthest two is "
            f"{length_text(moves['distance'].median(), unit)}, and the longest is "
            f"{length_text(moves['distance'][0], unit)}, by animal {moves['individual'][0]}. A "
            f"first guess of the half-normal sigma is {rounded(self.sigma, figures=3)} {unit}"
        )
        if math.isfinite(rest := self._sigma_of_rest):
            text += f", or {rounded(rest, figures=3)} {unit} without that animal"
        return [
            f"{text}." + " An animal counts once in each session." * (len(self.sessions) > 1),
            *self._cells(longest.rename(columns={"distance": f"distance ({unit})"})),
        ]

    def _closure(self) -> list[Block]:
        tested = self.closure.dropna()
        if tested.empty:
            return [
                f"Closure cannot be tested: that needs {_LEAST_FOR_CLOSURE} animals of a session "
                "that were detected on two or more occasions, but not on all."
            ]
        doubtful = tested.index[tested["p"] < _LEVEL]
        where = f" in session {', '.join(doubtful)}" * (len(self.sessions) > 1)
        verdict = (
            f"Closure is in doubt{where}: animals' captures are closer in time than chance would "
            "put them. Animals may have come, gone or died. A behavioural response, or detection "
            "that changes with time, has the same effect."
            if len(doubtful)
            else "The times of animals' first and last captures show no sign that any came or went."
        )
        texts = {"z": tested["z"].map("{:.2f}".format), "p": tested["p"].map("{:.2g}".format)}
        return [verdict, *self._cells(tested.assign(**texts))]

    def sections(self) -> dict[str, list[Block]]:
        table = self.sessions.drop(columns="effort")
        by_session = self._cells(table) if len(table) > 1 else []
        return {
            "Survey": [self._facts, *by_session],
            "Counts by occasion": self._counts(),
            "Capture frequencies": self._frequencies(),
            "Moves": self._moves(),
            "Closure": self._closure(),
        }


def length_text(length: float, unit: str) -> str:
    """A length to three figures, in kilometres if it is that long."""
    is_long = unit == "m" and length >= 1000
    return f"{rounded(length / 1000 if is_long else length, figures=3)} {'km' if is_long else unit}"
