"""The population of `open_model`, as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.survey import Survey
from ...distributions.dispersal import shape_of
from ...distributions.encoding import cells_of, detections_of, mean_locations
from ...distributions.spacing import rpsv
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.observation import DetectorArray
from ...kernels.population.movement import STILL
from ...kernels.population.survival import AnimalPeriods, CJSKernel
from ...kernels.records import EVERYWHERE, Animals
from ...kernels.space.mesh import Cells, Mask
from ...kernels.space.state_space import StateSpace
from ...ops.cjs import Paths
from ...ops.processes import Centres
from ..detection import DetectionModel, default_priors
from ..fingerprint import fingerprint, with_shape
from ..formulas.covariates import Axis, is_repeated, shared_axis
from ..formulas.links import LOG, Link
from ..formulas.parse import variables_in
from ..formulas.predictor import DefaultPrior, Predictor, shape_of_values
from ..formulas.priors import Priors
from ..individuals import MarkedIndividuals
from ..population import Population, habitat_by_session
from ..simulation.observe import Present, observe
from ..specs import Detection
from ..survival import LOGLOG, SurvivalPredictor, interval_axis, session_times, survival_prior

# Each class of animal has a hazard at every detector of every session, and a flag at every period.
MOST_HAZARDS, MOST_FLAGS = 5_000_000, 20_000_000
# The default reach of a first centre, in spreads of an animal's captures.
_REACH_IN_SPREADS = 5.0


def _square_around(points: Floats, margin: float) -> Cells:
    """One cell that holds every point and its margin."""
    (x, y), side = points.min(axis=0) - 2 * margin, np.ptp(points, axis=0).max() + 4 * margin
    corner = np.zeros(1, dtype=np.int64)
    return Cells((float(x), float(y)), float(side), corner, corner, np.ones(1))


class CJSPopulation(Population):
    """Marked animals, each followed along a latent path from the session of its first capture."""

    latents = ("centres",)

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
        conditioning: str,
    ) -> None:
        design = DetectionModel(survey, detection)
        if detection.cost is not None:
            raise ModelError("open_model has no least-cost distance. Use jolly_seber_model.")
        self.survey = survey
        self.times = session_times(survey, time)
        self.conditioning = conditioning
        self.kernel_shape, self.marked = shape_of(kernel), MarkedIndividuals(survey)
        self.habitats = () if habitat is None else habitat_by_session(survey, habitat)
        self.spread, marked = rpsv(survey), self.marked
        if not self.spread:
            raise ModelError("An open model needs detectors at two or more places.")
        sightings = detections_of(survey.sessions)
        self._by_period = sightings._replace(animal=marked.period_of_sighting[sightings.animal])
        self.near = self._places_by_period()
        self.reaches = None if self.habitats else self._default_reaches()
        if first_reach is not None:
            self.reaches = np.full(len(marked.names), float(first_reach))

        self.predictors: dict[str, Predictor] = {}
        self._problems: list[str] = []
        observation, klass = self._observation(design, tolerance)
        survival_row = self._between_sessions(
            SurvivalPredictor, "survival", LOGLOG, survival_prior(self.times), survival
        )
        dispersal_row: Ints = np.zeros(len(marked.animal), dtype=np.int64)
        if self.kernel_shape != STILL:
            default = DefaultPrior(np.log(self.spread), 1.5, 1.0)
            dispersal_row = self._between_sessions(Predictor, "dispersal", LOG, default, dispersal)
        raise_problems(self._problems, "open_model", ModelError)
        marked.say_how_taken([x.design.formula for x in self.predictors.values() if x.design])
        assert observation is not None
        self.observation, self.terms = observation, dict(self.predictors)
        self.animal_names = list(marked.names)
        classes = klass[marked.animal, None] == np.arange(observation.n_classes)
        views = np.tile(EVERYWHERE, (len(classes), 1))
        conditions = Animals(marked.session, classes, marked.last_occasion, views)
        self.periods = AnimalPeriods(
            observation, self.times, marked.animal, conditions, survival_row, dispersal_row
        )
        self.detections = sightings.joined([self.periods.by_animal(self._by_period)])
        self.paths = Paths(
            self.periods, self._first_centres(), self.kernel_shape, self.near, self.spread
        )

    def _places_by_period(self) -> Floats:
        """The mean capture of each period, or else of the last that has one."""
        size = len(self.marked.animal)
        seen = np.zeros(size, dtype=np.int64)
        seen[self._by_period.animal] = self._by_period.animal
        return mean_locations(self._by_period, size)[np.maximum.accumulate(seen)]

    def _default_reaches(self) -> Floats:
        """By animal: a few spreads, or more if its own first captures are far apart."""
        found, farthest = self._by_period, np.zeros(len(self.near))
        np.maximum.at(
            farthest, found.animal, np.abs(found.xy - self.near[found.animal]).max(axis=1)
        )
        own = farthest[self.marked.first_period] + 2 * self.spread
        return np.maximum(_REACH_IN_SPREADS * self.spread, own)

    def _first_centres(self) -> Centres:
        marked, reach = self.marked, self.reaches
        near = self.near[marked.first_period]
        cells = {habitat: cells_of(habitat) for habitat in self.habitats}
        by_session = [cells[habitat] for habitat in self.habitats]
        if not by_session and reach is not None:
            by_session = [_square_around(near, reach.max())] * len(self.times)
        masks = tuple(Mask(each, np.zeros(len(each.row), np.int64)) for each in by_session)
        if reach is None:
            return Centres(StateSpace.whole(masks, 1), marked.first)
        bounds = np.repeat(near, 2, axis=1) + np.outer(reach, [-1, 1, -1, 1])
        space = StateSpace(masks, 1, marked.first, bounds)
        regions = space.tables.regions
        if (is_bare := regions["patch_start"] == regions["patch_stop"]).any():
            raise ModelError(
                f"There is no habitat within first_reach={reach[0]:g} of the first captures of "
                f"animal {some(marked.names[is_bare])}. Raise it, or check the habitat."
            )
        return Centres(space, np.arange(len(near)))

    def _individuals(self, variables: list[str], axes: Sequence[Axis]) -> tuple[Any, Ints]:
        return self.marked.covariates([name for name in variables if not is_repeated(name, axes)])

    def _observation(
        self, design: DetectionModel, tolerance: float
    ) -> tuple[DetectorArray | None, Ints]:
        """How detection works, and each animal's class in it."""
        survey, sessions = self.survey, self.survey.sessions
        table, klass = self._individuals(design.variables, design.axes)
        n_detectors = sum(len(session.detectors) for session in sessions)
        most = max(min(MOST_HAZARDS // n_detectors, MOST_FLAGS // len(self.near)), 1)
        if len(table) > most:
            raise ModelError(
                f"Detection differs between {len(table):,} kinds of animal; for a survey of this "
                f"size the limit is {most:,}. Cut the individual covariate into classes named by "
                "text, for example with pandas.cut."
            )
        default = default_priors(survey, _square_around(self.near, self.spread), design.function)
        for name in design.function.parameters:
            # Classes can range several times as far as each other, along a ridge that the data
            # barely tilt, so narrower contrasts would shrink them together.
            default[name] = default[name]._replace(slope_width=2 * default[name].slope_width)
        self.predictors, observation = design.lay_out(table, default, tolerance, self._problems)
        return observation, klass

    def _between_sessions(
        self, kind: type[Predictor], name: str, link: Link, default: DefaultPrior, given: Any
    ) -> Ints:
        """Add the predictor of survival or dispersal, and return the row leading to each period."""
        marked, n_intervals = self.marked, len(self.times) - 1
        shape, intervals = (len(marked.names), n_intervals), interval_axis(self.survey, self.times)

        def from_formula() -> tuple[Predictor, Ints]:
            table, klass = self._individuals(variables_in({name: given}), [intervals])
            axes = shared_axis("individual", table, n_intervals), intervals
            predictor, rows = kind.from_formula(name, link, default, given, axes)
            by_class = np.broadcast_to(np.hstack(rows), (len(table), n_intervals))
            return predictor, by_class[klass]

        def from_values() -> tuple[Predictor, Ints]:
            rows = _rows_of_values(name, given, shape)
            return kind.from_values(name, link, default, given, rows.size), rows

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
        found, lacks = self._by_period, {}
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
            free = [name for name in free if not self.predictors[name].has_prior(priors)]
            problems += [
                f"{cause}, so {' and '.join(free)} cannot be estimated. Check the animals' names, "
                "or give priors from another study."
            ] * bool(free)
        return problems

    @property
    def period_names(self) -> list[str]:
        sessions, marked = self.survey.sessions, self.marked
        pairs = zip(marked.session.tolist(), marked.names[marked.animal], strict=True)
        return [f"{sessions[session].name}: {name}" for session, name in pairs]

    @cached_property
    def kernel(self) -> CJSKernel:
        return CJSKernel(self.periods, self.detections)

    def alive(self, parameters: Parameters) -> Floats:
        marked = self.marked
        table = np.where(np.arange(len(self.times)) < marked.first[:, None], np.nan, 0.0)
        table[marked.animal, marked.session] = self.kernel.alive(parameters, parameters["centres"])
        return table

    def path(self, parameters: Parameters, animal: int, rng: Any) -> tuple[Floats, Floats]:
        own, centres = self.marked.animal == animal, np.full((len(self.times), 2), np.nan)
        centres[self.marked.session[own]] = parameters["centres"][own]
        return centres, self.alive(parameters)[animal]

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> Survey:
        """The same animals start at their fitted first centres, then move, die and are caught."""
        marked, conditions, sessions = self.marked, self.periods.conditions, []
        firsts = parameters["centres"][marked.first_period]
        centres = self.paths.onward(firsts, parameters["dispersal"], rng)
        alive = self.periods.alive(parameters["survival"], rng)
        klass = conditions.classes.argmax(axis=1)
        is_last = np.append(np.diff(marked.animal) > 0, True)
        for index, real in enumerate(self.survey.sessions):
            at = np.flatnonzero(alive & (marked.session == index))
            is_first = marked.first[marked.animal[at]] == index
            given = centres[at], klass[at], is_first, conditions.last_occasion[at]
            present = Present(marked.animal[at], *given)
            new, seen = observe(real, index, self.observation, parameters, present, rng)
            animals, last_caught = present.animal[seen], np.zeros(len(seen), dtype=np.int64)
            np.maximum.at(last_caught, new.animal, new.occasion)
            removed_on = np.where(marked.is_removed[animals] & is_last[at[seen]], last_caught, -1)
            individuals = marked.table.iloc[animals].reset_index(drop=True)
            sessions.append(replace(new, individuals=individuals, removed_on=removed_on))
        return Survey.from_sessions(sessions, self.survey.unit)

    def fingerprint(self) -> str:
        own = fingerprint(
            self.survey,
            with_shape(self.predictors, 1.0),
            self.observation.function.key,
            self.marked.period_of_sighting,
            self.periods.conditions.classes.argmax(axis=1),
            [self.periods.survival_row, self.periods.dispersal_row, self.kernel_shape],
            [f"{value:.6g}" for value in np.diff(self.times)],
            None if self.reaches is None else f"{self.reaches.min():.6g}",
            [(habitat.xy, habitat.usable) for habitat in self.habitats],
        )
        is_plain = self.conditioning == "session"
        return own if is_plain else fingerprint(self.survey, [], own, self.conditioning)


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
