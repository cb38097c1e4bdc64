"""An open model as arrays, before any PyMC variable exists."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.survey import Survey
from ...distributions.dispersal import shape_of
from ...distributions.encoding import cells_of, detections_of, mean_locations
from ...distributions.spacing import rpsv
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Floats, Ints
from ...kernels.design import EVERYWHERE, Animals, DetectionDesign
from ...kernels.population.movement import STILL
from ...kernels.population.survival import AnimalPeriods
from ...kernels.space.mesh import Cells, Mask
from ...kernels.space.state_space import StateSpace
from ...ops.cjs import Paths
from ...ops.processes import Centres
from ..closed.population import habitat_by_session
from ..detection import DetectionModel, default_priors
from ..fingerprint import fingerprint
from ..formulas.covariates import Axis, is_repeated, session_axis, shared_axis
from ..formulas.links import LOG, Link
from ..formulas.parse import variables_in
from ..formulas.predictor import DefaultPrior, Predictor, shape_of_values
from ..formulas.priors import Priors
from ..individuals import MarkedIndividuals
from ..specs import Detection
from ..survival import LOGLOG, SurvivalPredictor, session_times, survival_prior

# Each class of animal has a hazard at every detector of every session, and a flag at every stay.
MOST_HAZARDS, MOST_FLAGS = 5_000_000, 20_000_000
# The default reach of a first centre, in spreads of an animal's captures.
_REACH_IN_SPREADS = 5.0


def _square_around(points: Floats, margin: float) -> Cells:
    """One cell that holds every point and its margin."""
    (x, y), side = points.min(axis=0) - 2 * margin, np.ptp(points, axis=0).max() + 4 * margin
    corner = np.zeros(1, dtype=np.int64)
    return Cells((float(x), float(y)), float(side), corner, corner, np.ones(1))


class OpenStructure:
    """The survey and specs of an open model, checked and laid out for the kernels."""

    def __init__(
        self,
        survey: Survey,
        *,
        time: Any,
        survival: Any,
        dispersal: Any,
        kernel: str,
        detection: Detection,
        habitat: Any,
        first_reach: float | None,
        tolerance: float,
    ) -> None:
        design = DetectionModel(survey, detection)
        self.survey, self.detection, self.times = survey, detection, session_times(survey, time)
        self.kernel_shape, self.marked = shape_of(kernel), MarkedIndividuals(survey)
        self.habitats = () if habitat is None else habitat_by_session(survey, habitat)
        self.spread, marked = rpsv(survey), self.marked
        if not self.spread:
            raise ModelError("An open model needs detectors at two or more places.")
        sightings = detections_of(survey.sessions)
        self._by_stay = sightings._replace(animal=marked.stay_of_sighting[sightings.animal])
        self.near = self._places_by_stay()
        self.reaches = None if self.habitats else self._default_reaches()
        if first_reach is not None:
            self.reaches = np.full(len(marked.names), float(first_reach))

        self.predictors: dict[str, Predictor] = {}
        self._problems: list[str] = []
        scheme, klass = self._scheme(design, tolerance)
        survival_row = self._between_sessions(
            SurvivalPredictor, "survival", LOGLOG, survival_prior(self.times), survival
        )
        dispersal_row: Ints = np.zeros(len(marked.animal), dtype=np.int64)
        if self.kernel_shape != STILL:
            weak = DefaultPrior(np.log(self.spread), 1.5, 1.0)
            dispersal_row = self._between_sessions(Predictor, "dispersal", LOG, weak, dispersal)
        raise_problems(self._problems, "open_model", ModelError)
        assert scheme is not None
        classes = klass[marked.animal, None] == np.arange(scheme.n_classes)
        views = np.tile(EVERYWHERE, (len(classes), 1))
        stays = Animals(marked.session, classes, marked.last_occasion, views)
        self.lives = AnimalPeriods(
            scheme, self.times, marked.animal, stays, survival_row, dispersal_row
        )
        self.detections = sightings.joined([self.lives.by_animal(self._by_stay)])
        self.paths = Paths(
            self.lives, self._first_centres(), self.kernel_shape, self.near, self.spread
        )

    def _places_by_stay(self) -> Floats:
        """The mean capture of each stay, or else of the last that has one."""
        size = len(self.marked.animal)
        seen = np.zeros(size, dtype=np.int64)
        seen[self._by_stay.animal] = self._by_stay.animal
        return mean_locations(self._by_stay, size)[np.maximum.accumulate(seen)]

    def _default_reaches(self) -> Floats:
        """By animal: a few spreads, or more if its own first captures are far apart."""
        found, farthest = self._by_stay, np.zeros(len(self.near))
        np.maximum.at(
            farthest, found.animal, np.abs(found.xy - self.near[found.animal]).max(axis=1)
        )
        own = farthest[self.marked.first_stay] + 2 * self.spread
        return np.maximum(_REACH_IN_SPREADS * self.spread, own)

    def _first_centres(self) -> Centres:
        marked, reach = self.marked, self.reaches
        near = self.near[marked.first_stay]
        cells = {habitat: cells_of(habitat) for habitat in self.habitats}
        by_session = [cells[habitat] for habitat in self.habitats]
        if not by_session and reach is not None:
            by_session = [_square_around(near, reach.max())] * len(self.times)
        terrains = tuple(Mask(each, np.zeros(len(each.row), np.int64)) for each in by_session)
        if reach is None:
            return Centres(StateSpace.whole(terrains, 1), marked.first)
        bounds = np.repeat(near, 2, axis=1) + np.outer(reach, [-1, 1, -1, 1])
        ground = StateSpace(terrains, 1, marked.first, bounds)
        regions = ground.tables.regions
        if (is_bare := regions["patch_start"] == regions["patch_stop"]).any():
            raise ModelError(
                f"There is no habitat within first_reach={reach[0]:g} of the first captures of "
                f"animal {some(marked.names[is_bare])}. Raise it, or check the habitat."
            )
        return Centres(ground, np.arange(len(near)))

    def _individuals(self, variables: list[str], axes: Sequence[Axis]) -> tuple[Any, Ints]:
        return self.marked.covariates([name for name in variables if not is_repeated(name, axes)])

    def _scheme(
        self, design: DetectionModel, tolerance: float
    ) -> tuple[DetectionDesign | None, Ints]:
        """How detection works, and each animal's class in it."""
        survey, detection, sessions = self.survey, self.detection, self.survey.sessions
        table, klass = self._individuals(design.variables, design.axes)
        n_detectors = sum(len(session.detectors) for session in sessions)
        most = max(min(MOST_HAZARDS // n_detectors, MOST_FLAGS // len(self.near)), 1)
        if len(table) > most:
            raise ModelError(
                f"Detection differs between {len(table):,} kinds of animal; for a survey of this "
                f"size the limit is {most:,}. Cut the individual covariate into classes named by "
                "text, for example with pandas.cut."
            )
        weak = default_priors(survey, _square_around(self.near, self.spread), detection.function)
        for name in ("sigma", "kappa"):
            # Classes can range several times as far as each other, along a ridge that the data
            # barely tilt, so narrower contrasts would shrink them together.
            weak[name] = weak[name]._replace(slope_width=2 * weak[name].slope_width)
        self.predictors, scheme = design.lay_out(table, weak, tolerance, self._problems)
        return scheme, klass

    def _interval_axis(self) -> Axis:
        """The columns of the session that starts each interval, and its length."""
        starting, lengths = session_axis(self.survey.sessions[:-1]), np.diff(self.times)

        def make(index: int) -> Any:
            table = starting.tables[index]
            return table if "interval" in table else table.assign(interval=lengths[index])

        return Axis("session", starting.sources, make)

    def _between_sessions(
        self, kind: type[Predictor], name: str, link: Link, weak: DefaultPrior, given: Any
    ) -> Ints:
        """Add the predictor of survival or dispersal, and return the row leading to each stay."""
        marked, n_intervals = self.marked, len(self.times) - 1
        shape, intervals = (len(marked.names), n_intervals), self._interval_axis()

        def from_formula() -> tuple[Predictor, Ints]:
            table, klass = self._individuals(variables_in({name: given}), [intervals])
            axes = shared_axis("individual", table, n_intervals), intervals
            predictor, rows = kind.from_formula(name, link, weak, given, axes)
            by_class = np.broadcast_to(np.hstack(rows), (len(table), n_intervals))
            return predictor, by_class[klass]

        def from_values() -> tuple[Predictor, Ints]:
            rows = _rows_of_values(name, given, shape)
            return kind.from_values(name, link, weak, given, rows.size), rows

        rows: Ints = np.zeros(1, dtype=np.int64)
        try:
            self.predictors[name], rows = (
                from_formula() if isinstance(given, str) else from_values()
            )
        except ModelError as error:
            self._problems.append(str(error))
        rows = np.broadcast_to(rows, shape)
        return rows[marked.animal, np.maximum(marked.session - 1, 0)].astype(np.int64)

    def unestimable(self, priors: Priors) -> list[str]:
        """What the data cannot estimate, unless it is fixed or has one of these priors."""
        found, lacks = self._by_stay, {}
        if not self.marked.is_recaught.any():
            lacks["No animal has the same name in two sessions"] = ["survival", "dispersal"]
        # Moves between sessions tell σ only where the centres stay still.
        is_still = self.kernel_shape == STILL
        owner = self.marked.animal[found.animal] if is_still else found.animal
        if len(np.unique(np.column_stack([owner, found.xy]), axis=0)) == len(np.unique(owner)):
            lacks["No animal was caught at two places" + " in a session" * (not is_still)] = [
                "sigma"
            ]
        problems = []
        for cause, names in lacks.items():
            free = [n for n in names if n in self.predictors and self.predictors[n].prior_names]
            free = [name for name in free if not {name, f"{name}_coef"} & set(priors)]
            problems += [
                f"{cause}, so {' and '.join(free)} cannot be estimated. Check the animals' names, "
                "or give priors from another study."
            ] * bool(free)
        return problems

    @property
    def all_predictors(self) -> list[Predictor]:
        return list(self.predictors.values())

    @property
    def stay_names(self) -> list[str]:
        sessions, marked = self.survey.sessions, self.marked
        pairs = zip(marked.session.tolist(), marked.names[marked.animal], strict=True)
        return [f"{sessions[session].name}: {name}" for session, name in pairs]

    def data_fingerprint(self) -> str:
        """Equal for two models whose likelihoods are of the same data, and so can be compared."""
        return fingerprint(self.survey, [], "open", self.marked.stay_of_sighting)

    def fingerprint(self) -> str:
        """Stands for the data and specs, whatever the machine or the order of records."""
        return fingerprint(
            self.survey,
            self.all_predictors,
            self.detection.function,
            self.marked.stay_of_sighting,
            self.lives.stays.classes.argmax(axis=1),
            [self.lives.survival_row, self.lives.dispersal_row, self.kernel_shape],
            [f"{value:.6g}" for value in np.diff(self.times)],
            None if self.reaches is None else f"{self.reaches.min():.6g}",
            [(habitat.xy, habitat.usable) for habitat in self.habitats],
        )


def _rows_of_values(name: str, given: Any, full: tuple[int, int]) -> Ints:
    """Rows by animal and interval, for one value, one for each interval, or a matrix of both."""
    shape = shape_of_values(name, given)
    wanted = full[2 - len(shape) :] if len(shape) <= 2 else None
    if wanted is None or any(n not in (None, 1, m) for n, m in zip(shape, wanted, strict=True)):
        raise ModelError(
            f"{name} has shape {shape}. Give a formula, one value, one for each of the {full[1]} "
            f"intervals, or a matrix of the {full[0]:,} animals by intervals (or 1)."
        )
    sizes = [1 if n == 1 else m for n, m in zip(shape, wanted, strict=True)]
    return np.arange(np.prod(sizes, dtype=int)).reshape(sizes)
