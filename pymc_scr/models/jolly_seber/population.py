"""The population of `jolly_seber_model`, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.habitat import Habitat
from ...data.recoveries import Recoveries
from ...data.survey import Survey
from ...distributions.encoding import cells_of
from ...distributions.spacing import open_spacing, rpsv_or_guess
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.joint.observation import fixes_elsewhere, surveys_of
from ...kernels.jolly_seber.process import Dynamics, OpenDesign
from ...kernels.lives.draws import ABSENT
from ...kernels.lives.kernel import SEED, JollySeberKernel
from ...kernels.space.mesh import Cells, Mask, Mesh
from ..checks import coarse_nodes, mean_parameters, narrow_buffer
from ..classes.checks import coarse_classes
from ..classes.find import ClassOptions, find_classes
from ..detection import default_priors
from ..fingerprint import fingerprint
from ..formulas.covariates import is_repeated, matching
from ..formulas.predictor import Quantity
from ..formulas.priors import Priors
from ..least_cost import add_cost, coarse_paths
from ..population import Population, WholePopulation, habitat_by_session
from ..simulation.lives import draw_survey
from ..sources.detection import detection_model
from ..specs import Marginal
from ..survival import session_times
from .animals import KnownAnimals
from .confounding import confounded, contradictions, unestimable
from .density import FirstDensity, cancelling_terms
from .finds import find_scale
from .trend import Trend
from .turnover import TurnoverModel

RESPONSE = "caught_last_session"
RATES = ("survival", "recruitment", "dispersal", "recovery")


def _one_habitat(habitats: Sequence[Habitat]) -> None:
    first = habitats[0]
    for each in habitats:
        same = (each.xy, first.xy), (each.usable, first.usable), (each.spacing, first.spacing)
        if not all(np.array_equal(*pair) for pair in same):
            raise ModelError(
                "An open population lives in one habitat, so every session's must have the same "
                "cells; only their covariates may differ. Use scr.Habitat.around(survey, buffer)."
            )


class JollySeberPopulation(WholePopulation):
    """Animals that arrive, move and die between sessions, and are all summed out.

    `observation` is that of animals which were not detected in the session before.
    """

    realised_by = SEED

    def __init__(
        self,
        survey: Survey,
        habitat: Any,
        *,
        time: Any,
        density: Any,
        detection: Any,
        recoveries: Any,
        method: Marginal,
        classes: ClassOptions | None = None,
        **turnover: Any,
    ) -> None:
        model = detection_model(survey, detection)
        self.survey, self.method, self.times = survey, method, session_times(survey, time)
        self.habitats = habitat_by_session(survey, habitat)
        _one_habitat(self.habitats)
        cells = cells_of(self.habitats[0])
        spread, default = (
            rpsv_or_guess(survey, cells),
            default_priors(survey, cells, model.function),
        )
        self.recoveries = Recoveries.read(recoveries, survey)
        self.recoveries.check_near(self.habitats[0], spread, survey.unit)
        self.known = known = KnownAnimals(survey, self.recoveries)
        self.animal_names, self.detections = known.names, known.detections
        formulas = model.formulas | {name: turnover[name] for name in RATES}
        if isinstance(by_cause := formulas["recovery"], Mapping):
            formulas["recovery"] = next((x for x in by_cause.values() if isinstance(x, str)), 0)
        animals = known.table, known.conflicts
        self.classes = find_classes(survey, self.habitats, animals, formulas, model.axes, classes)
        table, share_map = self.classes.table, self.classes.share_map
        is_own = is_repeated(RESPONSE, model.axes) or matching(RESPONSE, table.columns)
        n_states = 2 if matching(RESPONSE, model.variables) and not is_own else 1
        rates = TurnoverModel(survey, self.times, table)
        found_dead = None if recoveries is None else self.recoveries
        laid_out = rates.lay_out(turnover, self.habitats, found_dead, spread, n_states)
        problems = rates.problems + self._lay_out_density(density, default["density"], cells)
        if n_states > 1:
            table = table.merge(pd.DataFrame({RESPONSE: [0, 1]}), how="cross")
        predictors, observation = model.lay_out(table, default, method.tolerance, problems)
        raise_problems(problems, "jolly_seber_model", ModelError)
        assert observation is not None
        self.predictors = {"density": self.density.predictor, **predictors, **rates.predictors}
        self.terms = (
            self.predictors | rates.terms | {"density": self.density, "class_share": self.classes}
        )
        sigmas = (predictors[part.names["sigma"]] for part in surveys_of(observation))
        narrowest = min(map(self.classes.hidden_spread, sigmas))
        spacing = method.spacing or open_spacing(
            survey, cells, model.function, laid_out.kernel, narrowest
        )
        self.mesh = Mesh(self.density.masks, self.density.n_rows, (spacing,) * len(self.times))
        if model.cost is not None:
            observation = add_cost(self, model.cost, observation)
        naive = observation.of_classes(np.arange(0, len(table), n_states))
        self.observation, scale = replace(naive, share_map=share_map), None
        if fixes := fixes_elsewhere(naive):
            observation = replace(observation, elsewhere=fixes)
        if known.records.ends.is_placed.any():
            scale, of_finds = find_scale(observation, n_states, predictors, default)
            self.predictors |= of_finds
            self.terms |= of_finds
        self.design = OpenDesign(observation, self.mesh, laid_out, scale, share_map)
        raise_problems(
            contradictions(known.records, self.design, self.predictors),
            "jolly_seber_model",
            ModelError,
        )
        self.causes, self.session_names = rates.causes, [each.name for each in survey.sessions]
        self.trend = Trend(laid_out, self.session_names, self.causes, self.density.session_areas[0])

    def _lay_out_density(self, given: Any, default: Any, cells: Cells) -> list[str]:
        try:
            density = FirstDensity.over(self.survey, self.habitats, given, default)
        except ModelError as error:
            return [str(error)]
        masks = tuple(replace(mask, cells=cells) for mask in density.masks)
        self.density = replace(density, masks=masks)
        surfaces = [(density.predictor, masks)]
        if share_map := self.classes.share_map:
            surfaces.append((self.classes.predictors[0], share_map.masks))
        return [
            f"{predictor.name}: {some(terms)} would change a whole session's level, which survival "
            "and recruitment decide. Put it in their formulas; here it can only interact with a "
            "habitat column, as in session:forest."
            for predictor, own in surfaces
            if (terms := cancelling_terms(predictor, [mask.density_row for mask in own]))
        ]

    def kernel_on(self, mesh: Mesh) -> JollySeberKernel:
        design = self.design if mesh is self.mesh else replace(self.design, mesh=mesh)
        return JollySeberKernel(design, self.known.records, self.classes.allowed)

    @cached_property
    def kernel(self) -> JollySeberKernel:
        return self.kernel_on(self.mesh)

    def unestimable(self, priors: Priors) -> list[str]:
        return unestimable(self.known.records, self.predictors, priors)

    def confounded(self, priors: Priors) -> list[str]:
        return confounded(
            self.known.records, self.design, self.predictors, priors, self.session_names
        )

    def quantities(self, theta: Floats) -> list[Quantity]:
        rows = {name: self.terms[name].rows(own) for name, own in self.split(theta).items()}
        dynamics = Dynamics(self.design, rows)
        own = self.trend.quantities(*dynamics.expected_numbers(), dynamics.rates.recovered, rows)
        return own + super().quantities(theta)

    def expected_abundance(self, parameters: Parameters) -> Floats:
        return Dynamics(self.design, parameters).expected_numbers()[0].sum(axis=0)

    def levels(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """By class and session: E[N], and the total of the surface on which it arrives."""
        dynamics = Dynamics(self.design, parameters)
        totals = [setting.density.sum(axis=(1, 2)) for setting in dynamics.settings]
        return dynamics.expected_numbers()[0], np.array(totals)

    @cached_property
    def expected_masks(self) -> tuple[Mask, ...]:
        cells = self.mesh.masks[0].cells
        rows = np.arange(len(self.times) * len(cells.row)).reshape(len(self.times), -1)
        return tuple(Mask(cells, own) for own in rows)

    def expected_density(self, parameters: Parameters) -> Floats:
        by_cell = Dynamics(self.design, parameters).expected_by_cell().sum(axis=0)
        return (by_cell / np.maximum(self.mesh.masks[0].cells.area, 1e-300)).ravel()

    def expected_in_groups(self, parameters: Parameters, members: Floats) -> list[Floats]:
        # Turnover changes the shares that the classes began with.
        by_cell = Dynamics(self.design, parameters).expected_by_cell().swapaxes(0, 1)
        return list(members @ by_cell / np.maximum(self.mesh.masks[0].cells.area, 1e-300))

    @property
    def n_located(self) -> Ints:
        return self.known.is_spanned.sum(axis=0)

    def sessions_of(self, animals: Sequence[int]) -> list[int]:
        return np.flatnonzero(self.known.is_spanned[animals].any(axis=0)).tolist()

    def realise(self, parameters: Parameters, rng: np.random.Generator) -> dict[str, Any]:
        seed = int(rng.integers(2**52))  # exact as a float
        is_alive = self.kernel.lives(parameters, seed).point != ABSENT
        before, after = is_alive[:, :-1], is_alive[:, 1:]
        counts = {"N": is_alive, "recruits": after & ~before, "deaths": before & ~after}
        return {name: each.sum(axis=0) for name, each in counts.items()} | {SEED: seed}

    def labels_of(self, name: str) -> dict[str, list[str]]:
        if name in ("recruits", "deaths"):
            return {"interval": self.trend.intervals}
        return {} if name == SEED else super().labels_of(name)

    def alive(self, parameters: Parameters) -> Floats:
        return self.kernel.alive(parameters)

    def path(self, parameters: Parameters, animal: int, rng: Any) -> tuple[Floats, Floats]:
        lattice = self.design.lattice
        point = self.kernel.lives(parameters, int(rng.integers(2**52))).point[animal]
        centres = lattice.xy(point) + lattice.spacing * rng.uniform(-0.5, 0.5, (len(point), 2))
        return np.where(point[:, None] == ABSENT, np.nan, centres), 1.0 * (point != ABSENT)

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> Survey:
        given = self.survey.sessions, self.survey.unit, self.design, parameters, rng
        return draw_survey(*given, self.classes.observable, self.causes, self._placed_share)

    @cached_property
    def _placed_share(self) -> float:
        return float(np.isfinite(self.recoveries.xy[:, 0]).sum() / max(len(self.recoveries), 1))

    def warnings(self, draws: Sequence[Parameters]) -> list[str]:
        found = narrow_buffer(self, mean_parameters(draws))
        found += coarse_nodes(self.kernel_on, self.mesh, self.method, draws)
        return found + coarse_classes(self, draws) + coarse_paths(self, mean_parameters(draws))

    def records_fingerprint(self) -> str:
        records = self.known.records
        ends = [np.nan_to_num(each) for each in records.ends]
        return fingerprint(self.survey, [], "open", records.animal, ends)

    def data_fingerprint(self) -> str:
        return fingerprint(self.survey, [], self.records_fingerprint(), self.classes.data_key())

    def fingerprint(self) -> str:
        turnover = self.design.turnover
        known = turnover.known_recovery
        return fingerprint(
            self.survey,
            list(self.predictors.values()),
            self.data_fingerprint(),
            [part.observation.function.key for part in surveys_of(self.observation)],
            self.method.key(),
            self.classes.key(),
            [turnover.kernel.name, turnover.settles_by_density, self.causes],
            None if known is None else np.nan_to_num(known, nan=-1.0),
            [f"{value:.6g}" for value in turnover.intervals],
            [self.habitats[0].xy, self.habitats[0].usable],
        )


def open_population(population: Population) -> JollySeberPopulation:
    """The population, if it is one whose numbers follow on from session to session."""
    if not isinstance(population, JollySeberPopulation):
        raise ModelError(
            "This needs a model from scr.jolly_seber_model, whose sessions are linked."
        )
    return population
