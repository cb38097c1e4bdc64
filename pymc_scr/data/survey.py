"""A whole survey: detectors, occasions and detections, over one or more sessions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..errors import DataError, either, raise_problems, some, warn
from ..io.gis.crs import Frame
from ..io.progress import shows_progress
from ..io.tables.cells import cell_text, listed
from .base import Frozen, Summarised, keeps_warnings, span
from .counts import as_counts
from .layout import Layout
from .overview.drawing import draw_survey, regions_in
from .overview.sources import JointSummary, source_facts
from .overview.subset import Sessions, chosen_animals, chosen_occasions, named_sessions, part_of
from .overview.summary import SurveySummary
from .session import Session
from .shapes.finds import Snapping
from .sources.sessions import fixes_table, sessions_by_source
from .sources.telemetry import Telemetry
from .units import common_unit, km_per_unit
from .validation.animals import drop_unidentified, warn_of_animals, warn_of_classes
from .validation.detections import (
    ROLES,
    build_sessions,
    check_detections,
    largest_occasions,
    load_detections,
)
from .validation.schedule import order_doubt, plan_sessions, read_layouts
from .validation.strays import warn_of_counts, warn_of_moves, warn_of_occasions, warn_of_scales
from .validation.when_off import check_when_off


class Survey(Frozen, Summarised):
    """Which animals were detected where and when.

    Parameters
    ----------
    detectors : Detectors, Windows, Polygons or Transects, or a dict or list of them
        One for all sessions, a dict by session name, or a list in sorted session order.
    detections : DataFrame, path or dict
        Columns `individual`, and `detector` or `x` and `y` (a search needs `x` and `y`).
        Optionally `occasion` (from 1), `session`, `count` and `removed`. Further columns, such
        as `sex`, are covariates of the animal. The table may be empty.
    occasions : int, dict or list of int, or table, optional
        The number of occasions, for all sessions or for each; or a table with the columns
        `occasion`, optionally `session`, and covariates. The default is the number of columns
        of effort, else the session's largest occasion.
    unit : {"m", "km"}
        The unit of the coordinates.
    sessions : table, optional
        A column `session`, and covariates. It may name sessions without detections.
    columns : dict, optional
        Our names to those in `detections`, such as ``{"individual": "Bear"}``.
    unknown : str or list of str, optional
        Codes for an animal's unknown covariate, such as ``"U"``, besides NA and an empty cell.
    when_off : {"error", "keep", "drop"}
        What to do with a detection where effort or trials is 0. "keep" gives that detector and
        occasion the detector's median positive effort (1 if it has none). Both it and "drop" warn.
    unidentified : str or list of str, optional
        Labels in `individual` that mean "not identified", whose rows are left out. An empty list
        says that every label is a name, even "unknown".
    snap : float, optional
        How far off its transect or polygon a find may be, in the coordinates' unit. It is moved
        onto it, with a warning. The default is 20 m for transects and 1 m for polygons.

    Attributes
    ----------
    sessions : tuple of Session
        Sorted by name, numerically if every name is a number. `reorder` states another order.
        It takes a name as well as a position: ``survey.sessions["2005"]``.
    order_doubt : str or None
        The other orders that the sessions' names may mean, such as S9 before S10.
    km_per_unit : float
    n_snapped : int
        How many finds were moved onto their transects or polygons.
    warnings : tuple of str
        Those that were given as it was read.

    Raises
    ------
    DataError
        Lists every mistake found, with its rows and its remedy.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> detectors = scr.Detectors([[0, 0], [100, 0]])
    >>> detections = {"individual": ["a", "a", "b"], "detector": [1, 2, 2], "occasion": [1, 3, 1]}
    >>> scr.Survey(detectors, detections, occasions=3)
    Survey
      detectors   2 (proximity)
      occasions   3
      animals     2
      detections  3
      recaptures  1, of which 1 at another place
      unit        m
    """

    sessions: tuple[Session, ...]
    unit: str
    km_per_unit: float
    order_doubt: str | None = None
    n_snapped: int = 0
    _varying: Mapping[str, Any]

    def __init__(
        self,
        detectors: Layout | Mapping[Any, Layout] | Iterable[Layout],
        detections: Any,
        occasions: Any = None,
        unit: str = "m",
        *,
        sessions: Any = None,
        columns: Mapping[str, str] | None = None,
        unknown: Sequence[str] | str = (),
        when_off: str = "error",
        unidentified: Sequence[str] | str | None = None,
        snap: float | None = None,
    ) -> None:
        check_when_off(when_off)
        scale = km_per_unit(unit)
        layouts, distinct = read_layouts(detectors)
        snapping = Snapping(snap, distinct[0], unit)
        problems: list[str] = []
        try:
            for layout in dict.fromkeys(distinct):
                layout.check_not_degrees(unit)
            common_unit(distinct, unit=unit)
        except DataError as error:
            problems.append(str(error))
        table = load_detections(detections, columns, distinct[0], unknown)
        plans = plan_sessions(
            layouts, occasions, sessions, largest_occasions(table.frame), problems
        )
        table = drop_unidentified(table, unidentified)
        rows = check_detections(table, plans, when_off, snapping) if plans else None
        problems += table.named_problems
        raise_problems(list(dict.fromkeys(problems)), "Survey")
        for note in table.notes:
            warn(f"{table.name}: {note}")
        warn_of_animals(table, all_named=unidentified is not None and not listed(unidentified))
        warn_of_counts(table)
        warn_of_classes(table, table.frame.columns.difference(ROLES), unknown)
        built, varying = build_sessions(table.frame, rows, plans)
        warn_of_scales(built)
        warn_of_moves(built, unit)
        # Readers pass a dict of each session's largest occasion, which is no more than a guess.
        if occasions is None or (isinstance(occasions, Mapping) and "occasion" not in occasions):
            for session in built:
                warn_of_occasions(session)
        self._set(sessions=tuple(built), unit=unit, km_per_unit=scale, _varying=dict(varying))
        self._set(order_doubt=order_doubt([session.name for session in built]))
        self._set(n_snapped=snapping.n_moved)

    def _set(self, **values: Any) -> None:
        super()._set(**{k: Sessions(v) if k == "sessions" else v for k, v in values.items()})

    @classmethod
    def from_sessions(cls, sessions: Iterable[Session], unit: str = "m") -> Self:
        """Wrap sessions that are already valid and in order, without checking them."""
        survey = cls.__new__(cls)
        survey._set(sessions=tuple(sessions), unit=unit, km_per_unit=km_per_unit(unit), _varying={})
        return survey

    @property
    def kind(self) -> str:
        """The kind of the detectors or windows."""
        return self.sessions[0].detectors.kind

    @property
    def is_area(self) -> bool:
        """Whether this is a search of windows or polygons."""
        return self.sessions[0].detectors.is_area

    @property
    def crs(self) -> Any:
        """The detectors' coordinate reference system, or None."""
        return self.sessions[0].detectors.crs

    @property
    def has_sessions(self) -> bool:
        """Whether there is more than one session."""
        return len(self.sessions) > 1

    @property
    def layouts(self) -> tuple[Layout, ...]:
        """The distinct layouts among the sessions."""
        every = (getattr(s.detectors, "layouts", [s.detectors]) for s in self.sessions)
        return tuple(dict.fromkeys(layout for own in every for layout in own))

    @property
    def sources(self) -> dict[str, "Survey"]:
        """The surveys that `combine` joined into this one, by name; else it is empty."""
        every = sessions_by_source(tuple(self.sessions))
        return {name: Survey.from_sessions(own, self.unit) for name, own in every.items()}

    @property
    def telemetry(self) -> Telemetry | None:
        """The fixes that `combine` joined to it, if any."""
        table = fixes_table(self.sessions)
        return None if table is None else Telemetry.from_table(table, self.unit)

    @property
    def detectors(self) -> Layout | dict[str, Layout]:
        """The detectors that all sessions share, or else a dict by session name."""
        if len({session.detectors for session in self.sessions}) == 1:
            return self.sessions[0].detectors
        return {session.name: session.detectors for session in self.sessions}

    @property
    def n_individuals(self) -> int:
        """The number of distinct animal names. One seen in several sessions counts once."""
        return len({name for s in self.sessions for name in s.individuals["individual"].tolist()})

    @property
    def table(self) -> pd.DataFrame:
        """The detections as tidy rows, which `Survey` accepts again; or those of each `source`."""
        if sources := self.sources:
            tables = pd.concat({name: each.table for name, each in sources.items()})
            name = "source" + "_" * ("source" in tables)
            return tables.droplevel(1).rename_axis(name).reset_index()
        table = pd.concat([session.table for session in self.sessions], ignore_index=True)
        if self.has_sessions or self.sessions[0].name != "1":
            table.insert(0, "session", [s.name for s in self.sessions for _ in s.animal])
        for column, values in self._varying.items():
            table[column] = values.copy()
        return table if table["removed"].any() else table.drop(columns="removed")

    def check_single(self, user: str) -> None:
        """Raise a `DataError` if it is from `combine`, which `user` cannot take."""
        if self.sessions[0].sources:
            raise DataError(
                f"{user} takes one source, with no telemetry. Use it on each of survey.sources, "
                "and join the results with scr.combine if you need to."
            )

    def reorder(self, sessions: Iterable[Any]) -> "Survey":
        """Return the survey with its sessions in a stated order, for open models and trends.

        Parameters
        ----------
        sessions : list of str
            Every session's name, earliest first.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> detections = {"individual": "a", "detector": 1, "session": ["May", "June"]}
        >>> survey = scr.Survey(scr.Detectors([[0, 0]]), detections).reorder(["May", "June"])
        >>> [session.name for session in survey.sessions]
        ['May', 'June']
        """
        stated = [cell_text(name) for name in sessions]
        position = {session.name: i for i, session in enumerate(self.sessions)}
        if sorted(stated) != sorted(position):
            raise DataError(
                f"reorder needs a list with each of the sessions {some(position, 20)} once, "
                f"not {some(stated, 20)}."
            )
        order = [position[name] for name in stated]
        edges = np.cumsum([0, *(len(session.animal) for session in self.sessions)])
        records = np.concatenate([np.arange(*edges[i : i + 2]) for i in order])
        varying = pd.DataFrame(self._varying).reindex(records).reset_index(drop=True)
        ordered = tuple(self.sessions[i] for i in order)
        return self._with(sessions=ordered, _varying=dict(varying), order_doubt=None)

    def to_counts(self, kind: str = "count", spacing: float | None = None) -> "Survey":
        """Move every find of a search to a point detector (see each layout's `to_detectors`).

        Parameters
        ----------
        kind : {"count", "multi"}
            For an exclusive search, "multi" keeps the rule of one find an occasion.
        spacing : float, optional
            Polygons and transects are cut by a grid of squares this wide, in the coordinates'
            unit. The default is a round number up to half the spread of an animal's finds.
        """
        self.check_single("to_counts")
        return self._with(sessions=tuple(as_counts(self.sessions, kind, spacing)), _varying={})

    def session(self, name: Any) -> Session:
        """Return the session that has this name, which may be given as a number, such as a year."""
        return self.sessions[named_sessions(self.sessions, [name])[0]]

    @keeps_warnings
    def subset(
        self, session: Any = None, occasion: Any = None, individuals: Any = None, **classes: Any
    ) -> "Survey":
        """Return a survey of some sessions, occasions or animals. Each takes one value or several.

        Parameters
        ----------
        session : str or list of str, optional
        occasion : int or list of int, optional
            Counted from 1 in each session. Those that are kept are numbered again from 1, with
            their effort and covariates, and a behavioural response then knows only of them.
        individuals : str or list of str, optional
        **classes
            Values of the animals' columns, such as ``sex="female"``. Animals whose value is not
            known are left out, with a warning.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> part = scr.examples.open_survey()[0].subset(session=[1, 2], occasion=range(2, 5))
        >>> [(session.name, session.n_occasions) for session in part.sessions]
        [('1', 3), ('2', 3)]
        """
        self.check_single("subset")
        session = either(session=session, sessions=classes.pop("sessions", None))
        occasion = either(occasion=occasion, occasions=classes.pop("occasions", None))
        classes |= {} if individuals is None else {"individual": individuals}
        chosen, layouts = named_sessions(self.sessions, session), dict[Any, Layout]()
        sessions = [self.sessions[at] for at in chosen]
        wanted = chosen_occasions(sessions, occasion), chosen_animals(sessions, classes)
        parts = [part_of(*each, layouts) for each in zip(sessions, *wanted, strict=True)]
        starts = np.cumsum([0, *(len(each.animal) for each in self.sessions)])[chosen]
        rows = [at + np.flatnonzero(kept) for at, (_, kept) in zip(starts, parts, strict=True)]
        varying = pd.DataFrame(self._varying).reindex(np.concatenate(rows)).reset_index(drop=True)
        return Survey.from_sessions([part for part, _ in parts], self.unit)._with(
            _varying=dict(varying),
            order_doubt=self.order_doubt if len(parts) > 1 else None,
            warnings=tuple(f"Before a subset was taken: {each}" for each in self.warnings),
        )

    @shows_progress
    def summary(self) -> SurveySummary:
        """Count the survey by session and occasion, and see what it says of movement and closure.

        Returns
        -------
        SurveySummary
            It prints as text or HTML, and holds the tables `sessions`, `occasions`,
            `frequencies`, `moves` and `closure`, and a first guess of `sigma`.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> scr.examples.survey()[0].summary().occasions["new"].sum().item()
        81
        """
        kind = JointSummary if self.sessions[0].sources else SurveySummary
        return kind(self.sessions, self.unit, dict(self._facts()))

    def plot(self, ax: Any = None, *, session: Any = None, regions: Any = None) -> Any:
        """Map the detectors and each animal's detections, with a panel for each session.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            One for all sessions, or one for each. Over 16 sessions share one by default.
        session : str or list of str, optional
        regions : polygon, list, dict, GeoJSON or path, optional
            Boundaries to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its `figure` holds them all.
        """
        sessions = [self.sessions[at] for at in named_sessions(self.sessions, session)]
        return draw_survey(sessions, self.unit, ax, regions_in(regions, Frame(self.crs, self.unit)))

    def _summary(self) -> dict[str, object]:
        sessions, first = self.sessions, self.sessions[0]
        histories = sum(session.n_individuals for session in sessions)
        detections = sum(int(session.count.sum()) for session in sessions)
        places = sum(len(np.unique(np.c_[s.animal, s.xy], axis=0)) for s in sessions)
        sizes = span([len(layout) for layout in self.layouts])
        others = [*first.occasions.columns[1:], *first.individuals.columns[1:]]
        return {
            "sessions": some((s.name for s in sessions), 12) if self.has_sessions else None,
            **(
                source_facts(sessions)
                or {
                    f"{first.detectors.noun}s": f"{sizes} ({self.kind})",
                    "occasions": span([session.n_occasions for session in sessions]),
                }
            ),
            "animals": f"{self.n_individuals:,}",
            "detections": f"{detections:,}",
            "recaptures": f"{detections - histories:,}, "
            f"of which {places - histories:,} at another place",
            "snapped": self.n_snapped or None,
            "removed": sum(int((s.removed_on >= 0).sum()) for s in sessions) or None,
            "covariates": some([*first.detectors.covariates, *others], 12),
            "unit": self.unit,
            "crs": self.crs,
        }
